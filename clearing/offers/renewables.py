"""Renewables: output that may be curtailed, down to the part that must be taken."""

import numpy as np

from clearing.caching import cached_property
from clearing.documents.energy_offers import RenewableOffer
from clearing.model.arrays import Floats
from clearing.model.program import ProgramBuilder
from clearing.model.published_result import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import SupplierCheck
from clearing.offers.kkt_check import KKTCheck
from clearing.offers.plant import Dispatch, Plant, PlantBlock, Ratings
from clearing.offers.reasons import Explanation, ReasonRules

_MUST_TAKE = Explanation(
    "needed_whole",
    "Runs although {margin} above the clearing price, because of its must_take_mw. "
    "No make-whole covers that output.",
)


class Renewables(Plant[RenewableOffer]):
    """The supplier of renewable offers."""

    offer_type = RenewableOffer

    @cached_property
    def ratings(self) -> Ratings:
        return Ratings(
            min_mw=self.per_slot_and_period(RenewableOffer.must_take_in),
            max_mw=self.per_slot_and_period(RenewableOffer.unit_mw_in),
            forced_on=1.0,
        )

    def formulate(self, builder: ProgramBuilder, useful: Floats) -> "RenewableBlock":
        return RenewableBlock(self, builder)

    def check(self, published: PublishedSales) -> SupplierCheck:
        dispatch = self.dispatch(np.ones(len(self.slots)), published.volume, np.zeros(0))
        problems = list(self.check_ratings(dispatch, published))
        if published.prices_support_awards:
            problems += KKTCheck(self, dispatch, published, self.price).problems()
        return SupplierCheck(dispatch, problems)

    def _can_tie(self) -> tuple[bool, bool]:
        return True, False

    def _energy_win_conditions(self) -> tuple[bool, bool]:
        return True, True

    def _reason_rules(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        return [((margin < 0) & (self.sales.forced > 0), _MUST_TAKE)], []


class RenewableBlock(PlantBlock):
    """The variables of renewables. In each slot::

        output = must_take_mw + used,  with 0 <= used <= available_mw - must_take_mw

    They need no rows.
    """

    def __init__(self, plant: Renewables, builder: ProgramBuilder) -> None:
        super().__init__(plant, builder)
        must_take_mw, available_mw = plant.ratings.min_mw, plant.ratings.max_mw
        must_take = builder.add_parameters(must_take_mw, must_take_mw > 0)
        self.used = builder.add_variables(0, available_mw - must_take_mw)
        self.output = self.volume = self.lost = must_take + self.used
        self.imposed = [must_take]
        builder.add_offered_cost(plant.price * self.expected_hours, self.output)
