"""Delivery days: moving terms and offers to another day, whose clocks may change.

Whatever names a period follows its time of day. So the hour that the clocks skip drops out, the
hour that they repeat counts twice, and the evening peak is the evening peak on every day.
"""

import datetime as dt
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import isclose
from typing import Any, Self

from clearing.documents.offers import PER_PERIOD_FIELDS
from clearing.documents.periods import (
    DailyPeriods,
    Period,
    in_time_order,
    load_time_zone,
    wall_time_to_utc,
)
from clearing.documents.terms import Terms

Json = dict[str, Any]
Overlaps = dict[str, list[str]]
"""For each period's id, the ids of the periods in another list that share some of its time."""

_DAY = dt.timedelta(days=1)
# The fields of offers and requirements that may hold a figure for each period id.
_PER_PERIOD_FIELDS = *PER_PERIOD_FIELDS, "min_mw", "max_mw", "min_mws", "max_mws"


# Which day an auction delivers


def delivery_date(terms: Terms) -> dt.date:
    """The date of the auction's start, or the next if it starts from noon and passes midnight."""
    periods = in_time_order(terms.periods)
    start, end = wall_clock(terms, periods[0].start), wall_clock(terms, periods[-1].end)
    midnight = dt.datetime.combine(start.date() + _DAY, dt.time())
    return midnight.date() if start.hour >= 12 and end > midnight else start.date()


def delivery_dates(terms: Terms) -> dict[str, dt.date]:
    """The delivery day of each period, by id.

    An auction of whole days starts each of them when it starts its first, such as at 23:00 on the
    evening before. Any other auction goes by the calendar.
    """
    periods = in_time_order(terms.periods)
    start, end = periods[0].start, periods[-1].end
    first, shift = period_clock(terms, start), dt.timedelta()
    is_one_day = 23 <= (end.timestamp() - start.timestamp()) / 3600 <= 25  # Clocks may change.
    if is_one_day or first.time() == period_clock(terms, end).time():
        shift = dt.datetime.combine(first.date() + (first.hour >= 12) * _DAY, dt.time()) - first
    return {
        each.id: ((first if is_one_day else period_clock(terms, each.start)) + shift).date()
        for each in periods
    }


def wall_clock(terms: Terms, time: dt.datetime) -> dt.datetime:
    """The time on the auction's local clock, with no offset."""
    return terms.local(time).replace(tzinfo=None, fold=0)


def period_clock(terms: Terms, edge: dt.datetime) -> dt.datetime:
    """The clock time of a period's start or end. With no time zone, it is as it was written."""
    return wall_clock(terms, edge) if terms.time_zone else edge.replace(tzinfo=None)


def is_ordinary_day(periods: Iterable[Period]) -> bool:
    """Whether the periods add up to 24 hours, as they do with no clock change."""
    return isclose(sum(period.hours for period in periods), _DAY / dt.timedelta(hours=1))


def infer_daily_periods(terms: Terms) -> DailyPeriods | None:
    """How the auction divides its day, if it is one whole local day of equal periods.

    The terms do not say what a clock change should do, so blocks are taken to keep their clock
    times.
    """
    periods = in_time_order(terms.periods)
    start, end = wall_clock(terms, periods[0].start), wall_clock(terms, periods[-1].end)
    minutes, seconds = divmod(round(periods[0].hours * 3600), 60)
    is_even = all(a.end == b.start and a.hours == b.hours for a, b in pairwise(periods))
    if end - start != _DAY or not is_even or seconds or start.microsecond:
        return None
    return DailyPeriods(
        losses_mw={},
        length_minutes=min(minutes, 24 * 60),
        starts_at=start.time(),
        wall_clock=60 % minutes != 0,
    )


# Moving terms to another day


@dataclass(frozen=True)
class DayShift:
    """An auction's terms, moved to another delivery day."""

    source: Terms
    time_zone: str | None
    periods: list[Period]
    """The new day's periods."""
    source_periods: dict[str, str]
    """For each new period's id, the id of the source's period at the same time of day."""

    @classmethod
    def keeping_clock_times(cls, source: Terms, date: dt.date, time_zone: str | None) -> Self:
        """Each period keeps its id, and its start and end on the local clock."""
        old, shift = in_time_order(source.periods), date - delivery_date(source)
        zone = load_time_zone(time_zone) if time_zone else old[0].start.tzinfo
        clock_times = [wall_clock(source, edge) + shift for x in old for edge in (x.start, x.end)]
        times = [each.replace(tzinfo=zone).astimezone(dt.UTC) for each in clock_times]
        # A period within the hour that the clocks skip shrinks to nothing.
        edges = [each.astimezone(zone).isoformat() for each in accumulate(times[::-1], min)][::-1]
        periods = [
            Period.model_validate(dict(each) | {"start": start, "end": end})
            for each, start, end in zip(old, edges[::2], edges[1::2], strict=True)
            if start != end
        ]
        return cls(source, time_zone, periods, {each.id: each.id for each in periods})

    @classmethod
    def keeping_lengths(
        cls, source: Terms, date: dt.date, time_zone: str, day: DailyPeriods
    ) -> Self:
        """Divide the new day afresh. Each period copies the source's that held its middle."""
        old, shift = in_time_order(source.periods), date - delivery_date(source)
        ends, periods, source_periods = [each.end for each in old], [], {}
        for new in day.periods_on(date, time_zone):
            middle = (new.start + (new.end - new.start) / 2).astimezone(load_time_zone(time_zone))
            source_clock = middle.replace(tzinfo=None) - shift
            source_time = wall_time_to_utc(source_clock, source.time_zone or time_zone)
            original = old[min(bisect_left(ends, source_time), len(old) - 1)]
            times = {"id": new.id, "start": new.start, "end": new.end}
            periods.append(original.model_copy(update=times))
            source_periods[new.id] = original.id
        return cls(source, time_zone, periods, source_periods)

    @classmethod
    def of_day(cls, source: Terms, date: dt.date, time_zone: str, day: DailyPeriods) -> Self:
        """For a schedule. Periods keep their length if a clock change is a whole number of them.

        Otherwise every later period, with its figures and its offers, would move to other hours.
        """
        start, length = day.wall_start(date), dt.timedelta(minutes=day.length_minutes)
        day_length = wall_time_to_utc(start + _DAY, time_zone) - wall_time_to_utc(start, time_zone)
        if day.wall_clock or (day_length - _DAY) % length:
            return cls.keeping_clock_times(source, date, time_zone)
        return cls.keeping_lengths(source, date, time_zone, day)

    @classmethod
    def of_copy(cls, source: Terms, date: dt.date) -> Self:
        """For a copy. Hours and half-hours keep their length, and blocks keep their clock times."""
        day, zone = infer_daily_periods(source), source.time_zone
        if date == delivery_date(source):
            return cls(source, zone, source.periods, {each.id: each.id for each in source.periods})
        if day and zone and not day.wall_clock:
            shift = cls.of_day(source, date, zone, day)
            if not (is_ordinary_day(source.periods) and is_ordinary_day(shift.periods)):
                return shift
        return cls.keeping_clock_times(source, date, zone)

    def terms(self) -> Json:
        """The new day's terms, as a document that has yet to be validated."""
        document = self.source.model_dump(exclude={"periods", "requirements"})
        # Defaults would count towards the limit on a document's size, which the source has met.
        requirements = (each.model_dump(exclude_defaults=True) for each in self.source.requirements)
        document["requirements"] = rename_periods(requirements, self.source_periods)
        return document | {"time_zone": self.time_zone, "periods": self.periods}


# Restating offers and requirements for other periods


def rename_periods(documents: Iterable[Json], source_periods: dict[str, str]) -> list[Json]:
    """Give offers or requirements the new period ids. One with no period left is dropped."""
    moved = []
    for document in map(dict, documents):
        for field in _PER_PERIOD_FIELDS:
            if isinstance(figures := document.get(field), dict):
                document[field] = {
                    new: figures[old] for new, old in source_periods.items() if old in figures
                }
        if named := set(document.get("periods") or ()):
            document["periods"] = [new for new, old in source_periods.items() if old in named]
        if document.get("periods") != []:
            moved.append(document)
    return moved


def pick_period_fields(document: Json) -> Json:
    """The fields of an offer or a requirement that name periods."""
    named = ((field, document.get(field)) for field in ("periods", *_PER_PERIOD_FIELDS))
    return {field: value for field, value in named if isinstance(value, list | dict)}


def find_overlaps(periods: Iterable[Period], others: Sequence[Period]) -> Overlaps:
    """Match each period with the `others` that it overlaps. `others` must be in time order."""
    starts, ends = [x.start.timestamp() for x in others], [x.end.timestamp() for x in others]
    found = {}
    for each in periods:
        first = bisect_right(ends, each.start.timestamp())
        found[each.id] = [x.id for x in others[first : bisect_left(starts, each.end.timestamp())]]
    return found


def map_to_periods(document: Json, overlaps: Overlaps) -> Json | None:
    """Restate an offer or a requirement for a day that is divided into other periods.

    Returns None if a new period would hold two of its figures, or be only partly covered by it.
    """
    overlaps = {new: ids for new, ids in overlaps.items() if ids}
    first, *others = (
        rename_periods(
            [document], {new: ids[min(n, len(ids) - 1)] for new, ids in overlaps.items()}
        )
        for n in range(max(map(len, overlaps.values()), default=1))
    )
    return first[0] if first and all(each == first for each in others) else None
