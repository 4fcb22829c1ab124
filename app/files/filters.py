"""Which rows are read."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import date
from functools import cache

from app.files.cells import Cell, CellError, Row, as_text
from app.files.errors import FileError
from app.files.mapping import Condition, locate
from app.files.numbers import NumberReader
from app.files.sheet import Sheet
from app.files.times import TimeReader, date_order
from app.files.units import Measure


def select(
    sheet: Sheet, conditions: list[Condition], order: str | None, dates: Collection[date]
) -> list[Row]:
    """The rows that have one of each header's wanted values, and none of its unwanted ones."""
    groups: dict[tuple[int, bool], list[str]] = defaultdict(list)
    for condition in conditions:
        groups[locate(sheet, condition.header), condition.wanted].append(condition.value)
    rows = sheet.rows
    for (index, wanted), values in groups.items():
        times = TimeReader(order or date_order((row.cells[index] for row in sheet.rows), dates))
        matches = _matcher(values, times)
        kept = []
        for row in rows:
            try:
                if matches(row.cells[index]) == wanted:
                    kept.append(row)
            except CellError as error:
                raise FileError.of(str(error), row.number, sheet.headers[index]) from None
        rows = kept
    return rows


def _matcher(values: list[str], times: TimeReader) -> Callable[[Cell], bool]:
    """Compares dates as dates and numbers as numbers, as their spelling can change down a file."""
    number = NumberReader(Measure("where"), "point")
    texts = {value.casefold() for value in values}
    numbers, moments = set(), set()
    for value in values:
        with suppress(CellError):
            numbers.add(number(value))
        with suppress(CellError):
            moments.add(times.wall_clock(value))
    whole_days = {day for day, since_midnight in moments if not since_midnight}

    @cache
    def matches(cell: Cell) -> bool:
        if as_text(cell).casefold() in texts:
            return True
        if moments and cell != "":
            moment = times.wall_clock(cell)
            return moment in moments or moment[0] in whole_days
        with suppress(CellError):
            return bool(numbers) and number(cell) in numbers
        return False

    return matches
