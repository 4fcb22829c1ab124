"""The interface of a supplier, which models all of a subproblem's offers of one kind.

A supplier lists its `Sales`, and takes part in a clearing in four steps:

1. `formulate` adds its variables, rows and costs to the program, and returns a `SupplyBlock`.
2. `tie_range` and `round_awards` turn the solver's volumes into awards.
3. `accounts` and `explain` give settlement the cost of each offer and the reason for each award.
4. `check` reads the published result back, with no solver.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from clearing.documents.base_offer import BaseOffer
from clearing.documents.offer_columns import OfferKey
from clearing.documents.result import Commitment
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Matrix,
    Objects,
    first_indices,
    group_ids,
    membership_matrix,
    sum_by,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon
from clearing.model.offer_arrays import OfferArrays
from clearing.model.program import ProgramBuilder
from clearing.model.published_result import PublishedSales
from clearing.model.sales import Awards, SalePrices, Sales

AwardsT = TypeVar("AwardsT", bound=Awards)


class Supplier(ABC, Generic[AwardsT]):
    """The model of one kind of offer. Arrays have an entry for each sale, unless they say not."""

    offer_type: ClassVar[type[BaseOffer]]
    """The document that this supplier clears, with those that derive from it."""
    sales: Sales

    def __init__(self, horizon: Horizon, offers: OfferArrays) -> None:
        self.horizon, self.offer_arrays = horizon, offers

    # Clearing

    @abstractmethod
    def formulate(self, builder: ProgramBuilder, useful: Floats) -> "SupplyBlock[AwardsT]":
        """Add variables, rows and costs. More of a sale than `useful` helps no constraint."""

    @abstractmethod
    def tie_range(self, awards: AwardsT) -> "TieRange":
        """Return how far each sale's volume can move, so that tied offers can share pro rata."""

    @abstractmethod
    def round_awards(self, awards: AwardsT) -> AwardsT:
        """Round to the published decimals, towards security, and within the offers' limits."""

    def forced_volume(self, awards: AwardsT) -> Floats:
        """Return the part of each sale's volume that its own offer forced on the clearing."""
        return self.sales.forced

    # Settlement

    def costs_and_payments(
        self, awards: AwardsT, prices: SalePrices
    ) -> tuple[Floats, Floats, Floats]:
        """Return each sale's offered cost, payment and turnover. Consuming has no offered cost."""
        hours = self.horizon.hours[self.sales.period]
        cost = self.sales.price * np.maximum(awards.volume, 0) * hours
        paid = awards.volume * prices.paid * hours
        return cost, paid, abs(cost) + abs(paid)

    def accounts(self, awards: AwardsT, prices: SalePrices) -> Iterator["Account"]:
        """Return an account for each offer, over all of its periods and goods."""
        sales, forced = self.sales, self.forced_volume(awards)
        margin = prices.paid - sales.price * (forced > 0)
        forced_profit = forced * margin * self.horizon.hours[sales.period]
        by_sale = *self.costs_and_payments(awards, prices), forced_profit
        sums = (sum_by(sales.offer, each).tolist() for each in by_sale)
        return map(Account, sales.offers.keys(), *sums)

    def break_even_sets(self, awards: AwardsT) -> "BreakEvenSets":
        """Return one set for each offer that joins periods, and one per period for any other."""
        sales, no_prices = self.sales, SalePrices(*np.zeros((3, len(self.sales))))
        accounts = self.accounts(awards, no_prices)
        offer_cost = np.array(
            [each.cost + each.forced_profit - each.kept_value for each in accounts]
        )
        joins_periods = sales.offers.by_template(lambda x: x.joins_periods, bool)[sales.offer]
        group = group_ids(sales.offer, np.where(joins_periods, NONE, sales.period))
        first, period_cost = first_indices(group), sum_by(group, self._unforced_costs(awards))
        cost = np.where(joins_periods[first], offer_cost[sales.offer[first]], period_cost)
        return BreakEvenSets(membership_matrix(group), cost)

    def _unforced_costs(self, awards: AwardsT) -> Floats:
        """Return each sale's cost without its forced volume, for offers that join no periods."""
        unforced = awards.volume - self.forced_volume(awards)
        return self.sales.price * unforced * self.horizon.hours[self.sales.period]

    def trip_bids(self, awards: AwardsT) -> Floats:
        """Return the most per MWh that each sale of energy bears of the cost of its own trip."""
        return np.zeros(len(self.sales))

    # The rows of the result

    @abstractmethod
    def explain(self, awards: AwardsT, prices: SalePrices) -> "Reasons":
        """Say why each sale won or lost, from its provider's offers and public prices alone."""

    def win_conditions(self, awards: AwardsT, prices: SalePrices) -> "WinConditions":
        """Return what advice to losers is based on. By default they are given none."""
        zeros = np.zeros(len(self.sales))
        return WinConditions(zeros, np.arange(len(zeros)), zeros > 0, zeros > 0, zeros)

    def offered_prices(self, awards: AwardsT, prices: SalePrices) -> Floats:
        """Return what each sale asks at its awarded volume, or NaN if it has no price."""
        return self.sales.price

    def levels_mwh(self, awards: AwardsT) -> Floats:
        """Return the state of charge after each sale, or NaN where there is none."""
        return np.full(len(self.sales), np.nan)

    def commitment(self, awards: AwardsT, prices: SalePrices) -> Iterable[Commitment]:
        """Return this supplier's rows of the result's `commitment`."""
        return ()

    def warnings(self, awards: AwardsT) -> Iterable[str]:
        return ()

    # Verification

    @abstractmethod
    def check(self, published: PublishedSales) -> "SupplierCheck":
        """Check published awards against the offers, sharing no code with `formulate`."""

    def unlinked_volume(self) -> Floats:
        """Return the volume of each sale that its price alone decides in the LP relaxation."""
        return np.zeros(len(self.sales))


class SupplyBlock(ABC, Generic[AwardsT]):
    """The variables and rows that one supplier has added to a program."""

    volume: Linear
    """The volume of each sale, as far as it can be of use."""
    lost: Linear
    """The part of that volume which is lost when the sale's own unit trips."""
    spare: Sequence[Variables] = ()
    """Variables of which no more is taken than is needed, even where they cost nothing."""
    imposed: Sequence[Variables] = ()
    """Variables whose cost the offer itself imposes, whatever the clearing chooses."""
    kept: Sequence[Variables] = ()
    """Energy that the offer buys to keep, at a value that it states. All of it may be 0."""

    @abstractmethod
    def awards(self, x: Floats) -> AwardsT:
        """Read the unrounded awards from a solution."""


class TieRange(NamedTuple):
    """The range in which each sale's volume can move without moving any other."""

    min_volume: Floats
    max_volume: Floats
    tie: Indices  # Sales of one good at one price tie if these agree. NONE ties with nothing.


class Reasons(NamedTuple):
    """Why each sale won or lost."""

    code: Objects  # a `Reason`
    sentence: Objects


class WinConditions(NamedTuple):
    """What each sale needs in order to win, besides a low enough price."""

    min_award: Floats  # the smallest award that it can win, or 0 if it can win none
    decision: Indices  # Sales win or lose together if these agree.
    is_open: Mask  # No link or state of its provider's own keeps it out.
    is_free: Mask  # With no minimum, it could win a little and bring no other cost or award.
    other_cost: Floats  # per unit and hour: its fixed costs, or what its headroom now earns

    @classmethod
    def concatenate(cls, parts: Sequence["WinConditions"]) -> "WinConditions":
        supplier = np.repeat(np.arange(len(parts)), [len(part.min_award) for part in parts])
        if not parts:
            return cls(np.zeros(0), supplier, supplier > 0, supplier > 0, np.zeros(0))
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole._replace(decision=group_ids(supplier, whole.decision))


class Account(NamedTuple):
    """An offer's costs and payments in one subproblem, from which it is made whole."""

    offer: OfferKey
    cost: float
    paid: float
    turnover: float  # the sum of its costs and payments, whatever their signs
    forced_profit: float = 0.0  # on the volume that the offer forced on the clearing
    stands_alone: bool = False  # If not, all the accounts of an offer are made whole as one.
    kept_value: float = 0.0  # of the energy that it holds at the end, less that at the start


class BreakEvenSets(NamedTuple):
    """Sets of sales, each of which must earn its cost under uniform prices."""

    members: Matrix  # a row for each set, with 1 for each of its sales
    cost: Floats  # without what the offer itself forced


class ExtraCost(NamedTuple):
    """A cost that a check finds besides volumes at their offered prices, such as of starts."""

    offer: BaseOffer
    amount: float
    is_forced: bool


class StoredValue(NamedTuple):
    """The value that a check finds of the energy that a store keeps. It is not part of the cost."""

    offer: BaseOffer
    kept_value: float
    forced_profit: float


@dataclass
class SupplierCheck:
    """What `Supplier.check` finds."""

    awards: Awards | None  # None if the published rows are too wrong to read
    problems: Iterable[str]
    extra_costs: list[ExtraCost] = field(default_factory=list)
    stored_values: list[StoredValue] = field(default_factory=list)
