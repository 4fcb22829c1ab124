"""The operator's record of frequency, and a provider's meter readings, from a table."""

import datetime as dt
from typing import NamedTuple

import numpy as np

from clearing.delivery.readings import (
    LONGEST_STEP_US,
    US_PER_S,
    FrequencyRecord,
    MeterReadings,
    Microseconds,
)
from clearing.documents.periods import from_microseconds, to_microseconds
from clearing.documents.terms import Terms
from clearing.model.arrays import Floats, Indices, Mask
from freqclear.files.columns import Field
from freqclear.files.decoding import Source
from freqclear.files.errors import FileError, FileProblem, Notify, log_notice
from freqclear.files.long_tables import (
    ALLOW_GAPS,
    MOST_PROBLEMS,
    LongTableReader,
    first_problems,
)
from freqclear.files.options import ReadOptions
from freqclear.files.periods import PeriodIndex
from freqclear.files.timestamps import Timestamps, place_repeated_hour

_FREQUENCY = Field(
    "frequency_hz",
    float,
    required=True,
    aliases=(
        *(
            "frequency",
            "freq",
            "f",
            "hz",
            "freq hz",
            "f hz",
        ),
        *("grid frequency", "system frequency"),
    ),
)
_POWER = Field(
    "power_mw", float, required=True, aliases=("power", "p mw", "active power", "metered power")
)
_BASELINE = Field("baseline_mw", float, required=True, aliases=("baseline", "baseline power"))

# A grid has collapsed long before frequency is this far from nominal, as a part of nominal.
_WIDEST_DEVIATION = 0.1
_MOST_MW = 1e6
# Readings are kept to a watt and a microhertz. Further digits are noise, and do not compress.
_DECIMALS = 6
# Frequency from before the first period says what state a slow product starts in.
_LEAD_IN = dt.timedelta(hours=1)
_MARGIN = dt.timedelta(microseconds=LONGEST_STEP_US)


def read_frequency(
    source: Source,
    market: Terms,
    options: ReadOptions | None = None,
    *,
    notify: Notify = log_notice,
) -> FrequencyRecord:
    """Read the recorded frequency, from the columns `time` and `frequency_hz`.

    Rows may be in any order, and other columns are skipped. So are rows after the market's time or
    over an hour before it, so that a month's file can serve one day.

    Args:
        source: The file's path, or its content as bytes. It is CSV or xlsx, and may be gzipped
            or zipped.
        market: The market, or just its terms.
        options: How to read a file that is ambiguous, or is in another system's layout.
        notify: Takes each notice, which is a sentence about something to check in a file that
            was accepted. By default, notices are logged as warnings.

    Returns:
        The record, in order of time.

    Raises:
        FileError: The file is refused whole. Its `problems` give the rows, columns and causes.
        OSError: The path cannot be read.
    """
    nominal_hz = market.grid.nominal_frequency_hz
    low_hz, high_hz = (nominal_hz * (1 + side * _WIDEST_DEVIATION) for side in (-1, 1))
    expected = f"the frequency of a {nominal_hz:g} Hz grid"
    quantity = _Quantity(_FREQUENCY, low_hz, high_hz, "Hz", expected)
    time_us, values, notices = _read_series(source, market, options, [quantity], _LEAD_IN)
    if not (np.diff(time_us) <= LONGEST_STEP_US).any():
        raise FileError.of("no two readings are within 2 s, so the whole record would be a gap")
    for notice in (*notices, *_gap_notices(time_us, "delivery is not judged")):
        notify(notice)
    return FrequencyRecord(time_us, *values)


def read_meter(
    source: Source,
    market: Terms,
    options: ReadOptions | None = None,
    *,
    notify: Notify = log_notice,
) -> MeterReadings:
    """Read one meter's readings, from the columns `time`, `power_mw` and `baseline_mw`.

    Rows may be in any order. Other columns, and rows outside the market's time, are skipped.

    Args:
        source: The file's path, or its content as bytes. It is CSV or xlsx, and may be gzipped
            or zipped.
        market: The market, or just its terms.
        options: How to read a file that is ambiguous, or is in another system's layout.
        notify: Takes each notice, which is a sentence about something to check in a file that
            was accepted. By default, notices are logged as warnings.

    Returns:
        The readings in MW, in order of time.

    Raises:
        FileError: The file is refused whole. Its `problems` give the rows, columns and causes.
        OSError: The path cannot be read.
    """
    quantities = [
        _Quantity(field, -_MOST_MW, _MOST_MW, "MW", "the power of a site")
        for field in (_POWER, _BASELINE)
    ]
    time_us, values, notices = _read_series(source, market, options, quantities, _MARGIN)
    for notice in (*notices, *_gap_notices(time_us, "an award counts as not delivered")):
        notify(notice)
    return MeterReadings(time_us, *values)


class _Quantity(NamedTuple):
    """A column of readings, and the range outside which a figure cannot be one."""

    field: Field
    least: float
    most: float
    unit: str
    expected: str


def _read_series(
    source: Source,
    market: Terms,
    options: ReadOptions | None,
    quantities: list[_Quantity],
    lead_in: dt.timedelta,
) -> tuple[Microseconds, list[Floats], list[str]]:
    """Return the rising times of the market's readings, each quantity at them, and the notices."""
    periods = PeriodIndex(market)
    table = LongTableReader(
        source,
        [each.field for each in quantities],
        options or ReadOptions(),
        market_zone=market.time_zone,
        dates=periods.dates,
        ungrouped={_FREQUENCY.name},
    )
    rows, times, numbers = table.columns()
    first_us, last_us = map(to_microseconds, (periods.opens - lead_in, periods.closes + _MARGIN))
    is_near = (times.time_us + times.repeat_us >= first_us) & (times.time_us <= last_us)
    # A repeated hour is placed as a whole, even if the market needs only a part of it.
    if not times.repeat_us[is_near].any():
        times = Timestamps(times.time_us, np.zeros_like(times.repeat_us))
    time_us = place_repeated_hour(times, rows)
    del times
    _require_overlap(time_us, periods)

    kept = np.flatnonzero((time_us >= first_us) & (time_us <= last_us))
    rows, time_us = rows[kept], time_us[kept]
    values = [numbers.pop(each.field.name)[kept] for each in quantities]
    is_read = _find_readings(table, rows, quantities, values)
    kept = np.flatnonzero(is_read)[np.argsort(time_us[is_read], kind="stable")]
    rows, time_us, values = rows[kept], time_us[kept], [x[kept].round(_DECIMALS) for x in values]
    is_new = _find_first_readings(table, rows, time_us, values)
    return time_us[is_new], [each[is_new] for each in values], table.notices


def _require_overlap(time_us: Microseconds, periods: PeriodIndex) -> None:
    opens_us, closes_us = to_microseconds(periods.opens), to_microseconds(periods.closes)
    if not ((time_us >= opens_us) & (time_us < closes_us)).any():
        raise FileError.of(
            f"no reading is in the market's time, {_in_utc(opens_us)} to {_in_utc(closes_us)}, "
            f"as they run from {_in_utc(time_us.min())} to {_in_utc(time_us.max())}; check the "
            "day, and the option time_zone"
        )


def _find_readings(
    table: LongTableReader, rows: Indices, quantities: list[_Quantity], values: list[Floats]
) -> Mask:
    """Return which rows hold a reading. Refuse a figure that cannot be one, such as 0 Hz."""
    is_read, problems = np.ones(len(rows), bool), []
    for (field, least, most, unit, expected), column in zip(quantities, values, strict=True):
        is_sound = (column >= least) & (column <= most)
        is_read &= is_sound
        unsound = np.flatnonzero((column < least) | (column > most))
        if len(unsound) and not is_sound.any():
            raise FileError.of(
                f"{column[unsound[0]]:g} {unit} is not {expected}, nor is any other row; "
                "check that the column holds that, and that its header states its unit",
                int(rows[unsound[0]]),
                table.headers[field.name],
            )
        problems += [
            FileProblem(
                int(rows[at]),
                table.headers[field.name],
                f"{column[at]:g} {unit} is not {expected}; {ALLOW_GAPS}",
            )
            for at in unsound[: MOST_PROBLEMS + 1]
        ]
    if problems and table.options.gaps != "allow":
        raise first_problems(problems)
    if not is_read.any():
        raise FileError.of("no row in the market's time has a reading in each column")
    if len(unread := rows[~is_read]):
        table.notices.append(
            f"rows with no reading were skipped: {len(unread):,}, starting at row {unread[0]}"
        )
    return is_read


def _find_first_readings(
    table: LongTableReader, rows: Indices, time_us: Microseconds, values: list[Floats]
) -> Mask:
    """Return which sorted rows are the first at their time. Refuse a repeat that differs."""
    is_repeat = np.diff(time_us) == 0
    differs = np.any([np.diff(each) != 0 for each in values], axis=0)
    problems = [
        FileProblem(
            int(rows[at + 1]),
            table.headers["time"],
            f"row {rows[at]} has the same time and another reading; give one meter in a file, "
            "and keep the seconds and their fractions, which a spreadsheet may drop",
        )
        for at in np.flatnonzero(is_repeat & differs)[: MOST_PROBLEMS + 1]
    ]
    if problems:
        raise first_problems(problems)
    return np.append(True, ~is_repeat)


def _gap_notices(time_us: Microseconds, effect: str) -> list[str]:
    steps_us = np.diff(time_us)
    if not (count := np.count_nonzero(steps_us > LONGEST_STEP_US)):
        return []
    return [
        f"gaps of over 2 s, in which {effect}: {count:,}; the longest is "
        f"{steps_us.max() / US_PER_S:g} s, from {_in_utc(time_us[steps_us.argmax()])}"
    ]


def _in_utc(time_us: int) -> str:
    return f"{from_microseconds(time_us):%Y-%m-%d %H:%M:%S} UTC"
