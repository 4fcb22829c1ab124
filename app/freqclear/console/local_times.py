"""Times in forms, which are typed on an auction's own clock."""

from datetime import datetime, tzinfo
from typing import Any

from clearing.documents.clocks import zone_named
from clearing.documents.terms import Terms
from freqclear.auctions.documents import AuctionChange
from freqclear.auctions.gate import Auction
from freqclear.console import formats
from freqclear.console.inputs import Input
from freqclear.files.validation import validate


def gate_input(terms: Terms, advice: str = "Left empty, it closes when you clear.") -> Input:
    zone = terms.time_zone or formats.zone(terms.periods[0].start)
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


def gate_change(auction: Auction, typed: dict[str, Any]) -> AuctionChange:
    """A time that is left as it was shown keeps its seconds, and its side of a clock change."""
    wanted: dict[str, object] = {"clear_at_gate": typed.get("clear_at_gate", False)}
    if (closure := typed.get("gate_closure")) != as_typed(auction.terms, auction.gate_closure):
        wanted["gate_closure"] = read_time(auction.terms, closure)
    return validate(AuctionChange, wanted)


def _zone(terms: Terms) -> tzinfo | None:
    """An auction that has none goes by the offset of its first period."""
    return zone_named(terms.time_zone) if terms.time_zone else terms.periods[0].start.tzinfo
