"""Offers to and from a table, one to a row.

Some problems show only beside the other offers, such as an unknown parent or a repeated id. An
invalid row is therefore replaced by a placeholder, so that those checks still run and one refusal
names every problem.
"""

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
from clearing.documents.offers import OFFER_KINDS, Offer, OfferProblem, offer_problems
from clearing.documents.service_offers import InertiaOffer, ServiceOffer
from clearing.documents.terms import Terms
from clearing.report.tables import Cell, Table, flatten
from freqclear.files.cells import (
    CellError,
    RowError,
    escape_for_csv,
    escape_for_reader,
    nest_fields,
)
from freqclear.files.columns import Field, fields_of, union_members
from freqclear.files.decoding import Source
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
from freqclear.files.periods import PERIOD_FIELDS, PeriodIndex, TimeSpan, open_table, place_offers
from freqclear.files.tables import Record, Records
from freqclear.files.units import multiply_per_mw


class InvalidOffersError(FileError):
    """A refusal of some rows, with the offers, so that a caller can add its own checks."""

    def __init__(
        self, problems: list[FileProblem], faults: list[FileProblem], rows: list[tuple[int, Offer]]
    ) -> None:
        super().__init__(problems)
        self.faults = faults
        """The problems that the rows have by themselves, without those between offers."""
        self.rows = rows
        """Each offer or placeholder with its row number, which is 0 for a guess."""


def read_offers(
    source: Source,
    market: Terms,
    options: ReadOptions | None = None,
    *,
    provider: str | None = None,
    notify: Notify = log_notice,
) -> list[Offer]:
    """Read offers from a table, one to a row.

    A row with no `id` gets one that is made from its other cells. The offers are checked against
    the market's terms and against each other. They are checked against the market's own offers,
    among which a parent may be, when the market is cleared.

    Args:
        source: The file's path, or its content as bytes. It is CSV or xlsx, and may be gzipped
            or zipped.
        market: The market, or just its terms, whose periods, products, zones and currency the
            file uses. It is not changed.
        options: How to read a file that is ambiguous, or is in another system's layout.
        provider: The provider of the rows that name none.
        notify: Takes each notice, which is a sentence about something to check in a file that
            was accepted. By default, notices are logged as warnings.

    Returns:
        The offers, in the file's order. Add them to `market.offers`.

    Raises:
        FileError: The file is refused whole. Its `problems` give each row, column and cause.
        OSError: The path cannot be read.
    """
    options, notices = options or ReadOptions(), list[str]()
    rows = read_offer_rows(source, market, options, provider, notify=notices.append)
    if problems := [
        FileProblem(row, None, each.message, each.field, each.offer)
        for row, each in _find_conflicts(market, rows)
    ]:
        raise FileError(problems)
    for notice in notices:
        notify(notice)
    return [offer for _, offer in rows]


def read_offer_rows(
    source: Source,
    terms: Terms,
    options: ReadOptions,
    provider: str | None = None,
    *,
    notify: Notify = log_notice,
) -> list[tuple[int, Offer]]:
    """Read each offer with its row number. `provider` fills in where a row names none.

    The caller must still run `offer_problems`, as a parent or a repeated id may be in another file.
    Raises `InvalidOffersError` for problems in rows, and `FileError` for one in the whole file.
    """
    fields = _offer_fields(terms, provider_required=provider is None)
    table, period_index = open_table(source, fields, options, terms)
    records = table.records()
    spans = place_offers(table, period_index, records.rows)
    unreadable_rows = records.unreadable_rows()
    offers, placed, unnamed, ids = [], [], [], IdGenerator()
    for record in records:
        if provider is not None:
            record.values.setdefault("provider", provider)
        when = record.values.get("periods", "").casefold(), spans.get(record.row)
        if not (is_placed := _set_periods(record, records, period_index, when[1])):
            record.values.pop("parent", None)  # Its periods cannot be checked against a parent's.
        multiply_per_mw(record.values)
        _gather_lists(record, records)
        if offer := _validate_offer(record, records):
            offers.append((record.row, offer if "id" in record.values else ids.named(offer)))
            placed.append(UnnamedOffer(*offers[-1], batch=when))
            if is_placed and "id" not in record.values:
                unnamed.append(placed[-1])
    for later, earlier, period in find_repeats(unnamed, period_index.ids):
        message = repeat_message(period, f"row {earlier.place}")
        records.report(later.place, None, f"{message}, as the option constant id=bid-{{row}} does")
    if len(records.problems) > MAX_PROBLEMS:  # Some rows were not read.
        records.raise_problems()
    if records.problems:
        offers = _with_placeholders(
            offers, records, unreadable_rows, table.texts_in(unreadable_rows)
        )
        faults = list(records.problems)
        for row, conflict in _find_conflicts(terms, offers):
            records.report(row, conflict.field, conflict.message)
        raise InvalidOffersError(records.problems, faults, offers)
    records.notices.extend(
        (*added_volume_notices(unnamed, period_index.ids), *twin_notices(placed, period_index.ids))
    )
    records.send_notices(notify)
    return offers


def _offer_fields(terms: Terms, *, provider_required: bool) -> list[Field]:
    fields = list(map(_with_notices, fields_of(*union_members(Offer))))
    named = {field.name: field for field in fields}
    period_ids = [period.id for period in terms.periods]
    return [
        *fields,
        *map(_with_notices, _numbered_fields()),
        *(field.for_key(period) for field in fields if field.keyed for period in period_ids),
        replace(named["id"], aliases=("offer", "offer id"), required=False),
        replace(named["provider"], required=provider_required),
        # Another system's file often has a zone of its own, which a market with none cannot use.
        replace(named["zone"], opt_in=not terms.zones),
        _with_notices(Field("all_or_nothing", bool)),
        *PERIOD_FIELDS,
    ]


def _with_notices(field: Field) -> Field:
    """Say when a column of another system's layout gets a notice for this field.

    An offer is valid without an optional field, so a header that matches one by chance would
    change the offer unseen. Plant has so many optional fields that ordinary headers, such as
    `Final MW` and `Shutdown`, resemble one. Refusing those would refuse most files.
    """
    name = field.name.partition(".")[0]
    kinds = [model for model in OFFER_KINDS.values() if name in model.model_fields]
    if any(model.model_fields[name].is_required() for model in kinds):
        return field
    is_plant_only = bool(kinds) and not any(issubclass(model, ServiceOffer) for model in kinds)
    return replace(field, notice_if_matched=True, notice_if_similar=is_plant_only)


@cache
def _offer_adapter() -> TypeAdapter[Offer]:
    return TypeAdapter(Offer)


def _set_periods(
    record: Record, records: Records, period_index: PeriodIndex, span: TimeSpan | None
) -> bool:
    """Replace the record's times by the ids of its periods. Return False if they are invalid."""
    names, *_ = (record.values.pop(field.name, None) for field in PERIOD_FIELDS)
    try:
        if periods := period_index.periods(names, span):
            record.values["periods"] = periods
    except RowError as error:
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
    for lower, upper in (("min_mw", "max_mw"), ("min_mws", "max_mws")):
        if upper in values and values.setdefault(lower, values[upper]) != values[upper]:
            raise CellError(f"all_or_nothing needs {lower} to be empty or equal to {upper}")


# Lists in numbered columns, such as `ladder.1.price` and `initial_h.2`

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


def _numbered_fields() -> list[Field]:
    return [
        replace(field, name=f"{name}.{number}.{field.name}", required=False)
        for name, model in RECORD_LISTS.items()
        for field in fields_of(model)
        for number in _LIST_INDEXES
    ]


def _gather_lists(record: Record, records: Records) -> None:
    """Replace the record's numbered fields by lists."""
    if any("." in name for name in record.values):
        for name, model in RECORD_LISTS.items():
            _gather_items(record, records, name, model)
        for name in NUMBER_LISTS:
            _gather_numbers(record, records, name)


def _gather_items(record: Record, records: Records, name: str, model: type[BaseModel]) -> None:
    """Gather a list of records, such as `ladder`. An item with no number comes first."""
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


def _gather_numbers(record: Record, records: Records, name: str) -> None:
    """Gather a list of numbers. A number's position says whose it is, so none may be missing."""
    found = {each for each in record.values if each.startswith(f"{name}.")}
    numbers = [record.values.pop(f"{name}.{n + 1}", None) for n in range(len(found))]
    if found and (None in numbers or name in record.values):
        message = f"give {name}, or else {name}.1, {name}.2 and so on, with none left out"
        records.report(record.row, min(found), message)
        record.unreadable.append(name)
        for each in found:
            record.values.pop(each, None)
    elif found:
        record.values[name] = numbers


# Placeholders for invalid offers

_EMPTY_OFFER: dict[str, Any] = {"kind": "inertia", "price": 0, "max_mws": 0}


class PlaceholderOffer(InertiaOffer):
    """Holds an invalid offer's id and links. At 0 MW.s, it can be any offer's parent."""

    faults: list[FileProblem] = pydantic.Field([], exclude=True)
    """The problems that were found in reading, which whoever checks the offers must raise."""
    is_guess: bool = pydantic.Field(False, exclude=True)
    """Whether it stands for no known row, so that nothing is reported about its own id."""

    @classmethod
    def of(cls, document: object) -> "PlaceholderOffer | None":
        """Stand in for an invalid offer. Return None if even its id or provider is invalid."""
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
        """Stand in for an offer that an unreadable row may have been meant to give."""
        fields: dict[str, Any] = _EMPTY_OFFER | {"provider": provider, "id": id}
        return cls.model_construct(**fields, faults=list(faults), is_guess=True)


def placeholder_parents(
    offers: Collection[Offer], possible_ids: Collection[str]
) -> list[PlaceholderOffer]:
    """Guess at each parent that is missing, but whose id is among those of invalid rows."""
    named = {(x.provider, x.parent_id) for x in offers if x.parent_id}
    absent = named - {(each.provider, each.id) for each in offers}
    return [
        PlaceholderOffer.guess(provider, id)
        for provider, id in sorted(absent)
        if id in possible_ids
    ]


def _with_placeholders(
    offers: list[tuple[int, Offer]], records: Records, unreadable_rows: set[int], texts: set[str]
) -> list[tuple[int, Offer]]:
    """Replace invalid rows by placeholders. `texts` are the cells of the unreadable rows."""
    faulty = {problem.row for problem in records.problems}
    by_row: dict[int, Offer] = {row: offer for row, offer in offers if row not in faulty}
    possible_ids = set(texts)
    for record in records.rows:
        if record.row in faulty and record.row not in unreadable_rows:
            if placeholder := PlaceholderOffer.of(record.values):
                by_row[record.row] = placeholder
            possible_ids.add(record.values.get("id", ""))
    guesses = placeholder_parents(by_row.values(), possible_ids)
    return [*sorted(by_row.items()), *((0, guess) for guess in guesses)]


def _find_conflicts(
    terms: Terms, rows: list[tuple[int, Offer]]
) -> Iterator[tuple[int, OfferProblem]]:
    """Check rows against the terms and each other. A missing parent may be in another file."""
    present = {(offer.provider, offer.id) for _, offer in rows}
    for problem in offer_problems(terms, [offer for _, offer in rows]):
        row, offer = rows[problem.index]
        if row and (problem.field != "parent" or (offer.provider, offer.parent_id) in present):
            yield row, problem


def cross_offer_problems(market: object) -> Iterator[FileProblem]:
    """Yield problems between a JSON market's offers. Validation skips them if one is invalid."""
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
            if placeholder := PlaceholderOffer.of(item):
                by_index[index] = placeholder
    indexes = list(by_index)
    offers = [*by_index.values(), *placeholder_parents(by_index.values(), invalid_ids)]
    for each in offer_problems(terms, offers) if invalid_ids else ():
        if each.index < len(indexes):
            path = f"offers[{indexes[each.index]}].{each.field}"
            yield FileProblem(None, None, each.message, path, each.offer)


def apparent_id(document: object) -> str:
    """Return the id that an invalid offer seems to have, such as "7" for the number 7."""
    id = document.get("id") if isinstance(document, dict) else None
    return str(id) if isinstance(id, str | int) else ""


# Writing offers

_STANDARD_COLUMNS = ("id", "provider", "kind", "periods", "price", "max_mw", "min_mw")


def offers_table(offers: Iterable[Offer], terms: Terms, form: Format) -> Table:
    """Write offers as a table that `read_offers` reads back unchanged.

    Beyond the standard columns, a field has one only if an offer sets it.
    """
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
    """Write a value so that a spreadsheet and our reader both keep it as it is."""
    if isinstance(value, str):
        return escape_for_csv(value) if form == "csv" else escape_for_reader(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value == int(value):
        return int(value)
    # A workbook is written with 16 digits, which would change a number that needs 17.
    return repr(value) if form == "xlsx" and float(f"{value:.16g}") != value else value


def _ordered_columns(filled: Iterable[str]) -> list[str]:
    """Order columns as the documents list their fields, keeping nested fields together."""
    names = (name for kind in union_members(Offer) for name in kind.model_fields)
    order = list(dict.fromkeys((*_STANDARD_COLUMNS, *names)))
    columns = dict.fromkeys((*_STANDARD_COLUMNS, *filled))
    return sorted(columns, key=lambda column: order.index(column.partition(".")[0]))
