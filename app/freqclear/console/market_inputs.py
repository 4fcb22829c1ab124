"""The inputs of a market's grid, day and rules, for auctions and for schedules."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from clearing.documents.terms import Grid, Rules
from freqclear.console.inputs import Input, inputs_of
from freqclear.schedules.documents import Timing

CURRENCY = Input("currency", help="A label, such as GBP.")
CLEAR_AT_GATE = Input(
    "clear_at_gate", "flag", "With nobody on duty.", own_label="clear at the gate"
)
LARGEST_UNIT = Input("max_unit_mw", "number", own_label="largest unit")
USUAL_GRID = {
    "grid.nominal_frequency_hz": "50",
    "grid.max_rocof_hz_per_s": "0.5",
    "grid.max_deviation_hz": "0.8",
}
_LOSSES = Input("losses_mw", "pairs", example="nuclear=1800, link=1400")
_NUMBER = Input("price_guard", "number")
_CHANGED: dict[str, dict[str, Any]] = {
    "first_date": {"control": "date"},
    "last_date": {"control": "date"},
    "gate_days_before": {"own_label": "gate, days before"},
    "days_ahead": {"own_label": "opens, days before"},
    "periods.date": {"control": "date"},
    "periods.starts_at": {"default": "00:00"},
    "periods.losses_mw": {
        "help": "By name, as in nuclear=1800, link=1400. Write none to buy for requirements alone.",
        "reader": lambda text: {} if text.lower() == "none" else _LOSSES.read(text),
    },
    "periods.demand_losses_mw": {
        "help": "Losses that make frequency rise, as in export=1400.",
        "example": "export=1400",
    },
    "rules.price_guard": {
        "help": "The largest bill, as a multiple of that under relaxed prices. Or write none.",
        "reader": lambda text: None if text.lower() == "none" else _NUMBER.read(text),
    },
    "rules.mip_gap": {"own_label": "gap"},
}


def terms_inputs(day: type[BaseModel] | None = None) -> list[Input]:
    return [*_part("grid", Grid), *(_part("periods", day) if day else ()), *_part("rules", Rules)]


def timing_inputs() -> list[Input]:
    """When a schedule's auctions open and close."""
    return [replace(each, **_CHANGED.get(each.name, {})) for each in inputs_of(Timing)]


def shown_rules(rules: Rules) -> dict[str, Any]:
    """An empty input is the default, so a guard that is off must say so."""
    return rules.model_dump() | {"price_guard": rules.price_guard or "none"}


def _part(name: str, model: type[BaseModel]) -> Iterator[Input]:
    for each in sorted(inputs_of(model), key=lambda each: not each.required):
        nested = replace(each, name=f"{name}.{each.name}", own_label=each.label)
        yield replace(nested, **_CHANGED.get(nested.name, {}))
