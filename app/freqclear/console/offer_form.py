"""The form of one offer, of any kind."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, get_args

from clearing.documents.generators import FOR_EACH_UNIT, GeneratorOffer
from clearing.documents.offers import Offer, ServiceOffer, UnitResponse
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.console.formats import price_unit
from freqclear.console.groups import Groups
from freqclear.console.inputs import Form, Input, inputs_of
from freqclear.console.typed_lists import read_figures, read_steps, written
from freqclear.files.fields import alternatives
from freqclear.files.schedule import Schedule

RESPONSES = Groups("response", most=20, identity=("product", "delay_s", "delivery_time_s"))

_MODELS = {get_args(m.model_fields["kind"].annotation)[0]: m for m in alternatives(Offer)}
_LAST = {"periods", "block", "parent", "exclusive_group", "shared_capacity", "together"}
_SPARE_RESPONSES = 3


def offer_form(caller: Caller, terms: Terms, kind: str, responses: int, *, is_new: bool) -> Form:
    """`responses` is how many a unit has. The form has room for more."""
    hidden = {"kind"}
    hidden |= {"id", "provider"} if not is_new else set() if caller.is_operator else {"provider"}
    model = _MODELS[kind]
    own = (x for x in inputs_of(model) if x.name not in hidden and "." not in x.name)
    inputs = sorted(_fitted(own, terms, kind), key=lambda each: each.name in _LAST)
    if RESPONSES.stem in model.model_fields:
        of_one = _fitted(inputs_of(UnitResponse), terms, "response")
        product_first = sorted(of_one, key=lambda each: each.name != "product")
        inputs += RESPONSES.inputs(product_first, responses + _SPARE_RESPONSES)
    return Form(inputs, is_offer=True)


def filled_form(caller: Caller, terms: Terms, offer: Offer) -> Form:
    responses = [] if isinstance(offer, ServiceOffer) else [x.model_dump() for x in offer.responses]
    shown = offer.model_dump() | RESPONSES.spread(responses)
    shown["periods"] = offer.periods and Schedule(terms).written(offer.periods)
    if isinstance(offer, GeneratorOffer):
        shown["ladder"] = written((rung.above_mw, rung.price) for rung in offer.ladder)
        shown["cold_starts"] = written((each.off_h, each.cost) for each in offer.cold_starts)
        shown |= {x: written(shown[x]) for x in FOR_EACH_UNIT if isinstance(shown.get(x), list)}
    return offer_form(caller, terms, offer.kind, len(responses), is_new=False).show(shown)


def offer_document(form: Form, kind: str) -> dict[str, Any]:
    document = form.read()
    if responses := RESPONSES.take(document):
        document["response"] = responses if len(responses) > 1 else responses[0]
    return document | {"kind": kind}


def _fitted(inputs: Iterable[Input], terms: Terms, kind: str) -> Iterator[Input]:
    """With the auction's own choices, units and examples."""
    losses = {name for x in terms.periods for name in (*x.losses_mw, *x.demand_losses_mw)}
    schedule = Schedule(terms)
    example = schedule.written(schedule.ids[:8])
    number = partial(Input, control="number", currency=terms.currency)
    changes: dict[str, dict[str, Any]] = {
        "product": {
            "control": "choice",
            "choices": tuple(terms.products),
            "help": "In place of the times.",
        },
        "zone": {"control": "choice", "choices": tuple(terms.zones), "help": "Where it delivers."},
        "loss": {"control": "choice", "choices": tuple(sorted(losses)), "help": ""},
        "price": {"own_unit": price_unit(kind, terms.currency), "help": "It may be negative."},
        "final_price": {"own_unit": price_unit(kind, terms.currency)},
        "ladder": {
            "help": "Dearer prices for the output above so many MW: 120 at 55; 140 at 70.",
            "reader": partial(read_steps, number("above_mw"), number("price")),
        },
        "cold_starts": {
            "help": "Dearer starts after so many hours off: 8 at 3500; 24 at 5000.",
            "reader": partial(read_steps, number("off_h"), number("cost")),
        },
        **{name: {"reader": partial(read_figures, number(name))} for name in FOR_EACH_UNIT},
        **{x: {"example": f"{schedule.ids[0]}=90"} for x in ("available_mw", "must_take_mw")},
        "periods": {
            "help": f"A list or a range, such as {example}. All by default.",
            "reader": schedule.named,
        },
        "id": {"required": False, "help": "Unique among your offers. Left empty, it is made up."},
    }
    unused = {name for name in ("product", "zone") if not changes[name]["choices"]}
    if terms.rules.named_products_only:
        unused |= {"delay_s", "delivery_time_s", "full_delivery_s"}
        changes["product"] |= {"required": True, "help": "The auction takes only these."}
    for each in inputs:
        if each.name not in unused:
            yield replace(each, currency=terms.currency, **changes.get(each.name, {}))
