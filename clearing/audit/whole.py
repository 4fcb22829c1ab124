"""The whole check: the rows, then each book's offers, needs and prices, then the money."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from clearing.audit.money import Ledgers
from clearing.audit.prices import wrong_prices
from clearing.audit.rows import AwardKeys, Key, wrong_rows
from clearing.documents.market import Market
from clearing.documents.result import Result
from clearing.kinds import KINDS
from clearing.model.book import Book, independent_books
from clearing.model.published import PublishedPeriods, PublishedSales
from clearing.model.sales import Awards


def problems(market: Market, result: Result) -> Iterator[str]:
    books = independent_books(KINDS, market)
    key_of = AwardKeys(market)
    keys = [key_of.of_sales(book) for book in books]
    if found := list(wrong_rows(market, result, books, keys)):
        yield from found
        return

    audit = _Audit(result, key_of)
    for book, own_keys in zip(books, keys, strict=True):
        yield from audit.problems_of(book, own_keys)
        if not audit.is_readable:
            return
    if (result.status == "cleared") != audit.all_met:
        yield f"status is {result.status!r}, which the awards do not bear out"
    if result.pricing != market.rules.pricing:
        yield f"pricing is {result.pricing!r}, but the rules say {market.rules.pricing!r}"
    if result.grid != market.grid:
        yield "grid differs from the market's"
    yield from audit.ledgers.problems(market, result)


class _Audit:
    def __init__(self, result: Result, key_of: AwardKeys) -> None:
        self._should_support = result.pricing == "fixed_binary"
        self._awards = {key_of.of_row(row): row for row in result.awards}
        self._commitment = {(row.provider, row.offer, row.period): row for row in result.commitment}
        self._prices = {row.period: row for row in result.prices}
        self._security = {row.period: row for row in result.security}
        self._trip_prices: dict[str, float] = defaultdict(float)
        for row in result.commitment:
            self._trip_prices[row.period] += row.trip_price or 0.0
        self.is_readable = self.all_met = True
        self.ledgers = Ledgers()

    def problems_of(self, book: Book, keys: Sequence[Key]) -> Iterator[str]:
        rows = [self._awards[key] for key in keys]
        sold = PublishedSales(book.horizon, self._should_support, rows, self._commitment)
        shapes = [good.shape or (None, None) for good in book.sales.goods]
        pairs = zip(rows, book.sales.good.tolist(), strict=True)
        has_other_times = [
            (row.delay_s, row.delivery_time_s) != shapes[good] for row, good in pairs
        ]
        yield from sold.about(
            np.array(has_other_times), "its delay or delivery time is not the offer's"
        )
        # Results of release 0.1.0 name no products.
        named = zip(rows, book.sales.product, strict=True)
        has_other_name = [row.product not in (None, name) for row, name in named]
        yield from sold.about(np.array(has_other_name), "its product is not the offer's")

        awards = []
        for supplier, at in book.parts():
            of_supplier = supplier.check(replace(sold, rows=rows[at]))
            yield from of_supplier.problems
            if of_supplier.awards is None:
                self.is_readable = False
                return
            awards.append(of_supplier.awards)
            self.ledgers.charges += of_supplier.charges
        self.ledgers.enter(book, sold)

        ids = [period.id for period in book.horizon.periods]
        periods = PublishedPeriods(
            book.horizon,
            self._should_support,
            prices=[self._prices[id] for id in ids],
            security=[self._security[id] for id in ids],
            trip_prices=np.array([self._trip_prices[id] for id in ids]),
        )
        of_needs = [need.check(Awards.joined(awards), periods) for need in book.needs]
        for each in of_needs:
            yield from each.problems
            self.all_met &= bool(each.is_met.all())
        is_secure = np.all(
            [c.is_met for n, c in zip(book.needs, of_needs, strict=True) if n.is_security], axis=0
        )
        differs = is_secure != [row.secure for row in periods.security]
        yield from periods.about(differs, "security.secure is not true of the awards")
        yield from wrong_prices(book, [each.valuation for each in of_needs], periods, sold)
