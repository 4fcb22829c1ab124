"""A book's generators, renewables and storage as arrays, with a slot per offer and period.

All three are one kind of plant here. A renewable is a unit that is always on and has no minimum,
and storage is such a unit that can also charge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from clearing.arrays import NONE, Floats, Indices, Mask, Matrix
from clearing.documents.offers import GeneratorOffer, PlantOffer, RenewableOffer, StorageOffer
from clearing.documents.periods import Period

# Times that differ by less than this are the same time.
SAME_TIME_H = 1e-7


@dataclass(frozen=True)
class Tree:
    """Which period follows which, and how likely each is. A market's periods make a chain."""

    previous: Indices  # always an earlier entry
    probability: Floats

    @classmethod
    def chain(cls, periods: Sequence[Period]) -> Self:
        """Each period that clears energy follows the last one that did."""
        previous = np.full(len(periods), NONE)
        with_demand = np.flatnonzero([period.demand_mw is not None for period in periods])
        previous[with_demand[1:]] = with_demand[:-1]
        return cls(previous, np.ones(len(periods)))


@dataclass(frozen=True)
class Dispatch:
    """What each slot does."""

    units_on: Floats
    energy_mw: Floats
    response_mw: Floats

    @classmethod
    def idle(cls, slots: int) -> Self:
        return cls(*np.zeros((3, slots)))


class Fleet:
    """A figure is per unit. An offer has a slot in every period with demand, offered or not."""

    def __init__(
        self,
        offers: Sequence[PlantOffer],
        shapes: Indices,
        periods: Sequence[Period],
        tree: Tree,
    ) -> None:
        self.offers = offers
        self.periods: Indices = np.flatnonzero([p.demand_mw is not None for p in periods])
        self.offer: Indices = np.repeat(np.arange(len(offers)), len(self.periods))
        self.period: Indices = np.tile(self.periods, len(offers))
        self._place_in_time(periods, tree)

        ids = [periods[index].id for index in self.periods.tolist()]
        spans = [set(offer.periods or ids) for offer in offers]
        self.is_offered: Mask = np.array([id in span for span in spans for id in ids], dtype=bool)
        self.is_generator: Mask = self._each([isinstance(o, GeneratorOffer) for o in offers]) > 0
        self.is_storage: Mask = self._each([isinstance(o, StorageOffer) for o in offers]) > 0
        self.is_flexible: Mask = self.is_generator & (self._field("must_run") == 0)
        self.is_credible: Mask = self.is_offered & (self._field("credible_loss") > 0)

        self.price = self._field("price")
        self.min_mw = self._field("min_mw")
        self.max_mw: Floats = np.array(
            [
                o.available_in(id) if isinstance(o, RenewableOffer) else o.max_mw
                for o in offers
                for id in ids
            ]
        )
        self.units = self._field("units", 1)
        self.units_on_before = self._field("units_on_before", 1)
        self.no_load_cost, self.start_cost = self._field("no_load_cost"), self._field("start_cost")
        self.start_time_h, self.min_up_h = self._field("start_time_h"), self._field("min_up_h")
        # A unit that stops cannot be back sooner than it takes to start.
        self.min_down_h: Floats = np.maximum(self._field("min_down_h"), self.start_time_h)
        self.ramp_mw: Floats = self._field("ramp_mw_per_h", np.inf) * self.since_previous_h
        self.inertia_mws: Floats = self._field("inertia_constant_s") * self.max_mw

        responses = [getattr(offer, "response", None) for offer in offers]
        self.shape: Indices = shapes[self.offer]
        self.response_mw = self._each([r.max_mw if r else 0.0 for r in responses])
        self.response_price = self._each([r.price if r else 0.0 for r in responses])

        self.energy_mwh, self.initial_mwh = self._field("energy_mwh"), self._field("initial_mwh")
        self.efficiency = self._field("efficiency", 1)

    def __len__(self) -> int:
        return len(self.offer)

    @property
    def most_on(self) -> Floats:
        return self.units * self.is_offered

    @property
    def least_on(self) -> Floats:
        return self.most_on * ~self.is_flexible

    @property
    def is_ramped(self) -> Mask:
        return self.is_generator & np.isfinite(self.ramp_mw)

    @property
    def is_too_soon(self) -> Mask:
        """Where a start would have had to be ordered before the first period."""
        return self.is_flexible & (self.start_h < self.start_time_h - SAME_TIME_H)

    @property
    def start_mw(self) -> Floats:
        """The most that a unit gives in its first period on, and in its last."""
        return np.clip(self.ramp_mw, self.min_mw, self.max_mw)

    def window(self, length_h: Floats) -> tuple[Matrix, Indices]:
        """For each slot, the slots that start less than `length_h` before it, itself included.

        Also gives the slot before them all.
        """
        slots = np.arange(len(self))
        rows, columns, before = [slots], [slots], self.previous.copy()
        while len(slots):
            slots = slots[before[slots] != NONE]
            since_h = self.start_h[slots] - self.start_h[before[slots]]
            slots = slots[since_h < length_h[slots] - SAME_TIME_H]
            rows.append(slots)
            columns.append(before[slots])
            before[slots] = self.previous[before[slots]]
        at = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.ones(len(at[0])), at), (len(self), len(self))), before

    def before(self, values: Floats, initial: Floats) -> Floats:
        """Each slot's value in the period before it."""
        return np.where(self.previous == NONE, initial, values[self.previous])

    def starts(self, dispatch: Dispatch) -> Floats:
        on = dispatch.units_on
        return np.maximum(on - self.before(on, self.units_on_before), 0)

    def stored_mwh(self, dispatch: Dispatch) -> Floats:
        """What each store holds at the end of each period of a chain."""
        mw = dispatch.energy_mw * self.is_storage
        gained_mwh = -np.where(mw < 0, mw * self.efficiency, mw) * self.hours
        by_offer = gained_mwh.reshape(len(self.offers), len(self.periods))
        return np.asarray(self.initial_mwh + by_offer.cumsum(axis=1).ravel())

    def running_cost(self, dispatch: Dispatch) -> Floats:
        per_hour = (
            self.price * np.maximum(dispatch.energy_mw, 0)
            + self.no_load_cost * dispatch.units_on
            + self.response_price * dispatch.response_mw
        )
        return per_hour * self.hours

    def offered_cost(self, dispatch: Dispatch) -> Floats:
        return self.running_cost(dispatch) + self.start_cost * self.starts(dispatch)

    def _place_in_time(self, periods: Sequence[Period], tree: Tree) -> None:
        start_h = np.array([period.start.timestamp() for period in periods])[self.period]
        self.start_h: Floats = (start_h - start_h.min(initial=np.inf)) / 3600
        self.hours: Floats = np.array([period.hours for period in periods])[self.period]
        previous = tree.previous[self.period]
        slot = self.offer * len(self.periods) + np.searchsorted(self.periods, previous)
        self.previous: Indices = np.where(previous == NONE, NONE, slot)
        middle_h = self.start_h + self.hours / 2
        self.since_previous_h: Floats = middle_h - self.before(middle_h, middle_h - self.hours)

    def _each(self, values: ArrayLike) -> Floats:
        return np.array(values, dtype=float)[self.offer]

    def _field(self, name: str, default: float = 0.0) -> Floats:
        values = (getattr(offer, name, None) for offer in self.offers)
        return self._each([default if value is None else value for value in values])


def joins_periods(offer: PlantOffer) -> bool:
    """Whether what it does in one period bears on the next."""
    if isinstance(offer, GeneratorOffer):
        timings = offer.start_cost, offer.start_time_h, offer.min_up_h, offer.min_down_h
        return any(timings) or offer.ramp_mw_per_h is not None
    return isinstance(offer, StorageOffer)
