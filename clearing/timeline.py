"""The stretches of time in which plant is modelled: its periods, and the time between them.

Time passes between periods. In such a gap a generator may idle at its no-load cost, or stop and
start again, and its least times on and off keep running.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np

from clearing.arrays import NONE, Floats
from clearing.documents.offers import GeneratorOffer, PlantOffer, StorageOffer
from clearing.documents.periods import Period

# Times that differ by less than this, a third of a millisecond, are the same time.
SAME_TIME_H = 1e-7


class Stretch(NamedTuple):
    start_s: float  # from the start of the market
    end_s: float
    period: int = NONE  # among its book's periods, or NONE between the offer's periods
    may_run: bool = True  # not in periods with demand that the offer leaves out


class Timeline(Protocol):
    """A market's periods follow each other. A study's branch into a tree of scenarios."""

    origin_s: float
    shortest_h: float

    def probability(self, periods: Sequence[Period]) -> Floats: ...

    def stretches(
        self, offer: PlantOffer, periods: Sequence[Period], span: Sequence[int]
    ) -> tuple[list[Stretch], Sequence[int]]:
        """The stretches of an offer in the periods of its span, and the one before each."""
        ...


class Calendar:
    """The timeline of a market."""

    def __init__(self, periods: Sequence[Period]) -> None:
        self.origin_s = min(period.start.timestamp() for period in periods)
        self.shortest_h = min(period.hours for period in periods)
        with_demand = sorted(
            (p.start.timestamp() - self.origin_s, p.end.timestamp() - self.origin_s, p.id)
            for p in periods
            if p.demand_mw is not None
        )
        self._times_s = [(start_s, end_s) for start_s, end_s, _ in with_demand]
        self._place = {id: place for place, (_, _, id) in enumerate(with_demand)}

    def probability(self, periods: Sequence[Period]) -> Floats:
        return np.ones(len(periods))

    def stretches(
        self, offer: PlantOffer, periods: Sequence[Period], span: Sequence[int]
    ) -> tuple[list[Stretch], Sequence[int]]:
        places = [self._place[periods[index].id] for index in span]
        stretches = [
            Stretch(*self._times_s[place], index) for place, index in zip(places, span, strict=True)
        ]
        if isinstance(offer, GeneratorOffer) and joins_periods(offer):
            turns_s = _turning_times_s(offer, stretches)
            for before, after in pairwise([NONE, *places, len(self._times_s)]):
                stretches += self._between(before, after, turns_s)
            stretches.sort()
        return stretches, range(NONE, len(stretches) - 1)

    def _between(self, before: int, after: int, turns_s: list[float]) -> Iterator[Stretch]:
        """From the end of one of an offer's periods, or from the origin, until its next."""
        time_s = 0.0 if before == NONE else self._times_s[before][1]
        if before + 1 < after:
            off = Stretch(self._times_s[before + 1][0], self._times_s[after - 1][1], may_run=False)
            yield from _gap(time_s, off.start_s, turns_s)
            yield off
            time_s = off.end_s
        if after < len(self._times_s):
            yield from _gap(time_s, self._times_s[after][0], turns_s)


def _gap(start_s: float, end_s: float, turns_s: list[float]) -> Iterator[Stretch]:
    if start_s < end_s:
        inside_s = turns_s[bisect_right(turns_s, start_s) : bisect_left(turns_s, end_s)]
        yield from (Stretch(*times_s) for times_s in pairwise([start_s, *inside_s, end_s]))


def _turning_times_s(offer: GeneratorOffer, in_periods: list[Stretch]) -> list[float]:
    """When a unit may want to start or stop in a gap, other than at the gap's ends.

    That is as soon as it can start, just early or late enough to serve its least time on,
    and just in time to ramp between its minimum and its maximum.
    """
    ramp_h = (offer.max_mw - offer.min_mw) / offer.ramp_mw_per_h if offer.ramp_mw_per_h else 0.0
    start_time_s, up_s, ramp_s = map(_whole_seconds, (offer.start_time_h, offer.min_up_h, ramp_h))
    times_s = {start_time_s}
    for each in in_periods:
        times_s |= {each.start_s + up_s, each.end_s - up_s}
        times_s |= {each.start_s - ramp_s, each.end_s + ramp_s}
    return sorted(times_s)


def _whole_seconds(hours: float) -> float:
    longest_h = 1e7  # Longer than any market, and far from overflow.
    return float(ceil((min(hours, longest_h) - SAME_TIME_H) * 3600))


def joins_periods(offer: PlantOffer) -> bool:
    """Whether what it does in one period bears on the next."""
    if isinstance(offer, GeneratorOffer):
        timings = offer.start_cost, offer.start_time_h, offer.min_up_h, offer.min_down_h
        return any(timings) or offer.ramp_mw_per_h is not None
    return isinstance(offer, StorageOffer)
