"""A stored schedule, which opens an auction for every delivery day."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from clearing.competition.exposure import shortfall_exposure
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.db.database import now
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import schedules
from freqclear.errors import RequestError
from freqclear.market.auction_documents import AuctionState
from freqclear.market.auctions import Auction
from freqclear.market.delivery_days import DayShift
from freqclear.market.schedule_documents import (
    DAY,
    Plan,
    ScheduleDetail,
    ScheduleState,
    ScheduleSummary,
    Timing,
)


@dataclass(frozen=True)
class Schedule:
    id: str
    created_at: dt.datetime
    is_ended: bool
    """The operator ended it for good. One that only reached its last date can be extended."""
    next_date: dt.date
    """The first delivery day that has no auction yet."""
    plan_json: str
    original: str | None = None
    """If it was made from an auction, that auction's original. Each of its days gets it."""

    @classmethod
    def of(cls, row: Any) -> "Schedule":
        return cls(row.id, row.created_at, row.is_ended, row.next_date, row.document, row.original)

    @property
    def plan(self) -> Plan:
        """The parsed plan. Requests share it, so never change it."""
        return _parse_plan(self.plan_json)

    @property
    def ordinary_day(self) -> Terms:
        """The terms of a day with no clock change. Never change them, or show a provider."""
        return _ordinary_day(self.plan_json)

    @property
    def trial(self) -> Auction:
        """An empty auction of an ordinary day, never stored, to check standing offers in."""
        state: AuctionState = "closed" if self.is_ended else "open"
        terms_json = self.ordinary_day.model_dump_json()
        trial = Auction(f"trial of {self.id}", state, None, self.created_at, terms_json)
        return replace(trial, publish_book=self.plan.publish_book)

    @property
    def state(self) -> ScheduleState:
        if self.is_ended or self.next_date > (self.plan.last_date or dt.date.max):
            return "ended"
        return "paused" if self.plan.paused else "active"

    @property
    def opens_at(self) -> dt.datetime | None:
        return self.plan.opening_on(self.next_date) if self.state == "active" else None

    @property
    def is_due(self) -> bool:
        """Whether its next day should be open by now."""
        return self.opens_at is not None and self.opens_at <= now()

    @property
    def has_missed_a_gate(self) -> bool:
        """Whether its next day's gate has passed, as it may have after an outage."""
        return self.state == "active" and self.plan.gate_on(self.next_date) <= now()

    def covers(self, date: dt.date) -> bool:
        """Whether its standing offers are for this delivery day."""
        plan = self.plan
        last = self.next_date - DAY if self.is_ended else plan.last_date or dt.date.max
        return (plan.first_date or date) <= date <= max(last, self.next_date - DAY)

    def move_to(self, date: dt.date) -> DayShift:
        plan = self.plan
        return DayShift.of_day(self.ordinary_day, date, plan.time_zone, plan.template.periods)

    def summary(self) -> ScheduleSummary:
        is_active = self.state == "active"
        return ScheduleSummary(
            **self.plan.model_dump(include=set(Timing.model_fields)),
            id=self.id,
            state=self.state,
            created_at=self.created_at,
            next_date=self.next_date if is_active else None,
            next_opening=self.opens_at,
            next_gate_closure=self.plan.gate_on(self.next_date) if is_active else None,
        )

    def detail(self) -> ScheduleDetail:
        template, exposure = self.plan.template, shortfall_exposure(self.ordinary_day)
        return ScheduleDetail(
            **dict(self.summary()), template=template, shortfall_exposure=exposure
        )

    def require_not_ended(self) -> "Schedule":
        if self.is_ended:
            raise RequestError("conflict", "the schedule has been ended; create another")
        return self

    def row(self) -> dict[str, object]:
        return {
            "id": self.id,
            "created_at": self.created_at,
            "is_ended": self.is_ended,
            "next_date": self.next_date,
            "opens_at": self.opens_at,
            "document": self.plan_json,
            "original": self.original,
        }


def find_schedule(connection: sa.Connection, schedule_id: str, *, lock: bool = False) -> Schedule:
    """With `lock`, no day opens and no standing offer changes until the commit."""
    query = schedules.select().filter_by(id=schedule_id)
    row = connection.execute(query.with_for_update(key_share=True) if lock else query).first()
    if row is None:
        raise RequestError("not-found", f"there is no schedule {schedule_id!r}")
    return Schedule.of(row)


def update_schedule(connection: sa.Connection, schedule: Schedule) -> Schedule:
    connection.execute(schedules.update().filter_by(id=schedule.id).values(schedule.row()))
    return schedule


def list_schedules(connection: sa.Connection, wanted: PageRequest | None) -> Page[Schedule]:
    """Newest first."""
    page = page_by_key(connection, schedules.select(), [-schedules.c.number], wanted)
    return Page(list(map(Schedule.of, page.items)), page.next_cursor)


def list_due_schedules(connection: sa.Connection, time: dt.datetime) -> list[str]:
    """The ids of the schedules whose next day should be open by this time."""
    query = sa.select(schedules.c.id).where(schedules.c.opens_at <= time)
    return list(connection.scalars(query.order_by(schedules.c.opens_at)))


@lru_cache(maxsize=64)
def _parse_plan(plan_json: str) -> Plan:
    return Plan.model_validate_json(plan_json, context=STORED)


@lru_cache(maxsize=64)
def _ordinary_day(plan_json: str) -> Terms:
    return _parse_plan(plan_json).template.ordinary_day()
