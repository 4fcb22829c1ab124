"""Split a market into independent subproblems, and build the optimisation model of each."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from clearing.documents.base_offer import BaseOffer
from clearing.documents.market import Market
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from clearing.model.arrays import Floats, Mask, count_groups, label_components, sum_by
from clearing.model.constraint import Constraint, SupplyTotals
from clearing.model.cuts import LocalCutGenerator
from clearing.model.expressions import Linear
from clearing.model.horizon import Calendar, Horizon
from clearing.model.program import Program, ProgramBuilder
from clearing.model.sales import Awards, Sales
from clearing.model.supplier import PeriodIndices, Supplier

# MERGED: A book: some periods of a market, with the offers and the needs in them.


AnySupplier = Supplier[Any, Any]


@dataclass(frozen=True)
class Kinds:
    suppliers: Mapping[type[BaseOffer], type[AnySupplier]]
    constraints: Sequence[type[Constraint]]


class Subproblem:
    """Its order does not depend on how the offers were submitted. No link leaves its periods."""

    def __init__(
        self, kinds: Kinds, horizon: Horizon, offers: Iterable[tuple[BaseOffer, PeriodIndices]]
    ) -> None:
        by_supplier: dict[type[AnySupplier], list[tuple[BaseOffer, PeriodIndices]]] = defaultdict(
            list
        )
        by_id = sorted(offers, key=lambda entry: entry[0].id)  # Quicker than one sort by pairs.
        for offer, span in sorted(by_id, key=lambda entry: entry[0].provider):
            if type(offer) not in kinds.suppliers:
                raise TypeError(f"offer {offer.id!r}: nothing clears a {type(offer).__name__}")
            by_supplier[kinds.suppliers[type(offer)]].append((offer, span))
        self._kinds, self.horizon = kinds, horizon
        self.suppliers = [
            supplier(horizon, *zip(*by_supplier[supplier], strict=True))
            for supplier in dict.fromkeys(kinds.suppliers.values())
            if supplier in by_supplier
        ]
        self.sales = Sales.concatenate([supplier.sales for supplier in self.suppliers])
        if horizon.terms.requirements:
            self.sales = self.sales.with_requirement_goods(horizon.catalogue)
        self.constraints = [
            constraint(horizon, self.sales)
            for constraint in kinds.constraints
            if constraint.applies(horizon)
        ]

    def supplier_slices(self) -> Iterator[tuple[AnySupplier, slice]]:
        """Each supplier, and where its sales lie among the book's."""
        edges = np.cumsum([0, *(len(supplier.sales) for supplier in self.suppliers)]).tolist()
        return zip(self.suppliers, (slice(*pair) for pair in pairwise(edges)), strict=True)

    def with_relaxed_pricing(self) -> "Subproblem":
        rules = self.horizon.terms.rules.model_copy(update={"pricing": "relaxed"})
        return self._remade(self.horizon.terms.model_copy(update={"rules": rules}), self._offers())

    def without_provider(self, provider: str) -> "Subproblem":
        others = [(offer, span) for offer, span in self._offers() if offer.provider != provider]
        return self._remade(self.horizon.terms, others)

    def _offers(self) -> list[tuple[BaseOffer, PeriodIndices]]:
        return [
            pair for s in self.suppliers for pair in zip(s.offers, s.period_indices, strict=True)
        ]

    def _remade(
        self, terms: Terms, offers: Sequence[tuple[BaseOffer, PeriodIndices]]
    ) -> "Subproblem":
        horizon = Horizon(terms, self.horizon.periods, self.horizon.timeline, offers)
        return Subproblem(self._kinds, horizon, offers)


def split_into_subproblems(kinds: Kinds, market: Market) -> list[Subproblem]:
    """Split a market where no offer joins its periods, as each part is a problem of its own."""
    periods = sorted(market.periods, key=lambda period: period.start.timestamp())
    index_of = {period.id: index for index, period in enumerate(periods)}
    with_demand = [period.id for period in periods if period.demand_mw is not None]

    def periods_of(offer: BaseOffer) -> Iterable[str]:
        return offer.periods or (with_demand if offer.needs_demand else index_of)

    spans: dict[object, set[str]] = defaultdict(set)
    for offer in market.offers:
        if offer.joins_periods:
            spans[offer.provider, offer.joint_name or (offer.id,)].update(periods_of(offer))
    joined = [sorted(names) for names in set(map(frozenset, spans.values()))]
    joins = [(index_of[names[0]], index_of[name]) for names in joined for name in names]
    book_of = label_components(len(periods), *np.array(joins, dtype=np.intp).reshape(-1, 2).T)

    own_periods: list[list[Period]] = [[] for _ in range(count_groups(book_of))]
    place_of = {}
    for period, subproblem in zip(periods, book_of.tolist(), strict=True):
        place_of[period.id] = subproblem, len(own_periods[subproblem])
        own_periods[subproblem].append(period)
    own_offers: list[list[tuple[BaseOffer, PeriodIndices]]] = [[] for _ in own_periods]

    @cache
    def spans_of(*names: str) -> list[tuple[int, PeriodIndices]]:
        places = sorted(place_of[name] for name in names)
        return [
            (subproblem, [at for _, at in own])
            for subproblem, own in groupby(places, key=itemgetter(0))
        ]

    for offer in market.offers:
        for subproblem, span in spans_of(*periods_of(offer)):
            own_offers[subproblem].append((offer, span))

    calendar = Calendar(periods)
    return [
        Subproblem(kinds, Horizon(market, its_periods, calendar, its_offers), its_offers)
        for its_periods, its_offers in zip(own_periods, own_offers, strict=True)
    ]


# MERGED: The whole model of one book: what its offers supply, in total, is what its needs consume.


T = TypeVar("T")


class Model:
    """A `tight` model is for the search. Without `integer`, units may be partly on."""

    def __init__(self, subproblem: Subproblem, *, tight: bool = True, integer: bool = True) -> None:
        self.subproblem, sales = subproblem, subproblem.sales
        builder = ProgramBuilder(subproblem.horizon, tight=tight, integer=integer)
        useful = np.max(
            [constraint.max_useful_volume() for constraint in subproblem.constraints], axis=0
        )[sales.total]
        useful = useful if tight else np.full(len(sales), np.inf)
        self.supply_blocks = [
            supplier.formulate(builder, useful[at]) for supplier, at in subproblem.supplier_slices()
        ]

        first_system_column = builder.n_columns
        self.volume = volume = Linear.concatenate([supply.volume for supply in self.supply_blocks])
        lost = Linear.concatenate([supply.lost for supply in self.supply_blocks])
        total = builder.add_totals(volume.sum_by(sales.total, len(sales.totals)))
        supplied = SupplyTotals(total, lost)
        self.constraint_blocks = [
            constraint.formulate(builder, supplied) for constraint in subproblem.constraints
        ]

        self.program = builder.build(first_system_column)
        self.cut_generators = [
            curve for each in self.constraint_blocks for curve in each.cut_generators
        ]
        self.local_cut_generators = [
            each for each in self.cut_generators if isinstance(each, LocalCutGenerator)
        ]
        self.is_spare = self.program.column_mask(
            v for each in self.supply_blocks for v in each.spare
        )
        self.is_imposed = self.program.column_mask(
            v for each in self.supply_blocks for v in each.imposed
        )
        self.is_kept = self.program.column_mask(v for each in self.supply_blocks for v in each.kept)
        self.is_unmet = self.program.column_mask(
            v for each in self.constraint_blocks for v in each.unmet
        )
        specks = (
            each.unmet_tolerance * self.program.column_mask(each.unmet)
            for each in self.constraint_blocks
        )
        self.unmet_tolerance: Floats = np.sum(list(specks), axis=0)[self.is_unmet]
        """For each column of `is_unmet`, its need's `speck`."""
        self.negative_bid_costs = builder.negative_bid_costs()
        """What each column would cost more if no offer's price were under 0."""
        self.is_volume_step: Mask = self.is_spare & self.program.structure.is_integer
        """Integers that count steps of a volume. They are no choice that prices leave out."""

    def block(self, kind: type[T]) -> T:
        """Its supply or its consumption of this class."""
        return next(
            each
            for each in (*self.supply_blocks, *self.constraint_blocks)
            if isinstance(each, kind)
        )

    def awards(self, x: Floats) -> list[Awards]:
        """Of each supplier, as the solver has them."""
        return [supply.awards(x) for supply in self.supply_blocks]

    def without_volume_steps(self, fixed: Program) -> Program:
        """The program with these binaries, at its own costs, but with no volume step."""
        program = fixed.with_freed(self.is_volume_step, self.program)
        return replace(program, cost=self.program.cost, is_strict=False)

    def is_short(self, x: Floats) -> Mask:
        """The periods in which `x` leaves a need short."""
        is_short = np.zeros(len(self.subproblem.horizon), dtype=bool)
        for each in self.constraint_blocks:
            is_short |= each.is_short(x)
        return is_short


# MERGED: The needs' rows alone, with the awards as their inputs. Uniform prices start from these.


class FixedAwardsModel:
    def __init__(self, subproblem: Subproblem, awards: Awards) -> None:
        sales, builder = subproblem.sales, ProgramBuilder(subproblem.horizon)
        self.total = builder.add_parameters(sum_by(sales.total, awards.volume))
        self.lost = builder.add_parameters(awards.volume / np.maximum(awards.on, 1), sales.can_trip)
        supplied = SupplyTotals(self.total, self.lost)
        self.constraint_blocks = [
            constraint.formulate(builder, supplied) for constraint in subproblem.constraints
        ]
        self.cut_generators = [
            curve for each in self.constraint_blocks for curve in each.cut_generators
        ]

        self.program = program = builder.build(first_system_column=0)
        self.is_slack = program.column_mask(
            v for each in self.constraint_blocks for v in each.slacks
        )
        # They take up the awards' rounding too, so they have no limit, and no reward.
        upper = np.where(self.is_slack, np.inf, program.upper)
        program = replace(program, upper=upper, cost=np.maximum(abs(program.cost), self.is_slack))
        for each in self.constraint_blocks:
            program = each.minimise_use(program)
        self.evaluation_program = program
        """Its solution is where each need stands under the awards."""
