"""A book: some periods of a market, with the offers and the needs in them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from clearing.documents.base import BaseOffer
from clearing.documents.market import Market
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from clearing.model.arrays import components, count
from clearing.model.horizon import Horizon
from clearing.model.need import Need
from clearing.model.sales import Sales
from clearing.model.supplier import Span, Supplier
from clearing.model.timeline import Calendar

AnySupplier = Supplier[Any, Any]


@dataclass(frozen=True)
class Kinds:
    suppliers: Mapping[type[BaseOffer], type[AnySupplier]]
    needs: Sequence[type[Need]]


class Book:
    """Its order does not depend on how the offers were submitted. No link leaves its periods."""

    def __init__(
        self, kinds: Kinds, horizon: Horizon, offers: Iterable[tuple[BaseOffer, Span]]
    ) -> None:
        by_supplier: dict[type[AnySupplier], list[tuple[BaseOffer, Span]]] = defaultdict(list)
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

    def with_relaxed_pricing(self) -> "Book":
        rules = self.horizon.terms.rules.model_copy(update={"pricing": "relaxed"})
        return self._remade(self.horizon.terms.model_copy(update={"rules": rules}), self._offers())

    def without(self, provider: str) -> "Book":
        others = [(offer, span) for offer, span in self._offers() if offer.provider != provider]
        return self._remade(self.horizon.terms, others)

    def _offers(self) -> list[tuple[BaseOffer, Span]]:
        return [pair for s in self.suppliers for pair in zip(s.offers, s.spans, strict=True)]

    def _remade(self, terms: Terms, offers: Sequence[tuple[BaseOffer, Span]]) -> "Book":
        horizon = Horizon(terms, self.horizon.periods, self.horizon.timeline, offers)
        return Book(self._kinds, horizon, offers)


def independent_books(kinds: Kinds, market: Market) -> list[Book]:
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
    book_of = components(len(periods), *np.array(joins, dtype=np.intp).reshape(-1, 2).T)

    own_periods: list[list[Period]] = [[] for _ in range(count(book_of))]
    place_of = {}
    for period, book in zip(periods, book_of.tolist(), strict=True):
        place_of[period.id] = book, len(own_periods[book])
        own_periods[book].append(period)
    own_offers: list[list[tuple[BaseOffer, Span]]] = [[] for _ in own_periods]

    @cache
    def spans_of(*names: str) -> list[tuple[int, Span]]:
        places = sorted(place_of[name] for name in names)
        return [(book, [at for _, at in own]) for book, own in groupby(places, key=itemgetter(0))]

    for offer in market.offers:
        for book, span in spans_of(*periods_of(offer)):
            own_offers[book].append((offer, span))

    calendar = Calendar(periods)
    return [
        Book(kinds, Horizon(market, its_periods, calendar, its_offers), its_offers)
        for its_periods, its_offers in zip(own_periods, own_offers, strict=True)
    ]
