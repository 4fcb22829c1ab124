"""A stored auction: finding, listing and locking it, and what each caller may see of it."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.access.callers import Caller
from freqclear.db.database import now
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import auctions, clearings
from freqclear.errors import RequestError
from freqclear.market.auction_documents import AuctionDetail, AuctionState, AuctionSummary

# MERGED: What the operator would pay is sealed until the auction has cleared, as the offers are.


def without_steps(terms: Terms) -> Terms:
    """They are still valid terms, so that a provider's program can read them."""
    return terms.model_copy(update={"requirements": list(map(_hide_steps, terms.requirements))})


def _hide_steps(requirement: Requirement) -> Requirement:
    if requirement.steps and not requirement.has_minimum:
        # Steps with no minimum start from 0, so this says nothing that is not so.
        least = "min_mw" if requirement.kind == "response" else "min_mws"
        requirement = requirement.model_copy(update={least: 0.0})
    return requirement.model_copy(update={"steps": []})


# MERGED: A stored auction, and the lock that orders every write against its gate.


PUBLISHED = {"indicative": False, "state": "done", "replaced_by": None}
"""The one clearing whose result is its auction's."""

_SELECT_BY_ID = auctions.select().where(auctions.c.id == sa.bindparam("id"))
_LOCK = _SELECT_BY_ID.with_for_update(key_share=True)
# A row's lock would do, but a stream of shared holders can keep PostgreSQL from ever granting it.
_HOLD_ALONE = sa.select(sa.func.pg_advisory_xact_lock(sa.bindparam("key", type_=sa.BigInteger)))
_HOLD_SHARED = sa.select(
    sa.func.pg_advisory_xact_lock_shared(sa.bindparam("key", type_=sa.BigInteger))
)


@dataclass(frozen=True)
class Auction:
    id: str
    state: AuctionState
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
        state: AuctionState = "closed" if is_late else row.state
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
        return _parse_terms(self.terms_json)

    def seen_by(self, caller: Caller) -> "Auction":
        """Show its terms only through this. The buyer's steps are sealed until it has cleared."""
        if caller.is_operator or self.state == "cleared" or not self.terms.requirements:
            return self
        return replace(self, terms_json=_json_without_steps(self.terms_json))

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
            raise RequestError("gate-closed", f"the gate has closed: the auction is {self.state}")
        return self


def find_auction(connection: sa.Connection, auction_id: str) -> Auction:
    return _fetch_auction(connection, _SELECT_BY_ID, auction_id)


def lock_auction(connection: sa.Connection, auction_id: str) -> Auction:
    """Held until the commit. No change to an offer is being stored meanwhile."""
    _take_advisory_lock(connection, _HOLD_ALONE, auction_id)
    return _fetch_auction(connection, _LOCK, auction_id)


def lock_twins(connection: sa.Connection, auction: Auction) -> None:
    """Orders the copying and clearing of all that come from its original. Take it last."""
    _take_advisory_lock(connection, _HOLD_ALONE, f"twins of {auction.original or auction.id}")


def lock_auction_shared(connection: sa.Connection, auction_id: str) -> Auction:
    """The same lock for changes to offers, which any number of them may hold together."""
    _take_advisory_lock(connection, _HOLD_SHARED, auction_id)
    return find_auction(connection, auction_id)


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


def update_auction(connection: sa.Connection, auction: Auction, **values: object) -> Auction:
    statement = auctions.update().where(auctions.c.id == auction.id).values(values)
    return Auction.of(connection.execute(statement.returning(auctions)).one())


def list_open_auctions(connection: sa.Connection) -> list[Auction]:
    return list(map(Auction.of, connection.execute(auctions.select().where(_has_state("open")))))


def list_open_days(connection: sa.Connection, schedule_id: str) -> list[Auction]:
    """A schedule's auctions whose gates are open, by date."""
    query = auctions.select().filter_by(schedule=schedule_id).where(_has_state("open"))
    return list(map(Auction.of, connection.execute(query.order_by(auctions.c.date))))


def find_schedule_day(connection: sa.Connection, schedule_id: str, day: date) -> Auction | None:
    """The schedule's one auction for that day that is not cancelled."""
    query = auctions.select().filter_by(schedule=schedule_id, date=day)
    row = connection.execute(query.where(auctions.c.state != "cancelled")).first()
    return Auction.of(row) if row else None


def list_due_to_clear(connection: sa.Connection) -> list[str]:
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


def list_auctions(
    connection: sa.Connection,
    wanted: PageRequest,
    state: AuctionState | None = None,
    schedule: str | None = None,
) -> Page[Auction]:
    """Newest first."""
    query = auctions.select().where(_has_state(state) if state else sa.true())
    if schedule is not None:
        query = query.filter_by(schedule=schedule)
    page = page_by_key(connection, query, [-auctions.c.number], wanted)
    return Page(list(map(Auction.of, page.items)), page.next_cursor)


def _has_state(state: AuctionState) -> sa.ColumnElement[bool]:
    is_late = (auctions.c.state == "open") & (auctions.c.gate_closure <= now())
    return sa.case((is_late, "closed"), else_=auctions.c.state) == state


def _take_advisory_lock(
    connection: sa.Connection, statement: sa.Executable, auction_id: str
) -> None:
    if connection.dialect.name == "postgresql":  # SQLite has only one writer anyway.
        key = int.from_bytes(sha256(auction_id.encode()).digest()[:8], signed=True)
        connection.execute(statement, {"key": key})


def _fetch_auction(connection: sa.Connection, query: sa.Select[Any], auction_id: str) -> Auction:
    row = connection.execute(query, {"id": auction_id}).first()
    if row is None:
        raise RequestError("not-found", f"there is no auction {auction_id!r}")
    return Auction.of(row)


@lru_cache(maxsize=64)
def _parse_terms(terms_json: str) -> Terms:
    return Terms.model_validate_json(terms_json, context=STORED)


@lru_cache(maxsize=64)
def _json_without_steps(terms_json: str) -> str:
    return without_steps(_parse_terms(terms_json)).model_dump_json()
