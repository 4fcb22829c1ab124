"""What all plant shares: it sells energy, and response from its headroom and footroom."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from clearing.documents.energy_offers import EnergyOffer
from clearing.documents.products import ENERGY, INERTIA, AnyProduct
from clearing.documents.result import Reason
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    count_groups,
    factorize,
    group_ids,
    matching_pairs,
    sum_by,
    take_or,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon, Interval
from clearing.model.program import ProgramBuilder
from clearing.model.published import PublishedSales
from clearing.model.sales import Awards, SalePrices, Sales
from clearing.model.supplier import PeriodIndices, Supplier, SupplyBlock, TieRange, WinConditions
from clearing.offers import rounding
from clearing.offers.reasons import (
    IN_THE_MONEY,
    NEEDED_WHOLE,
    NO_VOLUME,
    NOT_NEEDED,
    TOO_DEAR,
    Explanation,
    marginal_rules,
    price_margin,
    select_reasons,
)
from clearing.offers.slots import Chain, Slots

# MERGED: The response that plant holds in reserve: an entry for each slot and product.
# MERGED:
# MERGED: `up` response needs room above the output, `down` response room below it, and `both` needs both.


class Reserves:
    def __init__(
        self, products: Mapping[str, AnyProduct], offers: Sequence[EnergyOffer], slots: Slots
    ) -> None:
        responses = [each for offer in offers for each in offer.responses]
        goods = [good for offer in offers for good in offer.response_goods(products)]
        owner = np.repeat(np.arange(len(offers)), [len(offer.responses) for offer in offers])
        offered, self._slots = np.flatnonzero(slots.is_offered), len(slots)
        at, which = matching_pairs(slots.offer[offered], owner)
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


# MERGED: What generators, renewables and stores share: they sell energy, and response from their room.


E = TypeVar("E", bound=EnergyOffer)
ReasonRules = list[tuple[Mask, Explanation]]

# Within these fractions, a sale is whole and a unit has no headroom left.
_WHOLE, _NO_HEADROOM = 1e-9, 1e-6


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
LARGER_TRIP = "a larger output would be a larger loss to secure"


def held_back(cause: str) -> Explanation:
    return Explanation("held_back", f"In the money, but not all is taken: {cause}.")


@dataclass(frozen=True)
class Dispatch(Awards):
    units_on: Floats  # in each slot, which includes the time between periods


@dataclass(frozen=True)
class Ratings:
    """For each slot, and for one unit."""

    min_mw: Floats
    max_mw: Floats
    inertia_mws: Floats | float = 0.0
    forced_on: Floats | float = 0.0  # how many units the offer itself keeps on
    forced_above_min_mw: Floats | float = 0.0  # what they cannot yet ramp down from
    has_commitment: bool = False

    @property
    def forced_mw(self) -> Floats:
        return self.forced_on * self.min_mw + self.forced_above_min_mw


class Plant(Supplier[E, Dispatch]):
    """Its sales are every slot's energy, then every reserve, then every slot's inertia."""

    def __init__(
        self, horizon: Horizon, offers: Sequence[E], spans: Sequence[PeriodIndices]
    ) -> None:
        super().__init__(horizon, offers, spans)
        chains = (
            chain
            for index, span in enumerate(spans)
            for chain in self._chains(
                index, [horizon.timeline.interval(horizon.periods[at], at) for at in span]
            )
        )
        self.slots = slots = Slots(horizon, chains)
        self.price = self.per_slot(lambda offer: offer.price) * slots.is_offered
        self.reserves = Reserves(horizon.terms.products, offers, slots)
        self.response_step_mw = horizon.volume_steps(self.reserves.goods)
        # The solver would take a limit that is a last digit under a whole step for that step.
        decimal_mw = np.where(self.response_step_mw > 0, horizon.step_mw, 0.0)
        self.reserves.max_mw = rounding.multiple_at_most(self.reserves.max_mw, decimal_mw)

    @property
    @abstractmethod
    def ratings(self) -> Ratings: ...

    def _chains(self, offer: int, intervals: list[Interval]) -> Iterator[Chain]:
        yield Chain(offer, intervals)

    def _may_tie(self) -> tuple[Mask | bool, Mask | bool]:
        """Where its energy, and its response, can move without moving anything else."""
        return False, False

    def _offered(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """The price that each sale's reason is judged by."""
        return self.sales.price

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[ReasonRules, ReasonRules]:
        """The rules that go before the usual ones, and those for what else holds a sale back."""
        return [], []

    def _own_trip_rule(self, prices: SalePrices, margin: Floats) -> tuple[Mask, Explanation]:
        """For sales that would be in the money, but for what their own trip takes away."""
        is_paid_less = prices.public > np.maximum(prices.paid, self.sales.price)
        return (margin <= 0) & is_paid_less, _OWN_TRIP

    def per_slot(self, figure: Callable[[E], float]) -> Floats:
        """A figure of the offer, for each slot."""
        return np.array([figure(offer) for offer in self.offers], dtype=float)[self.slots.offer]

    @cached_property
    def is_credible_loss(self) -> Mask:
        """The slots in which a unit's trip is a loss of supply to secure."""
        return self._could_pass(self.horizon.secured.of_supply_mw)

    @cached_property
    def is_credible_demand_loss(self) -> Mask:
        """The slots in which a store's trip, as it charges, is a loss of demand to secure."""
        return self._could_pass(self.horizon.secured.of_demand_mw) & (self.ratings.min_mw < 0)

    def _could_pass(self, secured_mw: Floats) -> Mask:
        secured_mw = take_or(secured_mw, self.slots.period, np.inf)
        is_declared = (self.per_slot(lambda offer: offer.is_declared_loss) > 0) & (
            secured_mw < np.inf
        )
        is_larger = self.ratings.max_mw > secured_mw
        return np.asarray(is_declared | is_larger & (self.per_slot(lambda o: o.trips_as_one) > 0))

    @cached_property
    def selling(self) -> list[Indices]:
        """The slots that sell energy, and those that sell inertia."""
        offered = self.slots.is_offered
        has_inertia = offered & (np.asarray(self.ratings.inertia_mws) > 0)
        return [np.flatnonzero(chosen) for chosen in (offered, has_inertia)]

    @cached_property
    def slot(self) -> Indices:
        """Of each sale."""
        with_energy, with_inertia = self.selling
        return np.concatenate([with_energy, self.reserves.slot, with_inertia])

    def per_sale(self, energy: ArrayLike, response: ArrayLike, inertia: ArrayLike) -> np.ndarray:
        """From figures for each slot, but for response, which has one for each reserve."""
        (with_energy, with_inertia), slots = self.selling, len(self.slots)
        return np.concatenate(
            [
                np.broadcast_to(energy, slots)[with_energy],
                np.broadcast_to(response, len(self.reserves)),
                np.broadcast_to(inertia, slots)[with_inertia],
            ]
        )

    def split_sales(self, figures: Floats) -> tuple[Floats, Floats]:
        """Of each slot's energy and of each reserve, from figures for each sale."""
        energy, (with_energy, _) = np.zeros(len(self.slots)), self.selling
        energy[with_energy] = figures[: len(with_energy)]
        return energy, figures[len(with_energy) :][: len(self.reserves)].copy()

    def dispatch(self, on: Floats, energy_mw: Floats, response_mw: Floats) -> Dispatch:
        volume = self.per_sale(energy_mw, response_mw, on * self.ratings.inertia_mws)
        return Dispatch(volume + 0.0, on[self.slot], on)  # no negative zeros

    @cached_property
    def sales(self) -> Sales:  # type: ignore[override]
        slots, ratings, reserves = self.slots, self.ratings, self.reserves
        goods = [ENERGY, INERTIA, *reserves.goods]
        every_slot = np.arange(len(slots))
        return Sales(
            offers=self.offers,
            goods=list(dict.fromkeys(goods)),
            offer=slots.offer[self.slot],
            good=self.per_sale(0, factorize(goods)[2:], 1),
            period=slots.period[self.slot],
            price=self.per_sale(self.price, reserves.price, 0.0),
            forced=self.per_sale(ratings.forced_mw, 0.0, ratings.forced_on * ratings.inertia_mws),
            has_commitment=self.per_sale(ratings.has_commitment, False, False),
            product=self.per_sale(
                np.array(None), np.array(reserves.names, object), np.array(None)
            ).tolist(),
            rating_mw=self.per_sale(ratings.max_mw, 0.0, 0.0),
            outage=group_ids(every_slot, where=self.is_credible_loss)[self.slot],
            charging_outage=group_ids(every_slot, where=self.is_credible_demand_loss)[self.slot],
        )

    def trip_bids(self, awards: Dispatch) -> Floats:
        """All that a unit offers to pay in a period, spread over its output."""
        energy_mw, response_mw = self.split_sales(awards.volume)
        for_response = self.reserves.by_slot(-self.reserves.price.clip(max=0) * response_mw)
        per_mwh = np.divide(for_response, abs(energy_mw), out=0 * energy_mw, where=energy_mw != 0)
        per_mwh += np.where(energy_mw < 0, self.charging_bid, -self.price.clip(max=0))
        return self.per_sale(per_mwh, 0.0, 0.0)

    @property
    def charging_bid(self) -> Floats | float:
        """What each slot offers to pay for a MWh that it takes."""
        return 0.0

    def room_mw(self, on: Floats, energy_mw: Floats, response_mw: Floats) -> tuple[Floats, Floats]:
        """What each slot has left above its output and below it, after its response."""
        up_mw, down_mw = self.reserves.by_direction(response_mw)
        above_mw = on * self.ratings.max_mw - energy_mw - up_mw
        return above_mw, energy_mw - down_mw - on * self.ratings.min_mw

    def tie_range(self, awards: Dispatch) -> TieRange:
        on, reserves, (energy_mw, response_mw) = (
            awards.units_on,
            self.reserves,
            self.split_sales(awards.volume),
        )
        up_mw, down_mw = reserves.by_direction(response_mw)
        spare_mw = reserves.least_room(*self.room_mw(on, energy_mw, response_mw))
        most_mw = np.minimum(on[reserves.slot] * reserves.max_mw, response_mw + spare_mw)
        most_mw = np.maximum(
            rounding.floor_to_step(most_mw, self.response_step_mw),
            response_mw * (self.response_step_mw > 0),
        )
        energy_ties, response_ties = self._may_tie()
        ties = self.per_sale(
            energy_ties, np.broadcast_to(response_ties, len(on))[reserves.slot], False
        )
        return TieRange(
            min_volume=self.per_sale(on * self.ratings.min_mw + down_mw, 0.0, 0.0),
            max_volume=self.per_sale(on * self.ratings.max_mw - up_mw, most_mw, 0.0),
            tie=np.where(ties, 0, NONE),
        )

    def round_awards(self, awards: Dispatch) -> Dispatch:
        """Towards security: output down and response up, but never past the room."""
        on, reserves, (energy_mw, solved_mw) = (
            np.round(awards.units_on),
            self.reserves,
            self.split_sales(awards.volume),
        )
        steps, top_mw = 10.0**self.horizon.decimals, on * self.ratings.max_mw
        # A unit that is smaller than the noise is not at its top while it stands idle.
        is_at_top = top_mw - energy_mw < np.minimum(rounding.NOISE_IN_STEPS / steps, top_mw / 2)
        least_mw = on * self.ratings.min_mw + self.ratings.forced_above_min_mw
        energy_mw = np.clip(rounding.round_down(energy_mw, steps), least_mw, top_mw)
        energy_mw = np.where(is_at_top, top_mw, energy_mw)
        if self.response_step_mw.any():
            # Whole response cannot give way by a last decimal, so the output does.
            response_mw = rounding.round_to_step(solved_mw, self.response_step_mw)
            up_mw, down_mw = reserves.by_direction(response_mw)
            with_room_mw = np.maximum(energy_mw, on * self.ratings.min_mw + down_mw)
            energy_mw = np.minimum(with_room_mw, top_mw - up_mw)
            return self.dispatch(on, np.maximum(energy_mw, least_mw), response_mw)
        wanted_mw = np.minimum(
            rounding.round_up(solved_mw, steps), on[reserves.slot] * reserves.max_mw
        )
        response_mw = np.zeros(len(reserves))
        for place in range(count_groups(reserves.place)):
            room_mw = rounding.round_down(
                reserves.least_room(*self.room_mw(on, energy_mw, response_mw)), steps
            )
            response_mw += (reserves.place == place) * np.minimum(wanted_mw, room_mw).clip(min=0)
        return self.dispatch(on, energy_mw, response_mw)

    def offered_prices(self, awards: Dispatch, prices: SalePrices) -> Floats:
        return np.where(self.sales.is_kind("inertia"), np.nan, self._offered(awards, prices))

    def win_conditions(self, awards: Dispatch, prices: SalePrices) -> WinConditions:
        """A unit's energy and its inertia win as one. Its response needs it to be on already."""
        ratings, reserves, step_mw = self.ratings, self.reserves, self.horizon.step_mw
        least = self.per_sale(
            np.maximum(ratings.min_mw, step_mw) * (ratings.max_mw > 0),
            np.maximum(self.response_step_mw, step_mw) * (reserves.max_mw > 0),
            ratings.inertia_mws,
        )
        slot = np.arange(len(self.slots))
        is_open, is_free = self._prospects_of_energy(awards)
        return WinConditions(
            least,
            decision=self.per_sale(slot, len(slot) + np.arange(len(reserves)), slot),
            is_open=self.per_sale(is_open, awards.units_on[reserves.slot] > 0, False),
            is_free=self.per_sale(is_free, False, False),
            other_cost=self.per_sale(
                self._fixed_cost_per_mwh(awards, prices), self._cost_of_room(awards, prices), 0.0
            ),
        )

    def _fixed_cost_per_mwh(self, dispatch: Dispatch, prices: SalePrices) -> Floats | float:
        """For each slot, what a unit that is off would have to earn above its price."""
        return 0.0

    def _cost_of_room(self, dispatch: Dispatch, prices: SalePrices) -> Floats:
        """For each reserve that has no room, what moving its output by a MW would lose."""
        reserves, on = self.reserves, dispatch.units_on
        above_mw, below_mw = self.room_mw(on, *self.split_sales(dispatch.volume))
        no_room_mw = _NO_HEADROOM * on * self.ratings.max_mw
        margin, _ = self.split_sales(prices.paid - self._offered(dispatch, prices))
        to_fall = (margin.clip(min=0) * (above_mw <= no_room_mw))[reserves.slot]
        to_rise = (-margin.clip(max=0) * (below_mw <= no_room_mw))[reserves.slot]
        return np.asarray(to_fall * reserves.is_up + to_rise * reserves.is_down)

    def _prospects_of_energy(self, dispatch: Dispatch) -> tuple[Mask | bool, Mask | bool]:
        """The slots whose energy is open, and those in which it is free, as in `Prospects`."""
        return False, False

    def explain(self, awards: Dispatch, prices: SalePrices) -> list[tuple[Reason, str]]:
        ratings, volume, offered = self.ratings, awards.volume, self._offered(awards, prices)
        margin = price_margin(offered, prices.paid, self.horizon.terms.rules)
        most = awards.on * self.per_sale(ratings.max_mw, self.reserves.max_mw, ratings.inertia_mws)
        on, (above_mw, below_mw) = (
            awards.units_on,
            self.room_mw(awards.units_on, *self.split_sales(volume)),
        )
        room_mw = self.per_sale(above_mw, self.reserves.least_room(above_mw, below_mw), 0.0)
        is_full = (awards.on > 0) & (room_mw <= _NO_HEADROOM * (on * ratings.max_mw)[self.slot])
        is_at_floor = is_full & self.per_sale(False, ~self.reserves.is_up, False)
        has_several = np.bincount(self.reserves.slot, minlength=len(on))[self.slot] > 1
        first, last = self._own_reasons(awards, prices, margin)
        is_energy = self.sales.is_kind("energy")
        rules = [
            ((awards.on > 0) & (most == 0), NO_VOLUME),
            (is_energy & (volume != 0) & (prices.paid != prices.public), _BIDS_FOR_TRIP),
            *first,
            self._own_trip_rule(prices, margin),
            ((margin < 0) & (volume > 0), NEEDED_WHOLE),
            (margin < 0, TOO_DEAR),
            *marginal_rules(margin == 0, offered, prices.paid),
            ((volume > 0) & (volume >= most * (1 - _WHOLE)), IN_THE_MONEY),
            (is_at_floor, held_back("its output has no more room to fall")),
            (is_full & is_energy, held_back("its headroom is worth as much for response")),
            (is_full & has_several, held_back("its room is worth as much for its other products")),
            (is_full, held_back("its headroom is worth as much for energy")),
            (is_energy & (prices.trip_price > 0), held_back(LARGER_TRIP)),
            *last,
            (np.full(len(margin), not self.horizon.terms.rules.prices_support_awards), NOT_NEEDED),
        ]
        return select_reasons(
            self.sales, margin, rules, held_back("the units that are on leave no need")
        )

    def check_ratings(self, dispatch: Dispatch, published: PublishedSales) -> Iterator[str]:
        on, reserves, (energy_mw, response_mw) = (
            dispatch.units_on,
            self.reserves,
            self.split_sales(dispatch.volume),
        )
        (above_mw, below_mw), slack_mw = (
            self.room_mw(on, energy_mw, response_mw),
            self.horizon.step_mw / 10,
        )
        is_beyond = (response_mw < 0) | (response_mw > on[reserves.slot] * reserves.max_mw)
        for is_wrong, message in (
            (energy_mw < on * self.ratings.min_mw, "the output is under the minimum"),
            (above_mw < -slack_mw, "output and response are above the maximum"),
            (below_mw < -slack_mw, "output less down response is under the minimum"),
            (reserves.by_slot(is_beyond) > 0, "the response is not within what was offered"),
        ):
            yield from self.problems_where(published, is_wrong, message)

    def problems_where(
        self, published: PublishedSales, is_wrong: Mask, message: str
    ) -> Iterator[str]:
        """From a mask of slots."""
        return published.problems_where(is_wrong[self.slots.is_offered], message)


class PlantBlock(SupplyBlock[Dispatch]):
    """A kind sets `output`, and `on` if its units can be off."""

    output: Linear
    on: Variables | None = None

    def __init__(
        self, plant: Plant[E], builder: ProgramBuilder, most_on: Floats | float = 1.0
    ) -> None:
        self._plant, slots = plant, plant.slots
        self.expected_hours = slots.probability * slots.hours
        reserves = plant.reserves
        most_mw = np.broadcast_to(most_on, len(slots))[reserves.slot] * reserves.max_mw
        self.response = builder.add_variables(
            0, most_mw, step=plant.response_step_mw
        )  # for each reserve
        self.up, self.down, self.spinning = (
            self.response.sum_by(np.where(chosen, reserves.slot, NONE), len(slots))
            for chosen in (reserves.is_up, reserves.is_down, reserves.is_spinning)
        )
        self.spare = [self.response]
        builder.add_offered_cost(reserves.price * self.expected_hours[reserves.slot], self.response)

    def per_sale(self, energy: Linear, response: Linear, inertia: Linear | None = None) -> Linear:
        with_energy, with_inertia = self._plant.selling
        return Linear.concatenate(
            [energy[with_energy], response, *([inertia[with_inertia]] if inertia else [])]
        )

    def awards(self, x: Floats) -> Dispatch:
        on = np.ones(self.output.size) if self.on is None else self.on.value(x)
        return self._plant.dispatch(on, self.output.value(x), self.response.value(x))
