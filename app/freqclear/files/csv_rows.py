"""Text to rows."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from clearing.documents.names import trimmed
from freqclear.files.cells import Cell, Row, check_size, collect
from freqclear.files.errors import FileError
from freqclear.files.limits import MAX_SHEET_ROWS

_DELIMITERS = ",;\t|"
_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w\r\n" ])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]+(?:\r*\n|\r)?|\r?\n|\r")
_SAMPLE_LENGTH = 100_000


def read_csv(text: str, merit: Callable[[list[Row]], tuple[int, int]]) -> tuple[list[Row], str]:
    """The rows and their delimiter: the declared one, or that which gives the best header."""
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise FileError.of("the file holds a zero byte, so it is not CSV text or xlsx", row)
    if declared := _DECLARED_DELIMITER.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda each: merit(_sample(text, each)))
    check_size(cells=text.count(delimiter))
    if (lines := max(text.count("\n"), text.count("\r") // 2)) > MAX_SHEET_ROWS:
        check_size(rows=lines)
    return collect(_rows(text, delimiter, strict=True)), delimiter


def _sample(text: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(FileError):
        every = _rows(text[:_SAMPLE_LENGTH], delimiter, strict=False)
        rows.extend(islice((row for row in every if any(row.cells)), 100))
    return rows


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    # Not StringIO, which would copy the text at four bytes a character.
    lines = (line[0].rstrip("\r\n").rstrip(" ") + "\n" for line in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number, trim = 0, str.strip if text.isascii() else trimmed  # The first is faster.
    try:
        for number, texts in enumerate(reader, start=1):
            cells: list[Cell] = list(map(trim, texts))
            yield Row(number, cells)
    except csv.Error as error:
        cause = "a cell is too long, or " if "limit" in str(error) else ""
        message = f'{cause}a quotation mark (") is unclosed or is followed by more text'
        raise FileError.of(message, number + 1) from None
