"""The parameters of generators as arrays, with one entry for each slot."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from math import ceil, inf, nan
from typing import NamedTuple

import numpy as np

from clearing.documents.energy_offers import GeneratorOffer, InitialUnit
from clearing.model.arrays import NONE, Floats, Indices, Mask, matching_pairs, max_by, sum_by
from clearing.model.horizon import SAME_TIME_H, Horizon, Interval
from clearing.model.supplier import PeriodIndices
from clearing.offers import rounding
from clearing.offers.plant import Plant, Ratings
from clearing.offers.slots import Chain, Slots

# MERGED: Generators as arrays, with a figure for each slot and for one unit.
# MERGED:
# MERGED: Time passes between periods. In such a gap a generator may idle at its no-load cost, or stop and
# MERGED: start again, and its least times on and off keep running.


# Longer than any market, and far from overflow.
_FOR_EVER_H = 1e7
# An output that is this fraction above a limit is at it, as decimals do not subtract exactly.
_AT_LIMIT = 1e-13
# What a float adds to a decimal, as a fraction of its last place.
_FLOAT_NOISE = 1e-5


class Fleet(Plant[GeneratorOffer]):
    def __init__(
        self, horizon: Horizon, offers: Sequence[GeneratorOffer], spans: Sequence[PeriodIndices]
    ) -> None:
        super().__init__(horizon, offers, spans)
        slots, each = self.slots, self.per_slot
        self.units: Floats = np.where(slots.unit == NONE, each(lambda offer: offer.units), 1)
        self.min_mw, self.max_mw = each(lambda o: o.min_mw), each(lambda o: o.max_mw)
        self.must_run: Mask = each(lambda offer: offer.must_run) > 0
        self.is_flexible: Mask = ~(self.must_run & slots.is_offered)
        self.is_linked: Mask = each(lambda offer: offer.joins_periods) > 0
        self.is_ramped: Mask = each(self._is_ramped) > 0
        self.no_load_cost = each(lambda offer: offer.no_load_cost)
        self.start_cost = each(lambda o: max([o.start_cost, *(c.cost for c in o.cold_starts)]))
        """Of its coldest start."""
        self.cold_starts = ColdStarts(offers, slots)
        self.ladders = PriceLadders(offers, slots)
        self.ramp_up, self.ramp_down = _ramp_rates(self)

        # A must-run offer that leaves out some periods has fixed its own starts and stops.
        keeps_times = ~(self.must_run & np.isin(slots.chain, slots.chain[~slots.may_run]))
        self.start_time_h: Floats = each(lambda offer: offer.start_time_h) * keeps_times
        self.min_up_h: Floats = each(lambda offer: offer.min_up_h) * keeps_times
        self.min_down_h: Floats = each(lambda offer: offer.least_off_h) * keeps_times
        self.is_too_soon: Mask = self.is_flexible & (
            slots.start_h < self.start_time_h - SAME_TIME_H
        )
        """Where a start would have had to be ordered before the first period."""

        self._read_initial_state()
        self.max_on: Floats = self.units * slots.may_run
        kept_on = np.maximum(self.held_on, self._is_still_falling)
        self.min_on: Floats = np.where(self.is_flexible, kept_on * slots.may_run, self.max_on)

    def _read_initial_state(self) -> None:
        slots, firsts = self.slots, np.flatnonzero(self.slots.is_first)
        states = [
            self.offers[offer].initial_units
            if unit == NONE
            else Counter([self.offers[offer].initial_unit(unit)])
            for offer, unit in zip(slots.offer[firsts].tolist(), slots.unit[firsts], strict=True)
        ]
        self.initial: list[Counter[InitialUnit]] = states
        """The units of each chain."""
        on = [sum(count for unit, count in own.items() if unit.is_on) for own in states]
        self.units_on_before: Floats = np.array(on, dtype=float)[slots.chain]
        # Only chains of one unit go by these two. An output that is not stated may be any.
        for_h, mw = np.array([(u.for_h, _or(u.output_mw, nan)) for u, *_ in states])[slots.chain].T
        self.initial_h: Floats = for_h
        self.initial_mw: Floats = mw

        self.held_on, self.held_off = np.zeros((2, len(slots)))
        """How many units an earlier start keeps on, or an earlier stop keeps off."""
        for own, at in zip(states, np.split(np.arange(len(slots)), firsts[1:]), strict=True):
            for held, least_h, is_on in (
                (self.held_on, self.min_up_h, True),
                (self.held_off, self.min_down_h, False),
            ):
                units = sorted((u for u in own if u.is_on == is_on), key=lambda u: u.for_h)
                too_short_h = least_h[at] - slots.start_h[at] - SAME_TIME_H
                how_many = np.cumsum([0, *(own[unit] for unit in units)])
                held[at] = how_many[np.searchsorted([unit.for_h for unit in units], too_short_h)]

    @cached_property
    def _lowest_mw(self) -> Floats:
        """The output of a unit that falls from its initial output as fast as it can."""
        slots, fallen_mw = self.slots, np.zeros(len(self.slots))
        for at in np.split(np.arange(len(slots)), np.flatnonzero(slots.is_first)[1:]):
            fallen_mw[at] = self.ramp_down.step_mw[at].cumsum()
        return np.nan_to_num(self.initial_mw) * self.is_ramped - fallen_mw

    @cached_property
    def _is_still_falling(self) -> Mask:
        """Its output has been too high to stop from, ever since the market began."""
        before_mw = self._lowest_mw + self.ramp_down.step_mw
        return ~self.slots.so_far(before_mw <= self.ramp_down.edge_mw + _AT_LIMIT * self.max_mw)

    @cached_property
    def ratings(self) -> Ratings:
        # Rounded up, as no more than this may be a surplus, and the unit cannot give less.
        lowest_mw = rounding.round_up(
            self._lowest_mw, 10.0**self.horizon.decimals, noise=_FLOAT_NOISE
        )
        lowest_mw = np.minimum(lowest_mw, self.max_mw)
        return Ratings(
            min_mw=self.min_mw,
            max_mw=self.max_mw,
            inertia_mws=self.per_slot(lambda offer: offer.inertia_constant_s * offer.max_mw),
            forced_on=self.min_on,
            forced_above_min_mw=self.min_on * (lowest_mw - self.min_mw).clip(min=0),
            has_commitment=True,
        )

    def _is_ramped(self, offer: GeneratorOffer) -> bool:
        """Not if the unit can go between nothing and its maximum in any period."""
        hours = min(self.horizon.timeline.shortest_h, offer.initial_period_h or inf)
        return any(
            (per_h * hours if edge_mw is None else min(edge_mw, offer.min_mw + per_h * hours))
            < offer.max_mw
            for per_h, edge_mw in (
                (offer.rise_mw_per_h, offer.start_up_mw),
                (offer.fall_mw_per_h, offer.shut_down_mw),
            )
        )

    def _chains(self, offer: int, intervals: list[Interval]) -> Iterator[Chain]:
        """Ramps and cold starts make a cluster's units differ, so each then has its own chain."""
        document, timeline = self.offers[offer], self.horizon.timeline

        def with_gaps(initial: Iterable[InitialUnit]) -> list[Interval]:
            before_h = document.initial_period_h or timeline.first_h
            turns_s = _turning_times_s(document, initial, intervals, before_h)
            return timeline.with_gaps(intervals, turns_s)

        if not document.joins_periods:
            yield Chain(offer, intervals)
        elif document.units > 1 and (document.cold_starts or self._is_ramped(document)):
            for unit in range(document.units):
                yield Chain(offer, with_gaps([document.initial_unit(unit)]), unit)
        else:
            yield Chain(offer, with_gaps(document.initial_units))


def _or(figure: float | None, otherwise: float) -> float:
    return otherwise if figure is None else figure


def _turning_times_s(
    offer: GeneratorOffer,
    initial: Iterable[InitialUnit],
    in_periods: list[Interval],
    before_h: float,
) -> list[float]:
    """When a unit may want to start or stop in a gap, other than at the gap's ends.

    That is as soon as it can start or stop, just early or late enough to serve its least time on,
    and just in time to ramp between its minimum and its maximum.
    """

    def ramping_s(from_mw: float, per_h: float) -> float:
        return _whole_seconds(max(from_mw - offer.min_mw, 0.0) / per_h if per_h else 0.0)

    rise_s, fall_s = (
        ramping_s(offer.max_mw, r) for r in (offer.rise_mw_per_h, offer.fall_mw_per_h)
    )
    up_s, times_s = _whole_seconds(offer.min_up_h), {_whole_seconds(offer.start_time_h)}
    for each in in_periods:
        times_s |= {each.start_s + up_s, each.end_s - up_s}
        times_s |= {each.start_s - rise_s, each.end_s + fall_s}
    for is_on, for_h, output_mw in initial:
        least_h = offer.min_up_h if is_on else offer.least_off_h
        times_s.add(_whole_seconds(max(0.0, least_h - for_h)))
        times_s.add(ramping_s(output_mw or 0.0, offer.fall_mw_per_h) - before_h * 1800)
    return sorted(times_s)


def _whole_seconds(hours: float) -> float:
    return float(ceil((np.clip(hours, -_FOR_EVER_H, _FOR_EVER_H) - SAME_TIME_H) * 3600))


# MERGED: Costs that rise in steps: with a unit's output, and with its time off before a start.


class PriceLadders:
    """An entry for each offered slot and rung.

    All output costs the offer's `price`. What is above a rung also costs that rung's `rise`.
    """

    def __init__(self, offers: Sequence[GeneratorOffer], slots: Slots) -> None:
        rungs = [
            (index, rung.above_mw, high - low, max(high, 0) - max(low, 0), high)
            for index, offer in enumerate(offers)
            for rung, (low, high) in zip(offer.ladder, pairwise(offer.prices), strict=True)
            if high > low
        ]
        owner, above_mw, rise, floored_rise, price = np.array(rungs, dtype=float).reshape(-1, 5).T
        offered, self._slots = np.flatnonzero(slots.is_offered), len(slots)
        at, which = matching_pairs(slots.offer[offered], owner)
        self.slot: Indices = offered[at]
        self.above_mw: Floats = above_mw[which]
        self.rise: Floats = rise[which]
        self.floored_rise: Floats = floored_rise[which]
        """The same with no price under 0."""
        self._price: Floats = price[which]
        self.has_rungs: Mask = self._by_slot(np.ones(len(at))) > 0

    def cost_per_h(self, on: Floats, energy_mw: Floats) -> Floats:
        """What each slot's rungs add, where the units that are on share the output equally."""
        above_mw = energy_mw[self.slot] - on[self.slot] * self.above_mw
        return self._by_slot(self.rise * above_mw.clip(min=0))

    def price_at(self, unit_mw: Floats, first_price: Floats) -> Floats:
        """Each slot's price as it was offered, at this output of one unit."""
        passed = np.where(unit_mw[self.slot] > self.above_mw, self._price, -np.inf)
        return np.maximum(first_price, max_by(self.slot, passed, self._slots, -np.inf))

    def _by_slot(self, figures: Floats) -> Floats:
        return sum_by(self.slot, figures, self._slots)


class ColdStarts:
    def __init__(self, offers: Sequence[GeneratorOffer], slots: Slots) -> None:
        # A row for each offer, and a column for each of its cold starts.
        shape = len(offers), max(len(offer.cold_starts) for offer in offers)
        self._off_h, self._rise, self._offer = np.zeros(shape), np.zeros(shape), slots.offer
        for index, offer in enumerate(offers):
            own = slice(len(offer.cold_starts))
            self._off_h[index, own] = [each.off_h for each in offer.cold_starts]
            self._rise[index, own] = np.diff(
                [offer.start_cost, *(c.cost for c in offer.cold_starts)]
            )
        self.coldest_h: Floats = self._off_h.max(axis=1, initial=0)[slots.offer]
        self.apply: Mask = self.coldest_h > 0

    def steps(self) -> Iterator[tuple[Floats, Floats]]:
        """For each slot, the time off at which a step begins, and what it adds to a start."""
        return zip(self._off_h.T[:, self._offer], self._rise.T[:, self._offer], strict=True)

    def saving(self, slot: Indices, off_h: Floats) -> Floats:
        """What a start in each of these slots costs less than the coldest, after so long off."""
        saving = np.zeros(len(slot))
        for from_h, rise in self.steps():
            saving += rise[slot] * (off_h <= from_h[slot] - SAME_TIME_H)
        return saving


# MERGED: How far a unit's output may move from each slot to the next.


class RampRate(NamedTuple):
    """Upwards or downwards. Each figure is about the step into a slot from the one before."""

    step_mw: Floats  # the largest change of output while a unit stays on
    edge_mw: Floats  # the most output in its first slot on, or in its last
    with_reserve_mw: Floats  # the same for its output and its spinning reserve together


def _ramp_rates(fleet: Plant[GeneratorOffer]) -> tuple[RampRate, RampRate]:
    """Output changes at most at its rate, from the middle of one slot to that of the next.

    In its first period on, or its last, a unit gives at most its stated limit, or else one period's
    ramp. In a gap it ramps from or to its minimum.
    """
    slots, each = fleet.slots, fleet.per_slot
    min_mw, max_mw = each(lambda offer: offer.min_mw), each(lambda offer: offer.max_mw)
    first_h = fleet.horizon.timeline.first_h
    hours_before = slots.before(slots.hours, each(lambda offer: offer.initial_period_h or first_h))
    apart_h = (hours_before + slots.hours) / 2
    was_offered = slots.is_first | slots.is_offered[slots.previous]
    are_periods = slots.is_offered & was_offered

    def rate(mw_per_h: Floats, stated_mw: Floats, is_period: Mask, own_h: Floats) -> RampRate:
        ramp_mw = mw_per_h * np.where(are_periods, apart_h, own_h)
        in_period_mw = np.where(stated_mw < inf, stated_mw, ramp_mw)
        most_mw = np.where(is_period, in_period_mw, min_mw + ramp_mw / 2).clip(min_mw, max_mw)
        step_mw = np.minimum(mw_per_h * apart_h, max_mw)
        return RampRate(step_mw, np.minimum(most_mw, min_mw + ramp_mw), most_mw)

    start_up_mw = each(lambda offer: inf if offer.start_up_mw is None else offer.start_up_mw)
    shut_down_mw = each(lambda offer: inf if offer.shut_down_mw is None else offer.shut_down_mw)
    return (
        rate(each(lambda offer: offer.rise_mw_per_h), start_up_mw, slots.is_offered, slots.hours),
        rate(each(lambda offer: offer.fall_mw_per_h), shut_down_mw, was_offered, hours_before),
    )
