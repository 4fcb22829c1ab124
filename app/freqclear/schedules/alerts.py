"""What should have happened with nobody on duty, and has not."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, get_args

import sqlalchemy as sa

from freqclear.results import flags
from freqclear.schedules import stored
from freqclear.settings import Settings
from freqclear.store.database import now
from freqclear.store.schema import auctions, clearings

Kind = Literal["held", "failed", "late", "not_opened", "shortfall", "cleared_late"]

RECENT = timedelta(days=3)
"""How long after its gate a day's mishaps are still shown."""

_ITS_CLEARINGS = (clearings.c.auction == auctions.c.id) & ~clearings.c.indicative
_HELD = (
    sa.select(auctions.c.id)
    .where(auctions.c.state.in_(["open", "closed"]), auctions.c.is_held)
    .order_by(auctions.c.gate_closure)
)


@dataclass(frozen=True)
class Alert:
    kind: Kind
    id: str
    """Of the auction, or for `not_opened` of the schedule."""
    error: str | None = None
    """Why the clearing failed. It may name an offer, so it is for the operator alone."""


def current(connection: sa.Connection, settings: Settings) -> list[Alert]:
    """The most urgent kinds first."""
    allowed = timedelta(seconds=settings.late_after_s)
    overdue = now() - allowed
    return [
        *(Alert("held", id) for id in connection.scalars(_HELD)),
        *_without_a_result(connection, overdue),
        *(Alert("not_opened", id) for id in stored.due(connection, overdue)),
        *_cleared_short(connection),
        *_cleared_late(connection, allowed),
    ]


def counts(connection: sa.Connection, settings: Settings) -> dict[str, int]:
    found = Counter(alert.kind for alert in current(connection, settings))
    return {kind: found[kind] for kind in get_args(Kind)}


def _without_a_result(connection: sa.Connection, overdue: datetime) -> list[Alert]:
    last = sa.select(sa.func.max(clearings.c.number)).where(_ITS_CLEARINGS).correlate(auctions)
    is_failed = clearings.c.state == "failed"
    query = (
        sa.select(auctions.c.id, clearings.c.state, clearings.c.error)
        .outerjoin(clearings, clearings.c.number == last.scalar_subquery())
        .where(auctions.c.state.in_(["open", "closed"]), ~auctions.c.is_held)
        .where(is_failed | (auctions.c.clear_at_gate & (auctions.c.gate_closure <= overdue)))
        .order_by(auctions.c.number)
    )
    rows = connection.execute(query).all()
    failed = [Alert("failed", row.id, row.error) for row in rows if row.state == "failed"]
    return failed + [Alert("late", row.id) for row in rows if row.state != "failed"]


def _cleared_short(connection: sa.Connection) -> list[Alert]:
    query = sa.select(auctions.c.id).where(
        auctions.c.state == "cleared",
        auctions.c.clear_at_gate,
        auctions.c.gate_closure > now() - RECENT,
    )
    ids = connection.scalars(query.order_by(auctions.c.gate_closure)).all()
    flagged = flags.of_auctions(connection, ids)
    return [Alert("shortfall", id) for id in ids if flagged.get(id) == "shortfall"]


def _cleared_late(connection: sa.Connection, allowed: timedelta) -> list[Alert]:
    # The first result counts, as a correction may come at any time.
    first_result = sa.func.min(clearings.c.finished_at).label("published_at")
    query = (
        sa.select(auctions.c.id, auctions.c.gate_closure, first_result)
        .join(clearings, _ITS_CLEARINGS & (clearings.c.state == "done"))
        .where(auctions.c.clear_at_gate, auctions.c.gate_closure > now() - RECENT)
        .group_by(auctions.c.id, auctions.c.gate_closure)
        .order_by(auctions.c.gate_closure)
    )
    rows = connection.execute(query)
    return [Alert("cleared_late", x.id) for x in rows if x.published_at > x.gate_closure + allowed]
