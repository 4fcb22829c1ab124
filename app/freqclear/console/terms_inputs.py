"""The inputs that several pages share: an auction's limits, rules, forecasts and gate."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, tzinfo
from typing import Any, cast

from pydantic import BaseModel

from clearing.documents.periods import load_time_zone
from clearing.documents.terms import Grid, Performance, Rules, Terms
from clearing.report.labels import utc_offset
from freqclear.console.inputs import Input, input_text, inputs_of
from freqclear.files.cells import CellError
from freqclear.files.errors import quoted
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.periods import PeriodIndex
from freqclear.market.auction_documents import ForecastChange
from freqclear.market.schedule_documents import Timing

CURRENCY = Input("currency", help="A label, such as GBP.")
CLEAR_AT_GATE = Input(
    "clear_at_gate", "flag", "With nobody on duty.", custom_label="clear at the gate"
)
PUBLISH_BOOK = Input(
    "publish_book",
    "flag",
    "Anyone may read the offers and awards after clearing. It is fixed while there are offers.",
    custom_label="publish the book",
)
LARGEST_UNIT = Input("max_unit_mw", "number", custom_label="largest unit")
SUGGESTED_GRID = {
    "grid.nominal_frequency_hz": "50",
    "grid.max_rocof_hz_per_s": "0.5",
    "grid.max_deviation_hz": "0.8",
}
_LOSSES = Input("losses_mw", "pairs", example="nuclear=1800, link=1400")
_PRICE_GUARD = Input("price_guard", "number")
_HELD_LABEL = "held already"
_PERFORMANCE = Input(
    "performance",
    "pairs",
    f"Write yes to deduct for failed delivery, or change any of {input_text(dict(Performance()))}.",
    default="no",
    custom_label="assess delivery",
    example="tolerance=0.03",
)
# Where an input differs from the one that its document's field would give.
_OVERRIDES: dict[str, dict[str, Any]] = {
    "publish_book": {"custom_label": PUBLISH_BOOK.custom_label, "help": PUBLISH_BOOK.help},
    "first_date": {"control": "date"},
    "last_date": {"control": "date"},
    "gate_days_before": {"custom_label": "gate, days before"},
    "days_ahead": {"custom_label": "opens, days before"},
    "periods.date": {"control": "date"},
    "periods.starts_at": {"default": "00:00"},
    "periods.losses_mw": {
        "help": "By name, as in nuclear=1800, link=1400. Write none to buy for requirements alone.",
        "parser": lambda text: {} if text.lower() == "none" else _LOSSES.parse(text),
    },
    "periods.demand_losses_mw": {
        "help": "Losses that make frequency rise, as in export=1400.",
        "example": "export=1400",
    },
    "periods.held_mw": {
        "custom_label": _HELD_LABEL,
        "help": "Response that counts and is not paid, by product, as in fast=400.",
        "example": "fast=400",
    },
    "rules.price_guard": {
        "help": "The largest bill, as a multiple of that under relaxed prices. Or write none.",
        "parser": lambda text: None if text.lower() == "none" else _PRICE_GUARD.parse(text),
    },
    "rules.mip_gap": {"custom_label": "gap"},
}


def terms_inputs(day: type[BaseModel] | None = None) -> list[Input]:
    """The groups `grid` and `rules`, and `periods` if a model for the day is given."""
    return [
        *_nested_inputs("grid", Grid),
        *(_nested_inputs("periods", day) if day else ()),
        *(each for each in _nested_inputs("rules", Rules) if each.group == "rules"),
        replace(_PERFORMANCE, parser=_parse_performance).in_group("rules"),
    ]


def _parse_performance(text: str) -> object:
    if text.lower() in ("no", "none"):
        return None
    usual = dict(Performance())
    typed = {} if text.lower() == "yes" else cast(dict[str, Any], _PERFORMANCE.parse(text))
    if unknown := typed.keys() - usual.keys():
        raise CellError(f"{quoted(min(unknown))} is not one of {', '.join(usual)}")
    return usual | typed


def timing_inputs() -> list[Input]:
    """The inputs for when a schedule's auctions open and close."""
    return [replace(each, **_OVERRIDES.get(each.name, {})) for each in inputs_of(Timing)]


def rules_as_shown(rules: Rules) -> dict[str, Any]:
    """The rules for `Form.prefill`. No price guard is "none", as empty would mean the default."""
    return rules.model_dump() | {"price_guard": rules.price_guard or "none"}


def _nested_inputs(name: str, model: type[BaseModel]) -> Iterator[Input]:
    for each in sorted(inputs_of(model), key=lambda each: not each.required):
        nested = each.in_group(name)
        yield replace(nested, **_OVERRIDES.get(nested.name, {}))


def gate_input(terms: Terms, advice: str = "Left empty, it closes when you clear.") -> Input:
    """The gate closure, which is typed in the auction's own time zone."""
    zone = terms.time_zone or utc_offset(terms.periods[0].start)
    return Input("gate_closure", "datetime-local", advice, custom_unit=zone)


def write_local_time(terms: Terms, time: datetime | None) -> str | None:
    return f"{time.astimezone(_form_time_zone(terms)):%Y-%m-%dT%H:%M}" if time else None


def read_local_time(terms: Terms, text: str | None) -> datetime | str | None:
    """Read a time in the auction's zone. Any other text is kept, for validation to refuse."""
    try:
        time = datetime.fromisoformat(text or "")
    except ValueError:
        return text
    return time.replace(tzinfo=time.tzinfo or _form_time_zone(terms))


def _form_time_zone(terms: Terms) -> tzinfo | None:
    """An auction with no named time zone uses the offset of its first period."""
    return load_time_zone(terms.time_zone) if terms.time_zone else terms.periods[0].start.tzinfo


def forecast_inputs(terms: Terms) -> list[Input]:
    """New forecasts for some periods, as an update, a what-if or a correction gives them."""
    inputs = {each.name: each for each in inputs_of(ForecastChange)}
    periods = PeriodIndex(terms)
    which = f"A list or a range, such as {periods.written(periods.ids[:8])}."
    inputs["id"] = Input("id", "list", which, "all", custom_label="periods", parser=periods.named)
    for name, usual in (("losses_mw", "nuclear=1800"), ("demand_losses_mw", "export=1400")):
        example = input_text(dict(terms.periods[0])[name]) or usual
        inputs[name] = replace(inputs[name], help=f"By name, as in {example}.", example=example)
    held = inputs.pop("held_mw")
    if terms.products:  # Only a named product can be held.
        example = input_text(terms.periods[0].held_mw) or f"{min(terms.products)}=400"
        help = f"Response that counts and is not paid, by product, as in {example}."
        inputs["held_mw"] = replace(held, custom_label=_HELD_LABEL, help=help, example=example)
    return list(inputs.values())


def forecast_changes(data: dict[str, Any]) -> list[dict[str, Any]]:
    """Turn the parsed `forecast_inputs` into a change for each period that they name."""
    return [data | {"id": name} for name in data.get("id", [None])] if data else []


def exclusion_inputs() -> list[Input]:
    """The group `exclude`: a provider's offers that a what-if or a correction leaves out."""
    ids = "Their ids, with commas between."
    return [
        Input("exclude.provider", custom_label="provider"),
        Input("exclude.offers", "list", ids, "all", custom_label="offers"),
    ]


def take_exclusions(data: dict[str, Any]) -> list[dict[str, Any]]:
    """Remove the `exclusion_inputs` from a parsed form, and give an exclusion for each offer."""
    named = data.pop("exclude", {})
    offers = named.pop("offers", [None]) if named else []
    return [named | {"offer": offer} for offer in offers]


def rule_inputs(terms: Terms) -> dict[str, Input]:
    """Inputs that override the auction's rules, and show those as placeholders."""
    return {
        each.name: replace(each, default=input_text(getattr(terms.rules, each.name)), help="")
        for each in inputs_of(Rules)
        if not each.group
    }


def file_option_inputs() -> list[Input]:
    """The options for reading a file, in a form that has other inputs too."""
    return [each.in_group("options") for each in inputs_of(ReadOptions)]


def take_file_options(data: dict[str, Any]) -> ReadOptions:
    """Remove the `file_option_inputs` from a parsed form, and validate them."""
    return validate(_FileOptions, {"options": data.pop("options", {})}).options


class _FileOptions(BaseModel):
    """Nests the options, so that an error's path leads to its input."""

    options: ReadOptions
