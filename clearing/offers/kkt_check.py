"""Check that the prices support the awards of plant, by the Karush-Kuhn-Tucker conditions."""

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
from clearing.model.published import PublishedSales
from clearing.offers.plant import Dispatch, E, Plant

# MERGED: Whether the prices support plant's awards: no small move, within its limits, would earn more.
# MERGED:
# MERGED: With its binaries fixed, a plant's profit is concave. So if no small move pays, no other plan does.


_UNSUPPORTED = "at these prices it would earn more from another output or response"


class KKTCheck:
    """Each variable is a change from the awards. A kind adds its own, and its other limits.

    `price` is what each slot's output costs where it stands, before the price of its trip.
    `is_held` keeps that output as it is, and `is_hidden` its response too.
    """

    def __init__(
        self,
        plant: Plant[E],
        dispatch: Dispatch,
        published: PublishedSales,
        price: Floats,
        *,
        is_held: Mask | bool = False,
        is_hidden: Mask | bool = False,
    ) -> None:
        self._plant, self._published = plant, published
        self._variables: list[tuple[Indices, Floats, Floats]] = []  # slot, margin and doubt
        self._limits: list[Linear] = []
        self._width = 0

        slots, reserves, on = plant.slots, plant.reserves, dispatch.units_on
        energy_mw, response_mw = plant.split_sales(dispatch.volume)
        energy_price, response_price = plant.split_sales(published.price_before_bids)
        is_free = slots.is_offered & (on > 0) & np.logical_not(is_hidden)
        price = price + plant.split_sales(published.trip_price)[0] / np.maximum(on, 1)
        self.output = self.of_power(
            np.arange(len(slots)), energy_price, price, is_free & np.logical_not(is_held)
        )
        response = self.of_power(
            reserves.slot, response_price, reserves.price, is_free[reserves.slot]
        )
        self.reserves = response
        self.up, self.down = self.response(reserves.is_up), self.response(reserves.is_down)

        above_mw, below_mw = plant.room_mw(on, energy_mw, response_mw)
        self.limit(self.output + self.up, above_mw)
        self.limit(self.down - self.output, below_mw)
        self.limit(response, on[reserves.slot] * reserves.max_mw - response_mw)
        self.limit(-1 * response, response_mw)

    def response(self, chosen: Mask) -> Linear:
        """Each slot's sum of these reserves."""
        slot = np.where(chosen, self._plant.reserves.slot, NONE)
        return self.reserves.sum_by(slot, len(self._plant.slots))

    def of_power(self, slot: Indices, earns: Floats, costs: Floats, where: Mask) -> Linear:
        """Variables in MW, each of which earns and costs this much per hour."""
        slots = self._plant.slots
        margin, doubt = self._published.margin(slots.period[slot], earns, costs)
        kept = np.flatnonzero(where)
        hours = slots.hours[slot[kept]]
        self._variables.append((slot[kept], margin[kept] * hours, doubt[kept] * hours))
        self._width += len(kept)
        columns = np.arange(self._width - len(kept), self._width)
        return Linear(len(slot), kept, columns, np.ones(len(kept)))

    def of_energy(self, worth: Floats, where: Mask) -> Linear:
        """A variable in MWh for each slot, with this worth per MWh."""
        slots = self._plant.slots
        return slots.hours * self.of_power(np.arange(len(slots)), worth, 0 * worth, where)

    def kinks(self, slot: Indices, rise: Floats) -> None:
        """These slots' output stands where its price rises, and more of it costs that much more."""
        above = self.of_power(slot, 0 * rise, rise, np.ones(len(slot), dtype=bool))
        self.limit(self.output[slot] - above, 0.0)
        self.limit(-1 * above, 0.0)

    def limit(self, change: Linear, room_mw: ArrayLike) -> None:
        """`change <= room`. Only a limit with next to no room can stop a small move."""
        binds = np.broadcast_to(
            np.less_equal(room_mw, self._published.binding_tolerance_mw), change.size
        )
        self._limits.append(change[np.flatnonzero(binds)])

    def problems(self) -> Iterator[str]:
        slot, margin, doubt = map(np.concatenate, zip(*self._variables, strict=True))
        limits = Linear.concatenate(self._limits).matrix(self._width)
        is_wrong = np.zeros(len(self._plant.slots), dtype=bool)
        is_wrong[slot[_find_improving_variables(limits, margin, doubt, slot)]] = True
        return self._plant.problems_where(self._published, is_wrong, _UNSUPPORTED)


# MERGED: Whether a point of a linear program could move, within the limits that bind it, and earn more.
# MERGED:
# MERGED: The point is the best if its margins are a positive mix of those limits' slopes. Those are the
# MERGED: Karush-Kuhn-Tucker conditions, and least squares finds the nearest mix. What that leaves of the
# MERGED: margins is a direction that keeps every limit and earns more. It is checked by plain sums before it
# MERGED: is reported, so least squares can miss a fault, but cannot invent one.


# Least squares takes a dense matrix. Small groups of variables share one until it has about the
# first of these, and a group with more than the second is tried in parts, with the rest held.
_SHARED, _LARGEST = 24, 400
# As a fraction of a group's largest margin: no move at all, and rounding in a sum of moves.
_NO_MOVE, _ROUNDING = 1e-7, 1e-11


def _find_improving_variables(
    limits: Matrix, margin: Floats, doubt: Floats, time: Indices
) -> Indices:
    """The variable that moves most, in each group that has a move `x` with `limits @ x <= 0` which
    earns more than `doubt @ |x|`. Variables that are close in `time` are tried together.
    """
    entries = limits.tocoo()
    group = label_components(sum(limits.shape), entries.col, len(margin) + entries.row)[
        : len(margin)
    ]
    wants_to_move = (abs(margin) > doubt) & ~_is_at_bound(limits, margin)
    tried = np.flatnonzero(group_sum(group, wants_to_move))
    if not len(tried):
        return tried
    tried = tried[np.lexsort((time[tried], group[tried]))]
    place = np.arange(len(tried)) - np.searchsorted(group[tried], group[tried])
    part = group_ids(group[tried], place // _LARGEST)
    scale = max_by(part, abs(margin[tried]) + doubt[tried], lowest=np.finfo(float).tiny)[part]
    margin, doubt = margin[tried] / scale, doubt[tried] / scale

    by_variable, move = limits.tocsc()[:, tried], np.zeros(len(tried))
    starts = first_indices(part)[first_indices(first_indices(part) // _SHARED)]
    for start, end in pairwise([*starts.tolist(), len(tried)]):
        pointers = by_variable.indptr[start : end + 1]
        own = slice(pointers[0], pointers[-1])
        rows, row = np.unique(by_variable.indices[own], return_inverse=True)
        slopes = np.zeros((end - start, len(rows)))
        slopes[np.repeat(np.arange(end - start), np.diff(pointers)), row] = by_variable.data[own]
        move[start:end] = _steepest_feasible_ascent(slopes, margin[start:end])

    size = max_by(part, abs(move))
    gains = (size > _NO_MOVE) & (sum_by(part, margin * move - doubt * abs(move)) > 0)
    leads = np.where(gains[part] & (abs(move) == size[part]), part, -1)
    return tried[first_indices(leads)]


def _is_at_bound(limits: Matrix, margin: Floats) -> Mask:
    """A limit of its own stops it going the way that pays. Most variables need no more thought."""
    bounds = limits[np.diff(limits.indptr) == 1]
    return sum_by(bounds.indices, bounds.data * margin[bounds.indices] > 0, len(margin)) > 0


def _steepest_feasible_ascent(slopes: Floats, margin: Floats) -> Floats:
    """What the nearest mix of the columns leaves of the margins, or else no move."""
    if not slopes.size:
        return margin
    from scipy.optimize import nnls  # It is slow to import, and many markets never need it.

    slopes = slopes / abs(slopes).max(axis=0)
    try:
        move: Floats = margin - slopes @ nnls(slopes, margin, maxiter=30 * slopes.shape[1])[0]
    except RuntimeError:  # It did not converge.
        return 0 * margin
    return move if (move @ slopes <= _ROUNDING).all() else 0 * margin
