"""Offers to and from a table, one to a row."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, get_args, get_origin

import pydantic
from pydantic import BaseModel, TypeAdapter, ValidationError

from clearing.documents.fields import drop_nulls
from clearing.documents.offers import OFFER_KINDS, Offer, offer_problems
from clearing.documents.service_offers import InertiaOffer
from clearing.documents.terms import Terms
from clearing.report.tables import Cell, Table, flatten
from freqclear.files.cells import CellError, escape_for_csv, escape_for_reader, nest_fields
from freqclear.files.columns import Field, Record, Records, fields_of, union_members
from freqclear.files.errors import MAX_PROBLEMS, FileError, FileProblem, Notify, log_notice
from freqclear.files.export import Format
from freqclear.files.json_documents import REQUIRED
from freqclear.files.offer_ids import (
    PENDING_ID,
    IdGenerator,
    UnnamedOffer,
    added_volume_notices,
    find_repeats,
    repeat_message,
    twin_notices,
)
from freqclear.files.options import ReadOptions
from freqclear.files.periods import PERIOD_FIELDS, PeriodError, PeriodIndex, TimeSpan
from freqclear.files.tables import TableReader, place_offers
from freqclear.files.units import multiply_per_mw

# MERGED: A list in one row, in numbered columns such as `ladder.1.price` and `initial_h.2`.


_LIST_ITEM_TYPES: dict[str, type] = {
    name: next(union_members(get_args(option)[0]))
    for model in OFFER_KINDS.values()
    for name, field in model.model_fields.items()
    for option in union_members(field.annotation)
    if get_origin(option) is list
}
RECORD_LISTS = {
    name: item for name, item in _LIST_ITEM_TYPES.items() if issubclass(item, BaseModel)
}
"""The fields of offers that list records, such as `ladder`, each with the type of its records."""
NUMBER_LISTS = [name for name, item in _LIST_ITEM_TYPES.items() if item is float]
"""The fields of offers that may list numbers, such as `initial_h`."""
# A list has up to 20 items, and they may be counted from 0 or from 1.
_LIST_INDEXES = range(21)


def numbered_fields() -> list[Field]:
    return [
        replace(field, name=f"{name}.{number}.{field.name}", required=False)
        for name, model in RECORD_LISTS.items()
        for field in fields_of(model)
        for number in _LIST_INDEXES
    ]


def gather_lists(record: Record, records: Records) -> None:
    """Put lists in place of the numbered fields."""
    if any("." in name for name in record.values):
        for name, model in RECORD_LISTS.items():
            _gather_items(record, records, name, model)
        for name in NUMBER_LISTS:
            _gather_figures(record, records, name)


def _gather_items(record: Record, records: Records, name: str, model: type[BaseModel]) -> None:
    """An item with no number comes first."""
    column = re.compile(rf"({name}(?:\.(\d+))?)\.(\w+)")
    found = [match for each in record.values if (match := column.fullmatch(each))]
    if not any(match[2] for match in found):
        return
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for match in sorted(found, key=lambda match: int(match[2] or -1)):
        groups[match[1]][match[3]] = record.values.pop(match[0])
    items = []
    for prefix, values in groups.items():
        try:
            items.append(model.model_validate(values))
        except ValidationError as error:
            records.report_invalid(record, error, within=prefix)
            record.unreadable.append(prefix)
    if items:
        record.values[name] = items


def _gather_figures(record: Record, records: Records, name: str) -> None:
    """A figure's place says whose it is, so none may be left out."""
    found = {each for each in record.values if each.startswith(f"{name}.")}
    figures = [record.values.pop(f"{name}.{n + 1}", None) for n in range(len(found))]
    if found and (None in figures or name in record.values):
        message = f"give {name}, or else {name}.1, {name}.2 and so on, with none left out"
        records.report(record.row, min(found), message)
        record.unreadable.append(name)
        for each in found:
            record.values.pop(each, None)
    elif found:
        record.values[name] = figures


# MERGED: Offers from a table, one to a row, and stand-ins for the offers that cannot be read.
# MERGED:
# MERGED: Some faults show only beside the other offers, such as an unknown parent or a repeated id. With a
# MERGED: stand-in for each faulty row, those checks still run, and one refusal names every fault.


class PlaceholderOffer(InertiaOffer):
    """It holds a faulty offer's id and links. At 0 MW.s, it can be any offer's parent."""

    faults: list[FileProblem] = pydantic.Field([], exclude=True)
    """The problems that were found in reading, for whoever checks the offers to refuse."""
    is_guess: bool = pydantic.Field(False, exclude=True)
    """It stands for no known row, so nothing is said of its own id."""

    @classmethod
    def of(cls, document: object) -> "PlaceholderOffer | None":
        """For an offer that is not valid. None if even its id or its provider is not."""
        given = document if isinstance(document, dict) else {}
        names = {"id": given.get("id"), "provider": given.get("provider")}
        for links in ({name: given.get(name) for name in ("parent", "periods")}, {}):
            with suppress(ValidationError):
                return cls.model_validate(_EMPTY_OFFER | names | links)
        return None

    @classmethod
    def guess(
        cls, provider: str, id: str, faults: Iterable[FileProblem] = ()
    ) -> "PlaceholderOffer":
        fields: dict[str, Any] = _EMPTY_OFFER | {"provider": provider, "id": id}
        return cls.model_construct(**fields, faults=list(faults), is_guess=True)


_EMPTY_OFFER: dict[str, Any] = {"kind": "inertia", "price": 0, "max_mws": 0}


def placeholder_parents(
    offers: Collection[Offer], ids_in_doubt: Collection[str]
) -> list[PlaceholderOffer]:
    """For each parent that is not among the offers, but that a faulty row may be meant for."""
    named = {(x.provider, x.parent_id) for x in offers if x.parent_id}
    absent = named - {(each.provider, each.id) for each in offers}
    return [
        PlaceholderOffer.guess(provider, id)
        for provider, id in sorted(absent)
        if id in ids_in_doubt
    ]


class InvalidOffersError(FileError):
    """A refusal, with what a caller needs to add the faults that only it can find."""

    def __init__(
        self, problems: list[FileProblem], faults: list[FileProblem], rows: list[tuple[int, Offer]]
    ) -> None:
        super().__init__(problems)
        self.faults = faults
        """The problems that the rows have by themselves."""
        self.rows = rows
        """Each offer or stand-in, with its row number. That of a guess is 0."""


def read_offer_rows(
    data: bytes,
    terms: Terms,
    options: ReadOptions,
    provider: str | None = None,
    *,
    notify: Notify = log_notice,
) -> list[tuple[int, Offer]]:
    """Each offer with its row number. `provider` stands in where a row names none.

    A row with no id gets one that is made from its other cells.
    The caller still runs `offer_problems`, as a parent or a repeated id may be in another file.
    Raises `FileError`, which is a `FaultyOffersError` if the faults are those of some rows.
    """
    schedule, options = PeriodIndex(terms), options.in_zone(terms.time_zone)
    # Another system's file often has a zone of its own, which a market with none cannot use.
    fields = [
        replace(field, opt_in=True) if field.name == "zone" and not terms.zones else field
        for field in _offer_fields(schedule, provider_required=provider is None)
    ]
    table = TableReader(data, fields, options, currency=terms.currency, dates=schedule.dates)
    records = table.records()
    spans = place_offers(table, schedule, records.rows, options.row_minutes)
    rows_in_doubt = records.rows_in_doubt()
    offers, placed, unnamed, ids = [], [], [], IdGenerator()
    for record in records:
        if provider is not None:
            record.values.setdefault("provider", provider)
        when = record.values.get("periods", "").casefold(), spans.get(record.row)
        if not (is_placed := _set_periods(record, records, schedule, when[1])):
            record.values.pop("parent", None)  # Its periods cannot be held against its parent's.
        multiply_per_mw(record.values)
        gather_lists(record, records)
        if offer := _validate_offer(record, records):
            offers.append((record.row, offer if "id" in record.values else ids.named(offer)))
            placed.append(UnnamedOffer(*offers[-1], batch=when))
            if is_placed and "id" not in record.values:
                unnamed.append(placed[-1])
    for later, earlier, period in find_repeats(unnamed, schedule.ids):
        message = repeat_message(period, f"row {earlier.place}")
        records.report(later.place, None, f"{message}, as the option constant id=bid-{{row}} does")
    if len(records.problems) > MAX_PROBLEMS:  # Some rows were not read.
        records.raise_problems()
    if records.problems:
        offers = _with_placeholders(offers, records, rows_in_doubt, table.texts_in(rows_in_doubt))
        faults = list(records.problems)
        _report_conflicts(records, terms, offers)
        raise InvalidOffersError(records.problems, faults, offers)
    records.notices.extend(
        (*added_volume_notices(unnamed, schedule.ids), *twin_notices(placed, schedule.ids))
    )
    records.tell(notify)
    return offers


def _offer_fields(schedule: PeriodIndex, *, provider_required: bool) -> list[Field]:
    fields = fields_of(*union_members(Offer))
    named = {field.name: field for field in fields}
    return [
        *fields,
        *numbered_fields(),
        *(field.at(period) for field in fields if field.keyed for period in schedule.ids),
        replace(named["id"], aliases=("offer", "offer id"), required=False),
        replace(named["provider"], required=provider_required),
        Field("all_or_nothing", bool),
        *PERIOD_FIELDS,
    ]


@cache
def _offer_adapter() -> TypeAdapter[Offer]:
    return TypeAdapter(Offer)


def _set_periods(
    record: Record, records: Records, schedule: PeriodIndex, span: TimeSpan | None
) -> bool:
    """Put the periods' ids in place of the fields that say when. False if those are faulty."""
    names, *_ = (record.values.pop(field.name, None) for field in PERIOD_FIELDS)
    try:
        if periods := schedule.periods(names, span):
            record.values["periods"] = periods
    except PeriodError as error:
        if not any(field.name in record.unreadable for field in PERIOD_FIELDS):
            records.report(record.row, error.field, str(error))
        return False
    return not any(field.name in record.unreadable for field in PERIOD_FIELDS)


def _validate_offer(record: Record, records: Records) -> Offer | None:
    values = record.values
    if "kind" not in values:
        if "kind" not in record.unreadable:
            records.report(record.row, "kind", REQUIRED)
        return None
    try:
        if values.pop("all_or_nothing", False):
            _apply_all_or_nothing(values)
        offer = _offer_adapter().validate_python({"id": PENDING_ID} | nest_fields(values))
    except CellError as error:
        records.report(record.row, None, str(error))
    except ValidationError as error:
        records.report_invalid(record, error, skip=1)
    else:
        return None if record.unreadable else offer
    return None


def _apply_all_or_nothing(values: dict[str, Any]) -> None:
    for least, most in (("min_mw", "max_mw"), ("min_mws", "max_mws")):
        if most in values and values.setdefault(least, values[most]) != values[most]:
            raise CellError(f"all_or_nothing needs {least} to be empty or equal to {most}")


def _with_placeholders(
    offers: list[tuple[int, Offer]], records: Records, rows_in_doubt: set[int], texts: set[str]
) -> list[tuple[int, Offer]]:
    """A row in doubt is hidden, or does not fit under the header. `texts` are its cells."""
    faulty = {problem.row for problem in records.problems}
    by_row: dict[int, Offer] = {row: offer for row, offer in offers if row not in faulty}
    ids_in_doubt = set(texts)
    for record in records.rows:
        if record.row in faulty and record.row not in rows_in_doubt:
            if stand_in := PlaceholderOffer.of(record.values):
                by_row[record.row] = stand_in
            ids_in_doubt.add(record.values.get("id", ""))
    guesses = placeholder_parents(by_row.values(), ids_in_doubt)
    return [*sorted(by_row.items()), *((0, guess) for guess in guesses)]


def _report_conflicts(records: Records, terms: Terms, offers: list[tuple[int, Offer]]) -> None:
    """What the caller would find in the rows, but for a parent that may be in another file."""
    present = {(offer.provider, offer.id) for _, offer in offers}
    for problem in offer_problems(terms, [offer for _, offer in offers]):
        row, offer = offers[problem.index]
        parent = offer.parent_id
        if row and (problem.field != "parent" or (offer.provider, parent) in present):
            records.report(row, problem.field, problem.message)


def cross_offer_problems(market: object) -> Iterator[FileProblem]:
    """What validation leaves unsaid of a market document, as some of its offers are invalid."""
    if not isinstance(market, dict) or not isinstance(items := market.get("offers"), list):
        return
    try:
        terms = Terms.model_validate({k: v for k, v in market.items() if k != "offers"})
    except ValidationError:
        return
    by_index: dict[int, Offer] = {}
    invalid_ids = set()
    for index, item in enumerate(map(drop_nulls, items)):
        try:
            by_index[index] = _offer_adapter().validate_python(item)
        except ValidationError:
            invalid_ids.add(apparent_id(item))
            if stand_in := PlaceholderOffer.of(item):
                by_index[index] = stand_in
    indexes = list(by_index)
    offers = [*by_index.values(), *placeholder_parents(by_index.values(), invalid_ids)]
    for each in offer_problems(terms, offers) if invalid_ids else ():
        if each.index < len(indexes):
            path = f"offers[{indexes[each.index]}].{each.field}"
            yield FileProblem(None, None, each.message, path, each.offer)


def apparent_id(document: object) -> str:
    """The id that an invalid offer seems to have, such as "7" for the number 7."""
    id = document.get("id") if isinstance(document, dict) else None
    return str(id) if isinstance(id, str | int) else ""


# MERGED: Offers as a table, one to a row, which `read_offers` reads back as the same offers.


_STANDARD_COLUMNS = ("id", "provider", "kind", "periods", "price", "max_mw", "min_mw")


def offers_table(offers: Iterable[Offer], terms: Terms, form: Format) -> Table:
    """Beyond the usual few, a field has a column only if an offer sets it."""
    write_periods = cache(PeriodIndex(terms).written)
    cell = lru_cache(maxsize=None, typed=True)(partial(table_cell, form))
    rows = []
    for offer in offers:
        document = offer.model_dump(exclude_defaults=True)
        if offer.periods:
            document["periods"] = write_periods(tuple(offer.periods))
        rows.append({name: cell(value) for name, value in flatten(document)})
    columns = _ordered_columns(dict.fromkeys(name for row in rows for name in row))
    headers = [escape_for_csv(name) for name in columns]  # A header can hold a period's id.
    return Table("offers", headers, [[row.get(name) for name in columns] for row in rows])


def table_cell(form: Format, value: str | float) -> Cell:
    if isinstance(value, str):
        return escape_for_csv(value) if form == "csv" else escape_for_reader(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value == int(value):
        return int(value)
    # A workbook is written with 16 digits, which would change a number that needs 17.
    return repr(value) if form == "xlsx" and float(f"{value:.16g}") != value else value


def _ordered_columns(filled: Iterable[str]) -> list[str]:
    """As the documents list the fields. The columns of a nested field stay together."""
    names = (name for kind in union_members(Offer) for name in kind.model_fields)
    order = list(dict.fromkeys((*_STANDARD_COLUMNS, *names)))
    columns = dict.fromkeys((*_STANDARD_COLUMNS, *filled))
    return sorted(columns, key=lambda column: order.index(column.partition(".")[0]))
