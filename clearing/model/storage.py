"""What storage holds, and the response that this backs."""

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, picking
from clearing.book import Book
from clearing.model.units import Some, times


class Storage:
    def __init__(
        self,
        book: Book,
        mw: float,
        discharge: cp.Expression,
        response: cp.Expression,
        *,
        integer: bool,
    ) -> None:
        fleet = book.fleet
        stores, most = fleet.is_storage, fleet.most_on * fleet.max_mw / mw
        initial = fleet.initial_mwh / mw
        self.charge = Some(stores, 0, most)
        self.level = Some(stores, 0, fleet.energy_mwh / mw)
        self.level_before = Some(stores & (fleet.previous == NONE), initial, initial)

        at_end = self.level.spread
        at_start = picking(fleet.previous, len(fleet)) @ at_end + self.level_before.spread
        gained = times(fleet.efficiency, self.charge.spread) - discharge
        backing = book.terms.rules.storage_sustain_h * response
        responding = np.flatnonzero(stores & (fleet.shape != NONE))
        self.constraints = [
            (at_start + times(fleet.hours, gained) - at_end)[np.flatnonzero(stores)] == 0,
            (at_start - backing)[responding] >= 0,
            (at_end - backing)[responding] >= 0,
        ]

        # Charging and discharging at once would burn energy, which pays at a negative price.
        tempted = stores & ((fleet.efficiency < 1) | (fleet.price < 0))
        if integer and tempted.any():
            charges, rows = Some(tempted, 0, 1, integer=True).spread, np.flatnonzero(tempted)
            self.constraints += [
                (self.charge.spread - times(most, charges))[rows] <= 0,
                (discharge + times(most, charges))[rows] <= most[rows],
            ]
