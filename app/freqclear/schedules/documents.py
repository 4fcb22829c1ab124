"""What the service takes and gives about a schedule."""

import datetime as dt
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, RootModel, model_validator

from clearing.documents.clocks import Date, TimeOfDay, TimeZone, instant, zone_named
from clearing.documents.fields import MAX_TEXT_LENGTH, Document, Flag, Name
from freqclear.files.notices import Notices
from freqclear.schedules.templates import Template

State = Literal["active", "paused", "ended"]
Days = Annotated[int, Field(strict=True, ge=0, le=60)]

DAY = dt.timedelta(days=1)


def _with_room_for_a_date(name: str) -> str:
    if len(name) > (most := MAX_TEXT_LENGTH - len(" 2027-01-11")):
        raise ValueError(f"must have at most {most} characters, to leave room for a date")
    return name


class Timing(Document):
    """When a schedule's auctions open and close. Anyone may see it."""

    name: Annotated[Name, AfterValidator(_with_room_for_a_date)]
    """Each auction gets this name, followed by its date."""
    time_zone: TimeZone
    """The zone of its days and its gate, such as `Europe/London`."""
    gate_time: TimeOfDay
    """When the gate closes on the local clock, such as `14:00`."""
    gate_days_before: Days = 1
    """The gate closes this many days before the delivery date."""
    days_ahead: Days = 2
    """An auction opens at local midnight, this many days before its delivery date."""
    clear_at_gate: Flag = True
    """Each auction clears by itself at its gate."""
    first_date: Date | None = None
    """The first delivery day. By default, the first whose gate is still to come."""
    last_date: Date | None = None
    """The last delivery day. By default there is none."""
    paused: Flag = False
    """While it is paused, it opens no auctions."""


class Plan(Timing):
    """All that the operator says about a schedule."""

    template: Template
    """The terms of every day, or the id of an auction to take them from."""

    def local(self, time: dt.datetime) -> dt.datetime:
        return time.astimezone(zone_named(self.time_zone))

    def opening_on(self, date: dt.date) -> dt.datetime:
        return instant(dt.datetime.combine(date - self.days_ahead * DAY, dt.time()), self.time_zone)

    def start_on(self, date: dt.date) -> dt.datetime:
        return instant(self.template.periods.wall_start(date), self.time_zone)

    def gate_on(self, date: dt.date) -> dt.datetime:
        # A gate in the hour that the clocks skip comes later, but never after delivery starts.
        return min(instant(self._wall_gate(date), self.time_zone), self.start_on(date))

    def first_date_after(self, time: dt.datetime) -> dt.date:
        """The first delivery day whose gate is later than this."""
        date = time.date() - DAY
        while self.gate_on(date) <= time:
            date += DAY
        return date

    def _wall_gate(self, date: dt.date) -> dt.datetime:
        return dt.datetime.combine(date - self.gate_days_before * DAY, self.gate_time)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        date, day = dt.date(2001, 1, 1), self.template.periods
        if self._wall_gate(date) > day.wall_start(date):
            raise ValueError(
                f"the gate must close by the start of delivery at {day.starts_at:%H:%M}; "
                "give an earlier gate_time, or more gate_days_before"
            )
        if self._wall_gate(date) <= dt.datetime.combine(date - self.days_ahead * DAY, dt.time()):
            raise ValueError("an auction must open before its gate closes; give more days_ahead")
        if self.first_date and self.last_date and self.last_date < self.first_date:
            raise ValueError(f"last_date is before the first delivery day, {self.first_date}")
        return self


class NewSchedule(Timing):
    template: Template | Name
    """The terms of every day, or the id of an auction to take them from."""


class ScheduleChange(RootModel[dict[str, Any]]):
    """Some of a new schedule's fields. Objects merge, lists replace, and `null` removes."""


class ScheduleSummary(Timing):
    id: str
    """Made by the service."""
    state: State
    """`ended` once it has been ended, or has opened its `last_date`."""
    created_at: dt.datetime
    """When the operator created it."""
    next_date: dt.date | None
    """The next delivery day that it will open, while it is active."""
    next_opening: dt.datetime | None
    """When that day's auction opens, and takes the standing offers."""
    next_gate_closure: dt.datetime | None
    """When its gate closes."""


class ScheduleDetail(ScheduleSummary):
    template: Template
    """The terms of every day. It may hold buyers' steps, so providers never see it."""
    notices: Notices


class Withdrawal(Document):
    """A standing offer is withdrawn, but days that had opened already keep it."""

    notices: list[str]
    """They name those days, and say what to do."""


class Refusal(Document):
    """Some of a provider's standing offers did not enter one day's auction."""

    schedule: str
    """The schedule's id."""
    auction: str
    """The auction's id."""
    date: dt.date
    """Its delivery day."""
    provider: str
    """Whose offers they are."""
    entered: int
    """How many did enter."""
    left_out: int
    """How many did not."""
    reasons: list[str]
    """The first hundred, each with its offer."""
