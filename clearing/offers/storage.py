"""Batteries and pumped storage: state of charge, the response that it backs, and their checks."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from math import fsum

import numpy as np
from numpy.typing import ArrayLike

from clearing.documents.energy_offers import StorageOffer
from clearing.model.arrays import Floats, group_sum, sum_by
from clearing.model.expressions import Linear
from clearing.model.program import ProgramBuilder
from clearing.model.published import PublishedSales
from clearing.model.sales import SalePrices
from clearing.model.supplier import Account, StoredValue, SupplierCheck
from clearing.offers.kkt_check import KKTCheck
from clearing.offers.plant import Dispatch, Plant, PlantBlock, Ratings, ReasonRules, held_back
from clearing.offers.reasons import Explanation

# MERGED: Storage: what it holds, and the response that this backs.
# MERGED:
# MERGED: Nobody may have energy to sell, so a final level above the initial one cannot be a limit. It is a
# MERGED: bid at the rules' `refill_price`, and the store bears whatever that energy costs.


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
    @cached_property
    def ratings(self) -> Ratings:
        max_mw = self.per_slot(lambda offer: offer.max_mw)
        return Ratings(min_mw=-max_mw, max_mw=max_mw)

    @property
    def charging_bid(self) -> Floats:
        refill_price = self.horizon.terms.rules.refill_price
        return self.per_slot(
            lambda o: o.efficiency * (refill_price if o.refill_mwh else o.final_price)
        )

    def formulate(self, builder: ProgramBuilder, useful: Floats) -> "StorageBlock":
        return StorageBlock(self, builder)

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        first = [
            (dispatch.volume < 0, _CHARGING),
            (self.sales.is_kind("energy") & (dispatch.volume > 0) & (margin < 0), _MAKES_ROOM),
        ]
        return first, [(margin > 0, _KEEPS_ENERGY)]

    def _cost_of_room(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """At no price can a store that starts empty back `up` response, or a full one `down`."""
        reserves, is_first = self.reserves, self.slots.is_first
        is_empty = is_first & (self.per_slot(lambda o: o.initial_mwh - o.min_mwh) == 0)
        is_full = is_first & (self.per_slot(lambda o: o.energy_mwh - o.initial_mwh) == 0)
        lacks = is_empty[reserves.slot] & reserves.is_up | is_full[reserves.slot] & reserves.is_down
        lacks &= reserves.sustain_h(self.horizon.terms.rules.storage_sustain_h) > 0
        return np.where(lacks, np.inf, super()._cost_of_room(dispatch, prices))

    def check(self, published: PublishedSales) -> SupplierCheck:
        return _check_storage(self, published)

    def forced_volume(self, awards: Dispatch) -> Floats:
        """The same share of all that it charges, as much as its refill takes."""
        charging_mw = self.split_sales(awards.volume)[0].clip(max=0)
        stored_mwh = group_sum(self.slots.offer, self._gained_mwh(awards).clip(min=0))
        refilled_mwh = self._refilled_mwh(awards)[self.slots.offer]
        share = np.divide(refilled_mwh, stored_mwh, out=0 * stored_mwh, where=stored_mwh > 0)
        return self.per_sale(share * charging_mw, 0.0, 0.0)

    def accounts(self, awards: Dispatch, prices: SalePrices) -> Iterator[Account]:
        kept_mwh = sum_by(self.slots.offer, self._gained_mwh(awards)) - self._refilled_mwh(awards)
        usual = super().accounts(awards, prices)
        for offer, account, mwh in zip(self.offers, usual, kept_mwh.tolist(), strict=True):
            value = offer.final_price * mwh
            yield account._replace(kept_value=value, turnover=account.turnover + abs(value))

    def levels_mwh(self, awards: Dispatch) -> Floats:
        by_offer = np.split(self._gained_mwh(awards), np.flatnonzero(self.slots.is_first)[1:])
        level_mwh = np.concatenate([each.cumsum() for each in by_offer])
        level_mwh = np.round(
            level_mwh + self.per_slot(lambda o: o.initial_mwh), self.horizon.decimals
        )
        least_mwh, full_mwh = (
            self.per_slot(lambda o: o.min_mwh),
            self.per_slot(lambda o: o.energy_mwh),
        )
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
        energy_mw, _ = self.split_sales(awards.volume)
        efficiency = np.where(energy_mw < 0, self.per_slot(lambda offer: offer.efficiency), 1)
        return -efficiency * energy_mw * self.slots.hours

    def _refilled_mwh(self, awards: Dispatch) -> Floats:
        """What each offer gained because of its `final_mwh`."""
        wanted_mwh = np.array([offer.refill_mwh for offer in self.offers])
        most_mwh = wanted_mwh + self._rounding_mwh * (wanted_mwh > 0)
        return sum_by(self.slots.offer, self._gained_mwh(awards)).clip(0, most_mwh)


class StorageBlock(PlantBlock):
    """`level += (efficiency x charge - discharge) x hours`."""

    def __init__(self, plant: Storage, builder: ProgramBuilder) -> None:
        super().__init__(plant, builder)
        slots, max_mw = plant.slots, plant.ratings.max_mw
        efficiency = plant.per_slot(lambda offer: offer.efficiency)
        discharge, self.charge = builder.add_variables(0, max_mw), builder.add_variables(0, max_mw)
        least_mwh, full_mwh = (
            plant.per_slot(lambda o: o.min_mwh),
            plant.per_slot(lambda o: o.energy_mwh),
        )
        self.level = builder.add_variables(least_mwh, full_mwh)
        self.level_before = builder.add_parameters(
            plant.per_slot(lambda o: o.initial_mwh), slots.is_first
        )
        self.discharge, self.output = discharge, discharge - self.charge
        self.volume = self.lost = self.per_sale(self.output, self.response)
        builder.add_offered_cost(plant.price * self.expected_hours, discharge)

        at_start = self.level[slots.previous] + self.level_before
        gained = slots.hours * (efficiency * self.charge - discharge)
        builder.add_constraints(self.level.equals(at_start + gained))
        self._end(plant, builder)

        # It must be able to keep its response up for a while, at either end of a period.
        reserves, has_up, has_down = plant.reserves, plant.reserves.has_up, plant.reserves.has_down
        called = reserves.sustain_h(plant.horizon.terms.rules.storage_sustain_h) * self.response
        up_mwh, down_mwh = reserves.sums_by_direction(called)
        builder.add_constraints(self.output + self.up <= max_mw, has_up)
        builder.add_constraints(self.down - self.output <= max_mw, has_down)
        for level in (at_start, self.level):
            builder.add_constraints(level - up_mwh >= least_mwh, has_up)
            builder.add_constraints(level + efficiency * down_mwh <= full_mwh, has_down)

        # Charging and discharging at once would burn energy, which pays at a negative price.
        is_tempted = ((efficiency < 1) | (plant.price < 0)) & builder.integer
        charges = builder.add_counts(0, 1, is_tempted)
        builder.add_constraints(self.charge <= max_mw * charges, is_tempted)
        builder.add_constraints(discharge + max_mw * charges <= max_mw, is_tempted)

    def _end(self, plant: Storage, builder: ProgramBuilder) -> None:
        """`last level = initial + refill + gained - drawn`, the last two at the `final_price`."""
        initial_mwh, refill_mwh = (
            plant.per_slot(lambda o: o.initial_mwh),
            plant.per_slot(lambda o: o.refill_mwh),
        )
        final_mwh, price = (
            plant.per_slot(lambda o: o.final_mwh),
            plant.per_slot(lambda o: o.final_price),
        )
        is_last = np.roll(plant.slots.is_first, -1)
        matters = is_last & ((final_mwh > 0) | (price > 0))
        refill = builder.add_variables(0, refill_mwh, is_last & (refill_mwh > 0))
        gained = builder.add_variables(
            0, plant.per_slot(lambda o: o.energy_mwh) - initial_mwh, matters
        )
        drawn = builder.add_variables(0, np.maximum(initial_mwh - final_mwh, 0), matters)
        at_first = builder.add_parameters(initial_mwh, matters)
        builder.add_constraints(self.level.equals(at_first + refill + gained - drawn), matters)
        builder.add_offered_cost(
            np.full(len(price), -plant.horizon.terms.rules.refill_price), refill
        )
        builder.add_offered_cost(-price, gained)
        builder.add_cost(price * drawn)
        self.kept = [refill, gained]


# MERGED: Whether stores' published rows keep to what was offered, and suit the prices.


# A published level is a long sum, which floating point keeps to this fraction of a full store.
_SAME_SUM = 1e-12


def _check_storage(stores: Plant[StorageOffer], published: PublishedSales) -> SupplierCheck:
    energy_mw, response_mw = stores.split_sales(published.volume)
    dispatch = stores.dispatch(np.ones(len(energy_mw)), energy_mw, response_mw)
    levels = _StateOfChargeCheck(stores, published)
    problems = chain(
        stores.check_ratings(dispatch, published), levels.broken(), levels.unsupported(dispatch)
    )
    is_readable = (response_mw >= 0).all()
    return SupplierCheck(
        dispatch if is_readable else None, problems, stored_values=[*levels.holdings()]
    )


class _StateOfChargeCheck:
    """What each store holds, from its published volumes alone."""

    def __init__(self, stores: Plant[StorageOffer], published: PublishedSales) -> None:
        self._stores, self._published, slots, each = (
            stores,
            published,
            stores.slots,
            stores.per_slot,
        )
        self._energy_mw, self._response_mw = stores.split_sales(published.volume)
        self._efficiency = each(lambda offer: offer.efficiency)
        self._least_mwh, self._full_mwh = each(lambda o: o.min_mwh), each(lambda o: o.energy_mwh)
        self._is_last = np.append(slots.offer[1:] != slots.offer[:-1], True)
        stored_mw = np.where(self._energy_mw < 0, self._efficiency, 1) * -self._energy_mw
        self._gained_mwh: Floats = stored_mw * slots.hours
        self._at_start = at_start = each(lambda offer: offer.initial_mwh)
        for slot in np.flatnonzero(~slots.is_first).tolist():
            at_start[slot] = at_start[slot - 1] + self._gained_mwh[slot - 1]
        self._at_end = at_start + self._gained_mwh
        self._sustain_h = stores.reserves.sustain_h(stores.horizon.terms.rules.storage_sustain_h)
        self._up_mwh, self._down_mwh = stores.reserves.by_direction(
            self._sustain_h * self._response_mw
        )

    def broken(self) -> Iterator[str]:
        stores, horizon, at_end = self._stores, self._stores.horizon, self._at_end
        sustain_h = self._sustain_h.max(initial=horizon.terms.rules.storage_sustain_h)
        slack_mwh = horizon.step_mw * (horizon.hours.sum() + sustain_h) + _SAME_SUM * self._full_mwh
        held_mwh = np.minimum(self._at_start, at_end) - self._least_mwh
        room_mwh = self._full_mwh - np.maximum(self._at_start, at_end)
        to_keep_mwh = stores.per_slot(lambda offer: min(offer.final_mwh, offer.initial_mwh))
        stated_mwh, _ = stores.split_sales(
            np.array([row.level_mwh for row in self._published.rows], float)
        )
        for is_wrong, message in (
            (at_end < self._least_mwh - slack_mwh, "the store would be past empty, or its min_mwh"),
            (at_end > self._full_mwh + slack_mwh, "the store would be past full"),
            (
                self._is_last & (to_keep_mwh > 0) & (at_end < to_keep_mwh - slack_mwh),
                "the store ends under its final_mwh",
            ),
            (
                ~(abs(stated_mwh - at_end) <= slack_mwh + horizon.step_mw),  # A null is NaN.
                "level_mwh is not what the awards leave",
            ),
            (
                self._up_mwh > held_mwh.clip(min=0) + slack_mwh,
                "the response is not backed by stored energy",
            ),
            (
                self._down_mwh * self._efficiency > room_mwh.clip(min=0) + slack_mwh,
                "the store has no room for its down response",
            ),
        ):
            yield from stores.problems_where(self._published, is_wrong, message)

    def unsupported(self, dispatch: Dispatch) -> Iterator[str]:
        stores, published, slots = self._stores, self._published, self._stores.slots
        if not published.prices_support_awards:
            return
        # A store that could gain by burning energy has a binary for its direction. That is fixed,
        # and where the store is idle, the result does not show which way.
        has_binary = (self._efficiency < 1) | (stores.price < 0)
        is_idle = abs(self._energy_mw) <= published.binding_tolerance_mw
        discharges = self._energy_mw > published.binding_tolerance_mw
        moves = KKTCheck(
            stores, dispatch, published, stores.price * discharges, is_held=has_binary & is_idle
        )
        may_turn = np.flatnonzero(is_idle & ~has_binary & (stores.price > 0))
        moves.kinks(may_turn, stores.price[may_turn])

        def limit(change: Linear, room_mwh: ArrayLike) -> None:
            moves.limit(change, np.divide(room_mwh, stores.horizon.hours.max()))

        final_price = stores.per_slot(lambda offer: offer.final_price) * self._is_last
        at_end = moves.of_energy(final_price, slots.is_offered)
        at_start = at_end[slots.previous]
        drawn = np.where(discharges, 1, self._efficiency) * slots.hours * moves.output
        limit(at_end - at_start + drawn, 0.0)
        limit(at_start - at_end - drawn, 0.0)

        up, down = stores.reserves.sums_by_direction(self._sustain_h * moves.reserves)
        to_store_mwh = self._efficiency * self._down_mwh
        for level, mwh in ((at_start, self._at_start), (at_end, self._at_end)):
            limit(up - level, mwh - self._least_mwh - self._up_mwh)
            limit(self._efficiency * down + level, self._full_mwh - mwh - to_store_mwh)

        # Under its final level, energy is worth the rules' refill price in place of its own.
        final_mwh = stores.per_slot(lambda offer: offer.final_mwh)
        to_keep_mwh = np.minimum(final_mwh, stores.per_slot(lambda offer: offer.initial_mwh))
        limit(-1 * at_end, np.where(self._is_last, self._at_end - to_keep_mwh, np.inf))
        refills = self._is_last & (final_mwh > to_keep_mwh)
        refill = moves.of_energy(stores.horizon.terms.rules.refill_price - final_price, refills)
        limit(refill, np.where(refills, final_mwh - self._at_end, np.inf))
        limit(refill - at_end, np.where(refills, self._at_end - final_mwh, np.inf))
        yield from moves.problems()

    def holdings(self) -> Iterator[StoredValue]:
        """A refill costs what the store paid on average. The rest is worth its `final_price`."""
        stores, horizon = self._stores, self._stores.horizon
        price, _ = stores.split_sales(self._published.price)
        spent = -price * self._energy_mw.clip(max=0) * stores.slots.hours
        starts = np.flatnonzero(stores.slots.is_first)[1:]
        by_offer = np.split(self._gained_mwh, starts), np.split(spent, starts)
        for offer, gained_mwh, bills in zip(stores.offers, *by_offer, strict=True):
            gain_mwh, refilled_mwh, refill_cost = fsum(gained_mwh), 0.0, 0.0
            if offer.final_mwh > offer.initial_mwh and gain_mwh > 0:
                rounding_mwh = horizon.step_mw * horizon.hours.sum()
                refilled_mwh = min(gain_mwh, offer.final_mwh - offer.initial_mwh + rounding_mwh)
                refill_cost = fsum(bills) * refilled_mwh / fsum(gained_mwh.clip(min=0))
            yield StoredValue(offer, offer.final_price * (gain_mwh - refilled_mwh), -refill_cost)
