"""A result's awards, a page of offers at a time."""

from clearing.documents.result import Award
from freqclear.results.views import Filter, ResultView
from freqclear.store.paging import Page, Slice, page_of_groups
from freqclear.store.schema import result_rows


def awards_by_offer(result: ResultView, wanted: Slice, **filters: Filter) -> Page[list[Award]]:
    """An offer's rows are stored together, so a page reads only its own, however large the book."""
    rows = result_rows.c
    query = result.rows("awards", **filters).add_columns(rows.provider, rows.offer)
    # SQLite would sort all the remaining rows if the key had a column that the query fixes.
    is_one_provider = result.caller.provider or filters.get("provider")
    key = [rows.position] if is_one_provider else [rows.provider, rows.position]
    found = page_of_groups(result.connection, query, key, wanted, lambda x: (x.provider, x.offer))
    awards = [[Award.model_validate_json(row.document) for row in each] for each in found.items]
    return Page(awards, found.next_cursor)
