"""What one hour's decisions leave for the next: units on, starts ordered, and energy stored."""

from math import ceil

import numpy as np

from clearing.arrays import NONE, Floats
from clearing.fleet import Dispatch, Fleet
from clearing.model.plant import Plant
from clearing.model.program import Program
from clearing.timeline import SAME_TIME_H


class History:
    """Arrays have a row per chain of slots."""

    def __init__(self, fleet: Fleet, plant: Plant, mw: float, notice_h: int) -> None:
        self._fleet, self._plant, self._mw = fleet, plant, mw
        self.roots = np.flatnonzero(fleet.previous == NONE)
        self._on = fleet.units_on_before[self.roots]
        self._stored = fleet.initial_mwh[self.roots] / mw
        self._output: Floats | None = None
        # A column per hour: from the present on for orders, and back from the last for the rest.
        self._ordered = np.zeros((len(self.roots), notice_h + 1))
        memory_h = ceil(max(fleet.min_up_h.max(), fleet.min_down_h.max()))
        self._started, self._stopped = np.zeros((2, len(self.roots), memory_h + 1))

    def bind(self, program: Program) -> Program:
        fleet, commitment = self._fleet, self._plant.commitment
        known = [
            (commitment.on_before, self._on[fleet.chain]),
            (self._plant.storage.level_before, self._stored[fleet.chain]),
            (commitment.held_on, self._within(self._started, fleet.min_up_h)),
            (commitment.held_off, self._within(self._stopped, fleet.min_down_h)),
        ]
        if self._output is not None:
            known.append((commitment.output_before, self._output[fleet.chain]))
        for some, values in known:
            program = program.fixing(program.columns(some.variable), values[some.entries])

        slots = np.flatnonzero(fleet.is_too_soon)
        ordered = self._ordered[fleet.chain[slots], fleet.start_h[slots].astype(int)]
        return program.fixing(
            program.columns(commitment.start)[commitment.start_at[slots]], ordered
        )

    def advance(self, program: Program, x: Floats, dispatch: Dispatch) -> Floats:
        """Carry out the present hour, and give each chain's starts in it."""
        commitment, level = self._plant.commitment, self._plant.storage.level
        starts = np.append(x[program.columns(commitment.start)], 0.0)[commitment.start_at]
        # The first branch's nodes follow the root, and all branches share these starts.
        planned = starts[self.roots[:, None] + np.arange(self._ordered.shape[1])].clip(min=0)
        on = dispatch.units_on[self.roots]
        stops = np.maximum(self._on + planned[:, 0] - on, 0)
        self._started = np.column_stack([planned[:, 0], self._started[:, :-1]])
        self._stopped = np.column_stack([stops, self._stopped[:, :-1]])
        self._ordered[:, :-1] = planned[:, 1:]
        self._on, self._output = on, dispatch.energy_mw[self.roots] / self._mw

        stored = np.zeros(len(self._fleet))
        stored[level.entries] = x[program.columns(level.variable)]
        self._stored = stored[self.roots].clip(min=0)
        return np.asarray(planned[:, 0])

    def _within(self, past: Floats, length_h: Floats) -> Floats:
        """For each slot, the sum of the past hours that are less than `length_h` before it."""
        fleet = self._fleet
        hours = np.ceil(length_h - fleet.start_h - SAME_TIME_H).clip(min=1).astype(int) - 1
        return np.asarray(np.pad(past.cumsum(axis=1), ((0, 0), (1, 0)))[fleet.chain, hours])
