"""Whether the awards keep to what was offered."""

from collections.abc import Iterator

import numpy as np

from clearing.arrays import NONE, Floats, Indices, count, largest_by, summing
from clearing.audit.reading import Reading


def broken_bounds(reading: Reading) -> Iterator[str]:
    yield from _services(reading)
    yield from _plant(reading)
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

    # A split cluster's rows are the sums of its units'.
    row = np.unique(fleet.offer * (len(book.periods) + 1) + fleet.period, return_inverse=True)[1]
    for name, parts, total in (
        ("units_on", on * fleet.is_generator, reading.units_on),
        ("energy", energy, reading.of_plant("energy", "volume")),
        ("response", response, reading.of_plant("response", "volume")),
        ("inertia", on * fleet.inertia_mws, reading.of_plant("inertia", "volume")),
    ):
        differs = ~np.isclose(in_group(row, parts), total, rtol=1e-12, atol=0)
        yield from about(differs, f"the {name} is not that of the units that are on")

    supply_mw = summing(fleet.period, len(book.periods)) @ energy + reading.awards.imbalance_mw
    slack_mw = reading.step * (count(fleet.chain) + 1)
    yield from reading.about_periods(
        abs(supply_mw - book.demand_mw) > slack_mw, "the output does not meet the demand"
    )


def _storage(reading: Reading) -> Iterator[str]:
    book, dispatch, about = reading.book, reading.awards.dispatch, reading.about_plant
    fleet, sustain_h = book.fleet, book.terms.rules.storage_sustain_h
    mw = dispatch.energy_mw
    gained_mwh = -np.where(mw < 0, mw * fleet.efficiency, mw) * fleet.hours
    at_start = fleet.initial_mwh.copy()
    for slot in np.flatnonzero(fleet.is_storage & (fleet.previous != NONE)).tolist():
        at_start[slot] = at_start[slot - 1] + gained_mwh[slot - 1]
    at_end = at_start + gained_mwh
    slack_mwh = reading.step * (book.hours.sum() + sustain_h)
    outside = (at_end < -slack_mwh) | (at_end > fleet.energy_mwh + slack_mwh)
    yield from about(fleet.is_storage & outside, "the store would be past empty or full")
    least_mwh = np.minimum(at_start, at_end)
    unbacked = dispatch.response_mw * sustain_h > np.maximum(least_mwh, 0) + slack_mwh
    yield from about(fleet.is_storage & unbacked, "the response is not backed by stored energy")
