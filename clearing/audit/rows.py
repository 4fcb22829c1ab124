"""Whether a result has just the rows that its market calls for. Nothing else can be read before."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from clearing.documents.market import Market
from clearing.documents.result import Result
from clearing.model.arrays import firsts
from clearing.model.book import Book

Key = tuple[str, ...]


def award_keys(book: Book) -> list[tuple[str, str, str, str]]:
    """The provider, offer, period and kind of each sale's row."""
    sales, periods = book.sales, book.horizon.periods
    columns = (each.tolist() for each in (sales.offer, sales.period, sales.good))
    return [
        (
            sales.offers[offer].provider,
            sales.offers[offer].id,
            periods[at].id,
            sales.goods[good].kind,
        )
        for offer, at, good in zip(*columns, strict=True)
    ]


def wrong_rows(
    market: Market, result: Result, books: Sequence[Book], keys: Sequence[Sequence[Key]]
) -> Iterator[str]:
    """`keys` are each book's `award_keys`."""
    awards: list[Key] = []
    commitment: list[Key] = []
    for book, own in zip(books, keys, strict=True):
        rows = firsts(book.sales.row)
        awards += (own[sale] for sale in rows.tolist())
        commitment += (own[sale][:-1] for sale in rows[book.sales.has_commitment[rows]].tolist())
    periods = [(period.id,) for period in market.periods]
    yield from _differences(
        "awards", ((r.provider, r.offer, r.period, r.kind) for r in result.awards), awards
    )
    yield from _differences(
        "commitment", ((r.provider, r.offer, r.period) for r in result.commitment), commitment
    )
    yield from _differences("prices", ((row.period,) for row in result.prices), periods)
    yield from _differences("security", ((row.period,) for row in result.security), periods)
    losses = {period.id: period.losses_mw.keys() for period in market.periods}
    for row in result.prices:
        if row.period in losses and row.loss_reduction.keys() != losses[row.period]:
            yield f"period {row.period!r}: the loss_reduction prices do not name its losses"


def _differences(part: str, found: Iterable[Key], expected: Iterable[Key]) -> Iterator[str]:
    have, want = Counter(found), Counter(expected)
    yield from (f"{part}: there is no row for {_named(key)}" for key in want - have)
    yield from (f"{part}: the row for {_named(key)} should not be there" for key in have - want)


def _named(key: Key) -> str:
    return " / ".join(map(repr, key))
