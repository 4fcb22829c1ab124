"""The parameters of generators as arrays, with an entry for each slot. Figures are per unit.

Time passes between periods. In such a gap a generator may idle at its no-load cost, or stop and
start again, and its minimum up and down times keep running. So its chains have slots in the gaps.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from math import ceil, nan

import numpy as np

from clearing.caching import cached_property
from clearing.documents.energy_offers import GeneratorOffer, InitialUnit
from clearing.model.arrays import NONE, Floats, Mask, max_by, sum_by
from clearing.model.horizon import SAME_TIME_H, Horizon, Interval
from clearing.model.offer_arrays import OfferArrays
from clearing.offers import award_rounding
from clearing.offers.plant import Plant, Ratings
from clearing.offers.ramp_limits import ramp_can_bind, ramp_rates
from clearing.offers.slots import Chain, Slots
from clearing.offers.unit_commitment import ColdStarts

# Longer than any market, and far from overflow.
_FOR_EVER_H = 1e7
# An output that is this fraction above a limit is at it, as decimals do not subtract exactly.
_AT_LIMIT = 1e-13
# Floating-point noise, as a fraction of an award's last decimal.
_FLOAT_NOISE = 1e-5


class Fleet(Plant[GeneratorOffer]):
    """What the rows, the settlement and the checks of generators all read."""

    def __init__(self, horizon: Horizon, offers: OfferArrays) -> None:
        super().__init__(horizon, offers)
        slots, per_slot = self.slots, self.per_slot
        self.units: Floats = np.where(slots.unit == NONE, per_slot(lambda o: o.units), 1)
        self.min_mw, self.max_mw = per_slot(lambda o: o.min_mw), per_slot(lambda o: o.max_mw)
        self.must_run: Mask = per_slot(lambda o: o.must_run) > 0
        self.may_be_off: Mask = ~(self.must_run & slots.is_offered)
        self.joins_periods: Mask = per_slot(lambda o: o.joins_periods) > 0

        self.no_load_cost = per_slot(lambda o: o.no_load_cost)
        self.start_cost = per_slot(lambda o: max([o.start_cost, *(c.cost for c in o.cold_starts)]))
        """The cost of the coldest start."""
        self.cold_starts = ColdStarts(self.offers, slots)
        self.ladders = PriceLadders(self.offers, slots)

        self.is_ramped: Mask = per_slot(lambda o: ramp_can_bind(o, horizon.timeline)) > 0
        self.ramp_up, self.ramp_down = ramp_rates(self)

        # A must-run offer that leaves out some periods has fixed its own starts and stops.
        keeps_times = ~(self.must_run & np.isin(slots.chain, slots.chain[~slots.may_run]))
        self.start_time_h: Floats = per_slot(lambda o: o.start_time_h) * keeps_times
        self.min_up_h: Floats = per_slot(lambda o: o.min_up_h) * keeps_times
        self.min_down_h: Floats = per_slot(lambda o: o.least_off_h) * keeps_times
        self.is_too_soon: Mask = self.may_be_off & (slots.start_h < self.start_time_h - SAME_TIME_H)
        """Whether a start would have had to be ordered before the first period."""

        self.initial = self._initial_units()
        """The initial states of the units of each chain."""
        on = [sum(count for unit, count in own.items() if unit.is_on) for own in self.initial]
        self.units_on_before: Floats = np.array(on, dtype=float)[slots.chain]
        # Only chains of one unit use these two. An output that is not stated is NaN.
        firsts = [next(iter(own)) for own in self.initial]
        initial_mw = [nan if unit.output_mw is None else unit.output_mw for unit in firsts]
        self.initial_mw: Floats = np.array(initial_mw, dtype=float)[slots.chain]
        self.initial_h: Floats = np.array([unit.for_h for unit in firsts], dtype=float)[slots.chain]
        self.held_on = self._count_held(self.min_up_h, is_on=True)
        """How many units a start before the market keeps on."""
        self.held_off = self._count_held(self.min_down_h, is_on=False)
        """How many units a stop before the market keeps off."""

        self.max_on: Floats = self.units * slots.may_run
        kept_on = np.maximum(self.held_on, self._is_still_ramping_down())
        self.min_on: Floats = np.where(self.may_be_off, kept_on * slots.may_run, self.max_on)

    @cached_property
    def ratings(self) -> Ratings:
        # Rounded up, as the unit cannot give less, and no more than this may be a surplus.
        lowest_mw = award_rounding.round_up(
            self._lowest_mw, 10.0**self.horizon.decimals, _FLOAT_NOISE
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

    def _make_chains(self, offer: int, intervals: list[Interval]) -> Iterator[Chain]:
        """Ramps and cold starts make a cluster's units differ, so each then has its own chain."""
        document, timeline = self.offers[offer], self.horizon.timeline

        def with_gaps(initial: Iterable[InitialUnit]) -> list[Interval]:
            before_h = document.initial_period_h or timeline.first_h
            times_s = _transition_times_s(document, initial, intervals, before_h)
            return timeline.with_gaps(intervals, times_s)

        if not document.joins_periods:
            yield Chain(offer, intervals)
        elif document.units > 1 and (document.cold_starts or ramp_can_bind(document, timeline)):
            for unit in range(document.units):
                yield Chain(offer, with_gaps([document.initial_unit(unit)]), unit)
        else:
            yield Chain(offer, with_gaps(document.initial_units))

    def _initial_units(self) -> list[Counter[InitialUnit]]:
        slots = self.slots
        offers = (self.offers[index] for index in slots.offer[slots.is_first].tolist())
        return [
            offer.initial_units if unit == NONE else Counter([offer.initial_unit(unit)])
            for offer, unit in zip(offers, slots.unit[slots.is_first], strict=True)
        ]

    def _count_held(self, min_h: Floats, *, is_on: bool) -> Floats:
        """Count the units that began on, or off, and have not yet been so for `min_h`."""
        counts = []
        too_short_h = self.slots.split_by_chain(min_h - self.slots.start_h - SAME_TIME_H)
        for states, limit_h in zip(self.initial, too_short_h, strict=True):
            units = sorted((u for u in states if u.is_on == is_on), key=lambda u: u.for_h)
            running_count = np.cumsum([0, *(states[unit] for unit in units)])
            counts.append(running_count[np.searchsorted([unit.for_h for unit in units], limit_h)])
        return np.concatenate(counts).astype(float)

    @cached_property
    def _lowest_mw(self) -> Floats:
        """The output of a unit that ramps down from its initial output as fast as it can."""
        fallen_mw = self.slots.cumsum(self.ramp_down.step_mw)
        return np.nan_to_num(self.initial_mw) * self.is_ramped - fallen_mw

    def _is_still_ramping_down(self) -> Mask:
        """Whether a unit's output has been too high to stop from, ever since the market began."""
        before_mw = self._lowest_mw + self.ramp_down.step_mw
        can_stop = before_mw <= self.ramp_down.transition_mw + _AT_LIMIT * self.max_mw
        return ~self.slots.any_so_far(can_stop)


def _transition_times_s(
    offer: GeneratorOffer, initial: Iterable[InitialUnit], periods: list[Interval], before_h: float
) -> list[float]:
    """List the times at which a unit may want to start or stop inside a gap.

    They are: as soon as it can start or stop, just early or late enough to serve its minimum up
    time, and just in time to ramp between its minimum and its maximum. `before_h` is the length of
    the period in which it gave its initial output.
    """

    def ramping_s(from_mw: float, mw_per_h: float) -> float:
        return _ceil_to_seconds(max(from_mw - offer.min_mw, 0.0) / mw_per_h if mw_per_h else 0.0)

    rise_s = ramping_s(offer.max_mw, offer.rise_mw_per_h)
    fall_s = ramping_s(offer.max_mw, offer.fall_mw_per_h)
    up_s, times_s = _ceil_to_seconds(offer.min_up_h), {_ceil_to_seconds(offer.start_time_h)}
    for period in periods:
        times_s |= {period.start_s + up_s, period.end_s - up_s}
        times_s |= {period.start_s - rise_s, period.end_s + fall_s}
    for is_on, for_h, output_mw in initial:
        min_h = offer.min_up_h if is_on else offer.least_off_h
        times_s.add(_ceil_to_seconds(max(0.0, min_h - for_h)))
        times_s.add(ramping_s(output_mw or 0.0, offer.fall_mw_per_h) - before_h * 1800)
    return sorted(times_s)


def _ceil_to_seconds(hours: float) -> float:
    return float(ceil((np.clip(hours, -_FOR_EVER_H, _FOR_EVER_H) - SAME_TIME_H) * 3600))


class PriceLadders:
    """Convex, piecewise-linear energy costs, with an entry for each offered slot and rung::

        cost per hour = price * output + sum over rungs of rise * max(0, output - on * above_mw)

    The units that are on share the output equally. `rise` is a rung's price less the one below.
    """

    def __init__(self, offers: Sequence[GeneratorOffer], slots: Slots) -> None:
        rungs = [
            (index, rung.above_mw, high - low, max(high, 0) - max(low, 0), high)
            for index, offer in enumerate(offers)
            for rung, (low, high) in zip(offer.ladder, pairwise(offer.prices), strict=True)
            if high > low
        ]
        owner, above_mw, rise, floored_rise, price = np.array(rungs, dtype=float).reshape(-1, 5).T
        self._n_slots = len(slots)
        self.slot, item = slots.repeat_items(owner)
        self.above_mw: Floats = above_mw[item]
        self.rise: Floats = rise[item]
        self.floored_rise: Floats = floored_rise[item]
        """The rise if negative prices were raised to 0."""
        self._price: Floats = price[item]
        self.has_rungs: Mask = sum_by(self.slot, np.ones(len(item)), len(slots)) > 0

    def cost_per_h(self, on: Floats, energy_mw: Floats) -> Floats:
        """Return the sum over each slot's rungs in the equation above."""
        above_mw = energy_mw[self.slot] - on[self.slot] * self.above_mw
        return sum_by(self.slot, self.rise * above_mw.clip(min=0), self._n_slots)

    def price_at(self, unit_mw: Floats, first_price: Floats) -> Floats:
        """Return each slot's offered price at this output of one unit."""
        passed = np.where(unit_mw[self.slot] > self.above_mw, self._price, -np.inf)
        return np.maximum(first_price, max_by(self.slot, passed, self._n_slots, -np.inf))
