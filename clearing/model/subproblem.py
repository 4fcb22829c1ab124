"""Split a market into independent subproblems, and build the optimisation model of each."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from clearing.documents.base_offer import BaseOffer
from clearing.documents.market import Market
from clearing.documents.periods import Period, in_time_order
from clearing.documents.terms import Terms
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    as_objects,
    factorize,
    first_indices,
    label_components,
    matching_pairs,
    renumber,
)
from clearing.model.constraint import Constraint, SupplyTotals
from clearing.model.cuts import LocalCutGenerator
from clearing.model.expressions import Linear
from clearing.model.horizon import Calendar, Catalogue, Horizon
from clearing.model.offer_arrays import OfferArrays
from clearing.model.program import Program, ProgramBuilder
from clearing.model.redundant_rows import without_redundant_rows
from clearing.model.sales import Awards, Sales
from clearing.model.supplier import Supplier

AnySupplier = Supplier[Any]
BlockT = TypeVar("BlockT")


@dataclass(frozen=True)
class Kinds:
    """The supplier of each kind of offer, and the kinds of constraint, in the program's order."""

    suppliers: Mapping[type[BaseOffer], type[AnySupplier]]
    constraints: Sequence[type[Constraint]]


class Subproblem:
    """Some periods of a market that no offer joins to the others, with their offers."""

    def __init__(self, kinds: Kinds, horizon: Horizon, offers: OfferArrays) -> None:
        self._kinds, self.horizon = kinds, horizon
        in_order = list(dict.fromkeys(kinds.suppliers.values()))

        def supplier_of(offer: BaseOffer) -> int:
            if type(offer) not in kinds.suppliers:
                raise TypeError(f"offer {offer.id!r}: nothing clears a {type(offer).__name__}")
            return in_order.index(kinds.suppliers[type(offer)])

        supplier = offers.by_template(supplier_of, int)
        if (np.diff(supplier) < 0).any():
            offers, supplier = offers[np.argsort(supplier, kind="stable")], np.sort(supplier)
        edges = supplier.searchsorted(range(len(in_order) + 1)).tolist()
        self.suppliers = [
            each(horizon, offers[start:end])
            for each, (start, end) in zip(in_order, pairwise(edges), strict=True)
            if start < end
        ]
        sales = Sales.concatenate(offers, [each.sales for each in self.suppliers])
        if horizon.terms.requirements:
            sales = sales.with_requirement_goods(horizon.catalogue)
        self.sales = sales = replace(sales, held_mw=horizon.held_mw())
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
        return self._rebuild(terms.model_copy(update={"rules": rules}), self.sales.offers)

    def without_providers(self, providers: Collection[str]) -> "Subproblem":
        offers = self.sales.offers
        is_gone = np.fromiter(map(set(providers).__contains__, offers.provider), bool, len(offers))
        return self._rebuild(self.horizon.terms, offers[~is_gone])

    def _rebuild(self, terms: Terms, offers: OfferArrays) -> "Subproblem":
        old = self.horizon
        horizon = Horizon(terms, old.periods, old.timeline, offers, old.catalogue)
        return Subproblem(self._kinds, horizon, offers)


def split_into_subproblems(kinds: Kinds, market: Market) -> list[Subproblem]:
    """Split a market into the connected sets of periods that offers join, in time order."""
    periods = in_time_order(market.periods)
    offers = OfferArrays.of(market.offers.columns)
    index_of = {period.id: index for index, period in enumerate(periods)}
    with_demand = [period.id for period in periods if period.demand_mw is not None]

    @cache
    def indices_of(*ids: str) -> tuple[int, ...]:
        return tuple(sorted(map(index_of.__getitem__, ids)))

    # A span is a set of periods that some offers share. Even a large book has few.
    of_offer = offers.by_template(
        lambda x: indices_of(*x.periods or (with_demand if x.needs_demand else index_of))
    )
    span = factorize(of_offer)
    spans = of_offer[first_indices(span)].tolist()
    component = _join_periods(offers, span, spans, len(periods)).tolist()

    periods_of: list[list[Period]] = [[] for _ in range(max(component) + 1)]
    place_of = []  # For each period: its subproblem, and its index there.
    for period, number in zip(periods, component, strict=True):
        place_of.append((number, len(periods_of[number])))
        periods_of[number].append(period)

    # A span has a piece in each subproblem that it touches, and so has each of its offers.
    pieces = [
        (at, number, tuple(index for _, index in own))
        for at, indices in enumerate(spans)
        for number, own in groupby(sorted(map(place_of.__getitem__, indices)), key=itemgetter(0))
    ]
    piece_span, piece_subproblem = (np.array([x[at] for x in pieces], np.intp) for at in (0, 1))
    piece_indices = as_objects([indices for *_, indices in pieces])
    offer, piece = matching_pairs(span, piece_span)
    by_subproblem = np.argsort(piece_subproblem[piece], kind="stable")
    ends = np.bincount(piece_subproblem[piece], minlength=len(periods_of)).cumsum()

    calendar, catalogue, subproblems = Calendar(periods), Catalogue(market), []
    for own_periods, own in zip(periods_of, np.split(by_subproblem, ends[:-1]), strict=True):
        placed = offers[offer[own]].placed(piece_indices[piece[own]])
        horizon = Horizon(market, own_periods, calendar, placed, catalogue)
        subproblems.append(Subproblem(kinds, horizon, placed))
    return subproblems


def _join_periods(
    offers: OfferArrays, span: Indices, spans: Sequence[tuple[int, ...]], periods: int
) -> Indices:
    """Number the sets of periods that offers join, by themselves or as a `together` group."""
    joining = set(span[offers.by_template(lambda x: x.joins_periods, bool)].tolist())
    within_spans = [(spans[at][0], index) for at in joining for index in spans[at]]
    group = renumber(offers.together)
    first = np.array([indices[0] if indices else NONE for indices in spans], np.intp)[span]
    members = np.flatnonzero(group != NONE)
    within_groups = np.array([first[members], first[first_indices(group)[group[members]]]])
    edges = np.hstack([np.array(within_spans, np.intp).reshape(-1, 2).T, within_groups])
    return label_components(periods, *edges)


class Model:
    """The optimisation model of one subproblem::

        minimise    the offers' costs + the constraints' penalties
        subject to  each supplier's rows, over the volumes of its sales
                    total[good, period] = what is held + the sum of counted_share x volume
                    each constraint's rows, over the totals

    `tight` and `integer` are those of `ProgramBuilder`.
    """

    def __init__(self, subproblem: Subproblem, *, tight: bool = True, integer: bool = True) -> None:
        self.subproblem, sales, constraints = subproblem, subproblem.sales, subproblem.constraints
        builder = ProgramBuilder(subproblem.horizon, tight=tight, integer=integer)
        useful = np.max([each.max_useful_volume() for each in constraints], axis=0)[sales.total]
        useful = sales.over_share(useful) if tight else np.full(len(sales), np.inf)
        self.supply_blocks = supply = [
            supplier.formulate(builder, useful[own])
            for supplier, own in subproblem.supplier_slices()
        ]

        first_system_column = builder.n_columns
        self.volume = Linear.concatenate([block.volume for block in supply])
        sold = (sales.counted_share * self.volume).sum_by(sales.total, len(sales.totals))
        held = builder.add_parameters(sales.totals.held_mw, sales.totals.held_mw > 0)
        lost = sales.counted_share * Linear.concatenate([block.lost for block in supply])
        supplied = SupplyTotals(builder.add_totals(sold + held), lost)
        self.constraint_blocks = blocks = [
            each.formulate(builder, supplied) for each in constraints
        ]
        self.program = builder.build(first_system_column)
        # The other formulations find rows by their numbers, and plant has few to spare.
        horizon = subproblem.horizon
        if horizon.terms.rules.formulation == "convex" and not horizon.has_demand.any():
            self.program = without_redundant_rows(self.program)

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
        self.total = builder.add_parameters(sales.counted_totals(awards.volume))
        lost_mw = sales.counted_share * awards.volume / np.maximum(awards.on, 1)
        self.lost = builder.add_parameters(lost_mw, sales.can_trip)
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
