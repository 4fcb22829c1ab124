"""A column of times to the microsecond, which may have millions of cells.

A day has only 1,440 minutes. So each cell's seconds are split off as a number, and what is left is
read once for each minute, in any form that `times` knows.
"""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from clearing.delivery.readings import US_PER_S, Microseconds
from clearing.documents.periods import to_microseconds
from clearing.model.arrays import Indices
from freqclear.files.cells import CellError, refuse_error_cell
from freqclear.files.errors import FileError, quoted

# Some loggers put a third colon before the milliseconds.
_SECONDS = r"[0-5]\d(?:[.,]\d+|:\d{3}(?!\d))?"
# Unix time since 2001, in seconds, or with 3, 6 or 9 more digits for smaller units.
_UNIX_TIME = r" *[1-4]\d{9}(?:\d{3}){0,3}(?:[.,]\d+)? *"
# Lines that differ only in their seconds, or lines of Unix time, or else any one line.
_RUN = re.compile(
    rf"(?P<head>.*?:\d\d:){_SECONDS}(?P<tail>.*)\n(?:(?P=head){_SECONDS}(?P=tail)\n)*"
    rf"|(?P<unix>(?:{_UNIX_TIME}\n)+)|.*\n",
    re.ASCII,
)
_WITHOUT_COLONS = re.compile(r"^(20\d{6})[T ]?(\d\d)(\d\d)(?=\d\d(?!\d))", re.ASCII | re.MULTILINE)
_TO_POINTS = str.maketrans(",:", "..")
_MOST_MINUTES = 100_000


class Timestamps(NamedTuple):
    time_us: Microseconds
    repeat_us: Microseconds
    """How much later each time is on its second pass, if the clocks repeat it. Otherwise 0."""

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class TimestampReader:
    """Reads times with `read_minute`, which takes one whose seconds are 0."""

    def __init__(self, read_minute: Callable[[str], dt.datetime]) -> None:
        self._read_minute = read_minute
        self._codes: dict[str, int] = {}
        self._minutes_us = np.empty((_MOST_MINUTES, 2), np.int64)
        self.named_zone: dt.tzinfo | None = None
        """The zone that was taken for times with none, if it was ever away from UTC."""

    def read(self, cells: Sequence[str]) -> Timestamps:
        """Raises `CellError` for a bad cell. Read the cells one by one to learn which."""
        text = "\n".join(cells) + "\n"
        if text.count("\n") != len(cells):
            raise CellError("the time has a line break in it")
        if _WITHOUT_COLONS.match(text):
            text = _WITHOUT_COLONS.sub(r"\1 \2:\3:", text)
        codes, seconds = zip(*map(self._read_run, _RUN.finditer(text)), strict=True)
        counts = [each.count("\n") + 1 for each in seconds]
        minute_us, repeat_us = np.repeat(self._minutes_us[list(codes)], counts, axis=0).T
        numbers = np.array("\n".join(seconds).translate(_TO_POINTS).split(), float)
        for _ in range(3):  # Unix time may be in ms, µs or ns.
            numbers[numbers > 1e11] /= 1000
        whole, fraction = np.divmod(numbers, 1)
        since_us = whole.astype(np.int64) * US_PER_S + np.rint(fraction * US_PER_S).astype(np.int64)
        return Timestamps(minute_us + since_us, repeat_us)

    def _read_run(self, run: re.Match[str]) -> tuple[int, str]:
        """Return the code of a run's minute, and a line for the seconds since then of each cell."""
        head, tail, lines = run["head"], run["tail"], run[0][:-1]
        if run["unix"]:
            return self._code("1970-01-01T00:00Z"), lines
        minute = f"{head}00{tail}" if head else lines
        try:
            code = self._code(minute)
        except CellError as error:
            first = quoted(lines.partition("\n")[0])
            written = re.sub(re.escape(quoted(minute)), lambda _: first, str(error), flags=re.I)
            raise CellError(written) from None
        if not head:
            return code, "0"
        return code, lines.removeprefix(head).removesuffix(tail).replace(f"{tail}\n{head}", "\n")

    def _code(self, minute: str) -> int:
        if minute not in self._codes:
            if len(self._codes) == _MOST_MINUTES:
                raise FileError.of(f"the times are over the limit of {_MOST_MINUTES:,} minutes")
            refuse_error_cell(minute)
            local = self._read_minute(minute.strip())
            first_us, second_us = (to_microseconds(local.replace(fold=x)) for x in (0, 1))
            if second_us < first_us:
                raise CellError(
                    f"{quoted(minute)} is skipped when the clocks change in {local.tzinfo}; "
                    "set the option time_zone to the zone of the times, such as UTC"
                )
            if local.utcoffset() and not isinstance(local.tzinfo, dt.timezone):
                self.named_zone = local.tzinfo
            self._minutes_us[len(self._codes)] = first_us, second_us - first_us
            self._codes[minute] = len(self._codes)
        return self._codes[minute]


def place_repeated_hour(times: Timestamps, rows: Indices) -> Microseconds:
    """Tell the two passes of a repeated hour apart, by the one place where the clock jumps back.

    Raises `FileError` if the order of the rows does not show that.
    """
    repeated = np.flatnonzero(times.repeat_us)
    if not len(repeated):
        return times.time_us
    steps_us = np.diff(times.time_us[repeated])
    is_newest_first = (steps_us < 0).sum() > (steps_us > 0).sum()
    jumps = np.flatnonzero(steps_us > 0 if is_newest_first else steps_us < 0)
    if len(jumps) != 1 or abs(steps_us[jumps[0]]) < times.repeat_us[repeated[0]] // 2:
        raise FileError.of(
            "the time is ambiguous, as the clocks repeat its hour and the order of the rows does "
            "not say which is meant; write each time with its UTC offset, or in UTC",
            int(rows[repeated[0]]),
        )
    later = repeated[: jumps[0] + 1] if is_newest_first else repeated[jumps[0] + 1 :]
    time_us = times.time_us.copy()
    time_us[later] += times.repeat_us[later]
    return time_us
