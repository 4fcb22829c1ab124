"""The whole check: the rows, then each book, then the totals."""

from collections import Counter
from collections.abc import Iterator
from math import fsum, isclose

from clearing.audit.bounds import broken_bounds
from clearing.audit.prices import inconsistent_prices
from clearing.audit.reading import Reading, expected_rows
from clearing.audit.support import unsupported_awards
from clearing.book import independent_books
from clearing.documents.market import Market
from clearing.documents.result import Result, Security
from clearing.payments import Prices
from clearing.security import assess
from clearing.settle.result import Cleared, is_met, make_whole_rows


def problems(market: Market, result: Result) -> Iterator[str]:
    books = independent_books(market)
    # Nothing else can be read until the rows are the market's.
    if wrong_rows := list(_wrong_rows(market, result, expected_rows(books))):
        yield from wrong_rows
        return

    parts, of_plant = [], []
    for reading in Reading.of_all(books, result):
        book, awards = reading.book, reading.awards
        yield from broken_bounds(reading)
        if (awards.volume < 0).any() or (awards.dispatch.response_mw < 0).any():
            return
        security = assess(book, awards)
        for stated, actual in zip(reading.security, security, strict=True):
            yield from _wrong_security(stated, actual)
        yield from inconsistent_prices(reading)
        if result.pricing == "fixed_binary":
            yield from unsupported_awards(reading)
        parts.append(Cleared(book, awards, security, Prices(reading.prices, {})))
        of_plant += [row for rows in reading.plant_rows for row in rows.values()]

    yield from _wrong_totals(market, result, parts)
    owed, published = (
        {(row.provider, row.offer): row.amount for row in rows}
        for rows in (make_whole_rows(parts, of_plant), result.make_whole)
    )
    if len(published) < len(result.make_whole):
        yield "make_whole: an offer has more than one row"
    for key in sorted(owed.keys() | published.keys()):
        if not _same(owed.get(key, 0.0), published.get(key, 0.0)):
            yield (
                f"offer {key[1]!r} of {key[0]!r}: make_whole is {published.get(key, 0):.9g}, "
                f"but it is owed {owed.get(key, 0):.9g}"
            )


def _wrong_rows(
    market: Market, result: Result, expected: dict[str, list[tuple[str, ...]]]
) -> Iterator[str]:
    found: dict[str, list[tuple[str, ...]]] = {
        "awards": [(r.provider, r.offer, r.period, r.kind) for r in result.awards],
        "commitment": [(r.provider, r.offer, r.period) for r in result.commitment],
        "prices": [(row.period,) for row in result.prices],
        "security": [(row.period,) for row in result.security],
    }
    for part, keys in found.items():
        have, want = Counter(keys), Counter(expected[part])
        yield from (f"{part}: there is no row for {_named(key)}" for key in want - have)
        yield from (f"{part}: the row for {_named(key)} should not be there" for key in have - want)
    periods = {period.id: period for period in market.periods}
    for row in result.prices:
        if (
            row.period in periods
            and row.loss_reduction.keys() != periods[row.period].losses_mw.keys()
        ):
            yield f"period {row.period!r}: the loss_reduction prices do not name its losses"


def _named(key: tuple[str, ...]) -> str:
    return " / ".join(map(repr, key))


def _wrong_security(published: Security, actual: Security) -> Iterator[str]:
    where = f"period {actual.period!r}"
    if published.secure and not actual.secure:
        yield f"{where}: it is called secure, but {actual.shortfall_mw:.9g} MW of the loss is not"
    for field, value in actual:
        stated = getattr(published, field)
        is_figure = isinstance(value, float) and isinstance(stated, float)
        # Only a solver can tell the cause.
        if field != "shortfall_cause" and not (
            _same(stated, value) if is_figure else stated == value
        ):
            shown = "differs from" if field == "response" else f"is {stated}, but {value} by"
            yield f"{where}: security.{field} {shown} the awards"


def _wrong_totals(market: Market, result: Result, parts: list[Cleared]) -> Iterator[str]:
    cost = fsum(part.book.cost(part.awards) for part in parts)
    all_met = all(is_met(row) for part in parts for row in part.security)
    if not _same(result.cost, cost):
        yield f"cost is {result.cost:.12g}, but the awards cost {cost:.12g}"
    if (result.status == "cleared") != all_met:
        yield f"status is {result.status!r}, which the awards do not bear out"
    if result.pricing != market.rules.pricing:
        yield f"pricing is {result.pricing!r}, but the rules say {market.rules.pricing!r}"
    if result.grid != market.grid:
        yield "grid differs from the market's"
    hours = {period.id: period.hours for period in market.periods}
    for row in result.awards:
        due = row.volume * row.price * hours[row.period]
        if not _same(row.payment, due):
            yield (
                f"offer {row.offer!r} of {row.provider!r} in period {row.period!r}: "
                f"payment is {row.payment:.12g}, but volume x price x hours is {due:.12g}"
            )


def _same(first: float, second: float) -> bool:
    return isclose(first, second, rel_tol=1e-11, abs_tol=1e-12)
