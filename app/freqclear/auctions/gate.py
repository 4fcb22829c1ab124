"""A stored auction, and the lock that orders every write against its gate."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from clearing.documents.clocks import STORED
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.auctions.documents import AuctionDetail, AuctionSummary, State
from freqclear.auctions.sealing import without_steps
from freqclear.problems import Problem
from freqclear.store.database import now
from freqclear.store.paging import Page, Slice, page_by_key
from freqclear.store.prepared import Prepared
from freqclear.store.schema import auctions, clearings

PUBLISHED = {"indicative": False, "state": "done", "replaced_by": None}
"""The one clearing whose result is its auction's."""

_NAMED = auctions.select().where(auctions.c.id == sa.bindparam("id"))
_FIND, _LOCK = Prepared(_NAMED), Prepared(_NAMED.with_for_update(key_share=True))
# A row's lock would do, but a stream of shared holders can keep PostgreSQL from ever granting it.
_HOLD_ALONE = sa.select(sa.func.pg_advisory_xact_lock(sa.bindparam("key", type_=sa.BigInteger)))
_HOLD_SHARED = sa.select(
    sa.func.pg_advisory_xact_lock_shared(sa.bindparam("key", type_=sa.BigInteger))
)


@dataclass(frozen=True)
class Auction:
    id: str
    state: State
    gate_closure: datetime | None
    created_at: datetime
    terms_json: str
    clear_at_gate: bool = False
    schedule: str | None = None
    delivery_date: date | None = None
    """Which of its schedule's days it is."""
    original: str | None = None
    """The id of the first auction that it comes from, through any copies and schedules."""
    is_held: bool = False

    @classmethod
    def of(cls, row: Any) -> "Auction":
        is_late = row.state == "open" and row.gate_closure and row.gate_closure <= now()
        state: State = "closed" if is_late else row.state
        return cls(
            id=row.id,
            state=state,
            gate_closure=row.gate_closure,
            created_at=row.created_at,
            terms_json=row.terms,
            clear_at_gate=row.clear_at_gate,
            schedule=row.schedule,
            delivery_date=row.date,
            original=row.original,
            is_held=row.is_held,
        )

    @property
    def terms(self) -> Terms:
        """Shared between requests, so never change it."""
        return _parsed(self.terms_json)

    def seen_by(self, caller: Caller) -> "Auction":
        """Show its terms only through this. The buyer's steps are sealed until it has cleared."""
        if caller.is_operator or self.state == "cleared" or not self.terms.requirements:
            return self
        return replace(self, terms_json=_without_steps(self.terms_json))

    def summary(self) -> AuctionSummary:
        return AuctionSummary(
            id=self.id,
            name=self.terms.name,
            state=self.state,
            gate_closure=self.gate_closure,
            created_at=self.created_at,
            start=min(period.start for period in self.terms.periods),
            end=max(period.end for period in self.terms.periods),
            time_zone=self.terms.time_zone,
            clear_at_gate=self.clear_at_gate,
            held=self.is_held,
            schedule=self.schedule,
            date=self.delivery_date,
        )

    def detail(self) -> AuctionDetail:
        return AuctionDetail.model_construct(**dict(self.summary()) | dict(self.terms))

    def require_open(self) -> "Auction":
        if self.state != "open":
            raise Problem("gate-closed", f"the gate has closed: the auction is {self.state}")
        return self


def find(connection: sa.Connection, auction_id: str) -> Auction:
    return _one(connection, _FIND, auction_id)


def lock(connection: sa.Connection, auction_id: str) -> Auction:
    """Held until the commit. No change to an offer is being stored meanwhile."""
    _hold(connection, _HOLD_ALONE, auction_id)
    return _one(connection, _LOCK, auction_id)


def lock_twins(connection: sa.Connection, auction: Auction) -> None:
    """Orders the copying and clearing of all that come from its original. Take it last."""
    _hold(connection, _HOLD_ALONE, f"twins of {auction.original or auction.id}")


def share(connection: sa.Connection, auction_id: str) -> Auction:
    """The same lock for changes to offers, which any number of them may hold together."""
    _hold(connection, _HOLD_SHARED, auction_id)
    return find(connection, auction_id)


def require_on_time(connection: sa.Connection, auction: Auction, arrived_at: datetime) -> None:
    """A request that arrived before the gate is taken after it too, until the book is sealed."""
    closure = auction.gate_closure
    was_on_time = auction.state == "closed" and closure is not None and arrived_at < closure
    if not was_on_time or is_sealed(connection, auction.id):
        auction.require_open()


def is_sealed(connection: sa.Connection, auction_id: str) -> bool:
    """Whether a clearing has taken its input from the book. It stays so if the clearing fails."""
    query = sa.select(clearings.c.id).filter_by(auction=auction_id, indicative=False)
    return connection.scalar(query.limit(1)) is not None


def update(connection: sa.Connection, auction: Auction, **values: object) -> Auction:
    statement = auctions.update().where(auctions.c.id == auction.id).values(values)
    return Auction.of(connection.execute(statement.returning(auctions)).one())


def open_auctions(connection: sa.Connection) -> list[Auction]:
    return list(map(Auction.of, connection.execute(auctions.select().where(_is_in("open")))))


def open_days(connection: sa.Connection, schedule_id: str) -> list[Auction]:
    """A schedule's auctions whose gates are open, by date."""
    query = auctions.select().filter_by(schedule=schedule_id).where(_is_in("open"))
    return list(map(Auction.of, connection.execute(query.order_by(auctions.c.date))))


def day_of(connection: sa.Connection, schedule_id: str, day: date) -> Auction | None:
    """The schedule's one auction for that day that is not cancelled."""
    query = auctions.select().filter_by(schedule=schedule_id, date=day)
    row = connection.execute(query.where(auctions.c.state != "cancelled")).first()
    return Auction.of(row) if row else None


def due_to_clear(connection: sa.Connection) -> list[str]:
    """The ids of those that clear by themselves, and are past their gate with no clearing."""
    started = clearings.select().where(
        clearings.c.auction == auctions.c.id, ~clearings.c.indicative
    )
    query = sa.select(auctions.c.id).where(
        auctions.c.state.in_(["open", "closed"]),
        auctions.c.clear_at_gate,
        ~auctions.c.is_held,
        auctions.c.gate_closure <= now(),
        ~started.exists(),
    )
    return list(connection.scalars(query.order_by(auctions.c.gate_closure)))


def listing(
    connection: sa.Connection,
    wanted: Slice,
    state: State | None = None,
    schedule: str | None = None,
) -> Page[Auction]:
    """Newest first."""
    query = auctions.select().where(_is_in(state) if state else sa.true())
    if schedule is not None:
        query = query.filter_by(schedule=schedule)
    page = page_by_key(connection, query, [-auctions.c.number], wanted)
    return Page(list(map(Auction.of, page.items)), page.next_cursor)


def _is_in(state: State) -> sa.ColumnElement[bool]:
    is_late = (auctions.c.state == "open") & (auctions.c.gate_closure <= now())
    return sa.case((is_late, "closed"), else_=auctions.c.state) == state


def _hold(connection: sa.Connection, statement: sa.Executable, auction_id: str) -> None:
    if connection.dialect.name == "postgresql":  # SQLite has only one writer anyway.
        key = int.from_bytes(sha256(auction_id.encode()).digest()[:8], signed=True)
        connection.execute(statement, {"key": key})


def _one(connection: sa.Connection, query: Prepared, auction_id: str) -> Auction:
    row = query.first(connection, id=auction_id)
    if row is None:
        raise Problem("not-found", f"there is no auction {auction_id!r}")
    return Auction.of(row)


@lru_cache(maxsize=64)
def _parsed(terms_json: str) -> Terms:
    return Terms.model_validate_json(terms_json, context=STORED)


@lru_cache(maxsize=64)
def _without_steps(terms_json: str) -> str:
    return without_steps(_parsed(terms_json)).model_dump_json()
