"""Whether the awards keep to what was offered."""

from collections.abc import Iterator

import numpy as np

from clearing.arrays import NONE, Floats, Indices, count, largest_by, summing
from clearing.audit.reading import Reading


def broken_bounds(reading: Reading) -> Iterator[str]:
    yield from _services(reading)
    yield from _plant(reading)
    yield from _timing(reading)
    yield from _storage(reading)


def in_group(group: Indices, values: Floats) -> Floats:
    """For each entry, its group's sum, or 0 if it has no group."""
    return np.asarray(np.append(summing(group, count(group)) @ values, 0.0)[group])


def _services(reading: Reading) -> Iterator[str]:
    book, volume, about = reading.book, reading.awards.volume, reading.about_lots
    lots, won = book.lots, volume != 0
    yield from about(volume > lots.most, "the volume is above the offer's maximum")
    yield from about(won & (volume < lots.least), "the volume is under the offer's minimum")
    most_in_block = largest_by(lots.decision, volume, -np.inf)[lots.decision]
    yield from about(volume != most_in_block, "the block wins more in another period")
    yield from about(won & (lots.parent != NONE) & ~won[lots.parent], "it wins without its parent")
    winners = in_group(lots.exclusive_group, won * 1.0)
    yield from about(won & (winners > 1), "another offer of its exclusive_group wins too")
    ratio = volume / np.where(lots.most > 0, lots.most, np.inf)
    used = in_group(lots.shared_capacity, ratio)
    yield from about(won & (used > 1 + 1e-9), "its shared_capacity is used more than once")

    shapes = [*book.shapes, (None, None)]
    rows = zip(reading.lot_rows, lots.shape.tolist(), strict=True)
    differs = [(row.delay_s, row.delivery_time_s) != shapes[shape] for row, shape in rows]
    yield from about(np.array(differs), "its delay or delivery time is not the offer's")


def _plant(reading: Reading) -> Iterator[str]:
    book, dispatch, about = reading.book, reading.awards.dispatch, reading.about_plant
    fleet, on, energy, response = (
        book.fleet,
        dispatch.units_on,
        dispatch.energy_mw,
        dispatch.response_mw,
    )
    yield from about((on < fleet.least_on) | (on > fleet.most_on), "units_on is not as offered")
    least = on * np.where(fleet.is_storage, -fleet.max_mw, fleet.min_mw)
    yield from about(energy < least, "the output is under the minimum")
    past_mw = energy + response - on * fleet.max_mw
    yield from about(past_mw > reading.step / 10, "output and response are above the maximum")
    beyond = (response < 0) | (response > on * fleet.response_mw)
    yield from about(beyond, "the response is not within what was offered")
    inertia_mws = reading.of_plant("inertia", "volume")
    yield from about(inertia_mws != on * fleet.inertia_mws, "the inertia is not that of units_on")

    supply_mw = np.bincount(fleet.period, energy, len(book.periods)) + reading.awards.imbalance_mw
    slack_mw = reading.step * (len(fleet.offers) + 1)
    yield from reading.about_periods(
        abs(supply_mw - book.demand_mw) > slack_mw, "the output does not meet the demand"
    )


def _timing(reading: Reading) -> Iterator[str]:
    fleet, dispatch, about = reading.book.fleet, reading.awards.dispatch, reading.about_plant
    on, starts = dispatch.units_on, fleet.starts(dispatch)
    stops = fleet.before(on, fleet.units_on_before) + starts - on
    yield from about(fleet.is_too_soon & (starts > 0), "it starts within its start_time_h")
    held_on = fleet.window(fleet.min_up_h)[0] @ starts
    yield from about(fleet.is_flexible & (on < held_on), "it stops within its min_up_h")
    held_off = fleet.window(fleet.min_down_h)[0] @ stops
    restarts = fleet.is_flexible & (fleet.units - on < held_off)
    yield from about(restarts, "it starts again within its min_down_h or start_time_h")

    of_staying = np.minimum(fleet.ramp_mw, fleet.max_mw) * (on - starts) + 2 * reading.step
    most_up = of_staying + fleet.start_mw * starts - fleet.min_mw * stops
    most_down = of_staying + fleet.start_mw * stops - fleet.min_mw * starts
    highest, lowest = (
        fleet.before(dispatch.energy_mw, fleet.units_on_before * mw)
        for mw in (fleet.max_mw, fleet.min_mw)
    )
    too_fast = (dispatch.energy_mw - highest > most_up) | (lowest - dispatch.energy_mw > most_down)
    yield from about(fleet.is_ramped & too_fast, "the output changes faster than ramp_mw_per_h")


def _storage(reading: Reading) -> Iterator[str]:
    book, dispatch, about = reading.book, reading.awards.dispatch, reading.about_plant
    fleet, sustain_h = book.fleet, book.terms.rules.storage_sustain_h
    at_end = fleet.stored_mwh(dispatch)
    slack_mwh = reading.step * (book.hours.sum() + sustain_h)
    outside = (at_end < -slack_mwh) | (at_end > fleet.energy_mwh + slack_mwh)
    yield from about(fleet.is_storage & outside, "the store would be past empty or full")
    least_mwh = np.minimum(at_end, fleet.before(at_end, fleet.initial_mwh))
    unbacked = dispatch.response_mw * sustain_h > np.maximum(least_mwh, 0) + slack_mwh
    yield from about(fleet.is_storage & unbacked, "the response is not backed by stored energy")
