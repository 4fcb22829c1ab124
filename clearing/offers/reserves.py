"""The response that plant holds in reserve: an entry for each slot and product.

`up` response needs room above the output, `down` response room below it, and `both` needs both.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from clearing.documents.plant import EnergyOffer
from clearing.documents.products import AnyProduct
from clearing.model.arrays import NONE, Floats, Indices, Mask, matches, sum_by
from clearing.model.expressions import Linear
from clearing.offers.slots import Slots


class Reserves:
    def __init__(
        self, products: Mapping[str, AnyProduct], offers: Sequence[EnergyOffer], slots: Slots
    ) -> None:
        responses = [each for offer in offers for each in offer.responses]
        goods = [good for offer in offers for good in offer.response_goods(products)]
        owner = np.repeat(np.arange(len(offers)), [len(offer.responses) for offer in offers])
        offered, self._slots = np.flatnonzero(slots.is_offered), len(slots)
        at, which = matches(slots.offer[offered], owner)
        self.slot: Indices = offered[at]
        self.place: Indices = which - np.searchsorted(owner, owner[which])  # in its offer's list
        self.goods = [goods[each] for each in which.tolist()]
        self.names = [responses[each].product for each in which.tolist()]
        self.max_mw: Floats = np.array([each.max_mw for each in responses])[which]
        self.price: Floats = np.array([each.price for each in responses])[which]
        of_responses = [products[r.product].direction if r.product else "up" for r in responses]
        directions = np.array(of_responses, str)[which]
        self.is_up: Mask = directions != "down"
        self.is_down: Mask = directions != "up"
        spins = [each.product is not None and products[each.product].spinning for each in responses]
        self.is_spinning: Mask = np.array(spins, bool)[which]
        stated_s = [products[r.product].sustain_s if r.product else None for r in responses]
        self._sustain_s: Floats = np.array(stated_s, float)[which]  # NaN where none is stated
        self.has_spinning: Mask = self.by_slot(self.is_spinning) > 0
        self.has_up: Mask = self.by_slot(self.is_up) > 0
        self.has_down: Mask = self.by_slot(self.is_down) > 0

    def __len__(self) -> int:
        return len(self.slot)

    def sustain_h(self, default_h: float) -> Floats:
        """How long a store must be able to give each."""
        return np.where(np.isnan(self._sustain_s), default_h, self._sustain_s / 3600)

    def by_slot(self, figures: ArrayLike) -> Floats:
        return sum_by(self.slot, figures, self._slots)

    def by_direction(self, response_mw: Floats) -> tuple[Floats, Floats]:
        """Each slot's `up` response and its `down` response."""
        return self.by_slot(response_mw * self.is_up), self.by_slot(response_mw * self.is_down)

    def sums_by_direction(self, of_reserves: Linear) -> tuple[Linear, Linear]:
        """The same for expressions."""
        up, down = (np.where(chosen, self.slot, NONE) for chosen in (self.is_up, self.is_down))
        return of_reserves.sum_by(up, self._slots), of_reserves.sum_by(down, self._slots)

    def least_room(self, above_mw: Floats, below_mw: Floats) -> Floats:
        """For each reserve, the less of the rooms that it needs."""
        above_mw = np.where(self.is_up, above_mw[self.slot], np.inf)
        return np.minimum(above_mw, np.where(self.is_down, below_mw[self.slot], np.inf))
