"""A generator's life in time, from the published rows alone: starts, stops, ramps and costs."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import fsum
from typing import NamedTuple

from clearing.documents.periods import Period
from clearing.documents.plant import GeneratorOffer
from clearing.documents.result import Idling

_SAME_TIME_S = 1e-3


class Spell(NamedTuple):
    """A period of an offer, or some idling between periods, which has no period and no output."""

    start_s: float
    end_s: float
    units_on: int
    period: str | None = None
    energy_mw: float = 0.0

    @classmethod
    def in_period(cls, period: Period, units_on: int, energy_mw: float) -> "Spell":
        return cls(period.start.timestamp(), period.end.timestamp(), units_on, period.id, energy_mw)

    @classmethod
    def idle(cls, idling: Idling) -> "Spell":
        return cls(idling.start.timestamp(), idling.end.timestamp(), idling.units_on)

    @property
    def hours(self) -> float:
        return (self.end_s - self.start_s) / 3600

    @property
    def middle_s(self) -> float:
        return (self.start_s + self.end_s) / 2


class Clock:
    """From the start of the market to the end of its last period with demand."""

    def __init__(self, periods: Sequence[Period]) -> None:
        self.start_s = min(period.start.timestamp() for period in periods)
        self.with_demand = sorted(
            Spell.in_period(period, 0, 0) for period in periods if period.demand_mw is not None
        )
        self.end_s = self.with_demand[-1].end_s if self.with_demand else self.start_s

    def is_gap(self, spell: Spell) -> bool:
        at = bisect_right(self.with_demand, spell.start_s + _SAME_TIME_S, key=lambda p: p.end_s)
        ends_in_time = at < len(self.with_demand) and (
            spell.end_s <= self.with_demand[at].start_s + _SAME_TIME_S
        )
        return self.start_s - _SAME_TIME_S <= spell.start_s <= spell.end_s and ends_in_time


@dataclass(frozen=True)
class Life:
    """Of a whole offer, or of one unit of a cluster. Units are off outside its spells."""

    offer: GeneratorOffer
    clock: Clock
    units: int
    units_on_before: int
    spells: list[Spell]  # in time order

    def fixed_cost(self) -> float:
        """Of being on, and of starting."""
        hours_on = fsum(spell.units_on * spell.hours for spell in self.spells)
        starts = sum(max(change, 0) for _, change in self._changes())
        return self.offer.no_load_cost * hours_on + self.offer.start_cost * starts

    def problems(self, slack_mw: float) -> Iterator[str]:
        for spell in self.spells:
            is_possible = 0 <= spell.units_on <= self.units and self.clock.is_gap(spell)
            if spell.period is None and not is_possible:
                yield "it idles with units that it has not got, or outside the gaps between periods"
        if any(a.end_s > b.start_s + _SAME_TIME_S for a, b in pairwise(self.spells)):
            yield "it idles twice at one time"
        offered = len(self.offer.periods or self.clock.with_demand)
        # A must-run offer that leaves out some periods has fixed its own starts and stops.
        if not self.offer.must_run or offered == len(self.clock.with_demand):
            yield from self._broken_times()
        if self.units == 1 and self.offer.ramp_mw_per_h is not None:
            yield from self._broken_ramps(self.offer.ramp_mw_per_h, slack_mw)

    def _changes(self) -> Iterator[tuple[float, int]]:
        """When the number of units on changes, and by how many."""
        time_s, on = self.clock.start_s, self.units_on_before
        for spell in self.spells:
            if spell.start_s > time_s + _SAME_TIME_S:
                yield time_s, -on
                on = 0
            yield spell.start_s, spell.units_on - on
            time_s, on = spell.end_s, spell.units_on
        if time_s < self.clock.end_s:
            yield time_s, -on

    def _broken_times(self) -> Iterator[str]:
        offer, on = self.offer, self.units_on_before
        started = _Recent(offer.min_up_h)
        stopped = _Recent(max(offer.min_down_h, offer.start_time_h))
        first_start_s = self.clock.start_s + offer.start_time_h * 3600 - _SAME_TIME_S
        for time_s, change in self._changes():
            on += change
            if change > 0 and time_s < first_start_s:
                yield "it starts within its start_time_h"
            if on < started.count(time_s, max(change, 0)):
                yield "it stops within its min_up_h"
            if self.units - on < stopped.count(time_s, max(-change, 0)):
                yield "it starts again within its min_down_h or start_time_h"

    def _broken_ramps(self, ramp_mw_per_h: float, slack_mw: float) -> Iterator[str]:
        offered = [spell for spell in self.spells if spell.period]
        ending_at = {spell.end_s: spell for spell in offered}
        starting_at = {spell.start_s: spell for spell in offered}

        def reach_mw(spell: Spell, turn_s: float, neighbour: Spell | None) -> float:
            """The most that it gives in the period next to a start or a stop."""
            away_h = abs(spell.middle_s - turn_s) / 3600
            if turn_s not in (spell.start_s, spell.end_s):
                return self.offer.min_mw + ramp_mw_per_h * away_h
            apart_h = (spell.hours + (neighbour or spell).hours) / 2
            return max(self.offer.min_mw, ramp_mw_per_h * apart_h)

        for run in self._runs():
            if not (periods := [spell for spell in run if spell.period]):
                continue
            over_mw = [
                abs(b.energy_mw - a.energy_mw) - ramp_mw_per_h * (b.middle_s - a.middle_s) / 3600
                for a, b in pairwise(periods)
            ]
            first, start_s, last, stop_s = periods[0], run[0].start_s, periods[-1], run[-1].end_s
            if not self.units_on_before or start_s > self.clock.start_s + _SAME_TIME_S:
                over_mw.append(first.energy_mw - reach_mw(first, start_s, ending_at.get(start_s)))
            if stop_s < self.clock.end_s:
                over_mw.append(last.energy_mw - reach_mw(last, stop_s, starting_at.get(stop_s)))
            if max(over_mw, default=0) > slack_mw:
                yield "the output changes faster than ramp_mw_per_h"

    def _runs(self) -> list[list[Spell]]:
        """The spells from each start to its stop."""
        runs: list[list[Spell]] = []
        for spell in (each for each in self.spells if each.units_on):
            if not runs or spell.start_s > runs[-1][-1].end_s + _SAME_TIME_S:
                runs.append([])
            runs[-1].append(spell)
        return runs


class _Recent:
    """Counts the starts, or the stops, of the last so many hours."""

    def __init__(self, hours: float) -> None:
        self._length_s, self._count = hours * 3600 - _SAME_TIME_S, 0
        self._events: deque[tuple[float, int]] = deque()

    def count(self, time_s: float, new: int) -> int:
        self._events.append((time_s, new))
        self._count += new
        while self._events and time_s - self._events[0][0] >= self._length_s:
            self._count -= self._events.popleft()[1]
        return self._count
