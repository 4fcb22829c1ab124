"""Storage: what it holds, and the response that this backs.

Nobody may have energy to sell, so a final level above the initial one cannot be a limit. It is a
bid at the rules' `refill_price`, and the store bears whatever that energy costs.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from clearing.documents.plant import StorageOffer
from clearing.model.arrays import Floats, group_sum, sum_by
from clearing.model.program import Builder
from clearing.model.published import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import Account, SupplierCheck
from clearing.offers.plant import Dispatch, Plant, PlantSupply, Ratings, Rules, held_back
from clearing.offers.reasons import Why
from clearing.offers.storage_check import check

_CHARGING = Why("charging", "Charging, and paying the clearing price for it.")
_MAKES_ROOM = Why(
    "needed_whole",
    "Discharges although {margin} above the clearing price, to make room for charging or for "
    "down response.",
)
_KEEPS_ENERGY = held_back(
    "its stored energy, or its room for more, has run out or is worth as much in other uses"
)


class Stores(Plant[StorageOffer]):
    @cached_property
    def ratings(self) -> Ratings:
        max_mw = self.each(lambda offer: offer.max_mw)
        return Ratings(min_mw=-max_mw, max_mw=max_mw)

    @property
    def charging_bid(self) -> Floats:
        refill_price = self.horizon.terms.rules.refill_price
        return self.each(lambda o: o.efficiency * (refill_price if o.refill_mwh else o.final_price))

    def formulate(self, builder: Builder, useful: Floats) -> "StoreSupply":
        return StoreSupply(self, builder)

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[Rules, Rules]:
        first = [
            (dispatch.volume < 0, _CHARGING),
            (self.sales.are("energy") & (dispatch.volume > 0) & (margin < 0), _MAKES_ROOM),
        ]
        return first, [(margin > 0, _KEEPS_ENERGY)]

    def _cost_of_room(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """At no price can a store that starts empty back `up` response, or a full one `down`."""
        reserves, is_first = self.reserves, self.slots.is_first
        is_empty = is_first & (self.each(lambda o: o.initial_mwh - o.min_mwh) == 0)
        is_full = is_first & (self.each(lambda o: o.energy_mwh - o.initial_mwh) == 0)
        lacks = is_empty[reserves.slot] & reserves.is_up | is_full[reserves.slot] & reserves.is_down
        lacks &= reserves.sustain_h(self.horizon.terms.rules.storage_sustain_h) > 0
        return np.where(lacks, np.inf, super()._cost_of_room(dispatch, prices))

    def check(self, published: PublishedSales) -> SupplierCheck:
        return check(self, published)

    def forced(self, awards: Dispatch) -> Floats:
        """The same share of all that it charges, as much as its refill takes."""
        charging_mw = self.apart(awards.volume)[0].clip(max=0)
        stored_mwh = group_sum(self.slots.offer, self._gained_mwh(awards).clip(min=0))
        refilled_mwh = self._refilled_mwh(awards)[self.slots.offer]
        share = np.divide(refilled_mwh, stored_mwh, out=0 * stored_mwh, where=stored_mwh > 0)
        return self.per_sale(share * charging_mw, 0.0, 0.0)

    def accounts(self, awards: Dispatch, prices: SalePrices) -> Iterator[Account]:
        kept_mwh = sum_by(self.slots.offer, self._gained_mwh(awards)) - self._refilled_mwh(awards)
        usual = super().accounts(awards, prices)
        for offer, account, mwh in zip(self.offers, usual, kept_mwh.tolist(), strict=True):
            value = offer.final_price * mwh
            yield account._replace(kept_value=value, at_stake=account.at_stake + abs(value))

    def levels_mwh(self, awards: Dispatch) -> Floats:
        by_offer = np.split(self._gained_mwh(awards), np.flatnonzero(self.slots.is_first)[1:])
        level_mwh = np.concatenate([each.cumsum() for each in by_offer])
        level_mwh = np.round(level_mwh + self.each(lambda o: o.initial_mwh), self.horizon.decimals)
        least_mwh, full_mwh = self.each(lambda o: o.min_mwh), self.each(lambda o: o.energy_mwh)
        return self.per_sale(level_mwh.clip(least_mwh, full_mwh) + 0.0, np.nan, np.nan)

    def warnings(self, awards: Dispatch) -> Iterator[str]:
        for offer, mwh in zip(self.offers, self._refilled_mwh(awards).tolist(), strict=True):
            if mwh < offer.refill_mwh - self._rounding_mwh:
                yield (
                    f"offer {offer.id!r} of {offer.provider!r} ends {offer.refill_mwh - mwh:.6g} "
                    "MWh under its final_mwh. It could not charge more at up to "
                    f"{self.horizon.terms.rules.refill_price:g} per MWh stored."
                )

    @property
    def _rounding_mwh(self) -> float:
        """The most that rounding its awards can move a level."""
        return float(self.horizon.step_mw * self.horizon.hours.sum())

    def _gained_mwh(self, awards: Dispatch) -> Floats:
        """In each slot."""
        energy_mw, _ = self.apart(awards.volume)
        efficiency = np.where(energy_mw < 0, self.each(lambda offer: offer.efficiency), 1)
        return -efficiency * energy_mw * self.slots.hours

    def _refilled_mwh(self, awards: Dispatch) -> Floats:
        """What each offer gained because of its `final_mwh`."""
        wanted_mwh = np.array([offer.refill_mwh for offer in self.offers])
        most_mwh = wanted_mwh + self._rounding_mwh * (wanted_mwh > 0)
        return sum_by(self.slots.offer, self._gained_mwh(awards)).clip(0, most_mwh)


class StoreSupply(PlantSupply):
    """`level += (efficiency x charge - discharge) x hours`."""

    def __init__(self, plant: Stores, builder: Builder) -> None:
        super().__init__(plant, builder)
        slots, max_mw = plant.slots, plant.ratings.max_mw
        efficiency = plant.each(lambda offer: offer.efficiency)
        discharge, self.charge = builder.amounts(0, max_mw), builder.amounts(0, max_mw)
        least_mwh, full_mwh = plant.each(lambda o: o.min_mwh), plant.each(lambda o: o.energy_mwh)
        self.level = builder.amounts(least_mwh, full_mwh)
        self.level_before = builder.given(plant.each(lambda o: o.initial_mwh), slots.is_first)
        self.discharge, self.output = discharge, discharge - self.charge
        self.volume = self.lost = self.per_sale(self.output, self.response)
        builder.pay_offered(plant.price * self.expected_hours, discharge)

        at_start = self.level[slots.previous] + self.level_before
        gained = slots.hours * (efficiency * self.charge - discharge)
        builder.require(self.level.equals(at_start + gained))
        self._end(plant, builder)

        # It must be able to keep its response up for a while, at either end of a period.
        reserves, has_up, has_down = plant.reserves, plant.reserves.has_up, plant.reserves.has_down
        called = reserves.sustain_h(plant.horizon.terms.rules.storage_sustain_h) * self.response
        up_mwh, down_mwh = reserves.sums_by_direction(called)
        builder.require(self.output + self.up <= max_mw, has_up)
        builder.require(self.down - self.output <= max_mw, has_down)
        for level in (at_start, self.level):
            builder.require(level - up_mwh >= least_mwh, has_up)
            builder.require(level + efficiency * down_mwh <= full_mwh, has_down)

        # Charging and discharging at once would burn energy, which pays at a negative price.
        is_tempted = ((efficiency < 1) | (plant.price < 0)) & builder.integer
        charges = builder.counts(0, 1, is_tempted)
        builder.require(self.charge <= max_mw * charges, is_tempted)
        builder.require(discharge + max_mw * charges <= max_mw, is_tempted)

    def _end(self, plant: Stores, builder: Builder) -> None:
        """`last level = initial + refill + gained - drawn`, the last two at the `final_price`."""
        initial_mwh, refill_mwh = (
            plant.each(lambda o: o.initial_mwh),
            plant.each(lambda o: o.refill_mwh),
        )
        final_mwh, price = plant.each(lambda o: o.final_mwh), plant.each(lambda o: o.final_price)
        is_last = np.roll(plant.slots.is_first, -1)
        matters = is_last & ((final_mwh > 0) | (price > 0))
        refill = builder.amounts(0, refill_mwh, is_last & (refill_mwh > 0))
        gained = builder.amounts(0, plant.each(lambda o: o.energy_mwh) - initial_mwh, matters)
        drawn = builder.amounts(0, np.maximum(initial_mwh - final_mwh, 0), matters)
        at_first = builder.given(initial_mwh, matters)
        builder.require(self.level.equals(at_first + refill + gained - drawn), matters)
        builder.pay_offered(np.full(len(price), -plant.horizon.terms.rules.refill_price), refill)
        builder.pay_offered(-price, gained)
        builder.pay(price * drawn)
        self.kept = [refill, gained]
