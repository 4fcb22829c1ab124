"""A generator's life in time, from the published rows alone: starts, stops and costs."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import fsum, inf
from typing import NamedTuple

from clearing.documents.generators import GeneratorOffer, InitialUnit
from clearing.documents.periods import Period
from clearing.documents.result import Idling

SAME_TIME_S = 1e-3


class Spell(NamedTuple):
    """A period of an offer, or some idling between periods, which has no period and no output."""

    start_s: float
    end_s: float
    units_on: int
    period: str | None = None
    energy_mw: float = 0.0
    spinning_mw: float = 0.0

    @classmethod
    def in_period(cls, period: Period, units_on: float, *won_mw: float) -> "Spell":
        times_s = period.start.timestamp(), period.end.timestamp()
        return cls(*times_s, int(units_on), period.id, *won_mw)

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
        first = min(Spell.in_period(period, 0) for period in periods)
        self.start_s, self._first_h = first.start_s, first.hours
        self.with_demand = sorted(
            Spell.in_period(period, 0) for period in periods if period.demand_mw is not None
        )
        self.end_s = self.with_demand[-1].end_s if self.with_demand else self.start_s

    def before(self, offer: GeneratorOffer, output_mw: float) -> Spell:
        """The period just before the market, in which a unit gave its initial output."""
        length_s = 3600 * (offer.initial_period_h or self._first_h)
        return Spell(self.start_s - length_s, self.start_s, 1, "", output_mw)

    def is_gap(self, spell: Spell) -> bool:
        at = bisect_right(self.with_demand, spell.start_s + SAME_TIME_S, key=lambda p: p.end_s)
        ends_in_time = at < len(self.with_demand) and (
            spell.end_s <= self.with_demand[at].start_s + SAME_TIME_S
        )
        return self.start_s - SAME_TIME_S <= spell.start_s <= spell.end_s and ends_in_time


class Turn(NamedTuple):
    """Some units start or stop, which had all been off, or on, since one time."""

    time_s: float
    is_start: bool
    units: int
    since_s: float

    def follows(self, hours: float) -> bool:
        """Whether their last turn was at least this long ago."""
        return self.time_s - self.since_s >= hours * 3600 - SAME_TIME_S


@dataclass(frozen=True)
class Life:
    """Of a whole offer, or of one unit of a cluster. Units are off outside its spells."""

    offer: GeneratorOffer
    clock: Clock
    initial: Counter[InitialUnit]
    spells: list[Spell]  # in time order

    def cost(self) -> float:
        """Of all but its output at the offer's first price."""
        return self._no_load_cost(self.spells) + self._start_cost() + self._ladder_cost(self.spells)

    def forced_cost(self, forced: Sequence[Spell]) -> float:
        """The part of that which the offer imposes, as it cannot do less than in these spells."""
        if self.offer.must_run:
            return self._no_load_cost(self.spells) + self._start_cost() + self._ladder_cost(forced)
        return self._no_load_cost(forced) + self._ladder_cost(forced)

    def _no_load_cost(self, spells: Sequence[Spell]) -> float:
        return self.offer.no_load_cost * fsum(spell.units_on * spell.hours for spell in spells)

    def _ladder_cost(self, spells: Sequence[Spell]) -> float:
        """What each step's part of the output costs, beyond the offer's first price."""
        offer, costs = self.offer, []
        tops_mw = [*(rung.above_mw for rung in offer.ladder), inf][1:]
        for (rung, top_mw), spell in product(zip(offer.ladder, tops_mw, strict=True), spells):
            each_mw = spell.energy_mw / max(spell.units_on, 1)
            in_step_mw = max(0.0, min(each_mw, top_mw) - rung.above_mw) * spell.units_on
            costs.append((rung.price - offer.price) * in_step_mw * spell.hours)
        return fsum(costs)

    def _start_cost(self) -> float:
        def of_one(turn: Turn) -> float:
            colder = (each.cost for each in self.offer.cold_starts if turn.follows(each.off_h))
            return max(colder, default=self.offer.start_cost)

        return fsum(turn.units * of_one(turn) for turn in self.turns()[0] if turn.is_start)

    def problems(self) -> Iterator[str]:
        units = self.initial.total()
        for spell in self.spells:
            is_possible = 0 <= spell.units_on <= units
            if spell.period is None and not (is_possible and self.clock.is_gap(spell)):
                yield "it idles with units that it has not got, or outside the gaps between periods"
        if any(a.end_s > b.start_s + SAME_TIME_S for a, b in pairwise(self.spells)):
            yield "it idles twice at one time"
        offered = len(self.offer.periods or self.clock.with_demand)
        # A must-run offer that leaves out some periods has fixed its own starts and stops.
        if not self.offer.must_run or offered == len(self.clock.with_demand):
            yield from self._broken_times()

    def turns(self, until_s: float = inf) -> tuple[list[Turn], dict[bool, Counter[float]]]:
        """Its starts and stops before a time, and since when its units are then on, and off.

        Equal units take turns: the longest on stops first, and the longest off starts first.
        """
        turns, since_s = [], {True: Counter[float](), False: Counter[float]()}
        # Times go in from the earliest on, so the first of each counter has waited the longest.
        for unit in sorted(self.initial, key=lambda unit: -unit.for_h):
            since_s[unit.is_on][self.clock.start_s - unit.for_h * 3600] += self.initial[unit]
        for time_s, change in self._changes():
            is_start, left = change > 0, abs(change) * (time_s < until_s - SAME_TIME_S)
            while left and (waiting := since_s[not is_start]):
                units = min(left, waiting[earliest_s := next(iter(waiting))])
                turns.append(Turn(time_s, is_start, units, earliest_s))
                waiting[earliest_s] -= units
                if not waiting[earliest_s]:
                    del waiting[earliest_s]
                since_s[is_start][time_s] += units
                left -= units
        return turns, since_s

    def _changes(self) -> Iterator[tuple[float, int]]:
        """When the number of units on changes, and by how many."""
        time_s, on = self.clock.start_s, sum(u.is_on * n for u, n in self.initial.items())
        for spell in self.spells:
            if spell.start_s > time_s + SAME_TIME_S:
                yield time_s, -on
                on = 0
            yield spell.start_s, spell.units_on - on
            time_s, on = spell.end_s, spell.units_on
        if time_s < self.clock.end_s:
            yield time_s, -on

    def _broken_times(self) -> Iterator[str]:
        offer = self.offer
        for turn in self.turns()[0]:
            if not turn.is_start and not turn.follows(offer.min_up_h):
                yield "it stops within its min_up_h"
            if turn.is_start and not turn.follows(offer.least_off_h):
                yield "it starts again within its min_down_h or start_time_h"
            from_outset = turn._replace(since_s=self.clock.start_s)
            if turn.is_start and not from_outset.follows(offer.start_time_h):
                yield "it starts within its start_time_h"
