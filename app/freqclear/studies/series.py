"""Recorded demand and wind as hourly weather, with a note for each repair."""

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from clearing.model.arrays import Floats, Mask
from clearing.study.weather import Weather
from freqclear.files.errors import FileError
from freqclear.files.forecasts import Reading, read_series
from freqclear.studies.documents import Columns, WindColumns

_HOUR_S = 3600
_MIN_HOURS = 24
_MAX_HOURS = 100 * 8784
_MAX_LISTED = 10  # gaps or rows in one note

# A dropout is a run of rows in which a failed meter reads 0, as opposed to a calm or a night.
# A column that reads 0 more often than this, such as solar output, has no dropouts.
_RARE_SHARE = 0.1
# Wind that dies away passes below this share of its median. A meter that fails does not.
_NEARLY_CALM = 0.2
# A row is a mean over its time, so the one beside a dropout may have lost a part of its own.
# It is taken to have, if it reads less than this share of the row beyond it.
_WHOLE_ROW = 0.9


@dataclass(frozen=True)
class HourlySeries:
    name: str
    first_hour: int
    """Hours since 1970."""
    values: Floats
    notes: list[str]

    @property
    def end_hour(self) -> int:
        return self.first_hour + len(self.values)


def read_hourly(data: bytes, source: Columns, longest_gap_h: int) -> HourlySeries:
    """Read each hour's mean of the columns' sum: in MW, or as a share of a capacity column."""
    capacity = source.capacity_column if isinstance(source, WindColumns) else None
    headers = [*source.columns, *filter(None, [capacity])]
    notices: list[str] = []
    by_time, flaws = _index_by_time(
        read_series(data, headers, source.options, notify=notices.append)
    )
    dropped: list[str] = []
    if by_time and not source.keep_zeros:
        by_time, dropped = _without_dropouts(by_time)
    if len(by_time) < 2:
        raise FileError.of("a series needs at least two rows with a time and a value")
    ordered = [by_time[time_s] for time_s in sorted(by_time)]
    times_s = np.array(sorted(by_time))
    values = np.array([_row_value(each, has_capacity=bool(capacity)) for each in ordered])
    if times_s[-1] - times_s[0] > _MAX_HOURS * _HOUR_S:
        raise FileError.of(f"the series is over the limit of {_MAX_HOURS:,} hours")

    step_s = _usual_step_s(times_s)
    notes = notices + flaws + dropped + _check_gaps(times_s, step_s, longest_gap_h, dropped)
    first_hour, end_hour = -(-times_s[0] // _HOUR_S), (times_s[-1] + step_s) // _HOUR_S
    even_s = np.arange(first_hour * _HOUR_S, end_hour * _HOUR_S, step_s)
    means = np.interp(even_s, times_s, values).reshape(-1, _HOUR_S // step_s).mean(axis=1)
    return HourlySeries(
        source.file, int(first_hour), means, [f"{source.file}: {x}." for x in notes]
    )


def align_weather(
    demand: HourlySeries, wind: HourlySeries, capacity_factor: float | None
) -> tuple[Weather, list[str]]:
    """Return the hours that both series cover as weather, with notes on what was changed."""
    first, end = max(demand.first_hour, wind.first_hour), min(demand.end_hour, wind.end_hour)
    if end - first < _MIN_HOURS:
        raise FileError.of(f"demand and wind must have at least {_MIN_HOURS} hours in common")
    demand_mw, share = (s.values[first - s.first_hour : end - s.first_hour] for s in (demand, wind))
    notes = [f"The series run from {_format_time(first * _HOUR_S)} for {end - first:,} hours."]
    for series in (demand, wind):
        notes += series.notes
        if unused := len(series.values) - (end - first):
            notes.append(
                f"{series.name}: {unused:,} hours that the other series lacks are left out."
            )
    if capacity_factor is not None:
        if not share.any():
            raise FileError.of("there is no wind to scale to capacity_factor")
        share = share * capacity_factor / share.mean()
    if capped := int((share > 1).sum()):
        notes.append(f"Wind is over its capacity in {capped:,} hours, and is cut to it.")
    share = share.clip(max=1)
    notes.append(f"The wind capacity factor is {share.mean():.1%}.")
    return Weather(demand_mw, share), notes


def _index_by_time(readings: Sequence[Reading]) -> tuple[dict[int, Reading], list[str]]:
    """Keep the first whole reading of each time, and note the rows that are left out."""
    by_time: dict[int, Reading] = {}
    no_time, no_value, repeats, conflicts = (list[int]() for _ in range(4))
    for each in readings:
        if each.time is None:
            no_time.append(each.row)
        elif each.values_mw is None:
            no_value.append(each.row)
        elif (first := by_time.setdefault(int(each.time.timestamp()), each)) is not each:
            (repeats if first.values_mw == each.values_mw else conflicts).append(each.row)
    flaws = {
        "have no time": no_time,
        "have an empty value": no_value,
        "repeat an earlier row": repeats,
        "repeat an earlier time with another value": conflicts,
    }
    return by_time, [_note_left_out(rows, flaw) for flaw, rows in flaws.items() if rows]


def _without_dropouts(by_time: dict[int, Reading]) -> tuple[dict[int, Reading], list[str]]:
    times_s = np.array(sorted(by_time))
    columns = np.array([by_time[time_s].values_mw for time_s in times_s]).T
    lost = set(times_s[np.any([_find_dropouts(column) for column in columns], axis=0)].tolist())
    rows = sorted(by_time[time_s].row for time_s in lost)
    kept = {time_s: each for time_s, each in by_time.items() if time_s not in lost}
    return kept, [_note_left_out(rows, "are in a dropout to 0")] if rows else []


def _find_dropouts(column: Floats) -> Mask:
    """Mark the rows of each sudden fall to 0 and back, with those beside it that fell part way."""
    is_zero, dropped = column == 0, np.zeros(len(column), dtype=bool)
    if is_zero.mean() > _RARE_SHARE:
        return dropped
    size = abs(column)
    calm = _NEARLY_CALM * np.median(size)
    runs = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2)
    for first, end in runs.tolist():
        # The two rows on each side, the nearer one first.
        before, after = size[:first][::-1][:2], size[end:][:2]
        if all(side.max() > calm for side in (before, after) if len(side)):
            dropped[first - _is_partial(before) : end + _is_partial(after)] = True
    return dropped


def _is_partial(side: Floats) -> bool:
    return len(side) == 2 and bool(side[0] < _WHOLE_ROW * side[1])


def _note_left_out(rows: list[int], flaw: str) -> str:
    return f"{len(rows):,} rows {flaw} and are left out (rows {_join(_as_ranges(rows))})"


def _row_value(reading: Reading, *, has_capacity: bool) -> float:
    values = reading.values_mw or ()
    if has_capacity and values[-1] <= 0:
        raise FileError.of("the capacity must be above 0", reading.row)
    total = sum(values[:-1]) / values[-1] if has_capacity else sum(values)
    if not 0 <= total <= 1e6:
        raise FileError.of(f"the columns come to {total:g}, outside 0 to 1,000,000", reading.row)
    return total


def _usual_step_s(times_s: np.ndarray) -> int:
    steps_s, counts = np.unique(np.diff(times_s), return_counts=True)
    step_s = int(steps_s[counts.argmax()])
    if step_s < 60 or _HOUR_S % step_s:
        raise FileError.of(f"rows are {step_s:,} s apart; use minutes that divide an hour")
    return step_s


def _check_gaps(
    times_s: np.ndarray, step_s: int, longest_gap_h: int, dropped: list[str]
) -> list[str]:
    missing_h = (np.diff(times_s) - step_s) / _HOUR_S
    gaps = {
        f"{missing_h[i]:g} h from {_format_time(times_s[i] + step_s)}": missing_h[i]
        for i in np.flatnonzero(missing_h > 0)
    }
    if too_long := [gap for gap, hours in gaps.items() if hours > longest_gap_h]:
        causes = "".join(f". {note}. Set keep_zeros if they are real" for note in dropped)
        raise FileError.of(
            f"gaps are over longest_gap_h ({longest_gap_h}): {_join(too_long)}{causes}"
        )
    return [f"{len(gaps):,} gaps are interpolated ({_join(gaps)})"] if gaps else []


def _as_ranges(rows: list[int]) -> list[str]:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]


def _join(items: Iterable[str]) -> str:
    every = list(items)
    return ", ".join(every[:_MAX_LISTED]) + (" and more" if len(every) > _MAX_LISTED else "")


def _format_time(time_s: int) -> str:
    return f"{dt.datetime.fromtimestamp(time_s, dt.UTC):%Y-%m-%d %H:%M} UTC"
