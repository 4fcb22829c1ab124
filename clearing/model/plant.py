"""What generators, renewables and storage can give, and the balance of energy."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, Floats, Indices, Mask, count, numbered, picking, summing
from clearing.book import Book
from clearing.fleet import Dispatch, Fleet
from clearing.model.commitment import Commitment
from clearing.model.storage import Storage
from clearing.model.units import Some, Units, between, given, times


class Unit(NamedTuple):
    """What one unit of each slot gives, and so takes away when it trips."""

    output: cp.Expression
    response: cp.Expression
    inertia: cp.Expression


class Plant:
    """`output = min * on + above_min - charge`, for each slot of the fleet."""

    def __init__(self, book: Book, units: Units, *, integer: bool) -> None:
        self._fleet, self._mw = fleet, mw = book.fleet, units.mw
        room = (fleet.max_mw - fleet.min_mw) / mw
        self.on = between(fleet.least_on, fleet.most_on, integer=integer)
        # A pool's output above its minimum is held by its first slot, until `dispatch` shares it.
        pool = _pools(fleet)
        self._by_pool = summing(pool, count(pool))
        self.above_min = between(0, self._by_pool @ (fleet.most_on * room))
        is_first = np.isin(np.arange(len(fleet)), np.unique(pool, return_index=True)[1])
        above_min = picking(np.where(is_first, pool, NONE), count(pool)) @ self.above_min
        self._is_pooled = self._by_pool.T @ np.bincount(pool) > 1
        self.most_response = fleet.most_on * fleet.response_mw / mw
        self.reserved = Some(fleet.shape != NONE, 0, self.most_response)
        self.response = self.reserved.spread
        self.inertia = times(fleet.inertia_mws / mw, self.on)

        generated = times(fleet.min_mw / mw, self.on) + above_min
        self.storage = Storage(book, mw, above_min, self.response, integer=integer)
        self.output = generated - self.storage.charge.spread
        self.commitment = Commitment(fleet, mw, self.on, self.output)

        probability = np.where(fleet.is_offered, book.probability[fleet.period], 1.0)
        weights = probability * fleet.hours / (units.hours * units.price)
        self.cost = (
            (weights * fleet.price) @ generated
            + (weights * fleet.no_load_cost / mw) @ self.on
            + (weights * fleet.response_price) @ self.response
            + (weights * fleet.start_cost / (mw * fleet.hours)) @ self.commitment.starts
        )

        # Where a unit is always on and gives no response, its bounds say it all.
        responds = fleet.shape != NONE
        limited = np.unique(pool[responds | fleet.is_flexible])
        headroom = times(room, self.on) - above_min + self.storage.charge.spread
        self.constraints = [
            self._by_pool[limited] @ (self.response - headroom) <= 0,
            (self.response - times(np.minimum(fleet.response_mw / mw, room), self.on))[
                np.flatnonzero(responds & fleet.is_flexible)
            ]
            <= 0,
            *self.storage.constraints,
            *self.commitment.constraints,
        ]
        self.unit = self._one_unit(integer)

    def dispatch(self) -> Dispatch:
        """What the variables' values say, in MW."""
        fleet, by_pool, on = self._fleet, self._by_pool, self.on.value
        response_mw = self.response.value * self._mw
        room_mw = np.maximum(on * (fleet.max_mw - fleet.min_mw) - response_mw, 0)
        used = self.above_min.value * self._mw / np.maximum(by_pool @ room_mw, 1e-300)
        shared_mw = on * fleet.min_mw + room_mw * (by_pool.T @ np.minimum(used, 1))
        energy_mw = np.where(self._is_pooled, shared_mw, self.output.value * self._mw)
        return Dispatch(on, energy_mw, response_mw)

    def _one_unit(self, integer: bool) -> Unit:
        fleet = self._fleet
        varies = fleet.is_credible & fleet.is_flexible & (fleet.units > 1)
        share = ~varies / fleet.units
        unit = Unit(*(times(share, x) for x in (self.output, self.response, self.inertia)))
        if not varies.any():
            return unit

        # A total over the number of units on is not linear, but is once that number is in binary.
        slot, place = _binary_digits(fleet, varies)
        digit = between(np.zeros(len(slot)), 1, integer=integer)
        any_on = Some(varies, 0, 1, integer=integer).spread
        rows, of_slot = np.flatnonzero(varies), picking(slot, len(fleet))
        number = summing(slot, len(fleet), place)[rows]
        self.constraints += [number @ digit == self.on[rows], digit <= of_slot @ any_on]

        def per_unit(total: cp.Expression, most: Floats) -> cp.Expression:
            each, per_digit = Some(varies, 0, most).spread, between(0, most[slot])
            self.constraints += [
                per_digit <= of_slot @ each,
                per_digit <= times(most[slot], digit),
                total[rows] <= number @ per_digit,
            ]
            return each

        return Unit(
            unit.output + per_unit(self.output, fleet.max_mw / self._mw),
            unit.response + per_unit(self.response, fleet.response_mw / self._mw),
            unit.inertia + times(fleet.inertia_mws / self._mw, any_on),
        )


def _pools(fleet: Fleet) -> Indices:
    """Generators whose output is interchangeable share a variable, which saves many pivots."""
    is_plain = fleet.is_offered & fleet.is_flexible & ~fleet.is_ramped & ~fleet.is_credible
    alone = np.where(is_plain, NONE, np.arange(len(fleet)))
    return numbered(map(tuple, np.array([alone, fleet.period, fleet.price]).T.tolist()))


def _binary_digits(fleet: Fleet, chosen: Mask) -> tuple[Indices, Floats]:
    """The slot and the place value of each digit that these slots' counts of units need."""
    place = np.exp2(np.arange(int(fleet.units.max()).bit_length()), dtype=np.float64)
    slot, digit = np.nonzero(chosen[:, None] & (place <= fleet.units[:, None]))
    return slot, place[digit]


class Balance:
    """Output meets demand in each period that has one."""

    def __init__(self, book: Book, units: Units, output: cp.Expression | None) -> None:
        fleet, periods = book.fleet, book.energy_periods
        demand = book.demand_mw[periods] / units.mw
        by_period = summing(fleet.period, len(book.periods))[periods]
        must_run = by_period @ (fleet.least_on * fleet.min_mw) / units.mw
        self.demand = given(demand)
        self.unserved = between(0, demand)
        # Only output that cannot be stopped may go to waste, however low its price.
        self.surplus = between(0, np.maximum(must_run - demand, 0))

        penalty = book.terms.rules.unserved_price * units.cost_weights(book)[periods]
        self.cost = penalty @ (self.unserved + self.surplus)
        supply = 0 if output is None else by_period @ output
        self.constraints = [supply + self.unserved == self.demand + self.surplus]
        self.variables = [self.demand, self.unserved, self.surplus]
