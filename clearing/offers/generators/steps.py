"""Costs that rise in steps: with a unit's output, and with its time off before a start."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from clearing.documents.generators import GeneratorOffer
from clearing.model.arrays import Floats, Indices, Mask, largest_by, matches, sum_by
from clearing.model.timeline import SAME_TIME_H
from clearing.offers.slots import Slots


class Ladders:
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
        at, which = matches(slots.offer[offered], owner)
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
        return np.maximum(first_price, largest_by(self.slot, passed, self._slots, -np.inf))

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
