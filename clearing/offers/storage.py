"""Storage: what it holds, and the response that this backs."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from clearing.documents.plant import StorageOffer
from clearing.model.arrays import Floats
from clearing.model.program import Builder
from clearing.model.published import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import SupplierCheck
from clearing.offers.plant import Dispatch, Plant, PlantSupply, Ratings, Rules, held_back
from clearing.offers.reasons import Why

_CHARGING = Why("charging", "Charging, and paying the clearing price for it.")
_MAKES_ROOM = Why(
    "needed_whole",
    "Discharges although {margin} above the clearing price, to charge in another period.",
)
_KEEPS_ENERGY = held_back("its stored energy is worth as much for other periods or products")


class Stores(Plant[StorageOffer]):
    @cached_property
    def ratings(self) -> Ratings:
        max_mw = self.each(lambda offer: offer.max_mw)
        return Ratings(min_mw=-max_mw, max_mw=max_mw)

    def formulate(self, builder: Builder, useful: Floats) -> "StoreSupply":
        return StoreSupply(self, builder)

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[Rules, Rules]:
        first = [
            (dispatch.volume < 0, _CHARGING),
            ((dispatch.volume > 0) & (margin < 0), _MAKES_ROOM),
        ]
        return first, [(margin > 0, _KEEPS_ENERGY)]

    def check(self, published: PublishedSales) -> SupplierCheck:
        """Whether the prices suit it is left out, as only a solver could find its best plan."""
        energy_mw, response_mw = self.apart(published.volume)
        dispatch = self.dispatch(np.ones(len(self.slots)), energy_mw, response_mw)
        problems = chain(
            self.broken_ratings(dispatch, published),
            self._broken_levels(energy_mw, response_mw, published),
        )
        return SupplierCheck(dispatch if (response_mw >= 0).all() else None, problems)

    def _broken_levels(
        self, energy_mw: Floats, response_mw: Floats, published: PublishedSales
    ) -> Iterator[str]:
        slots, horizon = self.slots, self.horizon
        efficiency = np.where(energy_mw < 0, self.each(lambda offer: offer.efficiency), 1)
        gained_mwh = -efficiency * energy_mw * slots.hours
        at_start = self.each(lambda offer: offer.initial_mwh)
        for slot in np.flatnonzero(~slots.is_first).tolist():
            at_start[slot] = at_start[slot - 1] + gained_mwh[slot - 1]
        at_end = at_start + gained_mwh

        sustain_h = horizon.terms.rules.storage_sustain_h
        slack_mwh = horizon.step_mw * (horizon.hours.sum() + sustain_h)
        full_mwh = self.each(lambda offer: offer.energy_mwh)
        is_outside = (at_end < -slack_mwh) | (at_end > full_mwh + slack_mwh)
        yield from self.about(published, is_outside, "the store would be past empty or full")
        up_mw, down_mw = self.reserves.by_direction(response_mw)
        is_unbacked = up_mw * sustain_h > np.minimum(at_start, at_end).clip(min=0) + slack_mwh
        yield from self.about(published, is_unbacked, "the response is not backed by stored energy")
        room_mwh = (full_mwh - np.maximum(at_start, at_end)).clip(min=0) + slack_mwh
        has_no_room = down_mw * sustain_h * self.each(lambda offer: offer.efficiency) > room_mwh
        yield from self.about(published, has_no_room, "the store has no room for its down response")


class StoreSupply(PlantSupply):
    """`level += (efficiency x charge - discharge) x hours`."""

    def __init__(self, plant: Stores, builder: Builder) -> None:
        super().__init__(plant, builder)
        slots, max_mw = plant.slots, plant.ratings.max_mw
        efficiency = plant.each(lambda offer: offer.efficiency)
        discharge, self.charge = builder.amounts(0, max_mw), builder.amounts(0, max_mw)
        full_mwh = plant.each(lambda offer: offer.energy_mwh)
        self.level = builder.amounts(0, full_mwh)
        self.level_before = builder.given(plant.each(lambda o: o.initial_mwh), slots.is_first)
        self.discharge, self.output = discharge, discharge - self.charge
        self.volume = self.lost = self.per_sale(self.output, self.response)
        builder.pay(plant.price * self.expected_hours * discharge)

        at_start = self.level[slots.previous] + self.level_before
        gained = slots.hours * (efficiency * self.charge - discharge)
        builder.require(self.level.equals(at_start + gained))

        # It must be able to keep its response up for a while, at either end of a period.
        has_up, has_down = plant.reserves.has_up, plant.reserves.has_down
        sustain_h = plant.horizon.terms.rules.storage_sustain_h
        builder.require(self.output + self.up <= max_mw, has_up)
        builder.require(self.down - self.output <= max_mw, has_down)
        for level in (at_start, self.level):
            builder.require(level >= sustain_h * self.up, has_up)
            builder.require(level + sustain_h * efficiency * self.down <= full_mwh, has_down)

        # Charging and discharging at once would burn energy, which pays at a negative price.
        is_tempted = ((efficiency < 1) | (plant.price < 0)) & builder.integer
        charges = builder.counts(0, 1, is_tempted)
        builder.require(self.charge <= max_mw * charges, is_tempted)
        builder.require(discharge + max_mw * charges <= max_mw, is_tempted)
