"""What generators, renewables and stores share: they sell energy, and response from headroom."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from clearing.documents.goods import ENERGY, INERTIA, Good
from clearing.documents.plant import EnergyOffer
from clearing.documents.result import Reason
from clearing.model.arrays import NONE, Floats, Indices, Mask, grouped, numbered
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon
from clearing.model.program import Builder
from clearing.model.published import PublishedSales
from clearing.model.sales import Awards, SalePrices, Sales
from clearing.model.supplier import Leeway, Span, Supplier, Supply
from clearing.model.timeline import Interval
from clearing.offers import rounding
from clearing.offers.reasons import (
    IN_THE_MONEY,
    MARGINAL,
    NO_VOLUME,
    TOO_DEAR,
    Why,
    first_reasons,
    margin_of,
)
from clearing.offers.slots import Chain, Slots

E = TypeVar("E", bound=EnergyOffer)
Rules = list[tuple[Mask, Why]]

# Within these fractions, a sale is whole and a unit has no headroom left.
_WHOLE, _NO_HEADROOM = 1e-9, 1e-6


def held_back(cause: str) -> Why:
    return Why("held_back", f"In the money, but not all is taken: {cause}.")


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
    has_commitment: bool = False
    is_credible: Mask | bool = False


class Plant(Supplier[E, Dispatch]):
    """Its sales are every slot's energy, then response, then inertia."""

    def __init__(self, horizon: Horizon, offers: Sequence[E], spans: Sequence[Span]) -> None:
        super().__init__(horizon, offers, spans)
        chains = (
            chain
            for index, span in enumerate(spans)
            for chain in self._chains(
                index, [horizon.timeline.interval(horizon.periods[at], at) for at in span]
            )
        )
        self.slots = slots = Slots(horizon, chains)
        self.price = self.each(lambda offer: offer.price) * slots.is_offered
        self.responds: Mask = slots.is_offered & (self.each(lambda o: bool(o.unit_response)) > 0)
        self.response_mw = self.each(lambda o: o.unit_response.max_mw if o.unit_response else 0)
        self.response_price = self.each(lambda o: o.unit_response.price if o.unit_response else 0)

    @property
    @abstractmethod
    def ratings(self) -> Ratings: ...

    def _chains(self, offer: int, intervals: list[Interval]) -> Iterator[Chain]:
        yield Chain(offer, intervals)

    def _may_tie(self) -> tuple[Mask | bool, Mask | bool]:
        """Where its energy, and its response, can move without moving anything else."""
        return False, False

    def _own_reasons(
        self, dispatch: Dispatch, prices: SalePrices, margin: Floats
    ) -> tuple[Rules, Rules]:
        """The rules that go before the usual ones, and those for what else holds a sale back."""
        return [], []

    def each(self, figure: Callable[[E], float]) -> Floats:
        """A figure of the offer, for each slot."""
        return np.array([figure(offer) for offer in self.offers], dtype=float)[self.slots.offer]

    @cached_property
    def selling(self) -> list[Indices]:
        """The slots that sell energy, those that sell response, and those that sell inertia."""
        offered = self.slots.is_offered
        has_inertia = offered & (np.asarray(self.ratings.inertia_mws) > 0)
        return [np.flatnonzero(chosen) for chosen in (offered, self.responds, has_inertia)]

    @cached_property
    def slot(self) -> Indices:
        """Of each sale."""
        return np.concatenate(self.selling)

    def per_sale(self, *energy_response_inertia: np.ndarray | float) -> np.ndarray:
        """From figures for each slot."""
        pairs = zip(energy_response_inertia, self.selling, strict=True)
        return np.concatenate([np.broadcast_to(x, len(self.slots))[at] for x, at in pairs])

    def per_slot(self, figures: Floats) -> tuple[Floats, Floats]:
        """Of each slot's energy and its response, from figures for each sale."""
        energy, response = np.zeros((2, len(self.slots)))
        of_energy, of_response, _ = self.selling
        energy[of_energy] = figures[: len(of_energy)]
        response[of_response] = figures[len(of_energy) :][: len(of_response)]
        return energy, response

    def dispatch(self, on: Floats, energy_mw: Floats, response_mw: Floats) -> Dispatch:
        volume = self.per_sale(energy_mw, response_mw, on * self.ratings.inertia_mws)
        return Dispatch(volume + 0.0, on[self.slot], on)  # no negative zeros

    @cached_property
    def sales(self) -> Sales:  # type: ignore[override]
        slots, ratings, terms = self.slots, self.ratings, self.horizon.terms
        responses = [Good("response", terms.shape_of(offer)) for offer in self.offers]
        goods = [ENERGY, INERTIA, *(good for good in responses if good.shape)]
        response = numbered([ENERGY, INERTIA, *(g if g.shape else None for g in responses)])[2:]
        is_credible = slots.is_offered & ratings.is_credible
        return Sales(
            offers=self.offers,
            goods=list(dict.fromkeys(goods)),
            offer=slots.offer[self.slot],
            good=self.per_sale(0, response[slots.offer], 1),
            period=slots.period[self.slot],
            price=self.per_sale(self.price, self.response_price, 0.0),
            forced=self.per_sale(
                ratings.forced_on * ratings.min_mw, 0.0, ratings.forced_on * ratings.inertia_mws
            ),
            has_commitment=self.per_sale(ratings.has_commitment, False, False),
            rating_mw=self.per_sale(ratings.max_mw, 0.0, 0.0),
            outage=grouped(np.arange(len(slots)), where=is_credible)[self.slot],
        )

    def leeway(self, awards: Dispatch) -> Leeway:
        on, (energy_mw, response_mw) = awards.units_on, self.per_slot(awards.volume)
        top_mw = on * self.ratings.max_mw
        headroom_mw = np.minimum(on * self.response_mw, top_mw - energy_mw)
        return Leeway(
            least=self.per_sale(on * self.ratings.min_mw, 0.0, 0.0),
            most=self.per_sale(top_mw - response_mw, headroom_mw, 0.0),
            tie=np.where(self.per_sale(*self._may_tie(), False), 0, NONE),
        )

    def rounded(self, awards: Dispatch) -> Dispatch:
        """Towards security: output down and response up, but never past the headroom."""
        on, (energy_mw, response_mw) = np.round(awards.units_on), self.per_slot(awards.volume)
        steps, top_mw = 10.0**self.horizon.decimals, on * self.ratings.max_mw
        is_at_top = (top_mw - energy_mw) * steps < rounding.NOISE_IN_STEPS
        energy_mw = np.clip(rounding.down(energy_mw, steps), on * self.ratings.min_mw, top_mw)
        energy_mw = np.where(is_at_top, top_mw, energy_mw)
        most_mw = np.minimum(rounding.down(top_mw - energy_mw, steps), on * self.response_mw)
        return self.dispatch(on, energy_mw, np.clip(rounding.up(response_mw, steps), 0, most_mw))

    def explain(self, awards: Dispatch, prices: SalePrices) -> list[tuple[Reason, str]]:
        ratings, volume, margin = self.ratings, awards.volume, margin_of(self.sales, prices.paid)
        most = awards.on * self.per_sale(ratings.max_mw, self.response_mw, ratings.inertia_mws)
        top_mw = awards.units_on * ratings.max_mw
        is_full = (sum(self.per_slot(volume)) >= top_mw * (1 - _NO_HEADROOM))[self.slot]
        first, last = self._own_reasons(awards, prices, margin)
        rules = [
            ((awards.on > 0) & (most == 0), NO_VOLUME),
            *first,
            (margin < 0, TOO_DEAR),
            (margin == 0, MARGINAL),
            (volume >= most * (1 - _WHOLE), IN_THE_MONEY),
            (
                is_full & self.sales.are("energy"),
                held_back("its headroom is worth as much for response"),
            ),
            (is_full, held_back("its headroom is worth as much for energy")),
            *last,
        ]
        return first_reasons(
            self.sales, margin, rules, held_back("the units that are on leave no need")
        )

    def broken_ratings(self, dispatch: Dispatch, published: PublishedSales) -> Iterator[str]:
        on, (energy_mw, response_mw) = dispatch.units_on, self.per_slot(dispatch.volume)
        past_mw = energy_mw + response_mw - on * self.ratings.max_mw
        is_beyond = (response_mw < 0) | (response_mw > on * self.response_mw)
        for is_wrong, message in (
            (energy_mw < on * self.ratings.min_mw, "the output is under the minimum"),
            (past_mw > self.horizon.step_mw / 10, "output and response are above the maximum"),
            (is_beyond, "the response is not within what was offered"),
        ):
            yield from self.about(published, is_wrong, message)

    def unsupported(
        self, dispatch: Dispatch, published: PublishedSales, trip_price: Floats, where: Mask
    ) -> Iterator[str]:
        """Whether its units would rather split their room otherwise, period by period."""
        if not published.should_support:
            return
        on, (energy_mw, response_mw) = dispatch.units_on, self.per_slot(dispatch.volume)
        ratings, period = self.ratings, self.slots.period
        energy_price, response_price = self.per_slot(published.price)
        full_price = self.price + trip_price / np.maximum(on, 1)
        energy, energy_doubt = published.margin(period, energy_price, full_price)
        response, response_doubt = published.margin(period, response_price, self.response_price)

        room_mw = on * (ratings.max_mw - ratings.min_mw)
        most_response_mw = np.minimum(on * self.response_mw, room_mw)
        best = np.maximum(energy, 0) * room_mw
        best += np.maximum(response - np.maximum(energy, 0), 0) * most_response_mw
        actual = energy * (energy_mw - on * ratings.min_mw) + response * response_mw
        doubt = energy_doubt * room_mw + response_doubt * most_response_mw
        # Demand may be ten times a typical loss, and is lowered by a fraction of itself.
        doubt += (abs(energy) + abs(response)) * 10 * published.volume_doubt
        message = "at these prices its units would earn more from another output or response"
        yield from self.about(published, where & (best - actual > doubt), message)

    def about(self, published: PublishedSales, is_wrong: Mask, message: str) -> Iterator[str]:
        """From a mask of slots."""
        return published.about(is_wrong[self.slots.is_offered], message)


class PlantSupply(Supply[Dispatch]):
    """A kind sets `output`, and `on` if its units can be off."""

    output: Linear
    on: Variables | None = None

    def __init__(self, plant: Plant[E], builder: Builder, most_on: Floats | float = 1.0) -> None:
        self._plant, slots = plant, plant.slots
        self.expected_hours = slots.probability * slots.hours
        self.response = builder.amounts(0, most_on * plant.response_mw, plant.responds)
        self.spare = [self.response]
        builder.pay(plant.response_price * self.expected_hours * self.response)

    def per_sale(self, *energy_response_inertia: Linear) -> Linear:
        """From expressions for each slot. Those that are left out must be of goods not sold."""
        pairs = zip(energy_response_inertia, self._plant.selling, strict=False)
        return Linear.joined([each[slots] for each, slots in pairs])

    def awards(self, x: Floats) -> Dispatch:
        on = np.ones(self.output.size) if self.on is None else self.on.value(x)
        return self._plant.dispatch(on, self.output.value(x), self.response.value(x))
