"""Which rows are read."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import date
from functools import cache

from freqclear.files.cells import (
    UNCALCULATED,
    Cell,
    CellError,
    Row,
    as_text,
    is_error,
    refuse_errors,
)
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.mapping import Condition, locate
from freqclear.files.numbers import NumberReader
from freqclear.files.sheet import Sheet
from freqclear.files.times import TimeReader, date_order
from freqclear.files.units import Measure


def select(
    sheet: Sheet, conditions: list[Condition], order: str | None, dates: Collection[date]
) -> list[Row]:
    """The rows that have one of each header's wanted values, and none of its unwanted ones.

    A cell that cannot be compared is refused, unless another condition leaves its row out.
    """
    groups: dict[tuple[int, bool], list[str]] = defaultdict(list)
    for condition in conditions:
        groups[locate(sheet, condition.header), condition.wanted].append(condition.value)
    rows = sheet.rows
    undecided: dict[int, FileProblem] = {}
    for (index, wanted), values in groups.items():
        times = TimeReader(order or date_order((row.cells[index] for row in sheet.rows), dates))
        matches = _matcher(values, times)
        kept = []
        for row in rows:
            try:
                if wanted and index > 0 and row.number in sheet.misfits:
                    passes = _matches_anywhere(row, matches)
                else:
                    passes = matches(row.cells[index]) == wanted
            except CellError as error:
                undecided[row.number] = FileProblem(row.number, sheet.headers[index], str(error))
                passes = True
            if passes:
                kept.append(row)
        rows = kept
    if problems := [undecided[row.number] for row in rows if row.number in undecided]:
        raise FileError(problems)
    return rows


def _matches_anywhere(misfit: Row, matches: Callable[[Cell], bool]) -> bool:
    """A stray separator may have moved the wanted value, and must not lose the row in silence."""
    for cell in misfit.cells:
        with suppress(CellError):
            if matches(cell):
                return True
    return False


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
        text = as_text(cell)
        if text == UNCALCULATED:
            refuse_errors(cell)
        if text.casefold() in texts:
            return True
        if moments and (is_error(cell) or any(map(str.isdigit, text))):
            moment = times.wall_clock(cell)
            return moment in moments or moment[0] in whole_days
        with suppress(CellError):
            return bool(numbers) and number(text) in numbers
        return False

    return matches
