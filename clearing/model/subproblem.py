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
    needs: Sequence[type[Constraint]]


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
        self.sales = Sales.joined([supplier.sales for supplier in self.suppliers])
        if horizon.terms.requirements:
            self.sales = self.sales.told_apart(horizon.catalogue)
        self.needs = [need(horizon, self.sales) for need in kinds.needs if need.applies(horizon)]

    def parts(self) -> Iterator[tuple[AnySupplier, slice]]:
        """Each supplier, and where its sales lie among the book's."""
        edges = np.cumsum([0, *(len(supplier.sales) for supplier in self.suppliers)]).tolist()
        return zip(self.suppliers, (slice(*pair) for pair in pairwise(edges)), strict=True)

    def with_relaxed_pricing(self) -> "Subproblem":
        rules = self.horizon.terms.rules.model_copy(update={"pricing": "relaxed"})
        return self._remade(self.horizon.terms.model_copy(update={"rules": rules}), self._offers())

    def without(self, provider: str) -> "Subproblem":
        others = [(offer, span) for offer, span in self._offers() if offer.provider != provider]
        return self._remade(self.horizon.terms, others)

    def _offers(self) -> list[tuple[BaseOffer, PeriodIndices]]:
        return [pair for s in self.suppliers for pair in zip(s.offers, s.spans, strict=True)]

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
    for period, book in zip(periods, book_of.tolist(), strict=True):
        place_of[period.id] = book, len(own_periods[book])
        own_periods[book].append(period)
    own_offers: list[list[tuple[BaseOffer, PeriodIndices]]] = [[] for _ in own_periods]

    @cache
    def spans_of(*names: str) -> list[tuple[int, PeriodIndices]]:
        places = sorted(place_of[name] for name in names)
        return [(book, [at for _, at in own]) for book, own in groupby(places, key=itemgetter(0))]

    for offer in market.offers:
        for book, span in spans_of(*periods_of(offer)):
            own_offers[book].append((offer, span))

    calendar = Calendar(periods)
    return [
        Subproblem(kinds, Horizon(market, its_periods, calendar, its_offers), its_offers)
        for its_periods, its_offers in zip(own_periods, own_offers, strict=True)
    ]


# MERGED: The whole model of one book: what its offers supply, in total, is what its needs consume.


T = TypeVar("T")


class Model:
    """A `tight` model is for the search. Without `integer`, units may be partly on."""

    def __init__(self, book: Subproblem, *, tight: bool = True, integer: bool = True) -> None:
        self.book, sales = book, book.sales
        builder = ProgramBuilder(book.horizon, tight=tight, integer=integer)
        useful = np.max([need.useful() for need in book.needs], axis=0)[sales.total]
        useful = useful if tight else np.full(len(sales), np.inf)
        self.supplies = [supplier.formulate(builder, useful[at]) for supplier, at in book.parts()]

        first_system_column = builder.width
        self.volume = volume = Linear.joined([supply.volume for supply in self.supplies])
        lost = Linear.joined([supply.lost for supply in self.supplies])
        total = builder.total(volume.sum_by(sales.total, len(sales.totals)))
        supplied = SupplyTotals(total, lost)
        self.consumptions = [need.formulate(builder, supplied) for need in book.needs]

        self.program = builder.program(first_system_column)
        self.curves = [curve for each in self.consumptions for curve in each.curves]
        self.local_curves = [each for each in self.curves if isinstance(each, LocalCutGenerator)]
        self.is_spare = self.program.columns(v for each in self.supplies for v in each.spare)
        self.is_imposed = self.program.columns(v for each in self.supplies for v in each.imposed)
        self.is_kept = self.program.columns(v for each in self.supplies for v in each.kept)
        self.is_unmet = self.program.columns(v for each in self.consumptions for v in each.unmet)
        specks = (each.speck * self.program.columns(each.unmet) for each in self.consumptions)
        self.speck: Floats = np.sum(list(specks), axis=0)[self.is_unmet]
        """For each column of `is_unmet`, its need's `speck`."""
        self.bids = builder.bids()
        """What each column would cost more if no offer's price were under 0."""
        self.is_whole_volume: Mask = self.is_spare & self.program.structure.is_integer
        """Integers that count steps of a volume. They are no choice that prices leave out."""

    def part(self, kind: type[T]) -> T:
        """Its supply or its consumption of this class."""
        return next(each for each in (*self.supplies, *self.consumptions) if isinstance(each, kind))

    def awards(self, x: Floats) -> list[Awards]:
        """Of each supplier, as the solver has them."""
        return [supply.awards(x) for supply in self.supplies]

    def in_any_volume(self, fixed: Program) -> Program:
        """The program with these binaries, at its own costs, but with no volume step."""
        program = fixed.freeing(self.is_whole_volume, self.program)
        return replace(program, cost=self.program.cost, is_strict=False)

    def is_short(self, x: Floats) -> Mask:
        """The periods in which `x` leaves a need short."""
        is_short = np.zeros(len(self.book.horizon), dtype=bool)
        for each in self.consumptions:
            is_short |= each.is_short(x)
        return is_short


# MERGED: The needs' rows alone, with the awards as their inputs. Uniform prices start from these.


class FixedAwardsModel:
    def __init__(self, book: Subproblem, awards: Awards) -> None:
        sales, builder = book.sales, ProgramBuilder(book.horizon)
        self.total = builder.given(sum_by(sales.total, awards.volume))
        self.lost = builder.given(awards.volume / np.maximum(awards.on, 1), sales.can_trip)
        supplied = SupplyTotals(self.total, self.lost)
        self.consumptions = [need.formulate(builder, supplied) for need in book.needs]
        self.curves = [curve for each in self.consumptions for curve in each.curves]

        self.program = program = builder.program(first_system_column=0)
        self.takes_up = program.columns(v for each in self.consumptions for v in each.takes_up)
        # They take up the awards' rounding too, so they have no limit, and no reward.
        upper = np.where(self.takes_up, np.inf, program.upper)
        program = replace(program, upper=upper, cost=np.maximum(abs(program.cost), self.takes_up))
        for each in self.consumptions:
            program = each.at_its_least(program)
        self.at_rest = program
        """Its solution is where each need stands under the awards."""
