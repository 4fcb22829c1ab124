"""What every kind of plant shares: it sells energy, and response from its headroom and footroom.

In each slot, with `on` units running and all powers in MW::

    output + up response    <=  on * max_mw        (headroom)
    output - down response  >=  on * min_mw        (footroom)
    each response           <=  on * its max_mw

A response in the direction `both` counts as up and as down.

A kind of plant subclasses `Plant` with its `ratings`, `formulate` and `check`, and `PlantBlock`
with its rows. `renewables.py` is the shortest example.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from clearing.caching import cached_property
from clearing.documents.energy_offers import EnergyOffer
from clearing.documents.products import ENERGY, INERTIA
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    count_groups,
    factorize,
    group_ids,
    sum_by,
    take_or,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon, Interval
from clearing.model.offer_arrays import OfferArrays
from clearing.model.program import ProgramBuilder
from clearing.model.published_result import PublishedSales
from clearing.model.sales import Awards, SalePrices, Sales
from clearing.model.supplier import Reasons, Supplier, SupplyBlock, TieRange, WinConditions
from clearing.offers import award_rounding, reasons
from clearing.offers.reasons import Explanation, ReasonRules, held_back
from clearing.offers.slots import Chain, Slots

EnergyOfferT = TypeVar("EnergyOfferT", bound=EnergyOffer)

# Within these fractions of its maximum, a sale is taken in full and a unit has no headroom left.
_IN_FULL, _NO_HEADROOM = 1e-9, 1e-6

LARGER_TRIP = "a larger output would be a larger loss to secure"
_OWN_TRIP = Explanation(
    "own_trip",
    "Not paid the clearing price, because the loss to secure is this unit's own trip, "
    "which takes its inertia and response with it.",
)
_BIDS_FOR_TRIP = Explanation(
    "own_trip",
    "Its price is not the clearing price. It bid to run, and its own trip is the loss to secure, "
    "so it bears the cost of that security, up to its bid.",
)


@dataclass(frozen=True)
class Ratings:
    """The limits of one unit in each slot, and the output that its offer forces."""

    min_mw: Floats  # negative for plant that can consume
    max_mw: Floats
    inertia_mws: Floats | float = 0.0
    forced_on: Floats | float = 0.0  # how many units the offer itself keeps on
    forced_above_min_mw: Floats | float = 0.0  # what those cannot yet ramp down from
    has_commitment: bool = False

    @property
    def forced_mw(self) -> Floats:
        return self.forced_on * self.min_mw + self.forced_above_min_mw


@dataclass(frozen=True)
class Dispatch(Awards):
    """The awards of plant."""

    units_on: Floats  # for each slot, which includes the gaps between periods


class Reserves:
    """The responses that plant offers, with an entry for each offered slot and response."""

    def __init__(self, horizon: Horizon, offers: Sequence[EnergyOffer], slots: Slots) -> None:
        responses = [each for offer in offers for each in offer.responses]
        goods = [good for offer in offers for good in offer.response_goods(horizon.terms.products)]
        products = [horizon.terms.products[r.product] if r.product else None for r in responses]
        owner = np.repeat(np.arange(len(offers)), [len(offer.responses) for offer in offers])
        self._n_slots = len(slots)
        self.slot, item = slots.repeat_items(owner)
        self.position: Indices = item - np.searchsorted(owner, owner[item])  # in its offer's list
        self.goods = [goods[each] for each in item.tolist()]
        self.product_names = [responses[each].product for each in item.tolist()]
        self.price: Floats = np.array([each.price for each in responses])[item]
        self.counted_share: Floats = np.array([each.counted_share for each in responses])[item]

        self.step_mw = horizon.volume_steps(self.goods)
        # A solver would take a limit that is one last digit under a whole step for that step.
        decimal_mw = np.where(self.step_mw > 0, horizon.step_mw, 0.0)
        max_mw = np.array([each.max_mw for each in responses])[item]
        self.max_mw = award_rounding.multiple_at_most(max_mw, decimal_mw)

        direction = np.array([each.direction if each else "up" for each in products], str)[item]
        self.is_up: Mask = direction != "down"
        self.is_down: Mask = direction != "up"
        self.is_spinning: Mask = np.array([bool(p and p.spinning) for p in products], bool)[item]
        sustain_s = np.array([each.sustain_s if each else None for each in products], float)[item]
        default_h = horizon.terms.rules.storage_sustain_h
        self.sustain_h: Floats = np.where(np.isnan(sustain_s), default_h, sustain_s / 3600)
        """How long a store must be able to deliver each response."""

        # By slot.
        self.has_up: Mask = self.sum_by_slot(self.is_up) > 0
        self.has_down: Mask = self.sum_by_slot(self.is_down) > 0
        self.has_spinning: Mask = self.sum_by_slot(self.is_spinning) > 0

    def __len__(self) -> int:
        return len(self.slot)

    def sum_by_slot(self, values: ArrayLike) -> Floats:
        return sum_by(self.slot, values, self._n_slots)

    def up_and_down(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each slot's sum over its up responses, and over its down responses."""
        return self.sum_by_slot(values * self.is_up), self.sum_by_slot(values * self.is_down)

    def sum_where(self, expression: Linear, chosen: Mask) -> Linear:
        """Return each slot's sum of an expression over its chosen responses."""
        return expression.sum_by(np.where(chosen, self.slot, NONE), self._n_slots)

    def available_mw(self, headroom_mw: Floats, footroom_mw: Floats) -> Floats:
        """Return how far each response could grow in its slot's headroom and footroom."""
        above_mw = np.where(self.is_up, headroom_mw[self.slot], np.inf)
        return np.minimum(above_mw, np.where(self.is_down, footroom_mw[self.slot], np.inf))


class Plant(Supplier[Dispatch], Generic[EnergyOfferT]):
    """A supplier of energy. Arrays have an entry for each slot, unless they say not.

    Its sales are the energy of each offered slot, then each of its `reserves`, then the inertia of
    each slot that has any.
    """

    def __init__(self, horizon: Horizon, offers: OfferArrays) -> None:
        super().__init__(horizon, offers)
        self.offers: list[EnergyOfferT] = offers.by_template(lambda own: own).tolist()
        chains: list[Chain] = []
        for offer, indices in enumerate(offers.period_indices):
            intervals = [horizon.timeline.interval(horizon.periods[i], i) for i in indices]
            chains += self._make_chains(offer, intervals)
        self.slots = Slots(horizon, chains)
        self.price = self.per_slot(lambda offer: offer.price) * self.slots.is_offered
        self.reserves = Reserves(horizon, self.offers, self.slots)

    # What a kind of plant defines, besides `formulate` and `check`

    @property
    @abstractmethod
    def ratings(self) -> Ratings: ...

    def _make_chains(self, offer: int, intervals: list[Interval]) -> Iterator[Chain]:
        """Yield an offer's chains, given the intervals of its periods."""
        yield Chain(offer, intervals)

    def _can_tie(self) -> tuple[Mask | bool, Mask | bool]:
        """Return where energy, and where response, can move without moving any other award."""
        return False, False

    def _asking_prices(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """Return the offered price of each sale at its awarded volume."""
        return self.sales.price

    def _reason_rules(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        """Return the rules to try before the usual ones, and those to try after them."""
        return [], []

    def _energy_win_conditions(self) -> tuple[Mask | bool, Mask | bool]:
        """Return the `is_open` and the `is_free` of `WinConditions` for each slot's energy."""
        return False, False

    def _fixed_cost_per_mwh(self, dispatch: Dispatch, prices: SalePrices) -> Floats | float:
        """Return what a unit that is off would have to earn above its price."""
        return 0.0

    # From offers to slots, and between slots and sales

    def per_slot(self, figure: Callable[[EnergyOfferT], float]) -> Floats:
        """Return a figure of each slot's offer."""
        return np.array([figure(offer) for offer in self.offers], dtype=float)[self.slots.offer]

    def per_slot_and_period(self, figure: Callable[[EnergyOfferT, str], float]) -> Floats:
        """Return a figure of each slot's offer, given its period's id. No slot may be a gap."""
        pairs = zip(self.slots.offer.tolist(), self.slots.period.tolist(), strict=True)
        return np.array([figure(self.offers[o], self.horizon.periods[p].id) for o, p in pairs])

    @cached_property
    def energy_slots(self) -> Indices:
        return np.flatnonzero(self.slots.is_offered)

    @cached_property
    def inertia_slots(self) -> Indices:
        return np.flatnonzero(self.slots.is_offered & (np.asarray(self.ratings.inertia_mws) > 0))

    @cached_property
    def slot_of_sale(self) -> Indices:
        return np.concatenate([self.energy_slots, self.reserves.slot, self.inertia_slots])

    def per_sale(self, energy: ArrayLike, response: ArrayLike, inertia: ArrayLike) -> np.ndarray:
        """Join figures for each slot's energy, each reserve and each slot's inertia."""
        return np.concatenate(
            [
                np.broadcast_to(energy, len(self.slots))[self.energy_slots],
                np.broadcast_to(response, len(self.reserves)),
                np.broadcast_to(inertia, len(self.slots))[self.inertia_slots],
            ]
        )

    def split_sales(self, values: Floats) -> tuple[Floats, Floats]:
        """Split figures for each sale into those for each slot's energy and for each reserve."""
        energy, n_energy = np.zeros(len(self.slots)), len(self.energy_slots)
        energy[self.energy_slots] = values[:n_energy]
        return energy, values[n_energy:][: len(self.reserves)].copy()

    def dispatch(self, on: Floats, energy_mw: Floats, response_mw: Floats) -> Dispatch:
        volume = self.per_sale(energy_mw, response_mw, on * self.ratings.inertia_mws)
        return Dispatch(volume + 0.0, on[self.slot_of_sale], on)  # Adding 0 turns -0.0 into 0.0.

    @cached_property
    def sales(self) -> Sales:  # type: ignore[override]
        slots, ratings, reserves, slot = self.slots, self.ratings, self.reserves, self.slot_of_sale
        goods, every_slot = [ENERGY, INERTIA, *reserves.goods], np.arange(len(slots))
        names, no_name = np.array(reserves.product_names, object), np.array(None)
        return Sales(
            offers=self.offer_arrays,
            goods=list(dict.fromkeys(goods)),
            offer=slots.offer[slot],
            good=self.per_sale(0, factorize(goods)[2:], 1),
            period=slots.period[slot],
            price=self.per_sale(self.price, reserves.price, 0.0),
            counted_share=self.per_sale(1.0, reserves.counted_share, 1.0),
            forced=self.per_sale(ratings.forced_mw, 0.0, ratings.forced_on * ratings.inertia_mws),
            has_commitment=self.per_sale(ratings.has_commitment, False, False),
            product=self.per_sale(no_name, names, no_name),
            rating_mw=self.per_sale(ratings.max_mw, 0.0, 0.0),
            trip=group_ids(every_slot, where=self.is_credible_loss)[slot],
            charging_trip=group_ids(every_slot, where=self._is_credible_demand_loss)[slot],
        )

    # Trips

    @cached_property
    def is_credible_loss(self) -> Mask:
        """Whether a unit's trip is a loss of supply that must be secured."""
        return self._is_secured(self.horizon.secured.of_supply_mw)

    @property
    def _is_credible_demand_loss(self) -> Mask:
        """Whether a unit's trip while it consumes is a loss of demand that must be secured."""
        return self._is_secured(self.horizon.secured.of_demand_mw) & (self.ratings.min_mw < 0)

    def _is_secured(self, secured_mw: Floats) -> Mask:
        """A trip is secured if it is declared, or could exceed the loss that is secured anyway."""
        secured_mw = take_or(secured_mw, self.slots.period, np.inf)
        is_declared = self.per_slot(lambda offer: offer.is_declared_loss) > 0
        trips_as_one = self.per_slot(lambda offer: offer.trips_as_one) > 0
        could_exceed = trips_as_one & (self.ratings.max_mw > secured_mw)
        return np.asarray(is_declared & (secured_mw < np.inf) | could_exceed)

    def trip_bids(self, awards: Dispatch) -> Floats:
        """Spread all that a unit offers to pay in a period over its output."""
        energy_mw, response_mw = self.split_sales(awards.volume)
        for_response = self.reserves.sum_by_slot(-self.reserves.price.clip(max=0) * response_mw)
        per_mwh = np.divide(for_response, abs(energy_mw), out=0 * energy_mw, where=energy_mw != 0)
        refill_price = self.horizon.terms.rules.refill_price
        to_consume = self.per_slot(lambda offer: offer.consumption_bid(refill_price))
        per_mwh += np.where(energy_mw < 0, to_consume, -self.price.clip(max=0))
        return self.per_sale(per_mwh, 0.0, 0.0)

    # Ties and rounding

    def room_mw(self, on: Floats, energy_mw: Floats, response_mw: Floats) -> tuple[Floats, Floats]:
        """Return the headroom and the footroom that each slot has left after its response."""
        up_mw, down_mw = self.reserves.up_and_down(response_mw)
        headroom_mw = on * self.ratings.max_mw - energy_mw - up_mw
        return headroom_mw, energy_mw - down_mw - on * self.ratings.min_mw

    def tie_range(self, awards: Dispatch) -> TieRange:
        on, reserves = awards.units_on, self.reserves
        energy_mw, response_mw = self.split_sales(awards.volume)
        up_mw, down_mw = reserves.up_and_down(response_mw)
        spare_mw = reserves.available_mw(*self.room_mw(on, energy_mw, response_mw))
        max_response_mw = np.minimum(on[reserves.slot] * reserves.max_mw, response_mw + spare_mw)
        max_response_mw = award_rounding.floor_to_step(max_response_mw, reserves.step_mw)
        max_response_mw = np.maximum(max_response_mw, response_mw * (reserves.step_mw > 0))
        energy_ties, response_ties = self._can_tie()
        response_ties = np.broadcast_to(response_ties, len(on))[reserves.slot]
        return TieRange(
            min_volume=self.per_sale(on * self.ratings.min_mw + down_mw, 0.0, 0.0),
            max_volume=self.per_sale(on * self.ratings.max_mw - up_mw, max_response_mw, 0.0),
            tie=np.where(self.per_sale(energy_ties, response_ties, False), 0, NONE),
        )

    def round_awards(self, awards: Dispatch) -> Dispatch:
        """Round output down and response up, as far as the headroom and the footroom allow."""
        on, ratings, reserves = np.round(awards.units_on), self.ratings, self.reserves
        energy_mw, solved_mw = self.split_sales(awards.volume)
        per_mw, top_mw = 10.0**self.horizon.decimals, on * ratings.max_mw
        bottom_mw = on * ratings.min_mw + ratings.forced_above_min_mw
        # A unit that is smaller than the noise is not at its top while it stands idle.
        is_at_top = top_mw - energy_mw < np.minimum(
            award_rounding.NOISE_IN_STEPS / per_mw, top_mw / 2
        )
        energy_mw = np.clip(award_rounding.round_down(energy_mw, per_mw), bottom_mw, top_mw)
        energy_mw = np.where(is_at_top, top_mw, energy_mw)

        if reserves.step_mw.any():
            # Response in whole volume steps cannot give way by a last decimal, so the output does.
            response_mw = award_rounding.round_to_step(solved_mw, reserves.step_mw)
            up_mw, down_mw = reserves.up_and_down(response_mw)
            energy_mw = np.maximum(energy_mw, on * ratings.min_mw + down_mw)
            energy_mw = np.minimum(energy_mw, top_mw - up_mw)
            return self.dispatch(on, np.maximum(energy_mw, bottom_mw), response_mw)

        # A unit's responses take its room in the order in which its offer lists them.
        wanted_mw = award_rounding.round_up(solved_mw, per_mw)
        wanted_mw = np.minimum(wanted_mw, on[reserves.slot] * reserves.max_mw)
        response_mw = np.zeros(len(reserves))
        for position in range(count_groups(reserves.position)):
            room_mw = reserves.available_mw(*self.room_mw(on, energy_mw, response_mw))
            fitted_mw = np.minimum(wanted_mw, award_rounding.round_down(room_mw, per_mw)).clip(
                min=0
            )
            response_mw += (reserves.position == position) * fitted_mw
        return self.dispatch(on, energy_mw, response_mw)

    # Reasons and advice

    def offered_prices(self, awards: Dispatch, prices: SalePrices) -> Floats:
        return np.where(self.sales.is_kind("inertia"), np.nan, self._asking_prices(awards, prices))

    def explain(self, awards: Dispatch, prices: SalePrices) -> Reasons:
        ratings, reserves, slot = self.ratings, self.reserves, self.slot_of_sale
        on, volume, rules = awards.units_on, awards.volume, self.horizon.terms.rules
        asked = self._asking_prices(awards, prices)
        margin = reasons.price_margin(self.sales, asked, prices.paid, rules)
        max_volume = awards.on * self.per_sale(ratings.max_mw, reserves.max_mw, ratings.inertia_mws)
        headroom_mw, footroom_mw = self.room_mw(on, *self.split_sales(volume))
        room_mw = self.per_sale(headroom_mw, reserves.available_mw(headroom_mw, footroom_mw), 0.0)
        is_full = (awards.on > 0) & (room_mw <= _NO_HEADROOM * (on * ratings.max_mw)[slot])
        is_at_floor = is_full & self.per_sale(False, ~reserves.is_up, False)
        has_several = np.bincount(reserves.slot, minlength=len(on))[slot] > 1
        is_energy = self.sales.is_kind("energy")
        first, last = self._reason_rules(awards, prices, margin)
        in_order = [
            ((awards.on > 0) & (max_volume == 0), reasons.NO_VOLUME),
            (is_energy & (volume != 0) & (prices.paid != prices.public), _BIDS_FOR_TRIP),
            *first,
            self._own_trip_rule(prices, margin),
            ((margin < 0) & (volume > 0), reasons.NEEDED_WHOLE),
            (margin < 0, reasons.TOO_DEAR),
            *reasons.marginal_rules(margin == 0, asked, prices.paid),
            ((volume > 0) & (volume >= max_volume * (1 - _IN_FULL)), reasons.IN_THE_MONEY),
            (is_at_floor, held_back("its output has no more room to fall")),
            (is_full & is_energy, held_back("its headroom is worth as much for response")),
            (is_full & has_several, held_back("its room is worth as much for its other products")),
            (is_full, held_back("its headroom is worth as much for energy")),
            (is_energy & (prices.trip_price > 0), held_back(LARGER_TRIP)),
            *last,
            (np.full(len(margin), not rules.prices_support_awards), reasons.NOT_NEEDED),
        ]
        otherwise = held_back("the units that are on leave no need")
        return reasons.select_reasons(self.sales, margin, in_order, otherwise)

    def _own_trip_rule(self, prices: SalePrices, margin: Floats) -> tuple[Mask, Explanation]:
        """Pick out the sales that would be in the money, but for what their own trip takes off."""
        is_paid_less = prices.public > np.maximum(prices.paid, self.sales.price)
        return (margin <= 0) & is_paid_less, _OWN_TRIP

    def win_conditions(self, awards: Dispatch, prices: SalePrices) -> WinConditions:
        """A unit's energy and its inertia win together. Its response needs it to be on already."""
        ratings, reserves, step_mw = self.ratings, self.reserves, self.horizon.step_mw
        slot, (is_open, is_free) = np.arange(len(self.slots)), self._energy_win_conditions()
        fixed_cost = self._fixed_cost_per_mwh(awards, prices)
        return WinConditions(
            min_award=self.per_sale(
                np.maximum(ratings.min_mw, step_mw) * (ratings.max_mw > 0),
                np.maximum(reserves.step_mw, step_mw) * (reserves.max_mw > 0),
                ratings.inertia_mws,
            ),
            decision=self.per_sale(slot, len(slot) + np.arange(len(reserves)), slot),
            is_open=self.per_sale(is_open, awards.units_on[reserves.slot] > 0, False),
            is_free=self.per_sale(is_free, False, False),
            other_cost=self.per_sale(fixed_cost, self._opportunity_cost(awards, prices), 0.0),
        )

    def _opportunity_cost(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """Return the energy profit that each reserve would give up to make room for one more MW."""
        reserves, on = self.reserves, dispatch.units_on
        headroom_mw, footroom_mw = self.room_mw(on, *self.split_sales(dispatch.volume))
        no_room_mw = _NO_HEADROOM * on * self.ratings.max_mw
        margin, _ = self.split_sales(prices.paid - self._asking_prices(dispatch, prices))
        of_lowering = (margin.clip(min=0) * (headroom_mw <= no_room_mw))[reserves.slot]
        of_raising = (-margin.clip(max=0) * (footroom_mw <= no_room_mw))[reserves.slot]
        return np.asarray(of_lowering * reserves.is_up + of_raising * reserves.is_down)

    # Verification

    def check_ratings(self, dispatch: Dispatch, published: PublishedSales) -> Iterator[str]:
        """Check the three limits at the top of this module."""
        on, reserves, tolerance_mw = dispatch.units_on, self.reserves, self.horizon.step_mw / 10
        energy_mw, response_mw = self.split_sales(dispatch.volume)
        headroom_mw, footroom_mw = self.room_mw(on, energy_mw, response_mw)
        is_outside = (response_mw < 0) | (response_mw > on[reserves.slot] * reserves.max_mw)
        for is_wrong, message in (
            (energy_mw < on * self.ratings.min_mw, "the output is under the minimum"),
            (headroom_mw < -tolerance_mw, "output and response are above the maximum"),
            (footroom_mw < -tolerance_mw, "output less down response is under the minimum"),
            (reserves.sum_by_slot(is_outside) > 0, "the response is not within what was offered"),
        ):
            yield from self.problems_where(published, is_wrong, message)

    def problems_where(
        self, published: PublishedSales, is_wrong: Mask, message: str
    ) -> Iterator[str]:
        """Report the message for the energy award of each marked slot."""
        return published.problems_where(is_wrong[self.slots.is_offered], message)


class PlantBlock(SupplyBlock[Dispatch]):
    """The response variables of plant, and their costs.

    A subclass sets `output`, `volume` and `lost`, and `on` if its units can be off. It also adds
    the headroom and footroom rows, in the form that suits it.
    """

    output: Linear
    on: Variables | None = None

    def __init__(
        self, plant: Plant[EnergyOfferT], builder: ProgramBuilder, max_on: Floats | float = 1.0
    ) -> None:
        self._plant, slots, reserves = plant, plant.slots, plant.reserves
        self.expected_hours = slots.probability * slots.hours
        max_mw = np.broadcast_to(max_on, len(slots))[reserves.slot] * reserves.max_mw
        self.response = builder.add_variables(0, max_mw, step=reserves.step_mw)  # for each reserve
        self.up = reserves.sum_where(self.response, reserves.is_up)
        self.down = reserves.sum_where(self.response, reserves.is_down)
        self.spinning = reserves.sum_where(self.response, reserves.is_spinning)
        self.spare = [self.response]
        builder.add_offered_cost(reserves.price * self.expected_hours[reserves.slot], self.response)

    def per_sale(self, energy: Linear, response: Linear, inertia: Linear | None = None) -> Linear:
        """Join expressions in the order of the sales, as `Plant.per_sale` joins figures."""
        of_inertia = [inertia[self._plant.inertia_slots]] if inertia else []
        return Linear.concatenate([energy[self._plant.energy_slots], response, *of_inertia])

    def awards(self, x: Floats) -> Dispatch:
        on = np.ones(self.output.size) if self.on is None else self.on.value(x)
        return self._plant.dispatch(on, self.output.value(x), self.response.value(x))
