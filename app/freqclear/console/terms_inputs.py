"""The inputs that several pages share: an auction's limits, rules, forecasts and gate."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, tzinfo
from typing import Any

from pydantic import BaseModel

from clearing.documents.periods import load_time_zone
from clearing.documents.terms import Grid, Rules, Terms
from clearing.report.labels import utc_offset
from freqclear.console.inputs import Input, input_text, inputs_of
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.periods import PeriodIndex
from freqclear.market.auction_documents import AuctionChange, ForecastChange
from freqclear.market.auctions import Auction
from freqclear.market.schedule_documents import Timing

# MERGED: The inputs of a market's grid, day and rules, for auctions and for schedules.


CURRENCY = Input("currency", help="A label, such as GBP.")
CLEAR_AT_GATE = Input(
    "clear_at_gate", "flag", "With nobody on duty.", own_label="clear at the gate"
)
LARGEST_UNIT = Input("max_unit_mw", "number", own_label="largest unit")
SUGGESTED_GRID = {
    "grid.nominal_frequency_hz": "50",
    "grid.max_rocof_hz_per_s": "0.5",
    "grid.max_deviation_hz": "0.8",
}
_LOSSES = Input("losses_mw", "pairs", example="nuclear=1800, link=1400")
_NUMBER = Input("price_guard", "number")
_OVERRIDES: dict[str, dict[str, Any]] = {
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
    return [
        *_nested_inputs("grid", Grid),
        *(_nested_inputs("periods", day) if day else ()),
        *_nested_inputs("rules", Rules),
    ]


def timing_inputs() -> list[Input]:
    """When a schedule's auctions open and close."""
    return [replace(each, **_OVERRIDES.get(each.name, {})) for each in inputs_of(Timing)]


def rules_as_shown(rules: Rules) -> dict[str, Any]:
    """An empty input is the default, so a guard that is off must say so."""
    return rules.model_dump() | {"price_guard": rules.price_guard or "none"}


def _nested_inputs(name: str, model: type[BaseModel]) -> Iterator[Input]:
    for each in sorted(inputs_of(model), key=lambda each: not each.required):
        nested = replace(each, name=f"{name}.{each.name}", own_label=each.label)
        yield replace(nested, **_OVERRIDES.get(nested.name, {}))


# MERGED: Times in forms, which are typed on an auction's own clock.


def gate_input(terms: Terms, advice: str = "Left empty, it closes when you clear.") -> Input:
    zone = terms.time_zone or utc_offset(terms.periods[0].start)
    return Input("gate_closure", "datetime-local", advice, own_unit=zone)


def write_local_time(terms: Terms, time: datetime | None) -> str | None:
    return f"{time.astimezone(_form_time_zone(terms)):%Y-%m-%dT%H:%M}" if time else None


def read_local_time(terms: Terms, typed: str | None) -> datetime | str | None:
    """What is no time stays as it was typed, for validation to refuse by name."""
    try:
        time = datetime.fromisoformat(typed or "")
    except ValueError:
        return typed
    return time.replace(tzinfo=time.tzinfo or _form_time_zone(terms))


def read_gate_change(auction: Auction, typed: dict[str, Any]) -> AuctionChange:
    """A time that is left as it was shown keeps its seconds, and its side of a clock change."""
    wanted: dict[str, object] = {"clear_at_gate": typed.get("clear_at_gate", False)}
    if (closure := typed.get("gate_closure")) != write_local_time(
        auction.terms, auction.gate_closure
    ):
        wanted["gate_closure"] = read_local_time(auction.terms, closure)
    return validate(AuctionChange, wanted)


def _form_time_zone(terms: Terms) -> tzinfo | None:
    """An auction that has none goes by the offset of its first period."""
    return load_time_zone(terms.time_zone) if terms.time_zone else terms.periods[0].start.tzinfo


# MERGED: Inputs for other forecasts and limits, which updates, what-ifs and corrections share.


def forecast_inputs(terms: Terms) -> list[Input]:
    figures = {each.name: each for each in inputs_of(ForecastChange)}
    schedule = PeriodIndex(terms)
    which = f"A list or a range, such as {schedule.written(schedule.ids[:8])}."
    figures["id"] = Input("id", "list", which, "all", own_label="periods", reader=schedule.named)
    for name, usual in (("losses_mw", "nuclear=1800"), ("demand_losses_mw", "export=1400")):
        example = input_text(dict(terms.periods[0])[name]) or usual
        figures[name] = replace(figures[name], help=f"By name, as in {example}.", example=example)
    return list(figures.values())


def forecast_changes(typed: dict[str, Any]) -> list[dict[str, Any]]:
    """What was read from `forecast_inputs`, as a change for each period that it names."""
    return [typed | {"id": name} for name in typed.get("id", [None])] if typed else []


def rule_inputs(terms: Terms) -> dict[str, Input]:
    """Each shows the auction's own rule while it is left empty."""
    return {
        each.name: replace(each, default=input_text(getattr(terms.rules, each.name)), help="")
        for each in inputs_of(Rules)
    }


def file_option_inputs() -> list[Input]:
    """The options for reading a file, in a form that has other inputs too."""
    return [replace(x, name=f"options.{x.name}", own_label=x.label) for x in inputs_of(ReadOptions)]


def take_file_options(typed: dict[str, Any]) -> ReadOptions:
    """Takes them out of what that form read."""
    return validate(_FileOptions, {"options": typed.pop("options", {})}).options


class _FileOptions(BaseModel):
    options: ReadOptions
