"""The stretches of time in which plant is modelled: its periods, and the time between them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

from clearing.documents.periods import Period
from clearing.model.arrays import NONE

# Times that differ by less than this, a third of a millisecond, are the same time.
SAME_TIME_H = 1e-7


class Interval(NamedTuple):
    start_s: float  # from the start of the market
    end_s: float
    period: int = NONE  # among its book's periods, or NONE between the offer's periods
    may_run: bool = True  # not in periods with demand that the offer leaves out


class Timeline(Protocol):
    """A market's periods follow each other. A study's branch into a tree of scenarios."""

    origin_s: float
    first_h: float  # the length of the first period
    shortest_h: float

    def probability(self, period: Period) -> float: ...

    def interval(self, period: Period, place: int) -> Interval: ...

    def with_gaps(self, own: list[Interval], turns_s: list[float]) -> list[Interval]:
        """An offer's periods and the time between them, with each gap cut at these sorted times."""
        ...

    def previous(self, intervals: list[Interval]) -> Sequence[int]:
        """The place of the interval before each, or `NONE`."""
        ...


class Calendar:
    """The timeline of a market. A period without demand is a gap, as no energy clears in it."""

    def __init__(self, periods: Sequence[Period]) -> None:
        first = min(periods, key=lambda period: period.start.timestamp())
        self.origin_s, self.first_h = first.start.timestamp(), first.hours
        self.shortest_h = min(period.hours for period in periods)
        self._with_demand = sorted(
            self.interval(period, NONE) for period in periods if period.demand_mw is not None
        )

    def probability(self, period: Period) -> float:
        return 1.0

    def interval(self, period: Period, place: int) -> Interval:
        start_s, end_s = period.start.timestamp(), period.end.timestamp()
        return Interval(start_s - self.origin_s, end_s - self.origin_s, place)

    def with_gaps(self, own: list[Interval], turns_s: list[float]) -> list[Interval]:
        places = [bisect_left(self._with_demand, (each.start_s,)) for each in own]
        neighbours = pairwise([NONE, *places, len(self._with_demand)])
        return sorted(
            [*own, *(gap for pair in neighbours for gap in self._between(*pair, turns_s))]
        )

    def previous(self, intervals: list[Interval]) -> Sequence[int]:
        return range(NONE, len(intervals) - 1)

    def _between(self, before: int, after: int, turns_s: list[float]) -> Iterator[Interval]:
        """From the end of one of an offer's periods, or from the origin, until its next."""
        periods = self._with_demand
        time_s = 0.0 if before == NONE else periods[before].end_s
        if before + 1 < after:
            off = Interval(periods[before + 1].start_s, periods[after - 1].end_s, may_run=False)
            yield from _gap(time_s, off.start_s, turns_s)
            yield off
            time_s = off.end_s
        if after < len(periods):
            yield from _gap(time_s, periods[after].start_s, turns_s)


def _gap(start_s: float, end_s: float, turns_s: list[float]) -> Iterator[Interval]:
    if start_s < end_s:
        inside_s = turns_s[bisect_right(turns_s, start_s) : bisect_left(turns_s, end_s)]
        yield from (Interval(*times_s) for times_s in pairwise([start_s, *inside_s, end_s]))
