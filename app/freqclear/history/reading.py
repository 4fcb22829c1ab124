"""Reading the history. Its cursors do not count events that the caller may not see."""

import json
import re
from collections.abc import Collection
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from freqclear.access.callers import Caller
from freqclear.history.events import Action, Event
from freqclear.problems import Problem
from freqclear.store.paging import Page, Slice, page_by_count
from freqclear.store.schema import events

# An event's position in its chain, then the chain's auction and provider.
_PLACE = re.compile(r"([0-9]{1,18})\.(\w*)\.([^\0]*)")


def oldest_first(
    connection: sa.Connection, caller: Caller, wanted: Slice, **filters: str | None
) -> Page[Event]:
    page = page_by_count(connection, _seen_by(caller, filters).order_by(events.c.number), wanted)
    return Page(list(map(_event, page.items)), page.next_cursor)


def newest_first(
    connection: sa.Connection,
    caller: Caller,
    wanted: Slice,
    *,
    before: datetime | None = None,
    with_offers: bool = True,
    **filters: str | None,
) -> Page[Event]:
    """New events do not shift its pages, as a cursor names the last event that was shown."""
    query = _seen_by(caller, filters)
    if before is not None:
        query = query.where(events.c.at < before)
    if not with_offers:
        query = query.where(~events.c.action.contains("offer_", autoescape=True))
    if wanted.cursor:
        query = query.where(events.c.number < _number_at(connection, caller, wanted.cursor))
    rows = connection.execute(query.order_by(events.c.number.desc()).limit(wanted.limit + 1)).all()
    items = list(map(_event, rows[: wanted.limit]))
    return Page(items, _place_of(items[-1]) if len(rows) > wanted.limit else None)


def in_chain(
    connection: sa.Connection,
    caller: Caller,
    auction: str | None,
    provider: str | None,
    actions: Collection[Action],
    positions: range,
    offer: str | None = None,
) -> list[Event]:
    """The events of these actions at these positions of one chain, oldest first."""
    query = _seen_by(caller, {"offer": offer}).filter_by(auction=auction, provider=provider)
    query = query.where(
        events.c.action.in_(actions), events.c.position.between(positions.start, positions.stop - 1)
    )
    return list(map(_event, connection.execute(query.order_by(events.c.position))))


def _seen_by(caller: Caller, filters: dict[str, str | None]) -> Any:
    query = (
        sa.select(*(events.c[name] for name in Event.model_fields))
        .where(caller.sees(events.c.provider))
        .filter_by(**{name: value for name, value in filters.items() if value is not None})
    )
    if filters.get("action") is None:  # An upgrade leaves the history reading as it did.
        query = query.where(events.c.action != "history_chained")
    return query


def _event(row: Any) -> Event:
    return Event(**row._asdict() | {"document": json.loads(row.document or "null")})


def _place_of(event: Event) -> str:
    return f"{event.position}.{event.auction or ''}.{event.provider or ''}"


def _number_at(connection: sa.Connection, caller: Caller, cursor: str) -> int:
    if place := _PLACE.fullmatch(cursor):
        position, auction, provider = place.groups()
        query = sa.select(events.c.number).where(caller.sees(events.c.provider))
        chain = query.filter_by(auction=auction or None, provider=provider or None)
        if (number := connection.scalar(chain.filter_by(position=int(position)))) is not None:
            return int(number)
    raise Problem.at("cursor", "is not from this list; follow a page's next link")
