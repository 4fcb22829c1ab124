"""Generators as arrays, with a figure for each slot and for one unit.

Time passes between periods. In such a gap a generator may idle at its no-load cost, or stop and
start again, and its least times on and off keep running.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import ceil, inf

import numpy as np

from clearing.documents.plant import GeneratorOffer
from clearing.model.arrays import NONE, Floats, Mask
from clearing.model.horizon import Horizon
from clearing.model.supplier import Span
from clearing.model.timeline import SAME_TIME_H, Interval
from clearing.offers.plant import Plant, Ratings
from clearing.offers.slots import Chain

# Longer than any market, and far from overflow.
_FOR_EVER_H = 1e7


class Fleet(Plant[GeneratorOffer]):
    def __init__(
        self, horizon: Horizon, offers: Sequence[GeneratorOffer], spans: Sequence[Span]
    ) -> None:
        super().__init__(horizon, offers, spans)
        slots, each, is_whole = self.slots, self.each, self.slots.unit == NONE
        on_before = each(lambda offer: offer.units_on_before)
        self.units: Floats = np.where(is_whole, each(lambda offer: offer.units), 1)
        self.units_on_before: Floats = np.where(is_whole, on_before, slots.unit < on_before)
        self.must_run: Mask = each(lambda offer: offer.must_run) > 0
        self.is_flexible: Mask = ~(self.must_run & slots.is_offered)
        self.is_credible: Mask = slots.is_offered & (each(lambda offer: offer.credible_loss) > 0)
        self.is_linked: Mask = each(lambda offer: offer.joins_periods) > 0
        self.most_on: Floats = self.units * slots.may_run
        self.least_on: Floats = self.most_on * ~self.is_flexible
        self.no_load_cost = each(lambda offer: offer.no_load_cost)
        self.start_cost = each(lambda offer: offer.start_cost)
        self.ramp_mw_per_h = each(self._ramp_mw_per_h)
        self.is_ramped: Mask = np.isfinite(self.ramp_mw_per_h)

        # A must-run offer that leaves out some periods has fixed its own starts and stops.
        keeps_times = ~(self.must_run & np.isin(slots.chain, slots.chain[~slots.may_run]))
        self.start_time_h: Floats = each(lambda offer: offer.start_time_h) * keeps_times
        self.min_up_h: Floats = each(lambda offer: offer.min_up_h) * keeps_times
        # A unit that stops cannot be back sooner than it takes to start.
        self.min_down_h: Floats = each(lambda o: max(o.min_down_h, o.start_time_h)) * keeps_times
        self.is_too_soon: Mask = self.is_flexible & (
            slots.start_h < self.start_time_h - SAME_TIME_H
        )
        """Where a start would have had to be ordered before the first period."""

    @cached_property
    def ratings(self) -> Ratings:
        return Ratings(
            min_mw=self.each(lambda offer: offer.min_mw),
            max_mw=self.each(lambda offer: offer.max_mw),
            inertia_mws=self.each(lambda offer: offer.inertia_constant_s * offer.max_mw),
            forced_on=self.least_on,
            has_commitment=True,
            is_credible=self.is_credible,
        )

    def _ramp_mw_per_h(self, offer: GeneratorOffer) -> float:
        """Infinite if the unit can go from nothing to its maximum in any period."""
        ramp = inf if offer.ramp_mw_per_h is None else offer.ramp_mw_per_h
        return ramp if ramp * self.horizon.timeline.shortest_h < offer.max_mw else inf

    def _chains(self, offer: int, intervals: list[Interval]) -> Iterator[Chain]:
        """A ramp makes the outputs of a cluster's units differ, so each then has its own chain."""
        document = self.offers[offer]
        if document.joins_periods:
            turns_s = _turning_times_s(document, intervals)
            intervals = self.horizon.timeline.with_gaps(intervals, turns_s)
        if document.units > 1 and self._ramp_mw_per_h(document) < inf:
            yield from (Chain(offer, intervals, unit) for unit in range(document.units))
        else:
            yield Chain(offer, intervals)


def _turning_times_s(offer: GeneratorOffer, in_periods: list[Interval]) -> list[float]:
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
    return float(ceil((min(hours, _FOR_EVER_H) - SAME_TIME_H) * 3600))
