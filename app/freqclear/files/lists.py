"""A list in one row, in numbered columns such as `ladder.1.price` and `initial_h.2`."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

from pydantic import BaseModel, ValidationError

from clearing.documents.generators import FOR_EACH_UNIT, ColdStart, Rung
from clearing.documents.offers import UnitResponse
from freqclear.files.fields import Field, fields_of
from freqclear.files.records import Record, Records

_ITEMS: dict[str, type[BaseModel]] = {
    "response": UnitResponse,
    "ladder": Rung,
    "cold_starts": ColdStart,
}
# A list has up to 20 items, and they may be counted from 0 or from 1.
_NUMBERS = range(21)


def numbered_fields() -> list[Field]:
    return [
        replace(field, name=f"{name}.{number}.{field.name}", required=False)
        for name, model in _ITEMS.items()
        for field in fields_of(model)
        for number in _NUMBERS
    ]


def gather_lists(record: Record, records: Records) -> None:
    """Put lists in place of the numbered fields."""
    if any("." in name for name in record.values):
        for name, model in _ITEMS.items():
            _gather_items(record, records, name, model)
        for name in FOR_EACH_UNIT:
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
