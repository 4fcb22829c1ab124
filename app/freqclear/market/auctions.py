"""A stored auction: finding, listing and locking it, and what each caller may see of it."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from clearing.competition.exposure import ShortfallExposure, shortfall_exposure
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.access.callers import Caller
from freqclear.db.database import now
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import auctions, clearings
from freqclear.errors import RequestError
from freqclear.market.auction_documents import AuctionDetail, AuctionState, AuctionSummary
from freqclear.market.before_delivery.top_up_terms import parse_netting

PUBLISHED = {"indicative": False, "state": "done", "replaced_by": None}
"""The columns that pick out an auction's published clearing, for `filter_by`."""

_SELECT_BY_ID = auctions.select().where(auctions.c.id == sa.bindparam("id"))
_SELECT_FOR_UPDATE = _SELECT_BY_ID.with_for_update(key_share=True)


@dataclass(frozen=True)
class Auction:
    """One row of the auctions table. Its `state` is `closed` as soon as its gate has passed."""

    id: str
    state: AuctionState
    gate_closure: datetime | None
    created_at: datetime
    terms_json: str
    clear_at_gate: bool = False
    schedule: str | None = None
    """The id of the schedule that opened it."""
    delivery_date: date | None = None
    """Which of its schedule's days it is."""
    original: str | None = None
    """The id of the first auction that it comes from, through any copies and schedules."""
    is_held: bool = False
    """A restore may have lost its result, so it does not clear by itself."""
    top_up_of: str | None = None
    """For a top-up, the id of the first auction, whose periods it buys more for."""
    publish_book: bool = False
    top_up_basis: str | None = None
    """For a top-up, the JSON of its `Netting`."""

    @classmethod
    def of(cls, row: Any) -> "Auction":
        is_past_gate = row.state == "open" and row.gate_closure and row.gate_closure <= now()
        state: AuctionState = "closed" if is_past_gate else row.state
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
            top_up_of=row.top_up_of,
            publish_book=row.publish_book,
            top_up_basis=row.top_up_basis,
        )

    @property
    def terms(self) -> Terms:
        """The parsed terms. Requests share them, so never change them."""
        return parse_terms(self.terms_json)

    @property
    def first_id(self) -> str:
        """The id of the auction that it tops up, or else its own."""
        return self.top_up_of or self.id

    @property
    def has_public_book(self) -> bool:
        """Whether anyone may read its offers and awards by now."""
        return self.publish_book and self.state == "cleared"

    @property
    def as_stated(self) -> "Auction":
        """The auction that offers are made to. A top-up's terms then count nothing that stands."""
        if self.top_up_basis is None:
            return self
        stated_json = _stated_json(self.terms_json, self.top_up_basis)
        return replace(self, terms_json=stated_json, top_up_basis=None)

    def seen_by(self, caller: Caller) -> "Auction":
        """The auction as this caller may see it.

        The buyer's steps are sealed until it clears, and what stands behind a top-up always is.
        """
        if caller.is_operator:
            return self
        stated = self.as_stated
        if self.state == "cleared" or not stated.terms.requirements:
            return stated
        return replace(stated, terms_json=_json_without_steps(stated.terms_json))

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
            publish_book=self.publish_book,
            held=self.is_held,
            schedule=self.schedule,
            date=self.delivery_date,
            top_up_of=self.top_up_of,
        )

    def detail(self) -> AuctionDetail:
        fields = dict(self.summary()) | dict(self.terms)
        return AuctionDetail.model_construct(
            **fields, shortfall_exposure=_exposure(self.terms_json)
        )

    def require_open(self) -> "Auction":
        if self.state != "open":
            raise RequestError("gate-closed", f"the gate has closed: the auction is {self.state}")
        return self

    def require_not_cancelled(self) -> "Auction":
        if self.state == "cancelled":
            raise RequestError("conflict", "the auction is cancelled")
        return self

    def require_not_top_up(self) -> "Auction":
        """Refuse to make other auctions from a top-up, whose terms count awards of its own day."""
        if self.top_up_of:
            message = f"a top-up is no pattern for other auctions; use auction {self.top_up_of}"
            raise RequestError("conflict", message)
        return self

    def require_not_cleared(self) -> "Auction":
        if self.state == "cleared":
            message = "the auction is cleared, and its result stands unless it is corrected"
            raise RequestError("conflict", message)
        return self


def find_auction(connection: sa.Connection, auction_id: str) -> Auction:
    return _fetch_auction(connection, _SELECT_BY_ID, auction_id)


def _fetch_auction(connection: sa.Connection, query: sa.Select[Any], auction_id: str) -> Auction:
    row = connection.execute(query, {"id": auction_id}).first()
    if row is None:
        raise RequestError("not-found", f"there is no auction {auction_id!r}")
    return Auction.of(row)


def update_auction(connection: sa.Connection, auction: Auction, **values: object) -> Auction:
    statement = auctions.update().where(auctions.c.id == auction.id).values(values)
    return Auction.of(connection.execute(statement.returning(auctions)).one())


@lru_cache(maxsize=64)
def parse_terms(terms_json: str) -> Terms:
    return Terms.model_validate_json(terms_json, context=STORED)


@lru_cache(maxsize=64)
def _stated_json(terms_json: str, netting_json: str) -> str:
    return parse_netting(netting_json).stated_terms(parse_terms(terms_json)).model_dump_json()


@lru_cache(maxsize=64)
def _exposure(terms_json: str) -> ShortfallExposure:
    return shortfall_exposure(parse_terms(terms_json))


# Locks


# These are advisory locks, as a stream of shared holders can starve a row's lock in PostgreSQL.
_LOCK_EXCLUSIVE = sa.select(sa.func.pg_advisory_xact_lock(sa.bindparam("key", type_=sa.BigInteger)))
_LOCK_SHARED = sa.select(
    sa.func.pg_advisory_xact_lock_shared(sa.bindparam("key", type_=sa.BigInteger))
)


def lock_auction(connection: sa.Connection, auction_id: str) -> Auction:
    """Lock the auction until the commit. No change to its offers can be stored meanwhile."""
    _take_advisory_lock(connection, _LOCK_EXCLUSIVE, auction_id)
    return _fetch_auction(connection, _SELECT_FOR_UPDATE, auction_id)


def lock_auction_shared(connection: sa.Connection, auction_id: str) -> Auction:
    """Take the auction's lock for a change to offers. Many of those may hold it together."""
    _take_advisory_lock(connection, _LOCK_SHARED, auction_id)
    return find_auction(connection, auction_id)


def lock_twins(connection: sa.Connection, auction: Auction) -> None:
    """Serialise the copying and clearing of auctions with one original. Take this lock last."""
    _take_advisory_lock(connection, _LOCK_EXCLUSIVE, f"twins of {auction.original or auction.id}")


def lock_top_ups(connection: sa.Connection, source_id: str) -> None:
    """Serialise the sealing of one auction's top-ups. Take this right after the top-up's lock."""
    _take_advisory_lock(connection, _LOCK_EXCLUSIVE, f"top-ups of {source_id}")


def lock_provider_caps(connection: sa.Connection, provider: str) -> None:
    """Serialise the sums of one provider's volumes in all auctions. Take these in order of name."""
    _take_advisory_lock(connection, _LOCK_EXCLUSIVE, f"caps of {provider}")


def _take_advisory_lock(connection: sa.Connection, statement: sa.Executable, name: str) -> None:
    if connection.dialect.name == "postgresql":  # SQLite has only one writer anyway.
        key = int.from_bytes(sha256(name.encode()).digest()[:8], signed=True)
        connection.execute(statement, {"key": key})


# Lists


def list_auctions(
    connection: sa.Connection,
    wanted: PageRequest,
    state: AuctionState | None = None,
    schedule: str | None = None,
) -> Page[Auction]:
    """A page of auctions, newest first."""
    query = auctions.select().where(_has_state(state) if state else sa.true())
    if schedule is not None:
        query = query.filter_by(schedule=schedule)
    page = page_by_key(connection, query, [-auctions.c.number], wanted)
    return Page(list(map(Auction.of, page.items)), page.next_cursor)


def list_with_top_ups(connection: sa.Connection, auction_id: str, state: AuctionState) -> list[str]:
    """The ids of an auction and of its top-ups, as far as they are in this state."""
    row = auctions.c
    query = sa.select(row.id).where((row.id == auction_id) | (row.top_up_of == auction_id))
    return list(connection.scalars(query.filter_by(state=state)))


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
    """The ids of auctions with `clear_at_gate` that are past their gate and have no clearing."""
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


def _has_state(state: AuctionState) -> sa.ColumnElement[bool]:
    is_past_gate = (auctions.c.state == "open") & (auctions.c.gate_closure <= now())
    return sa.case((is_past_gate, "closed"), else_=auctions.c.state) == state


# Sealing the buyer's steps


def without_steps(terms: Terms) -> Terms:
    """The terms less what the buyer would pay. They stay valid, so a program can read them."""
    return terms.model_copy(update={"requirements": list(map(_hide_steps, terms.requirements))})


def _hide_steps(requirement: Requirement) -> Requirement:
    if requirement.steps and not requirement.has_minimum:
        # A requirement needs a bound or steps. Steps with no minimum start from 0, so state that.
        minimum = "min_mw" if requirement.kind == "response" else "min_mws"
        requirement = requirement.model_copy(update={minimum: 0.0})
    return requirement.model_copy(update={"steps": []})


@lru_cache(maxsize=64)
def _json_without_steps(terms_json: str) -> str:
    return without_steps(parse_terms(terms_json)).model_dump_json()
