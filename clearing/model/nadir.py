"""The convex nadir limit, as its tangent rows.

For every time t, `P t - sum R E(t) <= 2 df H / f0`. Each row is a tangent plane of the cone, and
only those near the time of the nadir can bind, so the solvers are given just those.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clearing.arrays import NONE, Floats, Indices, Matrix
from clearing.model.limits import Limits
from clearing.model.program import Program

# A row is divided by its time, so the time cannot be 0.
_EARLIEST_S = 1e-6


@dataclass(frozen=True)
class Tangents:
    fault: Indices
    time_s: Floats

    @classmethod
    def none(cls) -> "Tangents":
        return cls(np.zeros(0, dtype=np.intp), np.zeros(0))

    def __len__(self) -> int:
        return len(self.fault)

    def __add__(self, other: "Tangents") -> "Tangents":
        return Tangents(np.append(self.fault, other.fault), np.append(self.time_s, other.time_s))

    def __getitem__(self, chosen: np.ndarray) -> "Tangents":
        return Tangents(self.fault[chosen], self.time_s[chosen])

    def spread(self, factors: Floats) -> "Tangents":
        """Each tangent at these multiples of its time: one list for all, or a row for each."""
        time_s = self.time_s[:, None] * factors
        return Tangents(np.repeat(self.fault, time_s.shape[1]), time_s.ravel())


class Nadir:
    def __init__(self, limits: Limits, program: Program) -> None:
        self._delay_s, self._ramp_s = limits.delay_s, limits.ramp_s
        self._energy_per_inertia = limits.energy_per_inertia
        self.faults = limits.secured.size
        self._width = len(program.cost)
        self._secured = program.columns(limits.secured)
        self._inertia = program.columns(limits.inertia)
        self._response = np.full((limits.secured.size, len(limits.delay_s)), NONE)
        self._response[limits.service_fault, limits.service_shape] = program.columns(
            limits.response
        )
        self._corners_s = np.unique([0.0, *self._delay_s, *(self._delay_s + self._ramp_s)])

    def rows(self, tangents: Tangents) -> Matrix:
        """`rows @ x <= 0`, each divided by its time, so that it is in MW like the loss."""
        fault, time_s = tangents.fault, tangents.time_s
        per_inertia = -self._energy_per_inertia / time_s
        columns = np.column_stack(
            [self._secured[fault], self._inertia[fault], self._response[fault]]
        )
        values = np.column_stack([np.ones(len(fault)), per_inertia, -self._mean_share(time_s)])
        kept = (columns != NONE) & (values != 0)
        starts = np.append(0, np.cumsum(kept.sum(axis=1)))
        return sparse.csr_array((values[kept], columns[kept], starts), (len(fault), self._width))

    def deepest(self, x: Floats) -> tuple[Tangents, Floats]:
        """Each fault's tangent at its nadir under `x`, and by how much `x` breaks it."""
        response = np.where(self._response == NONE, 0.0, np.maximum(x[self._response], 0.0))
        # The steady-state row holds only to a tolerance, and a hair short has no nadir.
        loss = np.minimum(x[self._secured], response.sum(axis=1) * (1 - 1e-13))
        time_s = np.maximum(self._time_of_meeting_s(response, loss), _EARLIEST_S)
        energy = self._energy_per_inertia * x[self._inertia]
        excess = loss - (response * self._mean_share(time_s)).sum(axis=1) - energy / time_s
        return Tangents(np.arange(len(loss)), time_s), excess

    def _time_of_meeting_s(self, response: Floats, loss: Floats) -> Floats:
        corners_s = self._corners_s
        before, after = np.zeros(len(loss), np.intp), np.full(len(loss), len(corners_s) - 1)
        while (after - before > 1).any():
            middle = (before + after) // 2
            is_met = (response * self._share(corners_s[middle])).sum(axis=1) >= loss
            before, after = np.where(is_met, before, middle), np.where(is_met, middle, after)
        start_s, end_s = corners_s[before], corners_s[after]
        at_start, halfway = (
            (response * self._share(time_s)).sum(axis=1)
            for time_s in (start_s, (start_s + end_s) / 2)
        )
        lacking, rise = np.maximum(loss - at_start, 0), 2 * (halfway - at_start)
        # Where the ramps do not close the gap, a step at the end does.
        part = np.divide(lacking, rise, out=np.sign(lacking), where=rise > lacking)
        return np.asarray(start_s + part * (end_s - start_s))

    def _share(self, time_s: Floats) -> Floats:
        """The part of each shape's power that has arrived."""
        since_s = time_s[:, None] - self._delay_s
        is_full = time_s[:, None] >= self._delay_s + self._ramp_s
        ramping = ~is_full & (since_s > 0)
        return np.asarray(np.divide(since_s, self._ramp_s, out=is_full * 1.0, where=ramping))

    def _mean_share(self, time_s: Floats) -> Floats:
        """`E(t) / t`."""
        share = self._share(time_s)
        energy_s = share * (time_s[:, None] - self._delay_s - share * self._ramp_s / 2)
        return np.asarray(energy_s / time_s[:, None])
