"""Whether the prices support the awards: with its binaries fixed, nobody would choose otherwise."""

from collections.abc import Iterator

import numpy as np

from clearing.arrays import NONE, Floats, Indices, count, largest_by, summing
from clearing.audit.bounds import in_group
from clearing.audit.reading import Reading
from clearing.payments import lot_prices

# Prices are those of a loss one part in a million smaller, and a solver's duals have a tolerance.
_PRICE = 1e-4
_VOLUME = 1e-5
# Twice the token price at which free offers are taken, per hour of a book's longest period.
_LEAST_MARGIN = 2e-6


def unsupported_awards(reading: Reading) -> Iterator[str]:
    yield from _services(reading)
    yield from _plant(reading)
    yield from _operator(reading)


def _margin(
    reading: Reading, period: Indices, price: Floats, offered: Floats
) -> tuple[Floats, Floats]:
    """The price less the offer, and the doubt in that."""
    book = reading.book
    scale = min(1.0, book.terms.rules.shortfall_price / 1e4) * book.hours.max() / book.hours
    floor = _LEAST_MARGIN * scale[period]
    return price - offered, _PRICE * np.maximum(abs(price), abs(offered)) + floor


def _services(reading: Reading) -> Iterator[str]:
    book, volume = reading.book, reading.awards.volume
    lots, won = book.lots, volume > 0
    by_decision = summing(lots.decision, count(lots.decision), book.hours[lots.period])
    gain, doubt = (
        (by_decision @ each)[lots.decision]
        for each in _margin(reading, lots.period, lot_prices(book, reading.prices), lots.price)
    )
    slack = _VOLUME * 10.0**book.magnitude
    has_switch = lots.in_any_period((lots.least > 0) | (lots.exclusive_group != NONE))
    is_free = won | ~has_switch & ~lots.in_any_period((lots.parent != NONE) & ~won[lots.parent])
    wants_more = is_free & (gain > doubt) & (volume < lots.most - slack)
    can_fall = volume > lots.least + slack

    # A full shared capacity excuses an offer, unless a member that earns less could make room.
    ratio = volume / np.where(lots.most > 0, lots.most, np.inf)
    spare = (1 - in_group(lots.shared_capacity, ratio)) * lots.most
    last_digit = np.minimum(1e-6, 2 / (book.steps_per_unit * np.maximum(lots.most, 1e-290))) + 1e-6
    is_block = np.bincount(lots.decision)[lots.decision] > 1
    earns = np.where(can_fall & ~is_block, (gain + doubt) * lots.most, np.inf)
    least_earning = np.append(-largest_by(lots.shared_capacity, -earns, -np.inf), np.inf)
    is_outbid = is_block | ((gain - doubt) * lots.most <= least_earning[lots.shared_capacity])
    is_full = (lots.shared_capacity != NONE) & (
        spare < slack + in_group(lots.shared_capacity, last_digit) * lots.most
    )
    yield from reading.about_lots(
        wants_more & ~(lots.in_any_period(is_full) & is_outbid),
        "the price is above the offered price, but not all is taken",
    )
    yield from reading.about_lots(
        can_fall & (gain < -doubt),
        "the price is under the offered price, but it wins more than it must",
    )


def _plant(reading: Reading) -> Iterator[str]:
    """Storage and ramps tie periods together, and only a solver could find their best plan."""
    fleet, dispatch = reading.book.fleet, reading.awards.dispatch
    on = dispatch.units_on
    trip_price = np.array([row.trip_price or 0.0 if row else 0.0 for row in reading.commitment])
    full_price = fleet.price + trip_price / np.maximum(on, 1)
    energy, energy_doubt = _margin(
        reading, fleet.period, reading.of_plant("energy", "price"), full_price
    )
    response, response_doubt = _margin(
        reading, fleet.period, reading.of_plant("response", "price"), fleet.response_price
    )
    room = on * (fleet.max_mw - fleet.min_mw)
    most_response = np.minimum(on * fleet.response_mw, room)
    best = np.maximum(energy, 0) * room
    best += np.maximum(response - np.maximum(energy, 0), 0) * most_response
    actual = energy * (dispatch.energy_mw - on * fleet.min_mw) + response * dispatch.response_mw
    doubt = energy_doubt * room + response_doubt * most_response
    doubt += (abs(energy) + abs(response)) * 10 * _VOLUME * 10.0**reading.book.magnitude
    yield from reading.about_plant(
        ~fleet.is_storage & ~fleet.is_ramped & (best - actual > doubt),
        "at these prices its units would earn more from another output or response",
    )


def _operator(reading: Reading) -> Iterator[str]:
    """A price is paid only for what binds, and never above the penalty for going without."""
    book, about, rules = reading.book, reading.about_periods, reading.book.terms.rules
    loss = np.array([row.loss for row in reading.prices])
    is_short = np.array([r.shortfall_mw > _VOLUME * 10**book.magnitude for r in reading.security])
    yield from about(
        (loss > rules.shortfall_price * (1 + _PRICE))
        | is_short & (loss < rules.shortfall_price * (1 - _PRICE)),
        "the loss price does not agree with the shortfall and its price",
    )

    trips = np.array([row.trip_price or 0.0 if row else 0.0 for row in reading.commitment])
    trips *= book.fleet.unit <= 0  # The units of a split cluster share one row.
    named = np.array([sum(row.loss_reduction.values()) for row in reading.prices])
    parts = named + summing(book.fleet.period, len(loss)) @ trips
    doubt = 1e-7 * loss + reading.no_price
    yield from about(abs(parts - loss) > doubt, "the prices of the losses do not add up")

    lots, volume, faults = book.lots, reading.awards.volume, np.bincount(book.faults.period)
    reduced_mw = summing(lots.loss, len(book.losses)) @ volume
    for each, cut_mw in zip(book.losses, reduced_mw.tolist(), strict=True):
        row = reading.prices[each.period]
        spare_mw = reading.security[each.period].loss_mw - (each.mw - cut_mw)
        is_slack = faults[each.period] == 1 and spare_mw > _VOLUME * book.named_loss_mw[each.period]
        if is_slack and row.loss_reduction[each.name] > _PRICE * row.loss + reading.no_price:
            yield f"period {row.period!r}: loss {each.name!r} has a price, but is not the largest"
    yield from _value_of_security(reading)


def _value_of_security(reading: Reading) -> Iterator[str]:
    """loss price x secured loss = inertia price x inertia + the sum of response price x volume."""
    book, grid = reading.book, reading.book.terms.grid
    has_trips = np.isin(np.arange(len(book.periods)), book.fleet.period[book.fleet.is_credible])
    is_wrong = []
    for prices, row in zip(reading.prices, reading.security, strict=True):
        mu = sum(value.lost_per_s for value in prices.response_values)
        for_nadir = mu * 2 * grid.max_deviation_hz / grid.nominal_frequency_hz
        paid = for_nadir * row.inertia_mws + (prices.inertia - for_nadir) * row.rocof_inertia_mws
        paid += sum(
            r.mw * prices.response_price(r.delay_s, r.delivery_time_s) for r in row.response
        )
        worth = prices.loss * (row.loss_mw - row.shortfall_mw)
        doubt = (
            _PRICE * prices.loss * 10.0**book.magnitude + 1e-8 * prices.inertia * row.inertia_mws
        )
        doubt += reading.no_price * (row.inertia_mws + row.response_mw + row.loss_mw)
        is_wrong.append(abs(paid - worth) > doubt)
    yield from reading.about_periods(
        np.array(is_wrong) & ~has_trips, "the prices pay for more or less than the loss is worth"
    )
