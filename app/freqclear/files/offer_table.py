"""Offers as a table, one to a row, which `read_offers` reads back as the same offers."""

from collections.abc import Iterable
from functools import cache, lru_cache, partial

from clearing.documents.offers import Offer
from clearing.documents.terms import Terms
from clearing.views.columns import flattened
from freqclear.files.export import Format, Table, Value
from freqclear.files.fields import alternatives
from freqclear.files.marks import marked, marked_for_reader
from freqclear.files.schedule import Schedule

_ALWAYS = ("id", "provider", "kind", "periods", "price", "max_mw", "min_mw")


def offers_table(offers: Iterable[Offer], terms: Terms, form: Format) -> Table:
    """Beyond the usual few, a field has a column only if an offer sets it."""
    write_periods = cache(Schedule(terms).written)
    cell = lru_cache(maxsize=None, typed=True)(partial(cell_of, form))
    rows = []
    for offer in offers:
        document = offer.model_dump(exclude_defaults=True)
        if offer.periods:
            document["periods"] = write_periods(tuple(offer.periods))
        rows.append({name: cell(value) for name, value in flattened(document)})
    columns = _in_order(dict.fromkeys(name for row in rows for name in row))
    headers = [marked(name) for name in columns]  # A header can hold a period's id.
    return Table("offers", headers, [[row.get(name) for name in columns] for row in rows])


def cell_of(form: Format, value: str | float) -> Value:
    if isinstance(value, str):
        return marked(value) if form == "csv" else marked_for_reader(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value == int(value):
        return int(value)
    # A workbook is written with 16 digits, which would change a number that needs 17.
    return repr(value) if form == "xlsx" and float(f"{value:.16g}") != value else value


def _in_order(filled: Iterable[str]) -> list[str]:
    """As the documents list the fields. The columns of a nested field stay together."""
    names = (name for kind in alternatives(Offer) for name in kind.model_fields)
    order = list(dict.fromkeys((*_ALWAYS, *names)))
    columns = dict.fromkeys((*_ALWAYS, *filled))
    return sorted(columns, key=lambda column: order.index(column.partition(".")[0]))
