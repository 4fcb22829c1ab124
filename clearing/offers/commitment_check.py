"""Check the published commitment and dispatch of generators against their offers."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, pairwise, product
from math import fsum, inf
from typing import NamedTuple

import numpy as np

from clearing.documents.energy_offers import GeneratorOffer, InitialUnit
from clearing.documents.periods import Period
from clearing.documents.result import Commitment, Idling
from clearing.model.arrays import NONE, Floats, group_sum, sum_by
from clearing.model.published import PublishedSales
from clearing.model.supplier import ExtraCost, SupplierCheck
from clearing.offers.fleet import Fleet
from clearing.offers.kkt_check import KKTCheck
from clearing.offers.plant import Dispatch

# MERGED: A generator's life in time, from the published rows alone: starts, stops and costs.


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


class MarketClock:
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


class Transition(NamedTuple):
    """Some units start or stop, which had all been off, or on, since one time."""

    time_s: float
    is_start: bool
    units: int
    since_s: float

    def follows(self, hours: float) -> bool:
        """Whether their last turn was at least this long ago."""
        return self.time_s - self.since_s >= hours * 3600 - SAME_TIME_S


@dataclass(frozen=True)
class CommitmentHistory:
    """Of a whole offer, or of one unit of a cluster. Units are off outside its spells."""

    offer: GeneratorOffer
    clock: MarketClock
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
        def of_one(turn: Transition) -> float:
            colder = (each.cost for each in self.offer.cold_starts if turn.follows(each.off_h))
            return max(colder, default=self.offer.start_cost)

        return fsum(turn.units * of_one(turn) for turn in self.transitions()[0] if turn.is_start)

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

    def transitions(
        self, until_s: float = inf
    ) -> tuple[list[Transition], dict[bool, Counter[float]]]:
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
                turns.append(Transition(time_s, is_start, units, earliest_s))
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
        for turn in self.transitions()[0]:
            if not turn.is_start and not turn.follows(offer.min_up_h):
                yield "it stops within its min_up_h"
            if turn.is_start and not turn.follows(offer.least_off_h):
                yield "it starts again within its min_down_h or start_time_h"
            from_outset = turn._replace(since_s=self.clock.start_s)
            if turn.is_start and not from_outset.follows(offer.start_time_h):
                yield "it starts within its start_time_h"


# MERGED: The limits that ramps set on one unit's published output, in each run from a start to a stop.


_TOO_FAST = "the output changes faster than its ramp allows"
_AFTER_START = "the output after a start is more than its ramp or start_up_mw allows"
_BEFORE_STOP = "the output before a stop is more than its ramp or shut_down_mw allows"


class RampSlack(NamedTuple):
    """One period's output, less another's, plus the spinning reserve of one, could be this much
    more. It is broken if that is negative."""

    room_mw: float
    if_broken: str
    output_in: str | None
    less_output_in: str | None = None
    spinning_in: str | None = None


class _TransitionLimits(NamedTuple):
    """The limits of a unit as it starts, or as it stops."""

    min_mw: float
    mw_per_h: float
    stated_mw: float | None

    def limits_mw(self, spell: Spell, turn_s: float, beyond: Spell | None) -> tuple[float, float]:
        """In the period next to the turn: of its output, and of that with its spinning reserve."""
        if turn_s not in (spell.start_s, spell.end_s):
            return self.min_mw + self.mw_per_h * abs(spell.middle_s - turn_s) / 3600, inf
        ramp_mw = self.mw_per_h * (spell.hours + (beyond or spell).hours) / 2
        most_mw = max(self.min_mw, ramp_mw) if self.stated_mw is None else self.stated_mw
        return self.min_mw + ramp_mw, most_mw


def _ramp_slacks(life: CommitmentHistory) -> Iterator[RampSlack]:
    offer, clock, (unit,), spells = life.offer, life.clock, life.initial, life.spells
    if unit.is_on and unit.output_mw is not None:
        spells = [clock.before(offer, unit.output_mw), *spells]
    ending_at = {spell.end_s: spell for spell in spells if spell.period is not None}
    starting_at = {spell.start_s: spell for spell in ending_at.values()}
    rising = _TransitionLimits(offer.min_mw, offer.rise_mw_per_h, offer.start_up_mw)
    falling = _TransitionLimits(offer.min_mw, offer.fall_mw_per_h, offer.shut_down_mw)

    for run in _split_into_runs(spells):
        if not (periods := [spell for spell in run if spell.period is not None]):
            continue
        for a, b in pairwise(periods):
            hours, change_mw = (b.middle_s - a.middle_s) / 3600, b.energy_mw - a.energy_mw
            to_rise_mw = rising.mw_per_h * hours - change_mw - b.spinning_mw
            yield RampSlack(to_rise_mw, _TOO_FAST, b.period, a.period, spinning_in=b.period)
            yield RampSlack(falling.mw_per_h * hours + change_mw, _TOO_FAST, a.period, b.period)
        first, start_s, last, stop_s = periods[0], run[0].start_s, periods[-1], run[-1].end_s
        if not unit.is_on or start_s > clock.start_s + SAME_TIME_S:
            most_mw = min(rising.limits_mw(first, start_s, ending_at.get(start_s)))
            room_mw = most_mw - first.energy_mw - first.spinning_mw
            yield RampSlack(room_mw, _AFTER_START, first.period, spinning_in=first.period)
        if stop_s < clock.end_s:
            most_mw, with_reserve_mw = falling.limits_mw(last, stop_s, starting_at.get(stop_s))
            yield RampSlack(most_mw - last.energy_mw, _BEFORE_STOP, last.period)
            room_mw = with_reserve_mw - last.energy_mw - last.spinning_mw
            yield RampSlack(room_mw, _BEFORE_STOP, last.period, spinning_in=last.period)


def _split_into_runs(spells: Sequence[Spell]) -> list[list[Spell]]:
    """The spells from each start to its stop."""
    runs: list[list[Spell]] = []
    for spell in (each for each in spells if each.units_on):
        if not runs or spell.start_s > runs[-1][-1].end_s + SAME_TIME_S:
            runs.append([])
        runs[-1].append(spell)
    return runs


# MERGED: Whether generators' published rows keep to what was offered, and suit the prices.


# A split cluster's row is the sum of its units' to this fraction, as floating point allows.
_SAME_SUM = 1e-12


def check_generators(fleet: Fleet, published: PublishedSales) -> SupplierCheck:
    slots = fleet.slots
    # Energy comes first among the sales, with one for each offered slot.
    rows = {
        slot: published.commitment[award.provider, award.offer, award.period]
        for slot, award in zip(fleet.selling[0].tolist(), published.rows, strict=False)
    }
    units_on, unit_rows = np.zeros((2, len(slots)))
    for slot, row in rows.items():
        units_on[slot], unit_rows[slot] = row.units_on, len(row.by_unit)
    is_wrong = unit_rows != fleet.per_slot(lambda offer: offer.units) * (slots.unit != NONE)
    if found := list(
        fleet.problems_where(published, is_wrong, "by_unit is for each unit of a ramped cluster")
    ):
        return SupplierCheck(None, found)

    on, (energy_mw, response_mw) = units_on.copy(), fleet.split_sales(published.volume)
    for slot in np.flatnonzero(slots.is_offered & (slots.unit != NONE)).tolist():
        unit = rows[slot].by_unit[slots.unit[slot]]
        on[slot], energy_mw[slot] = unit.on, unit.energy_mw
        own = response_mw[slice(*np.searchsorted(fleet.reserves.slot, [slot, slot + 1]))]
        stated_mw = [*(unit.responses_mw or [unit.response_mw]), *0 * own]
        own[:] = stated_mw[: len(own)]
    dispatch = fleet.dispatch(on, energy_mw, response_mw)
    lives = list(_read_histories(fleet, dispatch, rows))
    ramps = [
        [each for each in _ramp_slacks(life) if each.room_mw <= published.binding_tolerance_mw]
        if is_ramped
        else []
        for life, is_ramped in zip(lives, fleet.is_ramped[slots.is_first], strict=True)
    ]

    of_row = fleet.sales.row
    is_sum = np.isclose(
        group_sum(of_row, dispatch.volume), published.volume, rtol=_SAME_SUM, atol=0
    )
    is_sum &= group_sum(of_row, dispatch.on) == units_on[fleet.slot]
    problems = chain(
        published.problems_where(~is_sum, "the volume is not that of the units that are on"),
        fleet.problems_where(
            published, (on < fleet.min_on) | (on > fleet.max_on), "units_on is not as offered"
        ),
        fleet.check_ratings(dispatch, published),
        _check_times_and_ramps(lives, ramps, fleet.horizon.step_mw),
        _check_price_support(fleet, dispatch, published, ramps),
    )
    charges = list(_extra_costs(fleet, lives))
    with_gaps = fleet.dispatch(_with_idling(fleet, on, lives), energy_mw, response_mw)
    return SupplierCheck(with_gaps if (response_mw >= 0).all() else None, problems, charges)


def _with_idling(fleet: Fleet, on: Floats, lives: Sequence[CommitmentHistory]) -> Floats:
    """The units that are on between periods too, which uniform prices must pay for."""
    slots, on = fleet.slots, on.copy()
    middle_s = fleet.horizon.timeline.origin_s + (slots.start_s + slots.end_s) / 2
    for slot in np.flatnonzero(~slots.is_offered).tolist():
        spells = lives[slots.chain[slot]].spells
        begun = bisect_right(spells, middle_s[slot], key=lambda spell: spell.start_s)
        on[slot] = sum(s.units_on for s in spells[begun - 1 : begun] if middle_s[slot] < s.end_s)
    return on


def _check_times_and_ramps(
    lives: Sequence[CommitmentHistory], ramps: Sequence[Sequence[RampSlack]], step_mw: float
) -> Iterator[str]:
    for life, limits in zip(lives, ramps, strict=True):
        # Rounding may move each award by a step.
        slack_mw = (2 + len(life.offer.responses)) * step_mw
        of_ramps = dict.fromkeys(each.if_broken for each in limits if each.room_mw < -slack_mw)
        for problem in chain(life.problems(), of_ramps):
            yield f"offer {life.offer.id!r} of {life.offer.provider!r}: {problem}"


def _extra_costs(fleet: Fleet, lives: Sequence[CommitmentHistory]) -> Iterator[ExtraCost]:
    slots, forced = fleet.slots, defaultdict(list)
    forced_mw = fleet.ratings.forced_mw * slots.is_offered
    for slot in np.flatnonzero(fleet.min_on).tolist():
        times_s, on = (slots.start_s[slot], slots.end_s[slot]), int(fleet.min_on[slot])
        forced[slots.chain[slot]].append(Spell(*times_s, on, energy_mw=forced_mw[slot]))
    for index, life in enumerate(lives):
        forced_cost = life.forced_cost(forced[index])
        yield ExtraCost(life.offer, forced_cost, is_forced=True)
        yield ExtraCost(life.offer, life.cost() - forced_cost, is_forced=False)


def _read_histories(
    fleet: Fleet, dispatch: Dispatch, rows: Mapping[int, Commitment]
) -> Iterator[CommitmentHistory]:
    """One for each chain."""
    slots, horizon, reserves = fleet.slots, fleet.horizon, fleet.reserves
    energy_mw, response_mw = fleet.split_sales(dispatch.volume)
    spinning_mw = reserves.by_slot(response_mw * reserves.is_spinning)
    won = np.column_stack([dispatch.units_on, energy_mw, spinning_mw]).tolist()
    # Where nothing joins its periods, all other periods are beside the point.
    clock = MarketClock(horizon.terms.periods if fleet.is_linked.any() else horizon.periods)
    for index, (first, *rest) in groupby(rows, key=slots.chain.__getitem__):
        unit, spells = slots.unit[first], []
        for slot in (first, *rest):
            spells.append(Spell.in_period(horizon.periods[slots.period[slot]], *won[slot]))
            spells += map(
                Spell.idle, (rows[slot] if unit == NONE else rows[slot].by_unit[unit]).idling
            )
        spells.sort(key=lambda spell: spell.start_s)
        yield CommitmentHistory(
            fleet.offers[slots.offer[first]], clock, fleet.initial[index], spells
        )


# MERGED: Whether the units that are on would rather give another output or response.


def _check_price_support(
    fleet: Fleet,
    dispatch: Dispatch,
    published: PublishedSales,
    ramps: Sequence[Sequence[RampSlack]],
) -> Iterator[str]:
    """`ramps` has the limits that bind each chain."""
    if not published.prices_support_awards:
        return
    slots, ladders, on = fleet.slots, fleet.ladders, dispatch.units_on
    energy_mw, _ = fleet.split_sales(dispatch.volume)
    past_rung_mw = energy_mw[ladders.slot] - on[ladders.slot] * ladders.above_mw
    of_rungs = sum_by(
        ladders.slot, ladders.rise * (past_rung_mw > published.binding_tolerance_mw), len(slots)
    )
    price = fleet.price + of_rungs
    # Of a split cluster's trip prices, only the sum is published.
    is_hidden = (slots.unit != NONE) & (fleet.split_sales(published.trip_price)[0] != 0)
    moves = KKTCheck(fleet, dispatch, published, price, is_hidden=is_hidden)
    is_at_rung = (abs(past_rung_mw) <= published.binding_tolerance_mw) & (on[ladders.slot] > 0)
    moves.kinks(ladders.slot[is_at_rung], ladders.rise[is_at_rung])
    if fleet.is_ramped.any():
        _add_binding_ramps(fleet, dispatch, moves, ramps)
    yield from moves.problems()


def _add_binding_ramps(
    fleet: Fleet, dispatch: Dispatch, moves: KKTCheck, ramps: Sequence[Sequence[RampSlack]]
) -> None:
    slots, reserves, ids = fleet.slots, fleet.reserves, [each.id for each in fleet.horizon.periods]
    offered = np.flatnonzero(slots.is_offered)
    places = zip(slots.chain[offered].tolist(), slots.period[offered].tolist(), strict=True)
    slot_of: dict[tuple[int, str | None], int] = {
        (chain, ids[at]): slot for (chain, at), slot in zip(places, offered.tolist(), strict=True)
    }
    terms = [
        slot_of.get((chain, period), NONE)
        for chain, limits in enumerate(ramps)
        for each in limits
        for period in (each.output_in, each.less_output_in, each.spinning_in)
    ]
    plus, less, with_reserve = np.array(terms, dtype=np.intp).reshape(-1, 3).T
    spinning = moves.response(reserves.is_spinning)
    moves.limit(moves.output[plus] - moves.output[less] + spinning[with_reserve], 0.0)

    # Output is not published in a gap, or perhaps before the market. Whatever it was, the unit
    # fell from it by at most one step, and its reserve is within a rise of it.
    spinning_mw = reserves.by_slot(fleet.split_sales(dispatch.volume)[1] * reserves.is_spinning)
    follows_unknown = fleet.is_ramped & (slots.is_first | ~slots.is_offered[slots.previous])
    most_mw = np.where(follows_unknown, fleet.ramp_up.step_mw + fleet.ramp_down.step_mw, np.inf)
    moves.limit(spinning, most_mw - spinning_mw)
