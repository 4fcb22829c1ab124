"""A column of times to the microsecond, which may have millions of cells.

A day has only 1,440 minutes. So each cell's seconds are split off as a number, and what is left is
read once for each minute, in any form that `times` knows.
"""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from clearing.delivery.readings import US_PER_S, Microseconds, to_microseconds
from clearing.model.arrays import Indices
from freqclear.files.cells import CellError, refuse_error_cell
from freqclear.files.errors import FileError, quoted

# It takes the rest of the line too, so that it matches no cell twice.
_SECONDS = re.compile(r":(?<=:\d\d:)([0-5]\d(?:[.,]\d+)?)(.*)", re.ASCII)
# Unix time since 2001, in seconds, or with 3, 6 or 9 more digits for smaller units.
_UNIX_TIME = re.compile(r"[1-4]\d{9}(?P<more>(?:\d{3}){0,3})(?:[.,]\d+)?", re.ASCII)
_MOST_MINUTES = 100_000


class Timestamps(NamedTuple):
    time_us: Microseconds
    repeat_us: Microseconds
    """How much later each time is on its second pass, if the clocks repeat it. Otherwise 0."""


class TimestampReader:
    """Reads times with `read_minute`, which takes one whose seconds are 0."""

    def __init__(self, read_minute: Callable[[str], dt.datetime]) -> None:
        self._read_minute = read_minute
        self._codes: dict[str, int] = {}
        self._minutes_us = np.empty((_MOST_MINUTES, 2), np.int64)
        self.named_zone: dt.tzinfo | None = None
        """The zone that was taken for times with none, if it was ever away from UTC."""

    def read_all(self, cells: Sequence[str]) -> Timestamps:
        """Raises `CellError` for a bad cell. Read the cells one by one to learn which."""
        parts = _SECONDS.split("\n".join(cells))
        heads, seconds, tails = parts[:-1:3], parts[1::3], parts[2::3]
        minutes = list(map(":00".join, zip(heads, tails, strict=True)))
        if len(minutes) != len(cells):
            return Timestamps(*np.array(list(map(self.read, cells)), np.int64).reshape(-1, 2).T)
        codes = {minute: self._code(minute.strip()) for minute in set(minutes)}
        minute_us, repeat_us = self._minutes_us[list(map(codes.__getitem__, minutes))].T
        seconds = " ".join(seconds).replace(",", ".").split()
        second_us = np.rint(np.array(seconds, float) * US_PER_S).astype(np.int64)
        return Timestamps(minute_us + second_us, repeat_us)

    def read(self, cell: str) -> tuple[int, int]:
        """Return one cell's `time_us` and `repeat_us`, or raise `CellError`."""
        cell = cell.strip()
        if unix := _UNIX_TIME.fullmatch(cell):
            return round(Decimal(cell.replace(",", ".")).scaleb(6 - len(unix["more"]))), 0
        found = _SECONDS.search(cell)
        minute = f"{cell[: found.start()]}:00{found[2]}" if found else cell
        try:
            minute_us, repeat_us = self._minutes_us[self._code(minute)].tolist()
        except CellError as error:
            as_written = re.sub(
                re.escape(quoted(minute)), lambda _: quoted(cell), str(error), flags=re.I
            )
            raise CellError(as_written) from None
        second_us = round(float(found[1].replace(",", ".")) * US_PER_S) if found else 0
        return minute_us + second_us, repeat_us

    def _code(self, minute: str) -> int:
        if minute not in self._codes:
            if len(self._codes) == _MOST_MINUTES:
                raise FileError.of(f"the times are over the limit of {_MOST_MINUTES:,} minutes")
            refuse_error_cell(minute)
            local = self._read_minute(minute)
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
