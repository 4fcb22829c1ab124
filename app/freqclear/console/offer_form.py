"""The form of one offer of any kind, made from that kind's document and the auction's terms."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from clearing.documents.energy_offers import EnergyOffer, UnitResponse
from clearing.documents.offers import OFFER_KINDS, PER_PERIOD_FIELDS, Offer
from clearing.documents.terms import Terms
from clearing.report.labels import price_unit
from freqclear.access.callers import Caller
from freqclear.console.forms import Form, RepeatedGroup
from freqclear.console.inputs import Input, inputs_of, parse_numbers, parse_steps, write_numbers
from freqclear.files.offers import NUMBER_LISTS, RECORD_LISTS
from freqclear.files.periods import PeriodIndex

RESPONSES = RepeatedGroup(
    "response", max_count=20, key_fields=("product", "delay_s", "delivery_time_s")
)

# Lists of pairs, such as a ladder, are typed as `120 at 55; 140 at 70`. These are their fields.
_STEP_LISTS = {
    name: list(item.model_fields)
    for name, item in RECORD_LISTS.items()
    if len(item.model_fields) == 2
}
_INPUTS_AT_END = {"periods", "block", "parent", "exclusive_group", "shared_capacity", "together"}
_SPARE_RESPONSES = 3


def empty_offer_form(
    caller: Caller, terms: Terms, kind: str, responses: int, *, is_new: bool
) -> Form:
    """Make the inputs. `responses` is how many a unit has, and the form has room for more."""
    hidden = {"kind"} if is_new else {"kind", "id", "provider"}
    if not caller.is_operator:
        hidden.add("provider")
    model = OFFER_KINDS[kind]
    own = (x for x in inputs_of(model) if x.name not in hidden and "." not in x.name)
    inputs = sorted(_adapt_inputs(own, terms, kind), key=lambda each: each.name in _INPUTS_AT_END)
    if RESPONSES.stem in model.model_fields:
        of_one = _adapt_inputs(inputs_of(UnitResponse), terms, "response")
        product_first = sorted(of_one, key=lambda each: each.name != "product")
        inputs += RESPONSES.inputs(product_first, responses + _SPARE_RESPONSES)
    return Form(inputs, is_offer=True)


def stored_offer_form(caller: Caller, terms: Terms, offer: Offer) -> Form:
    responses = [x.model_dump() for x in offer.responses] if isinstance(offer, EnergyOffer) else []
    shown = offer.model_dump() | RESPONSES.by_group(responses)
    shown["periods"] = offer.periods and PeriodIndex(terms).written(offer.periods)
    for name in _STEP_LISTS.keys() & shown.keys():
        shown[name] = write_numbers(step.values() for step in shown[name])
    shown |= {x: write_numbers(shown[x]) for x in NUMBER_LISTS if isinstance(shown.get(x), list)}
    return empty_offer_form(caller, terms, offer.kind, len(responses), is_new=False).prefill(shown)


def parse_offer(form: Form, kind: str) -> dict[str, Any]:
    document = form.parse()
    if responses := RESPONSES.take(document):
        document["response"] = responses if len(responses) > 1 else responses[0]
    return document | {"kind": kind}


def _adapt_inputs(inputs: Iterable[Input], terms: Terms, kind: str) -> Iterator[Input]:
    """Give inputs the auction's own choices, units and examples, and drop any it does not use."""
    losses = {name for x in terms.periods for name in (*x.losses_mw, *x.demand_losses_mw)}
    periods = PeriodIndex(terms)
    example = periods.written(periods.ids[:8])
    number = partial(Input, control="number", currency=terms.currency)
    overrides: dict[str, dict[str, Any]] = {
        "product": {
            "control": "choice",
            "choices": tuple(terms.products),
            "help": "In place of the times.",
        },
        "zone": {"control": "choice", "choices": tuple(terms.zones), "help": "Where it delivers."},
        "loss": {"control": "choice", "choices": tuple(sorted(losses)), "help": ""},
        "price": {"custom_unit": price_unit(kind, terms.currency), "help": "It may be negative."},
        "final_price": {"custom_unit": price_unit(kind, terms.currency)},
        "ladder": {"help": "Dearer prices for the output above so many MW: 120 at 55; 140 at 70."},
        "cold_starts": {"help": "Dearer starts after so many hours off: 8 at 3500; 24 at 5000."},
        **{name: {"parser": partial(parse_numbers, number(name))} for name in NUMBER_LISTS},
        **{name: {"example": f"{periods.ids[0]}=90"} for name in PER_PERIOD_FIELDS},
        "periods": {
            "help": f"A list or a range, such as {example}. All by default.",
            "parser": periods.named,
        },
        "id": {"required": False, "help": "Unique among your offers. Left empty, it is made up."},
    }
    for name, (size, price) in _STEP_LISTS.items():
        overrides.setdefault(name, {})["parser"] = partial(parse_steps, number(size), number(price))
    unused = {name for name in ("product", "zone") if not overrides[name]["choices"]}
    unused.add("counted_share")  # It comes from the provider's qualification.
    if terms.rules.named_products_only:
        unused |= {"delay_s", "delivery_time_s", "full_delivery_s"}
        overrides["product"] |= {"required": True, "help": "The auction takes only these."}
    for each in inputs:
        if each.name not in unused:
            yield replace(each, currency=terms.currency, **overrides.get(each.name, {}))
