"""What a product's curve or trigger asks for, through a record of frequency.

The auction follows one event from its fault. A record has many events, and gaps. So at each moment
a control law has a least and a most share that it may be heading for. They differ where the record
has a gap, once `sustain_s` has run out, and while a relay that has tripped may stay on.

Shares are signed as power is: positive is `up`, and negative is `down`.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from clearing.delivery.readings import LONGEST_STEP_US, US_PER_S, FrequencyRecord
from clearing.documents.products import Product
from clearing.model.arrays import Floats, Mask

# A step in a trace is a ramp of this length. It fits between readings that are 1 us apart.
_INSTANT_S = 2e-7
# A relay that has run its time re-arms once the deviation is back to this part of its trigger.
_RESET_RATIO = 0.5
# A droop that is asked for this share is answering a fault, and not the grid's ordinary wander.
_FAULT_SHARE = 0.5


class Trace(NamedTuple):
    """Straight lines through points, which stay level before the first and after the last."""

    time_s: Floats
    value: Floats

    def at(self, time_s: Floats) -> Floats:
        return np.asarray(np.interp(time_s, self.time_s, self.value))

    def negated(self) -> Self:
        return self._replace(value=-self.value)

    def during(self, start_s: float, end_s: float) -> Self:
        """Return the points that shape it between these times."""
        first, last = np.searchsorted(self.time_s, [start_s, end_s])
        kept = slice(max(first - 1, 0), last + 1)
        return self._replace(time_s=self.time_s[kept], value=self.value[kept])


class SetpointRange(NamedTuple):
    """The shares that one control law may be heading for, before its delay, ramp and lag."""

    least: Trace
    most: Trace


def recorded_fall(record: FrequencyRecord, nominal_hz: float) -> Trace:
    """Return the fall below nominal in Hz, by seconds from the record's start. A gap is NaN."""
    time_s = (record.time_us - record.time_us[0]) / US_PER_S
    fall_hz = np.round(nominal_hz - record.frequency_hz, 9)  # So 49.6 Hz meets a 0.4 Hz trigger.
    before = np.flatnonzero(np.diff(record.time_us) > LONGEST_STEP_US)
    edges_s = np.column_stack([time_s[before] + _INSTANT_S, time_s[before + 1] - _INSTANT_S])
    places = np.repeat(before + 1, 2)
    return Trace(np.insert(time_s, places, edges_s.ravel()), np.insert(fall_hz, places, np.nan))


def setpoint_ranges(product: Product, fall: Trace) -> Iterator[SetpointRange]:
    """Yield a range for each of a product's control laws: one a side, for a relay."""
    if product.curve:
        yield _droop_range(product, fall)
        return
    if product.answers("up"):
        yield _relay_range(product, fall)
    if product.answers("down"):
        mirrored = _relay_range(product, fall.negated())
        yield SetpointRange(mirrored.most.negated(), mirrored.least.negated())


def _droop_range(product: Product, fall: Trace) -> SetpointRange:
    corners_hz, shares = np.array(product.signed_curve("up")).T
    time_s, fall_hz = _with_crossings(fall, corners_hz)
    asked = np.interp(fall_hz, corners_hz, shares)
    least = np.nan_to_num(asked, nan=shares[0])
    most = np.nan_to_num(asked, nan=shares[-1])
    if product.sustain_s:
        may_stop_up = _is_spent(product, Trace(time_s, asked))
        may_stop_down = _is_spent(product, Trace(time_s, -asked))
        least = np.where(may_stop_up, np.minimum(least, 0), least)
        most = np.where(may_stop_down, np.maximum(most, 0), most)
    return SetpointRange(Trace(time_s, least), Trace(time_s, most))


def _with_crossings(fall: Trace, corners_hz: Floats) -> Trace:
    """Add a point wherever the fall passes a curve's corner, where its share's line bends."""
    pieces = [fall]
    for corner_hz in corners_hz:
        past_hz = fall.value - corner_hz
        before = np.flatnonzero(past_hz[:-1] * past_hz[1:] < 0)
        part = past_hz[before] / (past_hz[before] - past_hz[before + 1])
        crossing_s = fall.time_s[before] + part * (fall.time_s[before + 1] - fall.time_s[before])
        pieces.append(Trace(crossing_s, np.full(len(before), corner_hz)))
    time_s, fall_hz = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(time_s, kind="stable")
    return Trace(time_s[order], fall_hz[order])


def _is_spent(product: Product, asked: Trace) -> Mask:
    """Return where a droop has lasted for `sustain_s` since it was last asked for nothing.

    In a gap, it may have been asked for everything.
    """
    assert product.sustain_s
    is_gap, share = np.isnan(asked.value), np.nan_to_num(asked.value, nan=1.0)
    is_called, step_s = share > 0, np.diff(asked.time_s, prepend=asked.time_s[0])

    def seconds_of(weight: Floats | Mask) -> Floats:
        """Integrate over time, from the start of each call."""
        total_s = np.cumsum(step_s * weight * is_called)
        return np.asarray(total_s - np.maximum.accumulate(np.where(is_called, 0, total_s)))

    if product.stops:
        # As in the auction, it stops `sustain_s` after it was first called. If ordinary wander used
        # that time up before a fault began, the time counts again from the fault.
        called_s = seconds_of(is_called)
        faulted_s = seconds_of(seconds_of(share >= _FAULT_SHARE) > 0)
        is_later_fault = (faulted_s > 0) & (called_s - faulted_s > product.sustain_s)
        used_s = np.where(is_later_fault & (seconds_of(is_gap) == 0), faulted_s, called_s)
    else:
        used_s = seconds_of(share)
    is_spent = used_s > product.sustain_s
    # `sustain_s` runs out somewhere between two points, so the earlier one is marked too.
    return np.asarray(is_spent | np.append(is_spent[1:], False))


def _relay_range(product: Product, deviation: Trace) -> SetpointRange:
    """A relay owes its power while the record is past its trigger, and may stay on after that.

    It trips somewhere between two readings. So it may start at the first, and must at the second.
    """
    assert product.trigger_deviation_hz
    time_s, is_past = deviation.time_s, deviation.value >= product.trigger_deviation_hz
    may_be_past = _with_neighbours(is_past | np.isnan(deviation.value))
    may_be_on = np.logical_or.accumulate(may_be_past)
    if product.stops:
        since_s = time_s - np.maximum.accumulate(np.where(may_be_past, time_s, -np.inf))
        may_be_on = _with_neighbours(since_s <= product.stop_s - product.delay_s)
    if product.sustain_s:
        is_past &= _is_running(product, deviation, may_be_past)
    return SetpointRange(_pulses(time_s, is_past), _pulses(time_s, may_be_on))


def _is_running(product: Product, deviation: Trace, may_be_past: Mask) -> Mask:
    """Return where a relay is within `sustain_s` of a trip. Only an armed relay trips."""
    assert product.sustain_s
    assert product.trigger_deviation_hz
    time_s, is_running = deviation.time_s, np.zeros_like(may_be_past)
    trips_s = time_s[may_be_past]
    resets_s = time_s[deviation.value <= _RESET_RATIO * product.trigger_deviation_hz]
    armed_s = time_s[0]
    while (trip_s := _first_from(trips_s, armed_s)) < np.inf:
        first, stop = np.searchsorted(time_s, [trip_s, trip_s + product.sustain_s])
        is_running[first:stop] = True
        run_s = sum(product.times) + product.sustain_s
        armed_s = _first_from(resets_s, trip_s + max(run_s, _INSTANT_S))
    return is_running


def _first_from(times_s: Floats, earliest_s: float) -> float:
    index = np.searchsorted(times_s, earliest_s)
    return float(times_s[index]) if index < len(times_s) else np.inf


def _with_neighbours(mask: Mask) -> Mask:
    padded = np.pad(mask, 1)
    return np.asarray(padded[:-2] | mask | padded[2:])


def _pulses(time_s: Floats, is_on: Mask) -> Trace:
    """Return a share that is 1 from the first to the last time of each run, and otherwise 0."""
    before = np.flatnonzero(is_on[:-1] != is_on[1:])
    was_on = is_on[before]
    step_s = np.where(was_on, time_s[before], time_s[before + 1] - _INSTANT_S / 2)
    corners_s = np.column_stack([step_s, step_s + _INSTANT_S / 2]).ravel()
    shares = np.column_stack([was_on, ~was_on]).ravel()
    return Trace(np.append(time_s[0], corners_s), np.append(is_on[0], shares).astype(float))
