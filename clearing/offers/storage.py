"""Batteries and pumped storage: state of charge, the response that it backs, and their checks.

The state of charge is called the `level`. At the end of each slot t, in MWh::

    level[t] = level[t-1] + (efficiency * charge[t] - discharge[t]) * hours[t]
    min_mwh <= level[t] <= energy_mwh

A store must be able to deliver its response for `sustain_h`, from either end of a period::

    level - sustain_h * up response                 >=  min_mwh
    level + sustain_h * down response * efficiency  <=  energy_mwh

Nobody may have energy to sell, so a `final_mwh` above the initial level cannot be a hard limit. The
difference, the *refill*, is a bid at the rules' `refill_price`, and the store bears what it costs.
"""

from collections.abc import Iterator
from itertools import chain
from math import fsum

import numpy as np
from numpy.typing import ArrayLike

from clearing.caching import cached_property
from clearing.documents.energy_offers import StorageOffer
from clearing.model.arrays import Floats, group_sum, sum_by
from clearing.model.expressions import Linear
from clearing.model.horizon import Horizon
from clearing.model.offer_arrays import OfferArrays
from clearing.model.program import ProgramBuilder
from clearing.model.published_result import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import Account, StoredValue, SupplierCheck
from clearing.offers.kkt_check import KKTCheck
from clearing.offers.plant import Dispatch, Plant, PlantBlock, Ratings
from clearing.offers.reasons import Explanation, ReasonRules, held_back

# A published level is a long sum, which floating point keeps to this fraction of a full store.
_SUM_TOLERANCE = 1e-12

_CHARGING = Explanation("charging", "Charging, and paying the clearing price for it.")
_MAKES_ROOM = Explanation(
    "needed_whole",
    "Discharges although {margin} above the clearing price, to make room for charging or for "
    "down response.",
)
_KEEPS_ENERGY = held_back(
    "its stored energy, or its room for more, has run out or is worth as much in other uses"
)


class Storage(Plant[StorageOffer]):
    """The supplier of storage offers. A negative award of energy is charging."""

    offer_type = StorageOffer

    def __init__(self, horizon: Horizon, offers: OfferArrays) -> None:
        super().__init__(horizon, offers)
        self.efficiency = self.per_slot(lambda offer: offer.efficiency)
        self.min_mwh = self.per_slot(lambda offer: offer.min_mwh)
        self.full_mwh = self.per_slot(lambda offer: offer.energy_mwh)
        self.initial_mwh = self.per_slot(lambda offer: offer.initial_mwh)
        self.final_mwh = self.per_slot(lambda offer: offer.final_mwh)
        self.final_price = self.per_slot(lambda offer: offer.final_price)

    @cached_property
    def ratings(self) -> Ratings:
        max_mw = self.per_slot(lambda offer: offer.max_mw)
        return Ratings(min_mw=-max_mw, max_mw=max_mw)

    def formulate(self, builder: ProgramBuilder, useful: Floats) -> "StorageBlock":
        return StorageBlock(self, builder)

    def check(self, published: PublishedSales) -> SupplierCheck:
        energy_mw, response_mw = self.split_sales(published.volume)
        dispatch = self.dispatch(np.ones(len(energy_mw)), energy_mw, response_mw)
        levels = _StateOfChargeCheck(self, published)
        problems = chain(
            self.check_ratings(dispatch, published),
            levels.check_limits(),
            levels.check_price_support(dispatch),
        )
        readable = dispatch if (response_mw >= 0).all() else None
        return SupplierCheck(readable, problems, stored_values=list(levels.stored_values()))

    def levels_mwh(self, awards: Dispatch) -> Floats:
        level_mwh = self.slots.cumsum(self._gained_mwh(awards)) + self.initial_mwh
        level_mwh = np.round(level_mwh, self.horizon.decimals).clip(self.min_mwh, self.full_mwh)
        return self.per_sale(level_mwh + 0.0, np.nan, np.nan)

    def forced_volume(self, awards: Dispatch) -> Floats:
        """Count the refill as the same share of the charging in every slot."""
        charging_mw = self.split_sales(awards.volume)[0].clip(max=0)
        stored_mwh = group_sum(self.slots.offer, self._gained_mwh(awards).clip(min=0))
        refilled_mwh = self._refilled_mwh(awards)[self.slots.offer]
        share = np.divide(refilled_mwh, stored_mwh, out=0 * stored_mwh, where=stored_mwh > 0)
        return self.per_sale(share * charging_mw, 0.0, 0.0)

    def accounts(self, awards: Dispatch, prices: SalePrices) -> Iterator[Account]:
        """Value the change in each store's level, apart from its refill, at its `final_price`."""
        kept_mwh = sum_by(self.slots.offer, self._gained_mwh(awards)) - self._refilled_mwh(awards)
        accounts = super().accounts(awards, prices)
        for offer, account, mwh in zip(self.offers, accounts, kept_mwh.tolist(), strict=True):
            value = offer.final_price * mwh
            yield account._replace(kept_value=value, turnover=account.turnover + abs(value))

    def warnings(self, awards: Dispatch) -> Iterator[str]:
        for offer, mwh in zip(self.offers, self._refilled_mwh(awards).tolist(), strict=True):
            if mwh < offer.refill_mwh - self._rounding_mwh:
                yield (
                    f"offer {offer.id!r} of {offer.provider!r} ends {offer.refill_mwh - mwh:.6g} "
                    "MWh under its final_mwh. It could not charge more at up to "
                    f"{self.horizon.terms.rules.refill_price:g} per MWh stored."
                )

    def _reason_rules(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        first = [
            (dispatch.volume < 0, _CHARGING),
            (self.sales.is_kind("energy") & (dispatch.volume > 0) & (margin < 0), _MAKES_ROOM),
        ]
        return first, [(margin > 0, _KEEPS_ENERGY)]

    def _opportunity_cost(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """It is infinite for `up` response if a store starts empty, and for `down` if full."""
        reserves, is_first = self.reserves, self.slots.is_first
        is_empty = (is_first & (self.initial_mwh == self.min_mwh))[reserves.slot]
        is_full = (is_first & (self.initial_mwh == self.full_mwh))[reserves.slot]
        is_unbacked = is_empty & reserves.is_up | is_full & reserves.is_down
        usual = super()._opportunity_cost(dispatch, prices)
        return np.where(is_unbacked & (reserves.sustain_h > 0), np.inf, usual)

    @property
    def _rounding_mwh(self) -> float:
        """The most that rounding the awards can move a level."""
        return float(self.horizon.step_mw * self.horizon.hours.sum())

    def _gained_mwh(self, awards: Dispatch) -> Floats:
        """Return the rise of the level in each slot."""
        energy_mw, _ = self.split_sales(awards.volume)
        return -np.where(energy_mw < 0, self.efficiency, 1) * energy_mw * self.slots.hours

    def _refilled_mwh(self, awards: Dispatch) -> Floats:
        """Return what each offer gained because of its `final_mwh`."""
        wanted_mwh = np.array([offer.refill_mwh for offer in self.offers])
        max_mwh = wanted_mwh + self._rounding_mwh * (wanted_mwh > 0)
        return sum_by(self.slots.offer, self._gained_mwh(awards)).clip(0, max_mwh)


class StorageBlock(PlantBlock):
    """The rows of storage, as at the top of this module."""

    def __init__(self, storage: Storage, builder: ProgramBuilder) -> None:
        super().__init__(storage, builder)
        slots, reserves, efficiency = storage.slots, storage.reserves, storage.efficiency
        max_mw = storage.ratings.max_mw
        self.discharge = builder.add_variables(0, max_mw)
        self.charge = builder.add_variables(0, max_mw)
        self.level = builder.add_variables(storage.min_mwh, storage.full_mwh)
        self.level_before = builder.add_parameters(storage.initial_mwh, slots.is_first)
        self.output = self.discharge - self.charge
        self.volume = self.lost = self.per_sale(self.output, self.response)
        builder.add_offered_cost(storage.price * self.expected_hours, self.discharge)

        # The state of charge.
        level_at_start = self.level[slots.previous] + self.level_before
        gained = slots.hours * (efficiency * self.charge - self.discharge)
        builder.add_constraints(self.level.equals(level_at_start + gained))
        self._add_final_level(storage, builder)

        # Response needs room in power, and then in energy.
        builder.add_constraints(self.output + self.up <= max_mw, reserves.has_up)
        builder.add_constraints(self.down - self.output <= max_mw, reserves.has_down)
        response_mwh = reserves.sustain_h * self.response
        up_mwh = reserves.sum_where(response_mwh, reserves.is_up)
        down_mwh = efficiency * reserves.sum_where(response_mwh, reserves.is_down)
        for level in (level_at_start, self.level):
            builder.add_constraints(level - up_mwh >= storage.min_mwh, reserves.has_up)
            builder.add_constraints(level + down_mwh <= storage.full_mwh, reserves.has_down)

        # Charging and discharging at once would burn energy, which pays at a negative price.
        needs_binary = ((efficiency < 1) | (storage.price < 0)) & builder.integer
        is_charging = builder.add_counts(0, 1, needs_binary)
        builder.add_constraints(self.charge <= max_mw * is_charging, needs_binary)
        builder.add_constraints(self.discharge + max_mw * is_charging <= max_mw, needs_binary)

    def _add_final_level(self, storage: Storage, builder: ProgramBuilder) -> None:
        """Value the energy that is left after the last slot::

            level = initial_mwh + refill + gained - drawn
            cost = final_price * (drawn - gained) - refill_price * refill

        `drawn` is at most `initial_mwh - final_mwh`, so a store keeps what it has of `final_mwh`.
        """
        initial_mwh, final_mwh, price = storage.initial_mwh, storage.final_mwh, storage.final_price
        refill_mwh = storage.per_slot(lambda offer: offer.refill_mwh)
        is_last = storage.slots.is_last
        applies = is_last & ((final_mwh > 0) | (price > 0))
        refill = builder.add_variables(0, refill_mwh, is_last & (refill_mwh > 0))
        gained = builder.add_variables(0, storage.full_mwh - initial_mwh, applies)
        drawn = builder.add_variables(0, np.maximum(initial_mwh - final_mwh, 0), applies)
        initial = builder.add_parameters(initial_mwh, applies)
        builder.add_constraints(self.level.equals(initial + refill + gained - drawn), applies)
        refill_price = np.full(len(price), storage.horizon.terms.rules.refill_price)
        builder.add_offered_cost(-refill_price, refill)
        builder.add_offered_cost(-price, gained)
        builder.add_cost(price * drawn)
        self.kept = [refill, gained]


class _StateOfChargeCheck:
    """Works out each store's level from its published volumes alone, and checks it."""

    def __init__(self, storage: Storage, published: PublishedSales) -> None:
        self._storage, self._published, reserves = storage, published, storage.reserves
        self._energy_mw, response_mw = storage.split_sales(published.volume)
        stored_mw = np.where(self._energy_mw < 0, storage.efficiency, 1) * -self._energy_mw
        self._gained_mwh: Floats = stored_mw * storage.slots.hours
        self._start_mwh = start_mwh = storage.initial_mwh.copy()
        for slot in np.flatnonzero(~storage.slots.is_first).tolist():
            start_mwh[slot] = start_mwh[slot - 1] + self._gained_mwh[slot - 1]
        self._end_mwh = start_mwh + self._gained_mwh
        self._up_mwh, down_mwh = reserves.up_and_down(reserves.sustain_h * response_mw)
        self._down_mwh = storage.efficiency * down_mwh
        self._to_keep_mwh = np.minimum(storage.final_mwh, storage.initial_mwh)

    def check_limits(self) -> Iterator[str]:
        storage, horizon, end_mwh = self._storage, self._storage.horizon, self._end_mwh
        sustain_h = storage.reserves.sustain_h.max(initial=horizon.terms.rules.storage_sustain_h)
        step_mw, hours = horizon.step_mw, horizon.hours.sum() + sustain_h
        tolerance_mwh = step_mw * hours + _SUM_TOLERANCE * storage.full_mwh
        held_mwh = (np.minimum(self._start_mwh, end_mwh) - storage.min_mwh).clip(min=0)
        room_mwh = (storage.full_mwh - np.maximum(self._start_mwh, end_mwh)).clip(min=0)
        ends_low = (self._to_keep_mwh > 0) & (end_mwh < self._to_keep_mwh - tolerance_mwh)
        stated = self._published.column("level_mwh").astype(float)  # A null is NaN.
        error_mwh = abs(storage.split_sales(stated)[0] - end_mwh)
        is_past_empty = end_mwh < storage.min_mwh - tolerance_mwh
        lacks_room = self._down_mwh > room_mwh + tolerance_mwh
        is_wrong = {
            "the store would be past empty, or its min_mwh": is_past_empty,
            "the store would be past full": end_mwh > storage.full_mwh + tolerance_mwh,
            "the store ends under its final_mwh": storage.slots.is_last & ends_low,
            "level_mwh is not what the awards leave": ~(error_mwh <= tolerance_mwh + step_mw),
            "the response is not backed by stored energy": self._up_mwh > held_mwh + tolerance_mwh,
            "the store has no room for its down response": lacks_room,
        }
        for message, slots in is_wrong.items():
            yield from storage.problems_where(self._published, slots, message)

    def check_price_support(self, dispatch: Dispatch) -> Iterator[str]:
        """Check that no store would earn more from another schedule at the published prices."""
        storage, published, slots = self._storage, self._published, self._storage.slots
        if not published.prices_support_awards:
            return
        # A store that could gain by burning energy has a binary for its direction. Pricing fixes
        # that binary, and where the store is idle, the result does not show which way.
        has_binary = (storage.efficiency < 1) | (storage.price < 0)
        is_idle = abs(self._energy_mw) <= published.binding_tolerance_mw
        discharges = self._energy_mw > published.binding_tolerance_mw
        cost = storage.price * discharges
        kkt = KKTCheck(storage, dispatch, published, cost, fixed_output=has_binary & is_idle)
        may_discharge = np.flatnonzero(is_idle & ~has_binary & (storage.price > 0))
        kkt.add_kinks(may_discharge, storage.price[may_discharge])

        def add_limit(change_mwh: Linear, slack_mwh: ArrayLike) -> None:
            kkt.add_limit(change_mwh, np.divide(slack_mwh, storage.horizon.hours.max()))

        final_price = storage.final_price * slots.is_last
        at_end = kkt.add_energy_variables(final_price, slots.is_offered)
        at_start = at_end[slots.previous]
        drawn = np.where(discharges, 1, storage.efficiency) * slots.hours * kkt.output
        add_limit(at_end - at_start + drawn, 0.0)
        add_limit(at_start - at_end - drawn, 0.0)

        reserves = storage.reserves
        up = reserves.sum_where(reserves.sustain_h * kkt.response, reserves.is_up)
        down = reserves.sum_where(reserves.sustain_h * kkt.response, reserves.is_down)
        for level, mwh in ((at_start, self._start_mwh), (at_end, self._end_mwh)):
            add_limit(up - level, mwh - storage.min_mwh - self._up_mwh)
            add_limit(storage.efficiency * down + level, storage.full_mwh - mwh - self._down_mwh)

        # Under its final level, energy is worth the rules' refill price in place of its own.
        add_limit(-1 * at_end, np.where(slots.is_last, self._end_mwh - self._to_keep_mwh, np.inf))
        refills = slots.is_last & (storage.final_mwh > self._to_keep_mwh)
        refill_price = storage.horizon.terms.rules.refill_price
        refill = kkt.add_energy_variables(refill_price - final_price, refills)
        add_limit(refill, np.where(refills, storage.final_mwh - self._end_mwh, np.inf))
        add_limit(refill - at_end, np.where(refills, self._end_mwh - storage.final_mwh, np.inf))
        yield from kkt.problems()

    def stored_values(self) -> Iterator[StoredValue]:
        """Cost a refill at the mean price paid, and value any other gain at the `final_price`."""
        storage, horizon, slots = self._storage, self._storage.horizon, self._storage.slots
        price, _ = storage.split_sales(self._published.price)
        spent = -price * self._energy_mw.clip(max=0) * slots.hours
        by_offer = slots.split_by_chain(self._gained_mwh), slots.split_by_chain(spent)
        for offer, gained_mwh, bills in zip(storage.offers, *by_offer, strict=True):
            gain_mwh, refilled_mwh, refill_cost = fsum(gained_mwh), 0.0, 0.0
            if offer.final_mwh > offer.initial_mwh and gain_mwh > 0:
                rounding_mwh = horizon.step_mw * horizon.hours.sum()
                refilled_mwh = min(gain_mwh, offer.final_mwh - offer.initial_mwh + rounding_mwh)
                refill_cost = fsum(bills) * refilled_mwh / fsum(gained_mwh.clip(min=0))
            yield StoredValue(offer, offer.final_price * (gain_mwh - refilled_mwh), -refill_cost)
