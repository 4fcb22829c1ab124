"""A result's awards for the console, a page at a time, with the offers in natural order."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import Any

import sqlalchemy as sa

from clearing.documents.result import Award
from freqclear.files.offer_ids import in_natural_order
from freqclear.results.views import Filter, ResultView
from freqclear.store.paging import Page, Slice, last_seen, page_of
from freqclear.store.schema import result_rows

_OFFER, _PLACE = attrgetter("provider", "offer"), attrgetter("provider", "offer", "position")


def awards_by_offer(
    result: ResultView,
    providers: Iterable[str],
    wanted: Slice,
    filters: dict[str, Filter],
    *,
    counts_rows: bool,
) -> Page[list[Award]]:
    """Each offer's awards, in time order.

    The limit counts whole offers. With `counts_rows` it counts awards, and so may split an offer.
    """
    rows = _rows_after(result, providers, last_seen(wanted, str, str, int), filters)
    if counts_rows:
        found = page_of(rows, wanted, _PLACE)
        page = Page([list(own) for _, own in groupby(found.items, _OFFER)], found.next_cursor)
    else:
        groups = (list(own) for _, own in groupby(rows, _OFFER))
        page = page_of(groups, wanted, lambda own: _PLACE(own[-1]))
    awards = [[Award.model_validate_json(row.document) for row in own] for own in page.items]
    return Page(awards, page.next_cursor)


def _rows_after(
    result: ResultView, providers: Iterable[str], last: tuple[Any, ...], filters: dict[str, Filter]
) -> Iterator[Any]:
    """An offer's rows are stored together, so they are read by the range of their positions."""
    row, connection = result_rows.c, result.connection
    query = result.rows("awards", **filters).where(row.provider == sa.bindparam("whose"))
    ends = sa.func.min(row.position), sa.func.max(row.position)
    of_provider = query.with_only_columns(row.offer, *ends).group_by(row.offer)
    of_offer = query.add_columns(row.provider, row.offer, row.position).order_by(row.position)
    ranges: dict[str, dict[str, list[int]]] = {}

    def ids_of(provider: str) -> Iterable[str]:
        found = connection.execute(of_provider, {"whose": provider})
        ranges[provider] = {offer: positions for offer, *positions in found}
        return ranges[provider]

    for provider, offer in in_natural_order(result.auction.terms, providers, ids_of, last[:2]):
        first, final = ranges[provider][offer]
        if (provider, offer) == last[:2]:
            first = max(first, last[2] + 1)
        own = of_offer.where(row.position.between(first, final))
        yield from connection.execute(own, {"whose": provider}).all()
