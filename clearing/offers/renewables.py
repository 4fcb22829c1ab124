"""Renewables: output that may be curtailed, down to the part that must be taken."""

from functools import cached_property

import numpy as np

from clearing.documents.energy_offers import RenewableOffer
from clearing.model.arrays import Floats
from clearing.model.program import ProgramBuilder
from clearing.model.published import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import SupplierCheck
from clearing.offers.kkt_check import KKTCheck
from clearing.offers.plant import Dispatch, Plant, PlantBlock, Ratings, ReasonRules
from clearing.offers.reasons import Explanation

_MUST_TAKE = Explanation(
    "needed_whole",
    "Runs although {margin} above the clearing price, because of its must_take_mw. "
    "No make-whole covers that output.",
)


class Renewables(Plant[RenewableOffer]):
    @cached_property
    def ratings(self) -> Ratings:
        slots, periods = self.slots, self.horizon.periods
        pairs = zip(slots.offer.tolist(), slots.period.tolist(), strict=True)
        offered = [(self.offers[offer], periods[at].id) for offer, at in pairs]
        return Ratings(
            min_mw=np.array([offer.must_take_in(id) for offer, id in offered]),
            max_mw=np.array([offer.available_in(id) for offer, id in offered]),
            forced_on=1.0,
        )

    def formulate(self, builder: ProgramBuilder, useful: Floats) -> "RenewableBlock":
        return RenewableBlock(self, builder)

    def _may_tie(self) -> tuple[bool, bool]:
        return True, False

    def _prospects_of_energy(self, dispatch: Dispatch) -> tuple[bool, bool]:
        return True, True

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        return [((margin < 0) & (self.sales.forced > 0), _MUST_TAKE)], []

    def check(self, published: PublishedSales) -> SupplierCheck:
        dispatch = self.dispatch(np.ones(len(self.slots)), published.volume, np.zeros(0))
        problems = list(self.check_ratings(dispatch, published))
        if published.prices_support_awards:
            problems += KKTCheck(self, dispatch, published, self.price).problems()
        return SupplierCheck(dispatch, problems)


class RenewableBlock(PlantBlock):
    def __init__(self, plant: Renewables, builder: ProgramBuilder) -> None:
        super().__init__(plant, builder)
        least_mw, most_mw = plant.ratings.min_mw, plant.ratings.max_mw
        must_take = builder.add_parameters(least_mw, least_mw > 0)
        self.used = builder.add_variables(
            0, most_mw - least_mw
        )  # of the part that can be curtailed
        self.output = self.volume = self.lost = must_take + self.used
        self.imposed = [must_take]
        builder.add_offered_cost(plant.price * self.expected_hours, self.output)
