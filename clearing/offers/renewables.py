"""Renewables: output that may be curtailed."""

from functools import cached_property
from itertools import chain

import numpy as np

from clearing.documents.plant import RenewableOffer
from clearing.model.arrays import Floats
from clearing.model.program import Builder
from clearing.model.published import PublishedSales
from clearing.model.supplier import SupplierCheck
from clearing.offers.plant import Plant, PlantSupply, Ratings


class Renewables(Plant[RenewableOffer]):
    @cached_property
    def ratings(self) -> Ratings:
        slots, periods = self.slots, self.horizon.periods
        pairs = zip(slots.offer.tolist(), slots.period.tolist(), strict=True)
        available_mw = [self.offers[offer].available_in(periods[at].id) for offer, at in pairs]
        return Ratings(min_mw=np.zeros(len(slots)), max_mw=np.array(available_mw))

    def formulate(self, builder: Builder, useful: Floats) -> "RenewableSupply":
        return RenewableSupply(self, builder)

    def _may_tie(self) -> tuple[bool, bool]:
        return True, False

    def check(self, published: PublishedSales) -> SupplierCheck:
        on, nothing = np.ones(len(self.slots)), np.zeros(len(self.slots))
        dispatch = self.dispatch(on, published.volume, np.zeros(0))
        problems = chain(
            self.broken_ratings(dispatch, published),
            self.unsupported(dispatch, published, nothing, self.slots.is_offered),
        )
        return SupplierCheck(dispatch, problems)


class RenewableSupply(PlantSupply):
    def __init__(self, plant: Renewables, builder: Builder) -> None:
        super().__init__(plant, builder)
        self.used = builder.amounts(0, plant.ratings.max_mw)
        self.output = self.volume = self.lost = self.used
        builder.pay(plant.price * self.expected_hours * self.used)
