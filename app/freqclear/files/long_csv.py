"""A CSV file that is too long to hold as cells: a sample of its rows, and all of them in blocks."""

import csv
import io
from collections.abc import Iterator
from itertools import count, islice, repeat

from freqclear.files.cells import CellGrid, Row, check_table_size
from freqclear.files.decoding import refuse_other_format, to_utf8
from freqclear.files.errors import MAX_READINGS, MAX_READINGS_CELLS, FileError
from freqclear.files.sheets import HeaderFinder, choose_delimiter, parse_csv, quoting_error

_HEAD_BYTES = 2**16
_TAIL_BYTES = 2**11
_SPREAD_LINES = 300
_LONGEST_LINE_BYTES = 2**15
_BLOCK_ROWS = 5_000


class LongCsv:
    """A file's text, held as UTF-8. Raises `FileError` if it is not CSV, or is over a limit."""

    def __init__(self, data: bytes, encoding: str | None, finder: HeaderFinder) -> None:
        refuse_other_format(data)
        self._notices: list[str] = []
        data = to_utf8(data, encoding, self._notices.append)
        if b"\r" in data:
            # With one kind of line end, a row's number is a count of them.
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._data = data
        self.ends_mid_line = not data.endswith(b"\n")
        self._check_lines()
        head = data[: self._line_start(_HEAD_BYTES)].decode()
        self._delimiter, declared = choose_delimiter(head, finder.best_score)
        self._data = data[len(head[:declared].encode()) :]
        if data.count(self._delimiter.encode()) > MAX_READINGS_CELLS:
            raise FileError.of(f"the file is over the limit of {MAX_READINGS_CELLS:,} cells")

    def sample(self) -> CellGrid:
        """Return the first rows, the last, and some from all through the file."""
        size = len(self._data)
        head_end, tail_start = self._line_start(_HEAD_BYTES), self._line_start(size - _TAIL_BYTES)
        spans = [(0, head_end)]
        for offset in range(head_end, tail_start, size // _SPREAD_LINES + 1):
            if spans[-1][1] <= (start := self._line_start(offset)) < tail_start:
                spans.append((start, self._line_start(start + 1)))
        spans.append((max(tail_start, spans[-1][1]), size))
        rows: list[Row] = []
        earlier_lines = counted_to = 0
        for start, end in spans:
            earlier_lines += self._data.count(b"\n", counted_to, start)
            counted_to = start
            if start and self._data.count(b'"', start, end) % 2:
                continue  # The span starts or ends inside a cell of several lines.
            parsed = parse_csv(self._data[start:end].decode(), self._delimiter, strict=False)
            rows += (Row(earlier_lines + number, cells) for number, cells in parsed if any(cells))
        check_table_size(columns=max((len(row.cells) for row in rows), default=0))
        return CellGrid(rows, self._delimiter, notices=self._notices)

    def blocks(self, after_row: int) -> Iterator[list[Row]]:
        """Yield the rows after one, a few thousand at a time. Their cells are not trimmed."""
        text = io.TextIOWrapper(io.BytesIO(self._data), "utf-8")
        lines = map(str.rstrip, text, repeat(" \n"))
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        # This makes each `Row` with no call of Python code, which would double the time.
        rows = islice(map(tuple.__new__, repeat(Row), zip(count(1), reader)), after_row, None)
        last_row = after_row
        while True:
            block: list[Row] = []
            try:
                block.extend(islice(rows, _BLOCK_ROWS))
            except csv.Error as error:
                raise quoting_error(error, last_row + len(block) + 1) from None
            if not block:
                return
            last_row = block[-1].number
            yield block

    def _line_start(self, offset: int) -> int:
        """Return the first start of a line from this offset on, or else the end of the file."""
        if offset <= 0:
            return 0
        return self._data.find(b"\n", offset - 1) + 1 or len(self._data)

    def _check_lines(self) -> None:
        data = self._data
        if data.count(b"\n") > MAX_READINGS:
            raise FileError.of(f"the file is over the limit of {MAX_READINGS:,} rows")
        if (zero := data.find(b"\0")) >= 0:
            message = "the file holds a zero byte, so it is not CSV text or xlsx"
            raise FileError.of(message, data.count(b"\n", 0, zero) + 1)
        for start in range(0, len(data) - _LONGEST_LINE_BYTES, _LONGEST_LINE_BYTES):
            if data.find(b"\n", start, start + _LONGEST_LINE_BYTES) < 0:
                message = f"the row is over the limit of {_LONGEST_LINE_BYTES:,} bytes"
                raise FileError.of(message, data.count(b"\n", 0, start) + 1)
