"""How numbers, times, field names and history actions are written on a page."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from clearing.delivery.outages import Availability
from clearing.documents.periods import Period, in_time_order
from clearing.documents.requirements import Requirement
from clearing.report.labels import (
    LONGEST_DAY_S,
    NO_VALUE,
    clock_time,
    code_label,
    format_number,
    utc_offset,
    zone_name,
)
from freqclear.console.inputs import Input


def format_range(values: Iterable[float]) -> str:
    """Write the smallest to the largest, or one number if both are written alike."""
    ordered = sorted(values)
    least, most = format_number(ordered[0]), format_number(ordered[-1])
    return least if least == most else f"{least} to {most}"


def _zone_abbreviation(time: datetime) -> str:
    return f"{time:%Z}" if isinstance(time.tzinfo, ZoneInfo) else utc_offset(time)


def format_time(time: datetime) -> str:
    return f"{time.day} {time:%b %Y}, {clock_time(time)} {utc_offset(time)}"


def format_time_range(start: datetime, end: datetime) -> str:
    if utc_offset(start) != utc_offset(end):
        return f"{format_time(start)} to {format_time(end)}"
    until = (
        f"{clock_time(end)} {utc_offset(end)}" if start.date() == end.date() else format_time(end)
    )
    return f"{start.day} {start:%b %Y}, {clock_time(start)} to {until}"


def period_hours(periods: Iterable[Period], whole: Sequence[Period]) -> list[str]:
    """Write periods as clock times, joining those that adjoin. `whole` is all periods, in order."""
    runs: list[tuple[datetime, datetime]] = []
    for each in in_time_order(periods):
        adjoins = runs and runs[-1][1].timestamp() == each.start.timestamp()
        runs.append((runs.pop()[0] if adjoins else each.start, each.end))
    first, last = whole[0].start, whole[-1].end
    needs_date = last.timestamp() - first.timestamp() > LONGEST_DAY_S

    def named(time: datetime, *, with_date: bool) -> str:
        # An hour comes twice when the clocks go back. With no named zone, any hour might.
        is_repeated = time.replace(fold=0).utcoffset() != time.replace(fold=1).utcoffset()
        needs_zone = is_repeated or zone_name(first) != zone_name(last)
        date = f"{time.day} {time:%b} " if with_date else ""
        return date + clock_time(time) + (f" {_zone_abbreviation(time)}" if needs_zone else "")

    def text(start: datetime, end: datetime) -> str:
        until = named(end, with_date=needs_date and start.date() != end.date())
        if not needs_date:
            until = re.sub(r"^00:00(?!:)", "24:00", until)
        return f"{named(start, with_date=needs_date)}\N{EN DASH}{until}"

    return [text(*run) for run in runs]


def format_difference(amount: float | Decimal) -> str:
    """Write a difference in money with its sign."""
    return f"{amount:+,.2f}" if round(amount, 2) else NO_VALUE


def as_sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def term_label(field: str) -> str:
    """Label a dotted field of the terms, such as `losses_mw.nuclear`, as its input is labelled."""
    stem, _, name = field.partition(".")
    if stem == "requirements":
        # An id may hold dots, so the requirement's own field is found by its name.
        parts = re.fullmatch(rf"(.+)\.({'|'.join(Requirement.model_fields)})(\..+)?", name)
        if parts is None:
            return f"Requirement {name}"
        label = term_label(parts[2] + (parts[3] or ""))
        return f"Requirement {parts[1]}, {label[0].lower()}{label[1:]}"
    own = Input(name if stem in ("grid", "rules") else stem)
    return own.label_with_unit(name if own.name == stem else "")


def term_value(value: object) -> str:
    """Write the old or the new value of a field, which may be a whole requirement."""
    match value:
        case None | []:
            return "none"
        case dict():
            return "; ".join(
                _labelled_value(name, x) for name, x in value.items() if x not in (None, [])
            )
        case list():
            return ", ".join(
                f"({term_value(x)})" if isinstance(x, dict) else term_value(x) for x in value
            )
    return format_number(value, 9) if isinstance(value, float) else str(value)


def _labelled_value(name: str, value: object) -> str:
    """`name` is a field of a requirement, or else the name of a product or a period."""
    if name not in Requirement.model_fields:
        return f"{name} {term_value(value)}"
    field = Input(name)
    return f"{field.label.lower()} {term_value(value)} {field.unit}".rstrip()


_ACTION_TEXTS = {
    "provider_registered": "Registered a provider",
    "provider_qualified": "Changed a qualification",
    "key_rotated": "Replaced a provider's shared key",
    "key_revoked": "Revoked a provider's shared key",
    "personal_key_issued": "Issued a key",
    "personal_key_revoked": "Revoked a key",
    "auction_created": "Created the auction",
    "auction_changed": "Changed the auction",
    "forecasts_updated": "Updated the forecasts",
    "requirements_updated": "Updated the requirements",
    "loss_removed": "Removed a loss",
    "auction_cancelled": "Cancelled the auction",
    "offer_submitted": "Submitted an offer",
    "offer_replaced": "Changed an offer",
    "offer_withdrawn": "Withdrew an offer",
    "what_if_started": "Started a what-if",
    "what_if_done": "Finished a what-if",
    "clearing_started": "Started the clearing",
    "clearing_done": "Published the result",
    "clearing_failed": "Failed to clear",
    "correction_started": "Started a correction",
    "correction_done": "Published a corrected result",
    "result_corrected": "Corrected the result",
    "gate_closed": "Closed the gate",
    "late_attempt": "Tried to change offers after the gate",
    "books_changed": "Sent several providers' offers",
    "exclusion_added": "Excluded from the clearing",
    "exclusion_lifted": "Lifted an exclusion",
    "history_chained": "Chained the earlier history",
    "schedule_created": "Created a schedule",
    "schedule_changed": "Changed a schedule",
    "schedule_ended": "Ended a schedule",
    "day_opened": "Opened a schedule's day",
    "day_not_opened": "Could not open a schedule's day",
    "standing_offer_submitted": "Submitted a standing offer",
    "standing_offer_replaced": "Changed a standing offer",
    "standing_offer_withdrawn": "Withdrew a standing offer",
    "standing_offers_refused": "Left out standing offers",
    "outage_declared": "Declared an outage",
    "outage_taken_back": "Took back an outage",
    "top_up_opened": "Opened a top-up",
    "standing_updated": "Counted again what still stands",
    "frequency_uploaded": "Uploaded the recorded frequency",
    "metering_uploaded": "Uploaded a meter's readings",
    "delivery_scored": "Scored delivery",
    "assessment_closed": "Closed the assessment",
    "assessment_corrected": "Corrected a closed assessment",
}


def availability_text(left: Availability) -> str:
    """Write what an outage leaves, such as `40 MW of response and 500 MW.s`."""
    if left.is_total:
        return "nothing"
    of_what = f" of {name}" if (name := left.product or left.kind) else ""
    figures = (left.available_mw, f"MW{of_what}"), (left.available_mws, "MW.s")
    return " and ".join(f"{format_number(x, 9)} {unit}" for x, unit in figures if x is not None)


def action_text(action: str) -> str:
    return _ACTION_TEXTS.get(action) or code_label(action).capitalize()


def actor_party(actor: str, provider: str | None) -> str:
    """Name the party that acted: a provider, the operator or the service."""
    return str(provider) if actor == "provider" else f"the {actor}"


def actor_label(actor: str, provider: str | None) -> str:
    """Say who acted if no person is recorded. The caller puts "the" or "The" before it."""
    return "service" if actor == "service" else f"shared key of {actor_party(actor, provider)}"
