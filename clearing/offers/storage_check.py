"""Whether stores' published rows keep to what was offered, and suit the prices."""

from collections.abc import Iterator
from itertools import chain
from math import fsum

import numpy as np
from numpy.typing import ArrayLike

from clearing.documents.plant import StorageOffer
from clearing.model.arrays import Floats
from clearing.model.expressions import Linear
from clearing.model.published import PublishedSales
from clearing.model.supplier import Holding, SupplierCheck
from clearing.offers.moves import Moves
from clearing.offers.plant import Dispatch, Plant

# A published level is a long sum, which floating point keeps to this fraction of a full store.
_SAME_SUM = 1e-12


def check(stores: Plant[StorageOffer], published: PublishedSales) -> SupplierCheck:
    energy_mw, response_mw = stores.apart(published.volume)
    dispatch = stores.dispatch(np.ones(len(energy_mw)), energy_mw, response_mw)
    levels = _Levels(stores, published)
    problems = chain(
        stores.broken_ratings(dispatch, published), levels.broken(), levels.unsupported(dispatch)
    )
    is_readable = (response_mw >= 0).all()
    return SupplierCheck(dispatch if is_readable else None, problems, holdings=[*levels.holdings()])


class _Levels:
    """What each store holds, from its published volumes alone."""

    def __init__(self, stores: Plant[StorageOffer], published: PublishedSales) -> None:
        self._stores, self._published, slots, each = stores, published, stores.slots, stores.each
        self._energy_mw, self._response_mw = stores.apart(published.volume)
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
        to_keep_mwh = stores.each(lambda offer: min(offer.final_mwh, offer.initial_mwh))
        # Earlier releases published no levels.
        stated_mwh, _ = stores.apart(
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
                abs(stated_mwh - at_end) > slack_mwh + horizon.step_mw,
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
            yield from stores.about(self._published, is_wrong, message)

    def unsupported(self, dispatch: Dispatch) -> Iterator[str]:
        stores, published, slots = self._stores, self._published, self._stores.slots
        if not published.should_support:
            return
        # A store that could gain by burning energy has a binary for its direction. That is fixed,
        # and where the store is idle, the result does not show which way.
        has_binary = (self._efficiency < 1) | (stores.price < 0)
        is_idle = abs(self._energy_mw) <= published.near_mw
        discharges = self._energy_mw > published.near_mw
        moves = Moves(
            stores, dispatch, published, stores.price * discharges, is_held=has_binary & is_idle
        )
        may_turn = np.flatnonzero(is_idle & ~has_binary & (stores.price > 0))
        moves.kinks(may_turn, stores.price[may_turn])

        def limit(change: Linear, room_mwh: ArrayLike) -> None:
            moves.limit(change, np.divide(room_mwh, stores.horizon.hours.max()))

        final_price = stores.each(lambda offer: offer.final_price) * self._is_last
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
        final_mwh = stores.each(lambda offer: offer.final_mwh)
        to_keep_mwh = np.minimum(final_mwh, stores.each(lambda offer: offer.initial_mwh))
        limit(-1 * at_end, np.where(self._is_last, self._at_end - to_keep_mwh, np.inf))
        refills = self._is_last & (final_mwh > to_keep_mwh)
        refill = moves.of_energy(stores.horizon.terms.rules.refill_price - final_price, refills)
        limit(refill, np.where(refills, final_mwh - self._at_end, np.inf))
        limit(refill - at_end, np.where(refills, self._at_end - final_mwh, np.inf))
        yield from moves.problems()

    def holdings(self) -> Iterator[Holding]:
        """A refill costs what the store paid on average. The rest is worth its `final_price`."""
        stores, horizon = self._stores, self._stores.horizon
        price, _ = stores.apart(self._published.price)
        spent = -price * self._energy_mw.clip(max=0) * stores.slots.hours
        starts = np.flatnonzero(stores.slots.is_first)[1:]
        by_offer = np.split(self._gained_mwh, starts), np.split(spent, starts)
        for offer, gained_mwh, bills in zip(stores.offers, *by_offer, strict=True):
            gain_mwh, refilled_mwh, refill_cost = fsum(gained_mwh), 0.0, 0.0
            if offer.final_mwh > offer.initial_mwh and gain_mwh > 0:
                rounding_mwh = horizon.step_mw * horizon.hours.sum()
                refilled_mwh = min(gain_mwh, offer.final_mwh - offer.initial_mwh + rounding_mwh)
                refill_cost = fsum(bills) * refilled_mwh / fsum(gained_mwh.clip(min=0))
            yield Holding(offer, offer.final_price * (gain_mwh - refilled_mwh), -refill_cost)
