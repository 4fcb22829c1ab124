"""What a kind of offer must do. One supplier holds all of a book's offers of its kinds."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from clearing.documents.base_offer import BaseOffer
from clearing.documents.result import Commitment, Reason
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Matrix,
    first_indices,
    group_ids,
    membership_matrix,
    sum_by,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon
from clearing.model.program import ProgramBuilder
from clearing.model.published import PublishedSales
from clearing.model.sales import Awards, SalePrices, Sales

O = TypeVar("O", bound=BaseOffer)  # noqa: E741
A = TypeVar("A", bound=Awards)

PeriodIndices = Sequence[int]
"""The places of an offer's periods among those of its book, in order."""


class SupplyBlock(ABC, Generic[A]):
    """A supplier's part of a program."""

    volume: Linear
    """Of each sale, as far as it can be of use."""
    lost: Linear
    """The part of that which goes with the sale's outage, if it has one."""
    spare: Sequence[Variables] = ()
    """Where these cost nothing, no more of them is taken than is needed."""
    imposed: Sequence[Variables] = ()
    """The offer itself imposes what these cost, whatever the clearing chooses."""
    kept: Sequence[Variables] = ()
    """What the offer buys to keep, at a value that it states itself. They may all be 0."""

    @abstractmethod
    def awards(self, x: Floats) -> A:
        """As the solver has them."""


class TieRange(NamedTuple):
    """How far each sale's volume could move on its own, so that equal offers can share."""

    min_volume: Floats
    max_volume: Floats
    tie: Indices  # Sales of one good at one price tie if these agree. NONE ties with nothing.


class WinConditions(NamedTuple):
    """What stands between each sale and an award, besides its price."""

    min_award: Floats  # the smallest award that it can win, or 0 if it can win none
    decision: Indices  # Sales win or lose as one if these agree.
    is_open: Mask  # No link or state of its provider's own keeps it out.
    is_free: Mask  # With no minimum, it could win a little, and bring no other cost or award.
    other_cost: Floats  # per unit and hour, of its own: fixed costs, or what its room now earns

    @classmethod
    def concatenate(cls, parts: Sequence["WinConditions"]) -> "WinConditions":
        supplier = np.repeat(np.arange(len(parts)), [len(part.min_award) for part in parts])
        if not parts:
            return cls(np.zeros(0), supplier, supplier > 0, supplier > 0, np.zeros(0))
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole._replace(decision=group_ids(supplier, whole.decision))


class Account(NamedTuple):
    """An offer's money. Its accounts in all books are made whole as one, unless `stands_alone`."""

    offer: BaseOffer
    cost: float
    paid: float
    turnover: float  # the sum of its costs and payments, whatever their signs
    forced_profit: float = 0.0  # on what the offer forced the clearing to take
    stands_alone: bool = False
    kept_value: float = 0.0  # of what it holds at the end, less what it held at the start


class BreakEvenSets(NamedTuple):
    """Sets of sales, each of which must earn its cost under uniform prices."""

    members: Matrix
    cost: Floats  # without what the offer itself forced


class ExtraCost(NamedTuple):
    """What a check finds that an offer costs, besides its volumes at their offered prices."""

    offer: BaseOffer
    amount: float
    is_forced: bool


class StoredValue(NamedTuple):
    """What a check finds of the energy that a store keeps, which is no part of the cost."""

    offer: BaseOffer
    kept_value: float
    forced_profit: float


@dataclass
class SupplierCheck:
    awards: Awards | None  # None if the rows cannot even be read
    problems: Iterable[str]
    extra_costs: list[ExtraCost] = field(default_factory=list)
    stored_values: list[StoredValue] = field(default_factory=list)


class Supplier(ABC, Generic[O, A]):
    sales: Sales

    def __init__(
        self, horizon: Horizon, offers: Sequence[O], spans: Sequence[PeriodIndices]
    ) -> None:
        self.horizon, self.offers, self.period_indices = horizon, offers, spans

    @abstractmethod
    def formulate(self, builder: ProgramBuilder, useful: Floats) -> SupplyBlock[A]:
        """Add its variables, limits and costs. More of a sale than `useful` helps no need."""

    @abstractmethod
    def tie_range(self, awards: A) -> TieRange: ...

    @abstractmethod
    def round_awards(self, awards: A) -> A:
        """To the published decimals, towards security, and within all of its own limits."""

    @abstractmethod
    def explain(self, awards: A, prices: SalePrices) -> list[tuple[Reason, str]]:
        """Why each sale won or lost, from its provider's offers and the public prices alone."""

    @abstractmethod
    def check(self, published: PublishedSales) -> SupplierCheck:
        """With no solver, and with none of the code that made the rows."""

    def win_conditions(self, awards: A, prices: SalePrices) -> WinConditions:
        """By default its losers are given no advice."""
        zeros = np.zeros(len(self.sales))
        return WinConditions(zeros, np.arange(len(zeros)), zeros > 0, zeros > 0, zeros)

    def offered_prices(self, awards: A, prices: SalePrices) -> Floats:
        """What each sale asks at its award, or NaN if it has no price of its own."""
        return self.sales.price

    def forced_volume(self, awards: A) -> Floats:
        """The part of each sale's volume that its offer forced on the clearing."""
        return self.sales.forced

    def unlinked_volume(self) -> Floats:
        """Of each sale, what its price alone decides once lumps may be taken in part."""
        return np.zeros(len(self.sales))

    def trip_bids(self, awards: A) -> Floats:
        """For each sale of energy, the most per MWh that it bears of the cost of its own trip."""
        return np.zeros(len(self.sales))

    def accounts(self, awards: A, prices: SalePrices) -> Iterator[Account]:
        """One for each offer, over all its periods and goods."""
        sales, forced = self.sales, self.forced_volume(awards)
        margin = prices.paid - sales.price * (forced > 0)
        money = (
            *self.costs_and_payments(awards, prices),
            forced * margin * self.horizon.hours[sales.period],
        )
        sums = (sum_by(sales.offer, each).tolist() for each in money)
        return map(Account, self.offers, *sums)

    def break_even_sets(self, awards: A) -> BreakEvenSets:
        """An offer that joins its periods counts over all of them, and any other in each."""
        sales, no_prices = self.sales, SalePrices(*np.zeros((3, len(self.sales))))
        accounts = self.accounts(awards, no_prices)
        in_all = np.array([each.cost + each.forced_profit - each.kept_value for each in accounts])
        joins = np.array([offer.joins_periods for offer in self.offers])[sales.offer]
        group = group_ids(sales.offer, np.where(joins, NONE, sales.period))
        first, in_each = first_indices(group), sum_by(group, self._chosen_costs(awards))
        return BreakEvenSets(
            membership_matrix(group), np.where(joins[first], in_all[sales.offer[first]], in_each)
        )

    def _chosen_costs(self, awards: A) -> Floats:
        """Of each sale, without what its offer forced, where that offer joins no periods."""
        chosen = awards.volume - self.forced_volume(awards)
        return self.sales.price * chosen * self.horizon.hours[self.sales.period]

    def commitment(self, awards: A, prices: SalePrices) -> Iterable[Commitment]:
        return ()

    def levels_mwh(self, awards: A) -> Floats:
        """What is held in store after each sale, or NaN."""
        return np.full(len(self.sales), np.nan)

    def warnings(self, awards: A) -> Iterable[str]:
        return ()

    def costs_and_payments(self, awards: A, prices: SalePrices) -> tuple[Floats, Floats, Floats]:
        """Each sale's offered cost, payment and stake. What a store buys has no offered cost."""
        hours = self.horizon.hours[self.sales.period]
        cost = self.sales.price * np.maximum(awards.volume, 0) * hours
        paid = awards.volume * prices.paid * hours
        return cost, paid, abs(cost) + abs(paid)
