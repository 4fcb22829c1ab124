"""The whole check: the rows, then each book, then the totals."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from math import isclose

from clearing.audit.bounds import broken_bounds
from clearing.audit.generators import Horizon
from clearing.audit.money import wrong_money
from clearing.audit.prices import inconsistent_prices
from clearing.audit.reading import Reading, expected_rows
from clearing.audit.support import unsupported_awards
from clearing.book import independent_books
from clearing.documents.market import Market
from clearing.documents.result import Result, Security
from clearing.security import assess


def problems(market: Market, result: Result) -> Iterator[str]:
    books = independent_books(market)
    # Nothing else can be read until the rows are the market's.
    if wrong_rows := list(_wrong_rows(market, result, expected_rows(books))):
        yield from wrong_rows
        return

    horizon, security = Horizon(market.periods), []
    fixed_costs: dict[tuple[str, str], float] = defaultdict(float)
    for reading in Reading.of_all(books, result):
        if wrong_units := list(reading.wrong_units()):
            yield from wrong_units
            return
        book, awards = reading.book, reading.awards
        yield from broken_bounds(reading)
        for life in reading.lives(horizon):
            provider, id = life.offer.provider, life.offer.id
            yield from (
                f"offer {id!r} of {provider!r}: {x}" for x in life.problems(2 * reading.step)
            )
            fixed_costs[provider, id] += life.fixed_cost()
        if (awards.volume < 0).any() or (awards.dispatch.response_mw < 0).any():
            return
        for stated, actual in zip(reading.security, assess(book, awards), strict=True):
            yield from _wrong_security(stated, actual)
            security.append(actual)
        yield from inconsistent_prices(reading)
        if result.pricing == "fixed_binary":
            yield from unsupported_awards(reading)
    yield from _wrong_summary(market, result, security)
    yield from wrong_money(market, result, fixed_costs)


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


def _wrong_summary(market: Market, result: Result, security: list[Security]) -> Iterator[str]:
    all_met = all(row.secure and not row.unserved_mw and not row.surplus_mw for row in security)
    if (result.status == "cleared") != all_met:
        yield f"status is {result.status!r}, which the awards do not bear out"
    if result.pricing != market.rules.pricing:
        yield f"pricing is {result.pricing!r}, but the rules say {market.rules.pricing!r}"
    if result.grid != market.grid:
        yield "grid differs from the market's"


def _same(first: float, second: float) -> bool:
    return isclose(first, second, rel_tol=1e-11, abs_tol=1e-12)
