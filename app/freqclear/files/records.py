"""Rows as typed values, with the problems that are found in them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import ValidationError

from freqclear.files.cells import CellError
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.limits import MAX_PROBLEMS
from freqclear.files.notices import Notify
from freqclear.files.validation import REQUIRED


class Record(NamedTuple):
    row: int
    values: dict[str, Any]
    """By field. Empty and unreadable cells are left out."""
    unreadable: list[str]
    """The fields whose cells are already among the problems."""


@dataclass(frozen=True)
class Records:
    """The rows of a table. The caller adds its own problems, so that all are told at once."""

    rows: list[Record]
    headers: dict[str, str]
    problems: list[FileProblem]
    notices: list[str]

    def __iter__(self) -> Iterator[Record]:
        for record in self.rows:
            if len(self.problems) > MAX_PROBLEMS:
                return
            yield record

    def rows_in_doubt(self) -> set[int]:
        """Those refused whole so far. At first, these are hidden or do not fit under the header."""
        return {each.row for each in self.problems if each.row and not each.column}

    def report(self, row: int, field: str | None, message: str) -> None:
        self.problems.append(FileProblem(row, field and self.headers.get(field, field), message))

    def report_invalid(
        self, record: Record, error: ValidationError, skip: int = 0, within: str = ""
    ) -> None:
        """`skip` parts of each error's location are dropped, and `within` is put before it."""
        for detail in error.errors(include_url=False, include_input=False):
            parts = [str(part) for part in (within, *detail["loc"][skip:]) if part != ""]
            paths = [".".join(parts[:length]) for length in range(len(parts), 0, -1)]
            field = next((path for path in paths if path in self.headers), ".".join(parts))
            message = _MESSAGES.get(detail["type"], detail["msg"].removeprefix("Value error, "))
            if field not in record.unreadable and (field or not record.unreadable):
                self.report(record.row, field or None, message)

    def raise_problems(self) -> None:
        if self.problems:
            raise FileError(self.problems)

    def tell(self, notify: Notify) -> None:
        """Call this once the file is accepted."""
        for notice in self.notices:
            notify(notice)


_MESSAGES = {
    "missing": REQUIRED,
    "extra_forbidden": "does not apply to this kind of offer; empty the cell",
}


def nested(values: dict[str, Any]) -> dict[str, Any]:
    """`{"response.max_mw": 5}` as `{"response": {"max_mw": 5}}`."""
    document = {name: value for name, value in values.items() if "." not in name}
    for name in sorted(values.keys() - document.keys(), key=list(values).index):
        outer, _, inner = name.partition(".")
        if not isinstance(document.setdefault(outer, {}), dict):
            raise CellError(f"give {outer} or {name}, not both")
        document[outer][inner] = values[name]
    return document
