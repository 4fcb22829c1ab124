"""Check the published commitment and dispatch of generators against their offers.

Each unit's history is rebuilt in clock time from the published rows, with none of the code that
built the program. Its minimum up and down times, its ramps and its costs are then worked out again.
"""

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
from clearing.model.published_result import PublishedSales
from clearing.model.supplier import ExtraCost, SupplierCheck
from clearing.offers.generator_parameters import Fleet
from clearing.offers.kkt_check import KKTCheck
from clearing.offers.plant import Dispatch

_SAME_TIME_S = 1e-3
# A cluster's row is the sum of its units' rows to this fraction, as floating point allows.
_SUM_TOLERANCE = 1e-12

_TOO_FAST = "the output changes faster than its ramp allows"
_AFTER_START = "the output after a start is more than its ramp or start_up_mw allows"
_BEFORE_STOP = "the output before a stop is more than its ramp or shut_down_mw allows"


def check_generators(fleet: Fleet, published: PublishedSales) -> SupplierCheck:
    slots = fleet.slots
    # Energy comes first among the sales, with one for each offered slot.
    keys = published.keys(np.arange(len(fleet.energy_slots)))
    rows = {
        slot: published.commitment[key]
        for slot, key in zip(fleet.energy_slots.tolist(), keys, strict=True)
    }
    units_on, listed_units = np.zeros((2, len(slots)))
    for slot, row in rows.items():
        units_on[slot], listed_units[slot] = row.units_on, len(row.by_unit)
    is_wrong = listed_units != fleet.per_slot(lambda offer: offer.units) * (slots.unit != NONE)
    message = "by_unit is for each unit of a ramped cluster"
    if unreadable := list(fleet.problems_where(published, is_wrong, message)):
        return SupplierCheck(None, unreadable)

    on, (energy_mw, response_mw) = units_on.copy(), fleet.split_sales(published.volume)
    for slot in np.flatnonzero(slots.is_offered & (slots.unit != NONE)).tolist():
        unit = rows[slot].by_unit[slots.unit[slot]]
        on[slot], energy_mw[slot] = unit.on, unit.energy_mw
        own_mw = response_mw[slice(*np.searchsorted(fleet.reserves.slot, [slot, slot + 1]))]
        own_mw[:] = [*(unit.responses_mw or [unit.response_mw]), *0 * own_mw][: len(own_mw)]
    dispatch = fleet.dispatch(on, energy_mw, response_mw)
    histories = list(_read_histories(fleet, dispatch, rows))
    binding_ramps = [
        [each for each in _ramp_slacks(history) if each.slack_mw <= published.binding_tolerance_mw]
        if is_ramped
        else []
        for history, is_ramped in zip(histories, fleet.is_ramped[slots.is_first], strict=True)
    ]

    row_volume = group_sum(fleet.sales.row, dispatch.volume)
    adds_up = np.isclose(row_volume, published.volume, rtol=_SUM_TOLERANCE, atol=0)
    adds_up &= group_sum(fleet.sales.row, dispatch.on) == units_on[fleet.slot_of_sale]
    is_outside = (on < fleet.min_on) | (on > fleet.max_on)
    problems = chain(
        published.problems_where(~adds_up, "the volume is not that of the units that are on"),
        fleet.problems_where(published, is_outside, "units_on is not as offered"),
        fleet.check_ratings(dispatch, published),
        _check_times_and_ramps(histories, binding_ramps, fleet.horizon.step_mw),
        _check_price_support(fleet, dispatch, published, binding_ramps),
    )
    extra_costs = list(_extra_costs(fleet, histories))
    with_gaps = fleet.dispatch(_with_idling(fleet, on, histories), energy_mw, response_mw)
    return SupplierCheck(with_gaps if (response_mw >= 0).all() else None, problems, extra_costs)


# Starts, stops and costs


class Spell(NamedTuple):
    """A stretch of time with some units on: a period, or idling in a gap with no output."""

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
    """The time from the start of a market to the end of its last period with demand."""

    def __init__(self, periods: Sequence[Period]) -> None:
        first = min(Spell.in_period(period, 0) for period in periods)
        self.start_s, self._first_h = first.start_s, first.hours
        self.with_demand = sorted(
            Spell.in_period(period, 0) for period in periods if period.demand_mw is not None
        )
        self.end_s = self.with_demand[-1].end_s if self.with_demand else self.start_s

    def initial_spell(self, offer: GeneratorOffer, output_mw: float) -> Spell:
        """Return the period just before the market, in which a unit gave its initial output."""
        length_s = 3600 * (offer.initial_period_h or self._first_h)
        return Spell(self.start_s - length_s, self.start_s, 1, "", output_mw)

    def is_gap(self, spell: Spell) -> bool:
        """Whether a spell lies wholly between periods with demand."""
        periods = self.with_demand
        index = bisect_right(periods, spell.start_s + _SAME_TIME_S, key=lambda p: p.end_s)
        ends_in_time = index < len(periods) and spell.end_s <= periods[index].start_s + _SAME_TIME_S
        return self.start_s - _SAME_TIME_S <= spell.start_s <= spell.end_s and ends_in_time


class Transition(NamedTuple):
    """A start or a stop of some units, which had all been off, or on, from `since_s`."""

    time_s: float
    is_start: bool
    units: int
    since_s: float

    def comes_after(self, hours: float) -> bool:
        """Whether the units had been in their previous state for at least this long."""
        return self.time_s - self.since_s >= hours * 3600 - _SAME_TIME_S


@dataclass(frozen=True)
class CommitmentHistory:
    """When the units of an offer, or one unit of a cluster, are on. They are off between spells."""

    offer: GeneratorOffer
    clock: MarketClock
    initial: Counter[InitialUnit]
    spells: list[Spell]  # in time order

    def cost(self) -> float:
        """Return the no-load, start-up and ladder costs."""
        return self._no_load_cost(self.spells) + self._start_cost() + self._ladder_cost(self.spells)

    def forced_cost(self, forced: Sequence[Spell]) -> float:
        """Return the part of the cost that the offer imposes, by forcing at least these spells."""
        if self.offer.must_run:
            return self._no_load_cost(self.spells) + self._start_cost() + self._ladder_cost(forced)
        return self._no_load_cost(forced) + self._ladder_cost(forced)

    def _no_load_cost(self, spells: Sequence[Spell]) -> float:
        return self.offer.no_load_cost * fsum(spell.units_on * spell.hours for spell in spells)

    def _ladder_cost(self, spells: Sequence[Spell]) -> float:
        """Return what the output on each rung costs, beyond the offer's first price."""
        offer, costs = self.offer, []
        tops_mw = [*(rung.above_mw for rung in offer.ladder), inf][1:]
        for (rung, top_mw), spell in product(zip(offer.ladder, tops_mw, strict=True), spells):
            each_mw = spell.energy_mw / max(spell.units_on, 1)
            in_step_mw = max(0.0, min(each_mw, top_mw) - rung.above_mw) * spell.units_on
            costs.append((rung.price - offer.price) * in_step_mw * spell.hours)
        return fsum(costs)

    def _start_cost(self) -> float:
        def per_unit(start: Transition) -> float:
            colder = (each.cost for each in self.offer.cold_starts if start.comes_after(each.off_h))
            return max(colder, default=self.offer.start_cost)

        return fsum(each.units * per_unit(each) for each in self.transitions()[0] if each.is_start)

    def problems(self) -> Iterator[str]:
        units = self.initial.total()
        for spell in self.spells:
            is_possible = 0 <= spell.units_on <= units
            if spell.period is None and not (is_possible and self.clock.is_gap(spell)):
                yield "it idles with units that it has not got, or outside the gaps between periods"
        if any(a.end_s > b.start_s + _SAME_TIME_S for a, b in pairwise(self.spells)):
            yield "it idles twice at one time"
        offered = len(self.offer.periods or self.clock.with_demand)
        # A must-run offer that leaves out some periods has fixed its own starts and stops.
        if not self.offer.must_run or offered == len(self.clock.with_demand):
            yield from self._check_min_times()

    def transitions(
        self, until_s: float = inf
    ) -> tuple[list[Transition], dict[bool, Counter[float]]]:
        """Return the starts and stops before a time, and since when the units are then on or off.

        The second maps whether units are on to a count of units by the time of their last change.
        Equal units take turns: the longest on stops first, and the longest off starts first.
        """
        found, since_s = [], {True: Counter[float](), False: Counter[float]()}
        # Times go in from the earliest on, so the first of each counter has waited the longest.
        for unit in sorted(self.initial, key=lambda unit: -unit.for_h):
            since_s[unit.is_on][self.clock.start_s - unit.for_h * 3600] += self.initial[unit]
        for time_s, change in self._changes():
            is_start, left = change > 0, abs(change) * (time_s < until_s - _SAME_TIME_S)
            while left and (waiting := since_s[not is_start]):
                units = min(left, waiting[earliest_s := next(iter(waiting))])
                found.append(Transition(time_s, is_start, units, earliest_s))
                waiting[earliest_s] -= units
                if not waiting[earliest_s]:
                    del waiting[earliest_s]
                since_s[is_start][time_s] += units
                left -= units
        return found, since_s

    def _changes(self) -> Iterator[tuple[float, int]]:
        """Yield each time at which the number of units on changes, and the change."""
        time_s, on = self.clock.start_s, sum(u.is_on * n for u, n in self.initial.items())
        for spell in self.spells:
            if spell.start_s > time_s + _SAME_TIME_S:
                yield time_s, -on
                on = 0
            yield spell.start_s, spell.units_on - on
            time_s, on = spell.end_s, spell.units_on
        if time_s < self.clock.end_s:
            yield time_s, -on

    def _check_min_times(self) -> Iterator[str]:
        offer = self.offer
        for transition in self.transitions()[0]:
            if not transition.is_start and not transition.comes_after(offer.min_up_h):
                yield "it stops within its min_up_h"
            if transition.is_start and not transition.comes_after(offer.least_off_h):
                yield "it starts again within its min_down_h or start_time_h"
            from_outset = transition._replace(since_s=self.clock.start_s)
            if transition.is_start and not from_outset.comes_after(offer.start_time_h):
                yield "it starts within its start_time_h"


def _read_histories(
    fleet: Fleet, dispatch: Dispatch, rows: Mapping[int, Commitment]
) -> Iterator[CommitmentHistory]:
    """Yield the history of each chain, given the published row of each offered slot."""
    slots, horizon, reserves = fleet.slots, fleet.horizon, fleet.reserves
    energy_mw, response_mw = fleet.split_sales(dispatch.volume)
    spinning_mw = reserves.sum_by_slot(response_mw * reserves.is_spinning)
    awarded = np.column_stack([dispatch.units_on, energy_mw, spinning_mw]).tolist()
    # The rest of the market matters only to offers that join periods.
    clock = MarketClock(horizon.terms.periods if fleet.joins_periods.any() else horizon.periods)
    for index, (first, *rest) in groupby(rows, key=slots.chain.__getitem__):
        offer, unit, spells = fleet.offers[slots.offer[first]], slots.unit[first], []
        for slot in (first, *rest):
            row = rows[slot] if unit == NONE else rows[slot].by_unit[unit]
            spells.append(Spell.in_period(horizon.periods[slots.period[slot]], *awarded[slot]))
            spells += map(Spell.idle, row.idling)
        spells.sort(key=lambda spell: spell.start_s)
        yield CommitmentHistory(offer, clock, fleet.initial[index], spells)


def _with_idling(fleet: Fleet, on: Floats, histories: Sequence[CommitmentHistory]) -> Floats:
    """Add the units that are on in the gaps between periods, which uniform prices must pay for."""
    slots, on = fleet.slots, on.copy()
    middle_s = fleet.horizon.timeline.origin_s + (slots.start_s + slots.end_s) / 2
    for slot in np.flatnonzero(~slots.is_offered).tolist():
        spells = histories[slots.chain[slot]].spells
        begun = bisect_right(spells, middle_s[slot], key=lambda spell: spell.start_s)
        on[slot] = sum(s.units_on for s in spells[begun - 1 : begun] if middle_s[slot] < s.end_s)
    return on


def _extra_costs(fleet: Fleet, histories: Sequence[CommitmentHistory]) -> Iterator[ExtraCost]:
    """Yield each chain's no-load, start-up and ladder costs: the forced part, and the rest."""
    slots, forced = fleet.slots, defaultdict(list)
    forced_mw = fleet.ratings.forced_mw * slots.is_offered
    for slot in np.flatnonzero(fleet.min_on).tolist():
        times_s, on = (slots.start_s[slot], slots.end_s[slot]), int(fleet.min_on[slot])
        forced[slots.chain[slot]].append(Spell(*times_s, on, energy_mw=forced_mw[slot]))
    for index, history in enumerate(histories):
        forced_cost = history.forced_cost(forced[index])
        yield ExtraCost(history.offer, forced_cost, is_forced=True)
        yield ExtraCost(history.offer, history.cost() - forced_cost, is_forced=False)


# Ramps


class RampSlack(NamedTuple):
    """The slack of one ramp limit, which is negative if the limit is broken.

    The limit is on `output[output_in] - output[less_output_in] + spinning[spinning_in]`, where each
    index is a period's id, or None for no such term.
    """

    slack_mw: float
    if_broken: str
    output_in: str | None
    less_output_in: str | None = None
    spinning_in: str | None = None


class _TransitionLimits(NamedTuple):
    """The limits of a unit as it starts, or as it stops."""

    min_mw: float
    mw_per_h: float
    stated_mw: float | None

    def limits_mw(
        self, spell: Spell, transition_s: float, beyond: Spell | None
    ) -> tuple[float, float]:
        """Return the limits on output, and on output plus spinning reserve, next to a transition.

        `beyond` is the period on the other side of the transition, if there is one.
        """
        if transition_s not in (spell.start_s, spell.end_s):
            return self.min_mw + self.mw_per_h * abs(spell.middle_s - transition_s) / 3600, inf
        ramp_mw = self.mw_per_h * (spell.hours + (beyond or spell).hours) / 2
        limit_mw = max(self.min_mw, ramp_mw) if self.stated_mw is None else self.stated_mw
        return self.min_mw + ramp_mw, limit_mw


def _ramp_slacks(history: CommitmentHistory) -> Iterator[RampSlack]:
    """Yield the slack of each ramp limit on one unit, in each run from a start to a stop."""
    offer, clock, (unit,), spells = history.offer, history.clock, history.initial, history.spells
    if unit.is_on and unit.output_mw is not None:
        spells = [clock.initial_spell(offer, unit.output_mw), *spells]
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
        if not unit.is_on or start_s > clock.start_s + _SAME_TIME_S:
            limit_mw = min(rising.limits_mw(first, start_s, ending_at.get(start_s)))
            slack_mw = limit_mw - first.energy_mw - first.spinning_mw
            yield RampSlack(slack_mw, _AFTER_START, first.period, spinning_in=first.period)
        if stop_s < clock.end_s:
            limit_mw, with_reserve_mw = falling.limits_mw(last, stop_s, starting_at.get(stop_s))
            yield RampSlack(limit_mw - last.energy_mw, _BEFORE_STOP, last.period)
            slack_mw = with_reserve_mw - last.energy_mw - last.spinning_mw
            yield RampSlack(slack_mw, _BEFORE_STOP, last.period, spinning_in=last.period)


def _split_into_runs(spells: Sequence[Spell]) -> list[list[Spell]]:
    """Group the spells into runs, each from a start to its stop."""
    runs: list[list[Spell]] = []
    for spell in (each for each in spells if each.units_on):
        if not runs or spell.start_s > runs[-1][-1].end_s + _SAME_TIME_S:
            runs.append([])
        runs[-1].append(spell)
    return runs


def _check_times_and_ramps(
    histories: Sequence[CommitmentHistory], ramps: Sequence[Sequence[RampSlack]], step_mw: float
) -> Iterator[str]:
    for history, slacks in zip(histories, ramps, strict=True):
        offer = history.offer
        tolerance_mw = (2 + len(offer.responses)) * step_mw  # Rounding moves each award a step.
        broken = dict.fromkeys(each.if_broken for each in slacks if each.slack_mw < -tolerance_mw)
        for problem in chain(history.problems(), broken):
            yield f"offer {offer.id!r} of {offer.provider!r}: {problem}"


# Prices


def _check_price_support(
    fleet: Fleet,
    dispatch: Dispatch,
    published: PublishedSales,
    binding_ramps: Sequence[Sequence[RampSlack]],
) -> Iterator[str]:
    """Check that no unit that is on would earn more from another output or response."""
    if not published.prices_support_awards:
        return
    slots, ladders, on = fleet.slots, fleet.ladders, dispatch.units_on
    energy_mw, _ = fleet.split_sales(dispatch.volume)
    past_rung_mw = energy_mw[ladders.slot] - on[ladders.slot] * ladders.above_mw
    is_past_rung = past_rung_mw > published.binding_tolerance_mw
    cost = fleet.price + sum_by(ladders.slot, ladders.rise * is_past_rung, len(slots))
    # Only the sum of a cluster's trip prices is published, so its units' margins are unknown.
    is_unknown = (slots.unit != NONE) & (fleet.split_sales(published.trip_price)[0] != 0)
    kkt = KKTCheck(fleet, dispatch, published, cost, fixed=is_unknown)
    is_at_rung = (abs(past_rung_mw) <= published.binding_tolerance_mw) & (on[ladders.slot] > 0)
    kkt.add_kinks(ladders.slot[is_at_rung], ladders.rise[is_at_rung])
    if fleet.is_ramped.any():
        _add_binding_ramps(fleet, dispatch, kkt, binding_ramps)
    yield from kkt.problems()


def _add_binding_ramps(
    fleet: Fleet, dispatch: Dispatch, kkt: KKTCheck, ramps: Sequence[Sequence[RampSlack]]
) -> None:
    slots, reserves, offered = fleet.slots, fleet.reserves, fleet.energy_slots
    period_ids = [fleet.horizon.periods[index].id for index in slots.period[offered].tolist()]
    keys = zip(slots.chain[offered].tolist(), period_ids, strict=True)
    slot_of: dict[tuple[int, str | None], int] = dict(zip(keys, offered.tolist(), strict=True))
    terms = [
        slot_of.get((index, period), NONE)
        for index, slacks in enumerate(ramps)
        for each in slacks
        for period in (each.output_in, each.less_output_in, each.spinning_in)
    ]
    plus, less, with_reserve = np.array(terms, dtype=np.intp).reshape(-1, 3).T
    spinning = reserves.sum_where(kkt.response, reserves.is_spinning)
    kkt.add_limit(kkt.output[plus] - kkt.output[less] + spinning[with_reserve], 0.0)

    # Output is not published in a gap, or perhaps before the market. Whatever it was, the unit
    # fell from it by at most one ramp down, and its reserve is within one ramp up of it.
    spinning_mw = reserves.sum_by_slot(fleet.split_sales(dispatch.volume)[1] * reserves.is_spinning)
    follows_unknown = fleet.is_ramped & (slots.is_first | ~slots.is_offered[slots.previous])
    max_mw = np.where(follows_unknown, fleet.ramp_up.step_mw + fleet.ramp_down.step_mw, np.inf)
    kkt.add_limit(spinning, max_mw - spinning_mw)
