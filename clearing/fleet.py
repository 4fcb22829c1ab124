"""A book's generators, renewables and storage as arrays, with a slot per stretch of time.

All three are one kind of plant here. A renewable is a unit that is always on and has no minimum,
and storage is such a unit that can also charge.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from clearing.arrays import NONE, Floats, Indices, Mask
from clearing.documents.offers import GeneratorOffer, PlantOffer, RenewableOffer, StorageOffer
from clearing.documents.periods import Period
from clearing.timeline import SAME_TIME_H, Stretch, Timeline


@dataclass(frozen=True)
class Dispatch:
    """What each slot does."""

    units_on: Floats
    energy_mw: Floats
    response_mw: Floats

    @classmethod
    def idle(cls, slots: int) -> Self:
        return cls(*np.zeros((3, slots)))


def is_split(offer: PlantOffer, shortest_h: float) -> bool:
    """Whether a cluster must be modelled unit by unit: a ramp makes its units' outputs differ."""
    return isinstance(offer, GeneratorOffer) and offer.units > 1 and _can_bind(offer, shortest_h)


def _can_bind(offer: GeneratorOffer, shortest_h: float) -> bool:
    return offer.ramp_mw_per_h is not None and offer.ramp_mw_per_h * shortest_h < offer.max_mw


class Fleet:
    """A figure is per unit. A chain is the slots of one offer, or of one unit of a split cluster.

    A slot between the offer's periods has the period `NONE`, and sells nothing.
    """

    def __init__(
        self,
        offers: Sequence[PlantOffer],
        spans: Sequence[Sequence[int]],
        shapes: Indices,
        periods: Sequence[Period],
        timeline: Timeline,
    ) -> None:
        self.offers, self.origin_s = offers, timeline.origin_s
        self._lay_out_slots(spans, periods, timeline)
        self.is_offered: Mask = self.period != NONE
        self.is_generator: Mask = self._of_generators(lambda _: 1) > 0
        self.is_storage: Mask = self._of_stores(lambda _: 1) > 0
        self.must_run: Mask = self._of_generators(lambda o: o.must_run) > 0
        self.is_flexible: Mask = self.is_generator & ~(self.must_run & self.is_offered)
        self.is_credible: Mask = self.is_offered & (
            self._of_generators(lambda o: o.credible_loss) > 0
        )

        self.price = self._each([offer.price for offer in offers]) * self.is_offered
        self.min_mw = self._of_generators(lambda o: o.min_mw)
        self.max_mw: Floats = np.array(
            [
                offer.available_in(periods[period].id)
                if isinstance(offer := offers[index], RenewableOffer)
                else offer.max_mw
                for index, period in zip(self.offer.tolist(), self.period.tolist(), strict=True)
            ]
        )
        self.inertia_mws: Floats = self._of_generators(lambda o: o.inertia_constant_s) * self.max_mw
        self._read_commitment(timeline.shortest_h)

        responses = [None if isinstance(o, RenewableOffer) else o.response for o in offers]
        self.shape: Indices = np.where(self.is_offered, shapes[self.offer], NONE)
        self.response_mw = self._each([r.max_mw if r else 0 for r in responses]) * self.is_offered
        self.response_price = self._each([r.price if r else 0 for r in responses])

        self.energy_mwh = self._of_stores(lambda o: o.energy_mwh)
        self.initial_mwh = self._of_stores(lambda o: o.initial_mwh)
        self.efficiency = self._of_stores(lambda o: o.efficiency, otherwise=1)

    def __len__(self) -> int:
        return len(self.offer)

    @property
    def most_on(self) -> Floats:
        return self.units * self._may_run

    @property
    def least_on(self) -> Floats:
        return self.most_on * ~self.is_flexible

    @property
    def is_ramped(self) -> Mask:
        return np.isfinite(self.ramp_mw_per_h)

    @property
    def is_too_soon(self) -> Mask:
        """Where a start would have had to be ordered before the first period."""
        return self.is_flexible & (self.start_h < self.start_time_h - SAME_TIME_H)

    def before_window(self, length_h: Floats) -> tuple[Indices, Indices]:
        """Each slot's window is itself and the slots that start less than `length_h` before it.

        Gives the slot before that window, and the number of slots in it.
        """
        slots, before, size = np.arange(len(self)), self.previous.copy(), np.ones(len(self), int)
        while len(slots):
            slots = slots[before[slots] != NONE]
            since_h = self.start_h[slots] - self.start_h[before[slots]]
            slots = slots[since_h < length_h[slots] - SAME_TIME_H]
            before[slots] = self.previous[before[slots]]
            size[slots] += 1
        return before, size

    def before(self, values: Floats, initial: Floats) -> Floats:
        """Each slot's value in the slot before it."""
        return np.where(self.previous == NONE, initial, values[self.previous])

    def starts(self, dispatch: Dispatch) -> Floats:
        on = dispatch.units_on
        return np.maximum(on - self.before(on, self.units_on_before), 0)

    def running_cost(self, dispatch: Dispatch) -> Floats:
        per_hour = (
            self.price * np.maximum(dispatch.energy_mw, 0)
            + self.no_load_cost * dispatch.units_on
            + self.response_price * dispatch.response_mw
        )
        return np.asarray(per_hour * self.hours)

    def offered_cost(self, dispatch: Dispatch) -> Floats:
        return self.running_cost(dispatch) + self.start_cost * self.starts(dispatch)

    def _lay_out_slots(
        self, spans: Sequence[Sequence[int]], periods: Sequence[Period], timeline: Timeline
    ) -> None:
        stretches: list[Stretch] = []
        previous: list[int] = []
        chains: list[tuple[int, int, int]] = []
        for index, (offer, span) in enumerate(zip(self.offers, spans, strict=True)):
            own, own_previous = timeline.stretches(offer, periods, span)
            for unit in _unit_numbers(offer, timeline.shortest_h):
                previous += [NONE if at == NONE else len(stretches) + at for at in own_previous]
                stretches += own
                chains.append((index, unit, len(own)))
        offer_of_chain, unit_of_chain, lengths = np.array(chains, np.intp).reshape(-1, 3).T
        self.chain: Indices = np.repeat(np.arange(len(chains)), lengths)
        self.offer: Indices = offer_of_chain[self.chain]
        self.unit: Indices = unit_of_chain[self.chain]  # within a split cluster, or else NONE
        self.previous: Indices = np.array(previous, dtype=np.intp)

        self.start_s, self.end_s, period, may_run = np.array(stretches, float).reshape(-1, 4).T
        self.period: Indices = period.astype(np.intp)
        self._may_run: Mask = may_run > 0
        self.start_h: Floats = self.start_s / 3600
        self.hours: Floats = (self.end_s - self.start_s) / 3600

    def _read_commitment(self, shortest_h: float) -> None:
        of = self._of_generators
        units, on_before = of(lambda o: o.units, 1), of(lambda o: o.units_on_before, 1)
        self.units: Floats = np.where(self.unit == NONE, units, 1)
        self.units_on_before: Floats = np.where(self.unit == NONE, on_before, self.unit < on_before)
        self.no_load_cost, self.start_cost = (
            of(lambda o: o.no_load_cost),
            of(lambda o: o.start_cost),
        )

        # A must-run offer that leaves out some periods has fixed its own starts and stops.
        keeps_times = ~(self.must_run & np.isin(self.chain, self.chain[~self._may_run]))
        self.start_time_h: Floats = of(lambda o: o.start_time_h) * keeps_times
        self.min_up_h: Floats = of(lambda o: o.min_up_h) * keeps_times
        # A unit that stops cannot be back sooner than it takes to start.
        self.min_down_h: Floats = of(lambda o: max(o.min_down_h, o.start_time_h)) * keeps_times
        self.ramp_mw_per_h = of(
            lambda o: (o.ramp_mw_per_h or 0.0) if _can_bind(o, shortest_h) else np.inf,
            otherwise=np.inf,
        )

    def _each(self, values: ArrayLike) -> Floats:
        return np.array(values, dtype=float)[self.offer]

    def _of_generators(
        self, figure: Callable[[GeneratorOffer], float], otherwise: float = 0.0
    ) -> Floats:
        return self._each(
            [figure(o) if isinstance(o, GeneratorOffer) else otherwise for o in self.offers]
        )

    def _of_stores(self, figure: Callable[[StorageOffer], float], otherwise: float = 0.0) -> Floats:
        return self._each(
            [figure(o) if isinstance(o, StorageOffer) else otherwise for o in self.offers]
        )


def _unit_numbers(offer: PlantOffer, shortest_h: float) -> Iterator[int]:
    if isinstance(offer, GeneratorOffer) and is_split(offer, shortest_h):
        yield from range(offer.units)
    else:
        yield NONE
