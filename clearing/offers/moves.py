"""Whether the prices support plant's awards: no small move, within its limits, would earn more.

With its binaries fixed, a plant's profit is concave. So if no small move pays, no other plan does.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from clearing.model.arrays import NONE, Floats, Indices, Mask
from clearing.model.ascent import better_moves
from clearing.model.expressions import Linear
from clearing.model.published import PublishedSales
from clearing.offers.plant import Dispatch, E, Plant

_UNSUPPORTED = "at these prices it would earn more from another output or response"


class Moves:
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
        energy_mw, response_mw = plant.apart(dispatch.volume)
        energy_price, response_price = plant.apart(published.price_before_bids)
        is_free = slots.is_offered & (on > 0) & np.logical_not(is_hidden)
        price = price + plant.apart(published.trip_price)[0] / np.maximum(on, 1)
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
        binds = np.broadcast_to(np.less_equal(room_mw, self._published.near_mw), change.size)
        self._limits.append(change[np.flatnonzero(binds)])

    def problems(self) -> Iterator[str]:
        slot, margin, doubt = map(np.concatenate, zip(*self._variables, strict=True))
        limits = Linear.joined(self._limits).matrix(self._width)
        is_wrong = np.zeros(len(self._plant.slots), dtype=bool)
        is_wrong[slot[better_moves(limits, margin, doubt, slot)]] = True
        return self._plant.about(self._published, is_wrong, _UNSUPPORTED)
