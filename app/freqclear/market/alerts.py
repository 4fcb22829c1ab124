"""Alerts for auctions that failed, are late, fell short or lost cover, for pages and metrics."""

import json
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Literal, get_args

import sqlalchemy as sa

from clearing.documents.periods import to_microseconds
from freqclear.access.callers import OPERATOR
from freqclear.db.database import now
from freqclear.db.schema import auctions, clearings, events, outages
from freqclear.market import result_summaries
from freqclear.market.auctions import PUBLISHED, Auction, find_auction
from freqclear.market.before_delivery.cover import ToppedUpAuction, read_cover
from freqclear.market.results import ResultView
from freqclear.market.schedules import Schedule, find_schedule, list_due_schedules
from freqclear.market.time_spans import has_period_after
from freqclear.settings import Settings

AlertKind = Literal[
    "uncovered", "held", "failed", "late", "not_opened", "shortfall", "cleared_late"
]
_Condition = sa.ColumnElement[bool]

RECENT = timedelta(days=3)
"""How long a day stays listed once nothing can be done about it. It outlasts a weekend."""

_IS_AUCTIONS_CLEARING = (clearings.c.auction == auctions.c.id) & ~clearings.c.indicative
_HAS_NO_RESULT = auctions.c.state.in_(["open", "closed"])
_top_ups = auctions.alias("top_ups")
_HAS_CHANGED = sa.or_(
    sa.exists().where(outages.c.auction == auctions.c.id),
    sa.exists().where(_top_ups.c.top_up_of == auctions.c.id, _top_ups.c.state != "cancelled"),
)


@dataclass(frozen=True)
class Alert:
    kind: AlertKind
    id: str
    """The auction's id or, for `not_opened`, the schedule's."""


def list_alerts(
    connection: sa.Connection,
    settings: Settings,
    schedule_id: str | None = None,
    *,
    with_cover: bool = False,
) -> list[Alert]:
    """The alerts of the whole service or of one schedule, the most urgent first.

    `with_cover` counts outages and top-ups too, so no provider may be shown what it finds.
    """
    among = sa.true() if schedule_id is None else auctions.c.schedule == schedule_id
    found = _auction_alerts(connection, settings, among)
    found += list_unopened_days(connection, settings, schedule_id)
    if with_cover:
        found = [each for each in found if not _is_topped_up(connection, each)]
        found += _alerts_for_lost_cover(connection, among)
    return sorted(found, key=lambda alert: get_args(AlertKind).index(alert.kind))


def list_auction_alerts(
    connection: sa.Connection, settings: Settings, auction_id: str, *, with_cover: bool = False
) -> list[Alert]:
    """One auction's alerts, but for lost cover. `with_cover` is as in `list_alerts`."""
    found = _auction_alerts(connection, settings, auctions.c.id == auction_id)
    return [each for each in found if not (with_cover and _is_topped_up(connection, each))]


def count_alerts(connection: sa.Connection, settings: Settings) -> dict[str, int]:
    found = Counter(alert.kind for alert in list_alerts(connection, settings, with_cover=True))
    return {kind: found[kind] for kind in get_args(AlertKind)}


def count_uncovered_periods(connection: sa.Connection) -> int:
    """How many periods that are not over lack cover, whether since an outage or as cleared."""
    is_short = sa.select(clearings.c.id).filter_by(auction=auctions.c.id, **PUBLISHED)
    is_short = is_short.where(result_summaries.IS_SHORT)
    found = _list_first_auctions(
        connection, (_HAS_CHANGED | is_short.exists()) & _ends_after(now())
    )
    rows = (row for auction in found for row in read_cover(connection, auction))
    return sum(row.uncovered and row.end > now() for row in rows)


def list_lost_cover(connection: sa.Connection, auction: Auction) -> list[Alert]:
    """The `uncovered` alert of a cleared auction, or of a top-up's first auction in its periods."""
    if auction.top_up_of and not any(row.uncovered for row in read_cover(connection, auction)):
        return []
    return _alerts_for_lost_cover(connection, auctions.c.id == auction.first_id)


def _alerts_for_lost_cover(connection: sa.Connection, among: _Condition) -> list[Alert]:
    """An alert for each auction that lacks cover after an outage or a top-up, the soonest first."""
    since = now() - RECENT
    is_recent = _ends_after(since) | (auctions.c.gate_closure > since)
    return [
        Alert("uncovered", auction.id)
        for auction in _list_first_auctions(connection, among & is_recent & _HAS_CHANGED)
        if any(row.uncovered for row in read_cover(connection, auction))
    ]


def _ends_after(time: datetime) -> _Condition:
    return auctions.c.end_us > to_microseconds(time)


def _list_first_auctions(connection: sa.Connection, among: _Condition) -> list[Auction]:
    """Cleared auctions that are not top-ups."""
    query = auctions.select().filter_by(state="cleared", top_up_of=None).where(among)
    return list(map(Auction.of, connection.execute(query.order_by(auctions.c.start_us))))


def _is_topped_up(connection: sa.Connection, alert: Alert) -> bool:
    """Whether it is for a shortfall that top-ups have since made good."""
    if alert.kind != "shortfall":
        return False
    topped_up = ToppedUpAuction.of(connection, find_auction(connection, alert.id))
    if not topped_up.top_ups or any(row.uncovered for row in topped_up.cover()):
        return False
    result = ResultView.published(connection, OPERATOR, alert.id)
    causes = result_summaries.find_shortfall_causes(result).values()
    return not any(each & {"unserved", "surplus"} for each in causes)  # No top-up buys energy.


def list_unopened_days(
    connection: sa.Connection, settings: Settings, schedule_id: str | None
) -> list[Alert]:
    """An alert for each schedule whose next day is overdue, or has failed to open."""
    overdue = list_due_schedules(connection, now() - timedelta(seconds=settings.late_after_s))
    return [
        Alert("not_opened", id)
        for id in list_due_schedules(connection, now())
        if schedule_id in (None, id)
        and (id in overdue or find_opening_failure(connection, find_schedule(connection, id)))
    ]


def find_opening_failure(connection: sa.Connection, schedule: Schedule) -> str | None:
    """Why the next day last failed to open. The cause may quote the sealed template."""
    query = sa.select(events.c.document).filter_by(
        auction=None, provider=None, action="day_not_opened"
    )
    query = query.where(events.c.document.contains(schedule.id)).order_by(events.c.number.desc())
    last = json.loads(connection.scalar(query.limit(1)) or "{}")
    return last["error"] if last.get("date") == str(schedule.next_date) else None


def _auction_alerts(
    connection: sa.Connection, settings: Settings, among: _Condition
) -> list[Alert]:
    allowed = timedelta(seconds=settings.late_after_s)
    return [
        *_alerts_for_missing_results(connection, among, now() - allowed),
        *_alerts_for_shortfalls(connection, among),
        *_alerts_for_late_results(connection, among, allowed),
    ]


def _alerts_for_missing_results(
    connection: sa.Connection, among: _Condition, overdue: datetime
) -> list[Alert]:
    last = (
        sa.select(sa.func.max(clearings.c.number)).where(_IS_AUCTIONS_CLEARING).correlate(auctions)
    )
    query = (
        sa.select(auctions, clearings.c.state.label("clearing_state"))
        .add_columns(clearings.c.created_at.label("queued_at"))
        .outerjoin(clearings, clearings.c.number == last.scalar_subquery())
        .where(among, _HAS_NO_RESULT, auctions.c.is_held | (auctions.c.gate_closure <= now()))
        .order_by(auctions.c.gate_closure, auctions.c.number)
    )
    found = []
    for row in connection.execute(query).all():
        if row.is_held:
            found.append(Alert("held", row.id))
        elif row.clearing_state == "failed":
            found.append(Alert("failed", row.id))
        elif (due_at := _result_due_at(row)) and due_at <= overdue:
            found.append(Alert("late", row.id))
    return found


def _result_due_at(row: Any) -> datetime | None:
    """When a result is due: at an automatic gate, once it is queued, or else by delivery."""
    if row.clear_at_gate or row.clearing_state == "queued":
        due_at: datetime = row.gate_closure if row.clear_at_gate else row.queued_at
        return due_at
    start = Auction.of(row).summary().start
    # A gate after the start of delivery replays a past day, for which nobody waits.
    return start if row.gate_closure <= start else None


def _alerts_for_shortfalls(connection: sa.Connection, among: _Condition) -> list[Alert]:
    """A shortfall needs cover until delivery, however long before that the auction cleared."""
    since = now() - RECENT
    query = (
        sa.select(clearings.c.auction)
        .filter_by(**PUBLISHED)
        .join(auctions, clearings.c.auction == auctions.c.id)
        .where(among, result_summaries.IS_SHORT)
        .where((clearings.c.finished_at > since) | has_period_after(auctions.c.id, since))
        .order_by(auctions.c.gate_closure.desc())
    )
    return [Alert("shortfall", id) for id in connection.scalars(query)]


def _alerts_for_late_results(
    connection: sa.Connection, among: _Condition, allowed: timedelta
) -> list[Alert]:
    # The first result counts, as a correction may come at any time.
    first_result = sa.func.min(clearings.c.finished_at).label("published_at")
    query = (
        sa.select(auctions.c.id, auctions.c.gate_closure, first_result)
        .join(clearings, _IS_AUCTIONS_CLEARING & (clearings.c.state == "done"))
        .where(among, auctions.c.clear_at_gate, auctions.c.gate_closure > now() - RECENT)
        .group_by(auctions.c.id, auctions.c.gate_closure)
        .order_by(auctions.c.gate_closure)
    )
    rows = connection.execute(query)
    return [Alert("cleared_late", x.id) for x in rows if x.published_at > x.gate_closure + allowed]
