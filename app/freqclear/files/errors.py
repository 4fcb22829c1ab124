"""Why a file is refused, the notices about one that is accepted, and the limits on size."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated, Self

from pydantic import Field

# The largest files that are read: several national order books, within 1 GB of memory.
MAX_FILE_BYTES = 64 * 2**20
MAX_JSON_DEPTH = 32
MAX_JSON_ITEMS = 6_000_000

MAX_ROWS = 300_000
MAX_COLUMNS = 2_000
MAX_CELLS = 5_000_000
MAX_CELL_LENGTH = 32_767

# A file of readings is never held as cells, so it may be larger: a day at 50 Hz.
MAX_READINGS_BYTES = 200 * 2**20
MAX_READINGS = 4_500_000
MAX_READINGS_CELLS = 40_000_000

MAX_XLSX_BYTES = 200 * 2**20
MAX_XLSX_BYTES_OUTSIDE_ROWS = 16 * 2**20
MAX_XLSX_TAGS = 20_000_000
MAX_XLSX_TAGS_OUTSIDE_ROWS = 400_000
MAX_SHEET_ROWS = 2**20  # Excel can save a whole sheet of empty rows.
MAX_XLSX_PARTS = 2_000

MAX_PROBLEMS = 1_000
_LIST_INDEX = re.compile(r"(?:offers)?\[(\d+)\]")
_MOST_LISTED = 20


@dataclass(frozen=True)
class FileProblem:
    """One thing that is wrong with a file, and where it is."""

    row: int | None
    """The row, counted from 1 as a spreadsheet shows it."""
    column: str | None
    """The column's header."""
    message: str
    field: str | None = None
    """A path into a JSON document."""
    offer: str | None = None
    """The id of the offer at fault."""

    @property
    def place(self) -> int:
        """The row, or else the position in a JSON list of offers, from 1. Otherwise 0."""
        index = _LIST_INDEX.match(self.field or "")
        return self.row or (int(index[1]) + 1 if index else 0)

    def __str__(self) -> str:
        places = [f"row {self.row}"] if self.row else []
        places += [f"column {self.column!r}"] if self.column else []
        owner = None if self.offer is None else f"offer {quoted(self.offer)}"
        where = ", ".join(places) or None
        return ": ".join(filter(None, (where, self.field, owner, self.message)))


class FileError(ValueError):
    """A file that is refused whole.

    Its `problems` list every `FileProblem` in row order, up to 1,000. Its text has one line for
    each.
    """

    def __init__(self, problems: Iterable[FileProblem]) -> None:
        self.problems = sorted(problems, key=lambda problem: problem.place)
        if len(self.problems) > MAX_PROBLEMS:
            note = f"only the first {MAX_PROBLEMS:,} problems are listed"
            self.problems[MAX_PROBLEMS:] = [FileProblem(None, None, note)]
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))

    @classmethod
    def of(cls, message: str, row: int | None = None, column: str | None = None) -> Self:
        """Make the error for a single problem."""
        return cls([FileProblem(row, column, message)])


class OverLimitError(FileError):
    """A file with too many bytes, as it is or once it is unpacked."""


def quoted(value: object) -> str:
    """Quote a user's value for a message, shortened and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


Notify = Callable[[str], None]
"""Takes a notice: a sentence about something to check in a file that was accepted."""

Notices = Annotated[
    list[str],
    Field(
        default_factory=list,
        exclude_if=lambda notices: not notices,
        description="Only in the reply to a change: what to check, such as a file's encoding.",
    ),
]


def log_notice(notice: str) -> None:
    """Log a notice as a warning. With no handler, it goes to standard error."""
    logging.getLogger(__name__).warning("%s", notice)


def ignore_notice(notice: str) -> None:
    """Drop a notice, for a caller that has nobody to tell."""


def abbreviate_list(items: Sequence[str]) -> str:
    """Join the first few items, so that a message stays short however large the file is."""
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def abbreviate_runs(numbers: Sequence[int], name: Callable[[int], str] = str) -> str:
    """List ascending numbers by name. If there are many, give runs by their ends: `3 to 90`."""
    if len(numbers) <= _MOST_LISTED:
        return abbreviate_list([name(number) for number in numbers])
    runs = (
        [number for _, number in run]
        for _, run in groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    )
    return abbreviate_list(
        [name(r[0]) + (f" to {name(r[-1])}" if len(r) > 1 else "") for r in runs]
    )
