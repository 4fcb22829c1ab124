"""What the front page says has gone wrong with nobody on duty."""

from dataclasses import dataclass

import sqlalchemy as sa

from freqclear.auctions import gate
from freqclear.schedules import alerts, standing, stored
from freqclear.schedules.alerts import Alert
from freqclear.schedules.documents import Refusal
from freqclear.store.database import now
from freqclear.store.paging import Slice
from freqclear.web.calls import Call

_MOST_SHOWN = 10
_SENTENCES = {
    "held": "It is held back for the operator, as the database was restored or moved.",
    "failed": "Its clearing failed, so it has no result.",
    "late": "Its result is late.",
    "not_opened": "Its next auction is late in opening.",
    "shortfall": "It cleared with a shortfall.",
    "cleared_late": "Its result was published late.",
}


@dataclass(frozen=True)
class Mishap:
    name: str
    path: str
    sentence: str
    cause: str | None
    is_over: bool


@dataclass(frozen=True)
class Mishaps:
    shown: list[Mishap]
    more: int
    refusals: list[Refusal]


def mishaps_for(connection: sa.Connection, call: Call) -> Mishaps:
    found, since = alerts.current(connection, call.settings), now() - alerts.RECENT
    return Mishaps(
        shown=[_mishap(connection, call, each) for each in found[:_MOST_SHOWN]],
        more=len(found[_MOST_SHOWN:]),
        refusals=standing.refused(connection, call.caller, Slice(3), gate_after=since).items,
    )


def _mishap(connection: sa.Connection, call: Call, alert: Alert) -> Mishap:
    is_operator, is_over = call.caller.is_operator, alert.kind == "cleared_late"
    if alert.kind == "not_opened":
        name, path = stored.find(connection, alert.id).plan.name, f"/schedules/{alert.id}"
    else:
        name = gate.find(connection, alert.id).terms.name or f"Auction {alert.id}"
        has_result = alert.kind in ("shortfall", "cleared_late")
        path = f"/auctions/{alert.id}{'/run' if is_operator and not has_result else ''}"
    return Mishap(name, path, _SENTENCES[alert.kind], alert.error if is_operator else None, is_over)
