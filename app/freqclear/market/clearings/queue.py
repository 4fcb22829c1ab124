"""The queue of clearings in the database, and the claims under which they are run.

A runner claims a clearing, and holds a lease that it must renew. Every write names the claim that
it is made under. So a runner that was wrongly given up for dead can waste its own time, but can
never publish a second result.
"""

import gzip
from dataclasses import dataclass
from datetime import timedelta
from hashlib import sha256
from typing import Any, Literal

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import SERVICE, Caller
from freqclear.db.database import insert_many, new_id, now
from freqclear.db.schema import (
    auctions,
    cleared_periods,
    clearings,
    inputs,
    result_rows,
    result_shapes,
)
from freqclear.market.auctions import Auction
from freqclear.market.clearings.corrections import apply_correction
from freqclear.market.clearings.records import ClearingSummary, Details
from freqclear.market.double_selling import explain_double_sale
from freqclear.market.history import record_event
from freqclear.market.results import StoredResult
from freqclear.market.time_spans import build_cleared_period_rows
from freqclear.processes import own_process_name, process_has_died

LEASE = timedelta(seconds=15)
MAX_ATTEMPTS = 5


def enqueue_clearing(
    connection: sa.Connection,
    caller: Caller,
    action: Literal["clearing_started", "what_if_started", "correction_started"],
    auction: Auction,
    terms: Terms,
    market: bytes,
    details: Details,
    **to_record: object,
) -> ClearingSummary:
    """Queue a clearing, a what-if or a correction, with its input and its event.

    `market` is the input as JSON, and `terms` are the terms in it. `to_record` adds to the event.
    """
    stated = {name: x for name, x in details.model_dump(mode="json").items() if x is not None}
    stated["input_sha256"] = sha256(market).hexdigest()
    insert = clearings.insert().values(
        id=new_id(),
        auction=auction.id,
        indicative=action == "what_if_started",
        state="queued",
        created_at=now(),
        time_limit_s=terms.rules.time_limit_s,
        attempts=0,
        **stated,
    )
    row = connection.execute(insert.returning(clearings)).one()
    packed = gzip.compress(market, compresslevel=1)
    connection.execute(inputs.insert().values(clearing=row.id, market_gzip=packed))
    record_event(
        connection, caller, action, {"clearing": row.id} | stated | to_record, auction=auction.id
    )
    return ClearingSummary.of(row)


def due_clearings(connection: sa.Connection) -> list[Any]:
    """List the clearings that need a runner, with what-ifs last."""
    unfinished = clearings.select().where(clearings.c.state.in_(["queued", "running"]))
    rows = connection.execute(unfinished.order_by(clearings.c.indicative, clearings.c.number))
    return list(filter(_is_due, rows))


def _is_due(row: Any) -> bool:
    """Whether a clearing is queued, or its runner has died or let its lease expire."""
    if row.state != "running":
        return bool(row.state == "queued")
    # On this machine there is no need to wait for the lease to see that a runner has died.
    return bool(process_has_died(row.runner) or row.lease_until < now())


def claim_clearing(connection: sa.Connection, clearing_id: str) -> Any:
    """Claim a clearing and return its row. Return None if it is held or has no attempt left."""
    named = clearings.c.id == clearing_id
    locked = clearings.select().where(named).with_for_update(key_share=True)
    row = connection.execute(locked).first()
    if row is None or not _is_due(row):
        return None
    if row.state == "running" and row.attempts >= MAX_ATTEMPTS:
        cause = f"gave up after {row.attempts} attempts: the process that ran the last one died"
        Claim(row.id, row.claim).fail(connection, cause)
        return None
    values = {
        "state": "running",
        "attempts": row.attempts + 1,
        "claim": new_id(),
        "runner": own_process_name(),
        "lease_until": now() + LEASE,
        "progress": None,
    }
    update = clearings.update().where(named).values(values)
    return connection.execute(update.returning(clearings)).one()


@dataclass(frozen=True)
class Claim:
    """A runner's right to work on a clearing. Its methods do nothing once that is lost."""

    clearing: str
    token: str | None

    def renew(self, connection: sa.Connection, progress: dict[str, Any] | None) -> bool:
        """Extend the lease. Return False if the clearing has finished or has another claim."""
        return bool(self._update(connection, lease_until=now() + LEASE, progress=progress))

    def release(self, connection: sa.Connection, *, counts_as_attempt: bool) -> None:
        """Put the clearing back in the queue. A shutdown does not count as an attempt."""
        attempts = clearings.c.attempts - int(not counts_as_attempt)
        self._update(connection, state="queued", attempts=attempts, claim=None, progress=None)

    def fail(self, connection: sa.Connection, cause: str) -> None:
        if row := self._update(connection, **_final_values("failed"), error=cause):
            document = {"clearing": self.clearing, "error": cause}
            record_event(connection, SERVICE, "clearing_failed", document, auction=row.auction)

    def publish(self, connection: sa.Connection, result: StoredResult) -> None:
        """Store the result, and mark the auction as cleared or put a correction into force."""
        owner = sa.select(clearings.c.auction).where(clearings.c.id == self.clearing)
        its_auction = auctions.c.id == owner.scalar_subquery()
        # Lock the auction before the clearing, as a cancellation does, to avoid a deadlock.
        locked = auctions.select().where(its_auction).with_for_update(key_share=True)
        auction = Auction.of(connection.execute(locked).one())
        is_what_if = connection.scalar(owner.with_only_columns(clearings.c.indicative))
        if not is_what_if and (refusal := explain_double_sale(connection, auction, result.rows)):
            self.fail(connection, refusal)
            return
        outcome = {"summary": result.summary, "versions": result.versions}
        if (row := self._update(connection, **_final_values("done"), **outcome)) is None:
            return
        insert_many(connection, result_rows, result.rows)
        insert_many(connection, result_shapes, result.shapes)
        document = {"clearing": self.clearing, "result_sha256": result.sha256}
        if row.indicative:
            record_event(connection, SERVICE, "what_if_done", document, auction=row.auction)
        elif row.replaces:
            apply_correction(connection, auction, ClearingSummary.of(row), result.sha256)
        else:
            connection.execute(auctions.update().where(its_auction).values(state="cleared"))
            periods = build_cleared_period_rows(auction.id, auction.terms)
            insert_many(connection, cleared_periods, periods)
            record_event(connection, SERVICE, "clearing_done", document, auction=row.auction)

    def _update(self, connection: sa.Connection, **values: object) -> Any:
        held = clearings.update().filter_by(id=self.clearing, claim=self.token, state="running")
        return connection.execute(held.values(values).returning(clearings)).first()


def _final_values(state: str) -> dict[str, object]:
    return {"state": state, "finished_at": now(), "progress": None}
