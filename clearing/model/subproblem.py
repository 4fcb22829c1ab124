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
from clearing.model.horizon import Calendar, Catalogue, Horizon, PeriodIndices, PlacedOffer
from clearing.model.program import Program, ProgramBuilder
from clearing.model.sales import Awards, Sales
from clearing.model.supplier import Supplier

AnySupplier = Supplier[Any, Any]
BlockT = TypeVar("BlockT")


@dataclass(frozen=True)
class Kinds:
    """The supplier of each kind of offer, and the kinds of constraint, in the program's order."""

    suppliers: Mapping[type[BaseOffer], type[AnySupplier]]
    constraints: Sequence[type[Constraint]]


class Subproblem:
    """Some periods of a market that no offer joins to the others, with their offers.

    Offers are sorted by provider and id, so the order of submission cannot change a result.
    """

    def __init__(self, kinds: Kinds, horizon: Horizon, offers: Iterable[PlacedOffer]) -> None:
        self._kinds, self.horizon = kinds, horizon
        by_supplier: dict[type[AnySupplier], list[PlacedOffer]] = defaultdict(list)
        by_id = sorted(offers, key=lambda placed: placed[0].id)  # Quicker than one sort by pairs.
        for offer, indices in sorted(by_id, key=lambda placed: placed[0].provider):
            if type(offer) not in kinds.suppliers:
                raise TypeError(f"offer {offer.id!r}: nothing clears a {type(offer).__name__}")
            by_supplier[kinds.suppliers[type(offer)]].append((offer, indices))
        self.suppliers = [
            supplier(horizon, *zip(*by_supplier[supplier], strict=True))
            for supplier in dict.fromkeys(kinds.suppliers.values())
            if supplier in by_supplier
        ]
        sales = Sales.concatenate([supplier.sales for supplier in self.suppliers])
        if horizon.terms.requirements:
            sales = sales.with_requirement_goods(horizon.catalogue)
        self.sales = sales
        self.constraints = [
            each(horizon, sales) for each in kinds.constraints if each.applies(horizon)
        ]

    def supplier_slices(self) -> Iterator[tuple[AnySupplier, slice]]:
        """Return each supplier with the slice of `sales` that is its own."""
        edges = np.cumsum([0, *(len(supplier.sales) for supplier in self.suppliers)]).tolist()
        return zip(self.suppliers, (slice(*pair) for pair in pairwise(edges)), strict=True)

    def with_relaxed_pricing(self) -> "Subproblem":
        terms = self.horizon.terms
        rules = terms.rules.model_copy(update={"pricing": "relaxed"})
        return self._rebuild(terms.model_copy(update={"rules": rules}), list(self._placed_offers()))

    def without_provider(self, provider: str) -> "Subproblem":
        others = [placed for placed in self._placed_offers() if placed[0].provider != provider]
        return self._rebuild(self.horizon.terms, others)

    def _placed_offers(self) -> Iterator[PlacedOffer]:
        for supplier in self.suppliers:
            yield from zip(supplier.offers, supplier.period_indices, strict=True)

    def _rebuild(self, terms: Terms, offers: Sequence[PlacedOffer]) -> "Subproblem":
        old = self.horizon
        horizon = Horizon(terms, old.periods, old.timeline, offers, old.catalogue)
        return Subproblem(self._kinds, horizon, offers)


def split_into_subproblems(kinds: Kinds, market: Market) -> list[Subproblem]:
    """Split a market into the connected sets of periods that offers join, in time order."""
    periods = sorted(market.periods, key=lambda period: period.start.timestamp())
    index_of = {period.id: index for index, period in enumerate(periods)}
    with_demand = [period.id for period in periods if period.demand_mw is not None]

    def period_ids(offer: BaseOffer) -> Iterable[str]:
        return offer.periods or (with_demand if offer.needs_demand else index_of)

    joined: dict[object, set[str]] = defaultdict(set)
    for offer in market.offers:
        if offer.joins_periods:
            joined[offer.provider, offer.joint_name or (offer.id,)].update(period_ids(offer))
    distinct = [sorted(ids) for ids in set(map(frozenset, joined.values()))]
    edges = [(index_of[ids[0]], index_of[id]) for ids in distinct for id in ids]
    component = label_components(len(periods), *np.array(edges, dtype=np.intp).reshape(-1, 2).T)

    periods_of: list[list[Period]] = [[] for _ in range(count_groups(component))]
    place_of = {}  # For each period id: its subproblem, and its index there.
    for period, number in zip(periods, component.tolist(), strict=True):
        place_of[period.id] = number, len(periods_of[number])
        periods_of[number].append(period)

    @cache
    def locate(*ids: str) -> list[tuple[int, PeriodIndices]]:
        places = groupby(sorted(place_of[id] for id in ids), key=itemgetter(0))
        return [(number, [index for _, index in own]) for number, own in places]

    offers_of: list[list[PlacedOffer]] = [[] for _ in periods_of]
    for offer in market.offers:
        for number, indices in locate(*period_ids(offer)):
            offers_of[number].append((offer, indices))

    calendar, catalogue = Calendar(periods), Catalogue(market)
    return [
        Subproblem(kinds, Horizon(market, own_periods, calendar, offers, catalogue), offers)
        for own_periods, offers in zip(periods_of, offers_of, strict=True)
    ]


class Model:
    """The optimisation model of one subproblem::

        minimise    the offers' costs + the constraints' penalties
        subject to  each supplier's rows, over the volumes of its sales
                    total[good, period] = the sum of the volumes of that good in that period
                    each constraint's rows, over the totals

    `tight` and `integer` are those of `ProgramBuilder`.
    """

    def __init__(self, subproblem: Subproblem, *, tight: bool = True, integer: bool = True) -> None:
        self.subproblem, sales, constraints = subproblem, subproblem.sales, subproblem.constraints
        builder = ProgramBuilder(subproblem.horizon, tight=tight, integer=integer)
        useful = np.max([each.max_useful_volume() for each in constraints], axis=0)[sales.total]
        useful = useful if tight else np.full(len(sales), np.inf)
        self.supply_blocks = supply = [
            supplier.formulate(builder, useful[own])
            for supplier, own in subproblem.supplier_slices()
        ]

        first_system_column = builder.n_columns
        self.volume = Linear.concatenate([block.volume for block in supply])
        total = builder.add_totals(self.volume.sum_by(sales.total, len(sales.totals)))
        supplied = SupplyTotals(total, Linear.concatenate([block.lost for block in supply]))
        self.constraint_blocks = blocks = [
            each.formulate(builder, supplied) for each in constraints
        ]
        self.program = builder.build(first_system_column)

        self.cut_generators = [each for block in blocks for each in block.cut_generators]
        self.local_cut_generators = [
            each for each in self.cut_generators if isinstance(each, LocalCutGenerator)
        ]
        # Masks of columns, for the variables of the same names in the blocks.
        mask = self.program.column_mask
        self.is_spare = mask(each for block in supply for each in block.spare)
        self.is_imposed = mask(each for block in supply for each in block.imposed)
        self.is_kept = mask(each for block in supply for each in block.kept)
        self.is_unmet = mask(each for block in blocks for each in block.unmet)
        tolerances = [block.unmet_tolerance * mask(block.unmet) for block in blocks]
        self.unmet_tolerance: Floats = np.sum(tolerances, axis=0)[self.is_unmet]
        """For each column of `is_unmet`, the `unmet_tolerance` of its block."""
        self.negative_bid_costs = builder.negative_bid_costs()
        """What each column would cost more if negative offered prices were raised to 0."""
        self.is_volume_step: Mask = self.is_spare & self.program.structure.is_integer
        """Integer columns that only count volume steps. Pricing does not fix them."""

    def block(self, kind: type[BlockT]) -> BlockT:
        """Return the supply block or the constraint block of this class."""
        blocks = *self.supply_blocks, *self.constraint_blocks
        return next(block for block in blocks if isinstance(block, kind))

    def awards(self, x: Floats) -> list[Awards]:
        """Read each supplier's unrounded awards from a solution."""
        return [block.awards(x) for block in self.supply_blocks]

    def without_volume_steps(self, fixed: Program) -> Program:
        """Return a program with the binaries of `fixed`, the true costs, and no volume steps."""
        program = fixed.with_freed(self.is_volume_step, self.program)
        return replace(program, cost=self.program.cost, is_strict=False)

    def is_short(self, x: Floats) -> Mask:
        """Return whether the solution `x` leaves any constraint short in each period."""
        is_short = np.zeros(len(self.subproblem.horizon), dtype=bool)
        for block in self.constraint_blocks:
            is_short |= block.is_short(x)
        return is_short


class FixedAwardsModel:
    """The constraints' rows alone, with the awards as parameters. Uniform pricing starts here."""

    def __init__(self, subproblem: Subproblem, awards: Awards) -> None:
        sales, builder = subproblem.sales, ProgramBuilder(subproblem.horizon)
        self.total = builder.add_parameters(sum_by(sales.total, awards.volume))
        self.lost = builder.add_parameters(awards.volume / np.maximum(awards.on, 1), sales.can_trip)
        supplied = SupplyTotals(self.total, self.lost)
        blocks = [each.formulate(builder, supplied) for each in subproblem.constraints]
        self.constraint_blocks = blocks
        self.cut_generators = [each for block in blocks for each in block.cut_generators]
        self.program = program = builder.build(first_system_column=0)
        self.is_slack = program.column_mask(each for block in blocks for each in block.slacks)

        # The slacks also absorb the rounding of the awards, so they get no limit and no reward.
        upper = np.where(self.is_slack, np.inf, program.upper)
        program = replace(program, upper=upper, cost=np.maximum(abs(program.cost), self.is_slack))
        for block in blocks:
            program = block.minimise_use(program)
        self.evaluation_program = program
        """The program whose solution is the state of each constraint under the awards."""
