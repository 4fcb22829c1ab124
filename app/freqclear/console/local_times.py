"""Times in forms, which are typed on an auction's own clock."""

from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo

from clearing.documents.terms import Terms
from freqclear.console import formats
from freqclear.console.inputs import Input


def gate_input(terms: Terms) -> Input:
    zone = terms.time_zone or formats.zone(terms.periods[0].start)
    advice = "Left empty, it closes when you clear."
    return Input("gate_closure", "datetime-local", advice, own_unit=zone)


def as_typed(terms: Terms, time: datetime | None) -> str | None:
    return f"{time.astimezone(_zone(terms)):%Y-%m-%dT%H:%M}" if time else None


def read_time(terms: Terms, typed: str | None) -> datetime | str | None:
    """What is no time stays as it was typed, for validation to refuse by name."""
    try:
        time = datetime.fromisoformat(typed or "")
    except ValueError:
        return typed
    return time.replace(tzinfo=time.tzinfo or _zone(terms))


def _zone(terms: Terms) -> tzinfo | None:
    """An auction that has none goes by the offset of its first period."""
    return ZoneInfo(terms.time_zone) if terms.time_zone else terms.periods[0].start.tzinfo
