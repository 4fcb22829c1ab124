"""Ladders of prices: an entry for each offered slot and rung."""

from collections.abc import Sequence

import numpy as np

from clearing.documents.generators import GeneratorOffer
from clearing.model.arrays import Floats, Indices, Mask, matches, sum_by
from clearing.offers.slots import Slots


class Ladders:
    """All output costs the offer's `price`. What is above a rung also costs that rung's `rise`."""

    def __init__(self, offers: Sequence[GeneratorOffer], slots: Slots) -> None:
        rungs = [
            (index, rung.above_mw, rise)
            for index, offer in enumerate(offers)
            for rung, rise in zip(offer.ladder, np.diff(offer.prices), strict=True)
            if rise
        ]
        owner, above_mw, rise = np.array(rungs, dtype=float).reshape(-1, 3).T
        offered, self._slots = np.flatnonzero(slots.is_offered), len(slots)
        at, which = matches(slots.offer[offered], owner)
        self.slot: Indices = offered[at]
        self.above_mw: Floats = above_mw[which]
        self.rise: Floats = rise[which]
        self.has_rungs: Mask = self._by_slot(np.ones(len(at))) > 0

    def cost_per_h(self, on: Floats, energy_mw: Floats) -> Floats:
        """What each slot's rungs add, where the units that are on share the output equally."""
        above_mw = energy_mw[self.slot] - on[self.slot] * self.above_mw
        return self._by_slot(self.rise * above_mw.clip(min=0))

    def rise_at(self, unit_mw: Floats) -> Floats:
        """How far each slot's price is above the offer's `price`, at this output of one unit."""
        return self._by_slot(self.rise * (unit_mw[self.slot] > self.above_mw))

    def _by_slot(self, figures: Floats) -> Floats:
        return sum_by(self.slot, figures, self._slots)
