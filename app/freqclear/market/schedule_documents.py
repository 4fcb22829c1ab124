"""The JSON documents of a schedule: its timing, and the template of each day's terms."""

import datetime as dt
from collections.abc import Iterable, Iterator
from math import ceil
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, RootModel, model_validator

from clearing.competition.exposure import ShortfallExposure
from clearing.documents.fields import MAX_TEXT_LENGTH, Document, Flag, Label, Name
from clearing.documents.mistakes import NameUse
from clearing.documents.periods import (
    DailyPeriods,
    Date,
    TimeOfDay,
    TimeZone,
    in_time_order,
    load_time_zone,
    wall_time_to_utc,
)
from clearing.documents.products import AnyProduct
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Grid, Rules, Terms, defined_names, loss_name_uses
from freqclear.errors import RequestError
from freqclear.files.errors import Notices
from freqclear.files.json_documents import validate
from freqclear.market.auction_documents import ForecastChange
from freqclear.market.delivery_days import (
    infer_daily_periods,
    is_ordinary_day,
    rename_periods,
)
from freqclear.market.forecasts import (
    Figures,
    apply_forecast_changes,
    flatten_forecast,
    unflatten_forecast,
)

DAY = dt.timedelta(days=1)
ANY_DATE = dt.date(2001, 1, 1)
"""The date of a template's ordinary day."""


class Template(Document):
    """A market's terms with no date. Its period ids are those of a day with no clock change."""

    currency: Label = ""
    """A label for the unit of money."""
    grid: Grid
    """The frequency limits."""
    rules: Rules = Field(default_factory=Rules)
    """How each day is cleared and priced."""
    products: dict[Name, AnyProduct] = Field(default_factory=dict)
    """Named services."""
    periods: DailyPeriods
    """A day with no `date` or `time_zone`. Every period gets its figures."""
    forecasts: Annotated[list[ForecastChange], Field(max_length=10_000)] = Field(
        default_factory=list
    )
    """Other figures for some periods, as `PATCH A/forecasts` takes them."""
    zones: list[Name] = Field(default=[])
    """Names of the places that offers and requirements may be in."""
    requirements: list[Requirement] = Field(default=[])
    """Volumes to buy, with the buyers' steps."""

    def names(self) -> Iterator[NameUse]:
        """Every name that it defines."""
        yield from defined_names(self.products, self.zones, self.requirements)
        yield from loss_name_uses(self.periods, "periods")
        for index, change in enumerate(self.forecasts):
            yield from loss_name_uses(change, "forecasts", index)

    def ordinary_day(self) -> Terms:
        """The terms of a day with no clock change, which is why they are in UTC."""
        periods = self.periods.periods_on(ANY_DATE, "UTC")
        document = {name: value for name, value in self if name in Terms.model_fields}
        plain = validate(Terms, document | {"time_zone": "UTC", "periods": periods})
        ids = {period.id for period in periods}
        for index, change in enumerate(self.forecasts):
            if change.id not in (None, *ids):
                message = f"an ordinary day has periods p1 to p{len(ids)}, and no {change.id!r}"
                raise RequestError.at(f"forecasts[{index}].id", message)
        periods = apply_forecast_changes(plain, self.forecasts)
        return validate(Terms, dict(plain) | {"periods": periods})

    def with_forecasts(self, changes: Iterable[ForecastChange]) -> Self:
        """Apply forecast changes. One with no id replaces that figure in every period."""
        whole_day = flatten_forecast(self.periods)
        by_period = figures_by_period(self.forecasts, self.periods)
        for change in changes:
            new = flatten_forecast(change)
            if change.id is None:
                whole_day |= new
                by_period = _drop_figures(by_period, new)
            else:
                by_period[change.id] = by_period.get(change.id, {}) | new
        day = dict(self.periods) | unflatten_forecast(whole_day)
        forecasts = figures_to_forecasts(by_period)
        return validate(type(self), dict(self) | {"periods": day, "forecasts": forecasts})

    @classmethod
    def of(cls, terms: Terms) -> Self:
        """The template of an auction that is one ordinary day."""
        day, periods = infer_daily_periods(terms), in_time_order(terms.periods)
        if day is None or not is_ordinary_day(periods):
            message = "that auction is not one day of equal periods, with no clock change"
            raise RequestError.at("template", message)
        source_periods = {f"p{number}": each.id for number, each in enumerate(periods, 1)}
        figures = dict(zip(source_periods, map(flatten_forecast, periods), strict=True))
        whole_day = {
            name: value
            for name, value in figures["p1"].items()
            if all(each.get(name) == value for each in figures.values())
        }
        document: dict[str, Any] = terms.model_dump(include=set(cls.model_fields))
        document["periods"] = day.model_dump() | unflatten_forecast(whole_day)
        document["forecasts"] = figures_to_forecasts(_drop_figures(figures, whole_day))
        document["requirements"] = rename_periods(document["requirements"], source_periods)
        return validate(cls, document)


def figures_by_period(forecasts: Iterable[ForecastChange], day: DailyPeriods) -> dict[str, Figures]:
    """What a template's forecasts give each period of the day, in place of the day's figures."""
    count = ceil(24 * 60 / day.length_minutes)
    by_period: dict[str, Figures] = {f"p{number}": {} for number in range(1, count + 1)}
    for change in forecasts:
        figures = flatten_forecast(change)
        for id in list(by_period) if change.id is None else [change.id]:
            by_period.setdefault(id, {}).update(figures)
    return by_period


def figures_to_forecasts(by_period: dict[str, Figures]) -> list[ForecastChange]:
    return [ForecastChange(id=id, **unflatten_forecast(x)) for id, x in by_period.items() if x]


def _drop_figures(by_period: dict[str, Figures], names: Figures) -> dict[str, Figures]:
    return {id: {x: each[x] for x in each if x not in names} for id, each in by_period.items()}


ScheduleState = Literal["active", "paused", "ended"]
Days = Annotated[int, Field(strict=True, ge=0, le=60)]


def _check_room_for_date(name: str) -> str:
    if len(name) > (most := MAX_TEXT_LENGTH - len(" 2027-01-11")):
        raise ValueError(f"must have at most {most} characters, to leave room for a date")
    return name


class Timing(Document):
    """When a schedule's auctions open and close. Anyone may see it."""

    name: Annotated[Name, AfterValidator(_check_room_for_date)]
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
    publish_book: Flag = False
    """Anyone may read each day's offers and awards, once it has cleared."""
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
        return time.astimezone(load_time_zone(self.time_zone))

    def opening_on(self, date: dt.date) -> dt.datetime:
        return wall_time_to_utc(self._wall_opening(date), self.time_zone)

    def start_on(self, date: dt.date) -> dt.datetime:
        return wall_time_to_utc(self.template.periods.wall_start(date), self.time_zone)

    def gate_on(self, date: dt.date) -> dt.datetime:
        # A gate in the hour that the clocks skip comes later, but never after delivery starts.
        return min(wall_time_to_utc(self._wall_gate(date), self.time_zone), self.start_on(date))

    def first_date_after(self, time: dt.datetime) -> dt.date:
        """The first delivery day whose gate is later than this."""
        date = time.date() - DAY
        while self.gate_on(date) <= time:
            date += DAY
        return date

    def _wall_opening(self, date: dt.date) -> dt.datetime:
        return dt.datetime.combine(date - self.days_ahead * DAY, dt.time())

    def _wall_gate(self, date: dt.date) -> dt.datetime:
        return dt.datetime.combine(date - self.gate_days_before * DAY, self.gate_time)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        date, day = ANY_DATE, self.template.periods
        if self._wall_gate(date) > day.wall_start(date):
            raise ValueError(
                f"the gate must close by the start of delivery at {day.starts_at:%H:%M}; "
                "give an earlier gate_time, or more gate_days_before"
            )
        if self._wall_gate(date) <= self._wall_opening(date):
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
    state: ScheduleState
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
    shortfall_exposure: ShortfallExposure | None = None
    """What the shortfall prices could pay on one ordinary day."""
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
