"""What is wrong with a file, and where."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from freqclear.files.limits import MAX_PROBLEMS

_LIST_INDEX = re.compile(r"(?:offers)?\[(\d+)\]")


@dataclass(frozen=True)
class FileProblem:
    """Rows count from 1, as a spreadsheet shows them. A column goes by its header."""

    row: int | None
    column: str | None
    message: str
    field: str | None = None
    """A path into a JSON document."""
    offer: str | None = None

    @property
    def place(self) -> int:
        """Its row, or else its place in a JSON list of offers, from 1. It is 0 with neither."""
        index = _LIST_INDEX.match(self.field or "")
        return self.row or (int(index[1]) + 1 if index else 0)

    def __str__(self) -> str:
        places = [f"row {self.row}"] if self.row else []
        places += [f"column {self.column!r}"] if self.column else []
        owner = None if self.offer is None else f"offer {quoted(self.offer)}"
        where = ", ".join(places) or None
        return ": ".join(filter(None, (where, self.field, owner, self.message)))


class FileError(ValueError):
    """A file that is refused whole, with its problems in row order."""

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
        return cls([FileProblem(row, column, message)])


class OverLimitError(FileError):
    """A file with too many bytes, as it is or once it is unpacked."""


def quoted(value: object) -> str:
    """A user's value, short and printable enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
