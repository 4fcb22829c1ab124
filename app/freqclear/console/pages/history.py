"""Who did what, and when: in the whole service, or in one auction."""

import datetime as dt
from typing import Annotated, Literal, NamedTuple, get_args

import sqlalchemy as sa
from fastapi import APIRouter, Query, Response

from clearing.documents.clocks import Date
from clearing.documents.fields import Document, Label, Name
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.console import event_words
from freqclear.console.rendering import page
from freqclear.console.visits import Keyed
from freqclear.history import reading, versions
from freqclear.history.events import Action, Event
from freqclear.schedules import stored
from freqclear.store.paging import Slice
from freqclear.web.calls import Call

routes = APIRouter()

_PAGE = 50
_BUT_OFFERS = "all-but-offers"


class _Filters(Document, extra="ignore"):
    """Each may be empty, as a form sends its empty fields too."""

    auction: Label = ""
    provider: Label = ""
    person: Label = ""
    offer: Label = ""
    action: Action | Literal["", "all-but-offers"] = ""
    until: Date | Literal[""] = ""
    cursor: str | None = None


Filters = Annotated[_Filters, Query()]


class _Place(NamedTuple):
    """The auction or the schedule of an event."""

    name: str = ""
    path: str = ""
    currency: str = ""
    """Only an auction's, as a schedule may have had another at the time."""


@routes.get("/history")
def whole_history(call: Keyed, filters: Filters) -> Response:
    if filters.auction:
        return auction_history(call, filters.auction, filters)
    return _page(call, filters, None)


@routes.get("/auctions/{auction_id}/history")
def auction_history(call: Keyed, auction_id: Name, filters: Filters) -> Response:
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
    return _page(call, filters, auction)


def _page(call: Call, filters: _Filters, auction: Auction | None) -> Response:
    zone = auction.terms.local(auction.created_at).tzinfo if auction else dt.UTC
    next_day = filters.until + dt.timedelta(days=1) if filters.until else None
    with call.reading() as connection:
        found = reading.newest_first(
            connection,
            call.caller,
            Slice(_PAGE, filters.cursor),
            before=dt.datetime.combine(next_day, dt.time(), zone) if next_day else None,
            with_offers=filters.action != _BUT_OFFERS,
            auction=auction.id if auction else None,
            provider=filters.provider or None,
            person=filters.person.strip() or None,
            offer=filters.offer or None,
            action=None if filters.action in ("", _BUT_OFFERS) else filters.action,
        )
        shown = [versions.credited(connection, event) for event in found.items]
        sides = versions.versions_of(connection, shown)
        places = {key: _place(connection, *key) for key in set(map(_place_key, shown))}
    rows = [
        (event_words.entry(event, each, zone, place.currency), place)
        for event, each in zip(shown, sides, strict=True)
        for place in [places[_place_key(event)]]
    ]
    actions = {each: event_words.action_text(each) for each in get_args(Action)}
    return page(
        call.request,
        "history",
        auction=auction,
        zone=zone,
        rows=rows,
        cursor=found.next_cursor,
        actions={"": "Everything", _BUT_OFFERS: "Everything but offers", **actions},
    )


def _place_key(event: Event) -> tuple[str | None, str | None]:
    return event.auction, None if event.auction else (event.document or {}).get("schedule")


def _place(connection: sa.Connection, auction_id: str | None, schedule_id: str | None) -> _Place:
    if auction_id:
        terms = gate.find(connection, auction_id).terms
        return _Place(terms.name or auction_id, f"/auctions/{auction_id}/history", terms.currency)
    if schedule_id:
        return _Place(stored.find(connection, schedule_id).plan.name, f"/schedules/{schedule_id}")
    return _Place()
