"""Offers from a table, one to a row, and stand-ins for the offers that cannot be read.

Some faults show only beside the other offers, such as an unknown parent or a repeated id. With a
stand-in for each faulty row, those checks still run, and one refusal names every fault.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import pydantic
from pydantic import TypeAdapter, ValidationError

from clearing.documents.checks import offer_problems
from clearing.documents.nulls import without_nulls
from clearing.documents.offers import InertiaOffer, Offer, ServiceOffer
from clearing.documents.terms import Terms
from freqclear.files.cells import CellError
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.fields import Field, alternatives, fields_of
from freqclear.files.limits import MAX_PROBLEMS
from freqclear.files.lists import gather_lists, numbered_fields
from freqclear.files.notices import Notify, log_notice
from freqclear.files.numbers import multiply_per_mw
from freqclear.files.offer_ids import (
    PENDING_ID,
    IdMaker,
    Unnamed,
    added_up,
    repeat_message,
    repeats,
    twins,
)
from freqclear.files.options import ReadOptions
from freqclear.files.placing import place_offers
from freqclear.files.records import Record, Records, nested
from freqclear.files.schedule import PERIOD_FIELDS, PeriodError, Schedule
from freqclear.files.spans import Span
from freqclear.files.table import TableReader
from freqclear.files.validation import REQUIRED

# Files that were read before these fields existed may have such a column with another meaning.
_LATER_FIELDS = frozenset(
    {"together", "zone", "must_take_mw", "min_mwh", "final_mwh", "final_price"}
    | {"ladder", "cold_starts", "initial_h", "initial_mw", "start_up_mw", "shut_down_mw"}
    | {"ramp_up_mw_per_h", "ramp_down_mw_per_h"}
)


class StandIn(InertiaOffer):
    """It holds a faulty offer's id and links. At 0 MW.s, it can be any offer's parent."""

    faults: list[FileProblem] = pydantic.Field([], exclude=True)
    """The problems that were found in reading, for whoever checks the offers to refuse."""
    is_guess: bool = pydantic.Field(False, exclude=True)
    """It stands for no known row, so nothing is said of its own id."""

    @classmethod
    def of(cls, document: object) -> "StandIn | None":
        """For an offer that is not valid. None if even its id or its provider is not."""
        given = document if isinstance(document, dict) else {}
        names = {"id": given.get("id"), "provider": given.get("provider")}
        for links in ({name: given.get(name) for name in ("parent", "periods")}, {}):
            with suppress(ValidationError):
                return cls.model_validate(_EMPTY_OFFER | names | links)
        return None

    @classmethod
    def guess(cls, provider: str, id: str, faults: Iterable[FileProblem] = ()) -> "StandIn":
        fields: dict[str, Any] = _EMPTY_OFFER | {"provider": provider, "id": id}
        return cls.model_construct(**fields, faults=list(faults), is_guess=True)


_EMPTY_OFFER: dict[str, Any] = {"kind": "inertia", "price": 0, "max_mws": 0}


def guessed_parents(offers: Collection[Offer], ids_in_doubt: Collection[str]) -> list[StandIn]:
    """For each parent that is not among the offers, but that a faulty row may be meant for."""
    named = {(x.provider, x.parent) for x in offers if isinstance(x, ServiceOffer) and x.parent}
    absent = named - {(each.provider, each.id) for each in offers}
    return [StandIn.guess(provider, id) for provider, id in sorted(absent) if id in ids_in_doubt]


class FaultyOffersError(FileError):
    """A refusal, with what a caller needs to add the faults that only it can find."""

    def __init__(
        self, problems: list[FileProblem], faults: list[FileProblem], rows: list[tuple[int, Offer]]
    ) -> None:
        super().__init__(problems)
        self.faults = faults
        """The problems that the rows have by themselves."""
        self.rows = rows
        """Each offer or stand-in, with its row number. That of a guess is 0."""


def read_offers(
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
    schedule, options = Schedule(terms), options.in_zone(terms.time_zone)
    opt_in = _LATER_FIELDS - {"zone"} if terms.zones else _LATER_FIELDS
    fields = [
        replace(field, opt_in=True) if field.name.partition(".")[0] in opt_in else field
        for field in _fields(schedule, provider_required=provider is None)
    ]
    table = TableReader(data, fields, options, currency=terms.currency, dates=schedule.dates)
    records = table.records()
    spans = place_offers(table, schedule, records.rows, options.row_minutes)
    rows_in_doubt = records.rows_in_doubt()
    offers, placed, unnamed, ids = [], [], [], IdMaker()
    for record in records:
        if provider is not None:
            record.values.setdefault("provider", provider)
        when = record.values.get("periods", "").casefold(), spans.get(record.row)
        if not (is_placed := _set_periods(record, records, schedule, when[1])):
            record.values.pop("parent", None)  # Its periods cannot be held against its parent's.
        multiply_per_mw(record.values)
        gather_lists(record, records)
        if offer := _offer(record, records):
            offers.append((record.row, offer if "id" in record.values else ids.named(offer)))
            placed.append(Unnamed(*offers[-1], batch=when))
            if is_placed and "id" not in record.values:
                unnamed.append(placed[-1])
    for later, earlier, period in repeats(unnamed, schedule.ids):
        message = repeat_message(period, f"row {earlier.place}")
        records.report(later.place, None, f"{message}, as the option constant id=bid-{{row}} does")
    if len(records.problems) > MAX_PROBLEMS:  # Some rows were not read.
        records.raise_problems()
    if records.problems:
        offers = _with_stand_ins(offers, records, rows_in_doubt, table.texts_in(rows_in_doubt))
        faults = list(records.problems)
        _report_conflicts(records, terms, offers)
        raise FaultyOffersError(records.problems, faults, offers)
    records.notices.extend((*added_up(unnamed, schedule.ids), *twins(placed, schedule.ids)))
    records.tell(notify)
    return offers


def _fields(schedule: Schedule, *, provider_required: bool) -> list[Field]:
    fields = fields_of(*alternatives(Offer))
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
def _adapter() -> TypeAdapter[Offer]:
    return TypeAdapter(Offer)


def _set_periods(record: Record, records: Records, schedule: Schedule, span: Span | None) -> bool:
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


def _offer(record: Record, records: Records) -> Offer | None:
    values = record.values
    if "kind" not in values:
        if "kind" not in record.unreadable:
            records.report(record.row, "kind", REQUIRED)
        return None
    try:
        if values.pop("all_or_nothing", False):
            _raise_minimum(values)
        offer = _adapter().validate_python({"id": PENDING_ID} | nested(values))
    except CellError as error:
        records.report(record.row, None, str(error))
    except ValidationError as error:
        records.report_invalid(record, error, skip=1)
    else:
        return None if record.unreadable else offer
    return None


def _raise_minimum(values: dict[str, Any]) -> None:
    for least, most in (("min_mw", "max_mw"), ("min_mws", "max_mws")):
        if most in values and values.setdefault(least, values[most]) != values[most]:
            raise CellError(f"all_or_nothing needs {least} to be empty or equal to {most}")


def _with_stand_ins(
    offers: list[tuple[int, Offer]], records: Records, rows_in_doubt: set[int], texts: set[str]
) -> list[tuple[int, Offer]]:
    """A row in doubt is hidden, or does not fit under the header. `texts` are its cells."""
    faulty = {problem.row for problem in records.problems}
    by_row: dict[int, Offer] = {row: offer for row, offer in offers if row not in faulty}
    ids_in_doubt = set(texts)
    for record in records.rows:
        if record.row in faulty and record.row not in rows_in_doubt:
            if stand_in := StandIn.of(record.values):
                by_row[record.row] = stand_in
            ids_in_doubt.add(record.values.get("id", ""))
    guesses = guessed_parents(by_row.values(), ids_in_doubt)
    return [*sorted(by_row.items()), *((0, guess) for guess in guesses)]


def _report_conflicts(records: Records, terms: Terms, offers: list[tuple[int, Offer]]) -> None:
    """What the caller would find in the rows, but for a parent that may be in another file."""
    present = {(offer.provider, offer.id) for _, offer in offers}
    for problem in offer_problems(terms, [offer for _, offer in offers]):
        row, offer = offers[problem.index]
        parent = offer.parent if isinstance(offer, ServiceOffer) else None
        if row and (problem.field != "parent" or (offer.provider, parent) in present):
            records.report(row, problem.field, problem.message)


def problems_beside_invalid(market: object) -> Iterator[FileProblem]:
    """What validation leaves unsaid of a market document, as some of its offers are invalid."""
    if not isinstance(market, dict) or not isinstance(items := market.get("offers"), list):
        return
    try:
        terms = Terms.model_validate({k: v for k, v in market.items() if k != "offers"})
    except ValidationError:
        return
    by_index: dict[int, Offer] = {}
    invalid_ids = set()
    for index, item in enumerate(map(without_nulls, items)):
        try:
            by_index[index] = _adapter().validate_python(item)
        except ValidationError:
            invalid_ids.add(id_in(item))
            if stand_in := StandIn.of(item):
                by_index[index] = stand_in
    indexes = list(by_index)
    offers = [*by_index.values(), *guessed_parents(by_index.values(), invalid_ids)]
    for each in offer_problems(terms, offers) if invalid_ids else ():
        if each.index < len(indexes):
            path = f"offers[{indexes[each.index]}].{each.field}"
            yield FileProblem(None, None, each.message, path, each.offer)


def id_in(document: object) -> str:
    """The id that an invalid offer seems to have, such as "7" for the number 7."""
    id = document.get("id") if isinstance(document, dict) else None
    return str(id) if isinstance(id, str | int) else ""
