"""Offers from a table, one to a row."""

from dataclasses import replace
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from clearing.documents.checks import offer_problems
from clearing.documents.offers import Offer, ServiceOffer
from clearing.documents.terms import Terms
from freqclear.files.cells import CellError
from freqclear.files.fields import Field, alternatives, fields_of
from freqclear.files.lists import gather_lists, numbered_fields
from freqclear.files.notices import Notify, log_notice
from freqclear.files.offer_ids import PENDING_ID, IdMaker
from freqclear.files.options import ReadOptions
from freqclear.files.records import Record, Records, nested
from freqclear.files.schedule import PERIOD_FIELDS, PeriodError, Schedule
from freqclear.files.spans import Span
from freqclear.files.table import TableReader

# Files that were read before these fields existed may have such a column with another meaning.
_LATER_FIELDS = frozenset(
    {"together", "zone", "must_take_mw", "min_mwh", "final_mwh", "final_price"}
    | {"ladder", "cold_starts", "initial_h", "initial_mw", "start_up_mw", "shut_down_mw"}
    | {"ramp_up_mw_per_h", "ramp_down_mw_per_h"}
)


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
    """
    schedule, options = Schedule(terms), options.in_zone(terms.time_zone)
    opt_in = _LATER_FIELDS - {"zone"} if terms.zones else _LATER_FIELDS
    fields = [
        replace(field, opt_in=True) if field.name.partition(".")[0] in opt_in else field
        for field in _fields(schedule, provider_required=provider is None)
    ]
    table = TableReader(data, fields, options, currency=terms.currency, dates=schedule.dates)
    records = table.records()
    spans = table.spans(records.rows)
    offers, ids = [], IdMaker()
    for record in records:
        if provider is not None:
            record.values.setdefault("provider", provider)
        _set_periods(record, records, schedule, spans.get(record.row))
        gather_lists(record, records)
        if offer := _offer(record, records):
            offers.append((record.row, offer if "id" in record.values else ids.named(offer)))
    if records.problems:
        _report_conflicts(records, terms, offers)
    records.raise_problems()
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


def _set_periods(record: Record, records: Records, schedule: Schedule, span: Span | None) -> None:
    """Put the periods' ids in place of the fields that say when."""
    names, *_ = (record.values.pop(field.name, None) for field in PERIOD_FIELDS)
    try:
        if periods := schedule.periods(names, span):
            record.values["periods"] = periods
    except PeriodError as error:
        if not record.unreadable:
            records.report(record.row, error.field, str(error))


def _offer(record: Record, records: Records) -> Offer | None:
    values = record.values
    if "kind" not in values:
        if "kind" not in record.unreadable:
            records.report(record.row, "kind", "a value is required")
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


def _report_conflicts(records: Records, terms: Terms, offers: list[tuple[int, Offer]]) -> None:
    """What the caller would find in the good rows, so that one round of mending is enough."""
    present = {(offer.provider, offer.id) for _, offer in offers}
    for problem in offer_problems(terms, [offer for _, offer in offers]):
        row, offer = offers[problem.index]
        parent = offer.parent if isinstance(offer, ServiceOffer) else None
        if problem.field != "parent" or (offer.provider, parent) in present:
            records.report(row, problem.field, problem.message)
