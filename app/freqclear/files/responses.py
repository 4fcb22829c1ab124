"""A unit's several responses in one row, as `response.1.product` and `response.2.product`."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from clearing.documents.offers import UnitResponse
from freqclear.files.fields import Field, fields_of
from freqclear.files.records import Record, Records

# A unit lists up to 20, and they may be counted from 0 or from 1.
_NUMBERS = range(21)
_COLUMN = re.compile(r"(response(?:\.(\d+))?)\.(\w+)")


def numbered_fields() -> list[Field]:
    return [
        replace(field, name=f"response.{number}.{field.name}", required=False)
        for field in fields_of(UnitResponse)
        for number in _NUMBERS
    ]


def gather_responses(record: Record, records: Records) -> None:
    """Put a list in place of the numbered fields. One with no number comes first."""
    found = [match for name in record.values if (match := _COLUMN.fullmatch(name))]
    if not any(match[2] for match in found):
        return
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for match in sorted(found, key=lambda match: int(match[2] or -1)):
        groups[match[1]][match[3]] = record.values.pop(match[0])
    responses = []
    for prefix, values in groups.items():
        try:
            responses.append(UnitResponse.model_validate(values))
        except ValidationError as error:
            records.report_invalid(record, error, within=prefix)
            record.unreadable.append(prefix)
    if responses:
        record.values["response"] = responses
