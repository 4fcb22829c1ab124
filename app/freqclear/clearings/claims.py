"""Who may work on a clearing.

Every write names the claim that it was made under. A runner that was wrongly given up for dead
can therefore waste its own time, but can never publish a second result.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import sqlalchemy as sa

from freqclear.access.callers import SERVICE
from freqclear.auctions.gate import Auction
from freqclear.clearings import corrections, liveness
from freqclear.clearings.documents import ClearingSummary
from freqclear.history.events import record
from freqclear.results.rows import StoredResult
from freqclear.results.spans import period_rows
from freqclear.store.database import insert_many, new_id, now
from freqclear.store.schema import auctions, cleared_periods, clearings, result_rows, result_shapes

LEASE = timedelta(seconds=15)
MAX_ATTEMPTS = 5


@dataclass(frozen=True)
class Claim:
    clearing: str
    token: str | None

    def renew(self, connection: sa.Connection, progress: dict[str, Any] | None) -> bool:
        """False if the clearing has finished, or is no longer this claim's."""
        return bool(self._update(connection, lease_until=now() + LEASE, progress=progress))

    def release(self, connection: sa.Connection, *, counts: bool) -> None:
        """Back to the queue. A shutdown does not count as an attempt."""
        attempts = clearings.c.attempts - int(not counts)
        self._update(connection, state="queued", attempts=attempts, claim=None, progress=None)

    def fail(self, connection: sa.Connection, cause: str) -> None:
        if row := self._update(connection, **_ending("failed"), error=cause):
            document = {"clearing": self.clearing, "error": cause}
            record(connection, SERVICE, "clearing_failed", document, auction=row.auction)

    def publish(self, connection: sa.Connection, result: StoredResult) -> None:
        owner = sa.select(clearings.c.auction).where(clearings.c.id == self.clearing)
        its_auction = auctions.c.id == owner.scalar_subquery()
        # The auction first, as a cancellation locks them in that order.
        locked = auctions.select().where(its_auction).with_for_update(key_share=True)
        auction = Auction.of(connection.execute(locked).one())
        outcome = {"summary": result.summary, "versions": result.versions}
        if (row := self._update(connection, **_ending("done"), **outcome)) is None:
            return
        insert_many(connection, result_rows, result.rows)
        insert_many(connection, result_shapes, result.shapes)
        document = {"clearing": self.clearing, "result_sha256": result.sha256}
        if row.indicative:
            record(connection, SERVICE, "what_if_done", document, auction=row.auction)
        elif row.replaces:
            corrections.put_into_force(connection, auction, ClearingSummary.of(row), result.sha256)
        else:
            connection.execute(auctions.update().where(its_auction).values(state="cleared"))
            insert_many(connection, cleared_periods, period_rows(auction.id, auction.terms))
            record(connection, SERVICE, "clearing_done", document, auction=row.auction)

    def _update(self, connection: sa.Connection, **values: object) -> Any:
        held = clearings.update().filter_by(id=self.clearing, claim=self.token, state="running")
        return connection.execute(held.values(values).returning(clearings)).first()


def take(connection: sa.Connection, clearing_id: str) -> Any:
    """The clearing's row with a new claim, if nobody holds it and it has an attempt left."""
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
        "runner": liveness.own_name(),
        "lease_until": now() + LEASE,
        "progress": None,
    }
    update = clearings.update().where(named).values(values)
    return connection.execute(update.returning(clearings)).one()


def due(connection: sa.Connection) -> list[Any]:
    """Clearings that need a runner, with what-ifs last."""
    unfinished = clearings.select().where(clearings.c.state.in_(["queued", "running"]))
    rows = connection.execute(unfinished.order_by(clearings.c.indicative, clearings.c.number))
    return list(filter(_is_due, rows))


def _is_due(row: Any) -> bool:
    if row.state != "running":
        return bool(row.state == "queued")
    # On this machine there is no need to wait for the lease to see that a runner has died.
    return bool(liveness.has_died(row.runner) or row.lease_until < now())


def _ending(state: str) -> dict[str, object]:
    return {"state": state, "finished_at": now(), "progress": None}
