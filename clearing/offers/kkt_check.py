"""Check that the prices support the awards of plant, by the Karush-Kuhn-Tucker (KKT) conditions.

With its binaries fixed, a plant's profit is concave. So its awards are its best response to the
prices if no small move earns more. Let m be the margin of each variable (price less cost), and let
`A @ move <= 0` be the limits that bind. No move earns more exactly when::

    m = A.T @ y   for some multipliers y >= 0

Non-negative least squares finds the nearest y. Its residual `m - A.T @ y` is a move that keeps the
limits and earns more. That move is checked by plain sums before it is reported, so least squares
can miss a fault, but cannot invent one.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Matrix,
    first_indices,
    group_ids,
    group_sum,
    label_components,
    max_by,
    sum_by,
)
from clearing.model.expressions import Linear
from clearing.model.published_result import PublishedSales
from clearing.offers.plant import Dispatch, EnergyOfferT, Plant

# Least squares takes a dense matrix. Small groups of variables share one until it has about the
# first of these sizes. A group larger than the second is tried in parts, with the rest held.
_BATCH_SIZE, _MAX_PART_SIZE = 24, 400
# As fractions of a group's largest margin: a move too small to count, and rounding in a sum.
_MIN_MOVE, _ROUNDING = 1e-7, 1e-11


class KKTCheck:
    """The small moves that plant could make from its awards, and the limits on them.

    It starts with changes of `output` and `response`, within the plant's ratings. A kind of plant
    adds its own variables and limits, and then asks for the `problems`.

    Args:
        plant: The supplier.
        dispatch: Its published awards.
        published: Its published rows and prices.
        cost: The marginal cost of each slot's output at its award, before the price of its trip.
        fixed_output: The slots whose output may not move.
        fixed: The slots in which neither output nor response may move.
    """

    def __init__(
        self,
        plant: Plant[EnergyOfferT],
        dispatch: Dispatch,
        published: PublishedSales,
        cost: Floats,
        *,
        fixed_output: Mask | bool = False,
        fixed: Mask | bool = False,
    ) -> None:
        self._plant, self._published = plant, published
        self._variables: list[tuple[Indices, Floats, Floats]] = []  # slot, margin and tolerance
        self._limits: list[Linear] = []
        self._n_columns = 0

        slots, reserves, on = plant.slots, plant.reserves, dispatch.units_on
        energy_mw, response_mw = plant.split_sales(dispatch.volume)
        energy_price, response_price = plant.split_sales(published.price_before_bids)
        cost = cost + plant.split_sales(published.trip_price)[0] / np.maximum(on, 1)
        is_free = slots.is_offered & (on > 0) & np.logical_not(fixed)
        self.output = self.add_power_variables(
            np.arange(len(slots)), energy_price, cost, is_free & np.logical_not(fixed_output)
        )
        self.response = self.add_power_variables(
            reserves.slot, response_price, reserves.price, is_free[reserves.slot]
        )

        # Slack is judged in counted MW, as it is those that the prices' perturbation moves.
        _, scale = plant.split_sales(published.perturbation_scale)
        room_mw = plant.room_mw(on, energy_mw, response_mw)
        headroom_mw, footroom_mw = room_mw / max_by(reserves.slot, scale, len(slots), lowest=1.0)
        self.add_limit(self.output + reserves.sum_where(self.response, reserves.is_up), headroom_mw)
        self.add_limit(
            reserves.sum_where(self.response, reserves.is_down) - self.output, footroom_mw
        )
        self.add_limit(self.response, (on[reserves.slot] * reserves.max_mw - response_mw) / scale)
        self.add_limit(-1 * self.response, response_mw / scale)

    def add_power_variables(
        self, slot: Indices, price: Floats, cost: Floats, where: Mask
    ) -> Linear:
        """Add changes in MW in these slots, each of which earns `price - cost` per hour."""
        slots, kept = self._plant.slots, np.flatnonzero(where)
        margin, tolerance = self._published.margin(slots.period[slot], price, cost)
        hours = slots.hours[slot[kept]]
        self._variables.append((slot[kept], margin[kept] * hours, tolerance[kept] * hours))
        columns = self._n_columns + np.arange(len(kept))
        self._n_columns += len(kept)
        return Linear(len(slot), kept, columns, np.ones(len(kept)))

    def add_energy_variables(self, value: Floats, where: Mask) -> Linear:
        """Add a change in MWh for each slot, which is worth `value` per MWh."""
        slots = self._plant.slots
        return slots.hours * self.add_power_variables(
            np.arange(len(slots)), value, 0 * value, where
        )

    def add_kinks(self, slot: Indices, rise: Floats) -> None:
        """Make more output cost `rise` more in these slots, which stand at a kink of their cost."""
        above = self.add_power_variables(slot, 0 * rise, rise, np.ones(len(slot), dtype=bool))
        self.add_limit(self.output[slot] - above, 0.0)
        self.add_limit(-1 * above, 0.0)

    def add_limit(self, change: Linear, slack_mw: ArrayLike) -> None:
        """Add `change <= slack_mw` where it binds, as only there can it stop a small move."""
        binds = np.less_equal(slack_mw, self._published.binding_tolerance_mw)
        self._limits.append(change[np.flatnonzero(np.broadcast_to(binds, change.size))])

    def problems(self) -> Iterator[str]:
        slot, margin, tolerance = map(np.concatenate, zip(*self._variables, strict=True))
        limits = Linear.concatenate(self._limits).matrix(self._n_columns)
        is_wrong = np.zeros(len(self._plant.slots), dtype=bool)
        is_wrong[slot[_find_improving_variables(limits, margin, tolerance, slot)]] = True
        message = "at these prices it would earn more from another output or response"
        return self._plant.problems_where(self._published, is_wrong, message)


def _find_improving_variables(
    limits: Matrix, margin: Floats, tolerance: Floats, time: Indices
) -> Indices:
    """Look for moves with `limits @ move <= 0` and `margin @ move > tolerance @ abs(move)`.

    Each connected group of variables is tried alone, and a large one in parts that are close in
    `time`. Returns the variable that moves most in each part that has such a move.
    """
    entries, n_variables = limits.tocoo(), len(margin)
    group = label_components(sum(limits.shape), entries.col, n_variables + entries.row)[
        :n_variables
    ]
    wants_to_move = (abs(margin) > tolerance) & ~_is_at_bound(limits, margin)
    tried = np.flatnonzero(group_sum(group, wants_to_move))
    if not len(tried):
        return tried
    tried = tried[np.lexsort((time[tried], group[tried]))]
    position = np.arange(len(tried)) - np.searchsorted(group[tried], group[tried])
    part = group_ids(group[tried], position // _MAX_PART_SIZE)
    scale = max_by(part, abs(margin[tried]) + tolerance[tried], lowest=np.finfo(float).tiny)[part]
    margin, tolerance = margin[tried] / scale, tolerance[tried] / scale

    by_variable, move = limits.tocsc()[:, tried], np.zeros(len(tried))
    part_starts = first_indices(part)
    batch_starts = part_starts[first_indices(part_starts // _BATCH_SIZE)]
    for start, end in pairwise([*batch_starts.tolist(), len(tried)]):
        pointers = by_variable.indptr[start : end + 1]
        own = slice(pointers[0], pointers[-1])
        rows, row = np.unique(by_variable.indices[own], return_inverse=True)
        slopes = np.zeros((end - start, len(rows)))
        slopes[np.repeat(np.arange(end - start), np.diff(pointers)), row] = by_variable.data[own]
        move[start:end] = _steepest_feasible_ascent(slopes, margin[start:end])

    size = max_by(part, abs(move))
    gains = (size > _MIN_MOVE) & (sum_by(part, margin * move - tolerance * abs(move)) > 0)
    return tried[first_indices(np.where(gains[part] & (abs(move) == size[part]), part, NONE))]


def _is_at_bound(limits: Matrix, margin: Floats) -> Mask:
    """Find the variables that a bound stops from going the way that pays. Most are such."""
    bounds = limits[np.diff(limits.indptr) == 1]
    return sum_by(bounds.indices, bounds.data * margin[bounds.indices] > 0, len(margin)) > 0


def _steepest_feasible_ascent(slopes: Floats, margin: Floats) -> Floats:
    """Return the residual `margin - slopes @ y` of the best y >= 0, or 0 if it breaks a limit."""
    if not slopes.size:
        return margin
    from scipy.optimize import nnls  # It is slow to import, and many markets never need it.

    slopes = slopes / abs(slopes).max(axis=0)
    try:
        move: Floats = margin - slopes @ nnls(slopes, margin, maxiter=30 * slopes.shape[1])[0]
    except RuntimeError:  # It did not converge.
        return 0 * margin
    return move if (move @ slopes <= _ROUNDING).all() else 0 * margin
