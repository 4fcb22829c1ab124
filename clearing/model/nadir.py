"""The convex nadir limit, as its tangent rows.

For every time t, `P t - sum R E(t) <= 2 df H / f0`. Each row is a tangent plane of the cone, and
only those near the time of the nadir can bind, so the solvers are given just those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clearing.arrays import NONE, Floats, Indices, Mask, Matrix
from clearing.model.limits import Limits
from clearing.model.program import Program

# A row is divided by its time, so the time cannot be 0.
_EARLIEST_S = 1e-6
# Trips times speeds can be vast. Only so many such pairs are worked on at once, and only so many
# get rows in one period in one round.
_MOST_PAIRS_AT_ONCE, _ALLOWANCE = 1_000_000, 10_000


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
    def __init__(self, limits: Limits, fault_period: Indices, program: Program) -> None:
        self._limits, self._fault_period = limits, fault_period
        self._delay_s = limits.delay_s[limits.service_shape]
        self._ramp_s = limits.ramp_s[limits.service_shape]
        self.faults = limits.secured.size
        self._width = len(program.cost)
        self._secured = program.columns(limits.secured)
        self._inertia = program.columns(limits.inertia)
        self._response = program.columns(limits.response)
        self._lost = np.full(self.faults, NONE)
        self._lost[limits.lost_service != NONE] = program.columns(limits.lost_response)

    def rows(self, tangents: Tangents) -> Matrix:
        """`rows @ x <= 0`, each divided by its time, so that it is in MW like the loss."""
        fault, time_s, each = tangents.fault, tangents.time_s, np.arange(len(tangents))
        row, service = self._pairs(fault, np.arange(len(self._response)))
        share = self._mean_share(service, time_s[row])
        is_lost = service == self._limits.lost_service[fault[row]]
        terms = [
            (each, self._secured[fault], np.ones(len(fault))),
            (each, self._inertia[fault], -self._limits.energy_per_inertia / time_s),
            (row, self._response[service], -share),
            (row[is_lost], self._lost[fault[row[is_lost]]], share[is_lost]),
        ]
        rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (len(fault), self._width))
        matrix.eliminate_zeros()
        return matrix

    def deepest(self, x: Floats) -> tuple[Tangents, Floats]:
        """Each fault's tangent at its nadir under `x`, and by how much `x` breaks it."""
        in_use, faults = np.flatnonzero(x[self._response] > 0), np.arange(self.faults)
        batches = 1 + self._services_of(faults, in_use)[1].sum() // _MOST_PAIRS_AT_ONCE
        found = [self._deepest(x, batch, in_use) for batch in np.array_split(faults, batches)]
        time_s, excess = map(np.concatenate, zip(*found, strict=True))
        return Tangents(faults, time_s), excess

    def worst(self, excess: Floats, chosen: Mask, allowances: int = 1) -> Mask:
        """Of the chosen faults, each period's most broken, as far as memory allows for rows."""
        faults = np.flatnonzero(chosen)
        faults = faults[np.lexsort((-excess[faults], self._fault_period[faults]))]
        period = self._fault_period[faults]
        rank = np.arange(len(faults)) - np.searchsorted(period, period)
        services = self._services_of(faults, np.arange(len(self._response)))[1]
        return np.isin(np.arange(self.faults), faults[rank * services < allowances * _ALLOWANCE])

    def _deepest(self, x: Floats, faults: Indices, in_use: Indices) -> tuple[Floats, Floats]:
        row, service = self._pairs(faults, in_use)
        is_lost = service == self._limits.lost_service[faults[row]]
        response = np.maximum(x[self._response[service]] - is_lost * x[self._lost[faults[row]]], 0)

        def total(share: Floats | float) -> Floats:
            return np.asarray(np.bincount(row, response * share, len(faults)), dtype=float)

        # The steady-state row holds only to a tolerance, and a hair short has no nadir.
        loss = np.minimum(x[self._secured[faults]], total(1 - 1e-13))
        corners_s = np.unique(
            [0.0, *self._delay_s[in_use], *(self._delay_s + self._ramp_s)[in_use]]
        )
        time_s = _time_of_meeting_s(lambda t: total(self._share(service, t[row])), loss, corners_s)
        time_s = np.maximum(time_s, _EARLIEST_S)
        energy = self._limits.energy_per_inertia * x[self._inertia[faults]]
        return time_s, loss - total(self._mean_share(service, time_s[row])) - energy / time_s

    def _services_of(self, faults: Indices, services: Indices) -> tuple[Indices, Indices]:
        """Where those in each fault's period begin among these services, and how many they are."""
        period, wanted = self._limits.service_period[services], self._fault_period[faults]
        first = np.searchsorted(period, wanted)
        return first, np.searchsorted(period, wanted, side="right") - first

    def _pairs(self, faults: Indices, services: Indices) -> tuple[Indices, Indices]:
        """A place in `faults` and a service, for each of these services in each fault's period."""
        first, counts = self._services_of(faults, services)
        row = np.repeat(np.arange(len(faults)), counts)
        return row, services[np.arange(len(row)) + (first + counts - np.cumsum(counts))[row]]

    def _share(self, service: Indices, time_s: Floats) -> Floats:
        """The part of each service's power that has arrived."""
        delay_s, ramp_s = self._delay_s[service], self._ramp_s[service]
        is_full = time_s >= delay_s + ramp_s
        ramping = ~is_full & (time_s > delay_s)
        return np.asarray(np.divide(time_s - delay_s, ramp_s, out=is_full * 1.0, where=ramping))

    def _mean_share(self, service: Indices, time_s: Floats) -> Floats:
        """`E(t) / t`."""
        share = self._share(service, time_s)
        energy_s = share * (time_s - self._delay_s[service] - share * self._ramp_s[service] / 2)
        return np.asarray(energy_s / time_s)


def _time_of_meeting_s(
    power: Callable[[Floats], Floats], loss: Floats, corners_s: Floats
) -> Floats:
    """When each fault's response first meets its loss. Power is straight between the corners."""
    before, after = np.zeros(len(loss), np.intp), np.full(len(loss), len(corners_s) - 1)
    while (after - before > 1).any():
        middle = (before + after) // 2
        is_met = power(corners_s[middle]) >= loss
        before, after = np.where(is_met, before, middle), np.where(is_met, middle, after)
    start_s, end_s = corners_s[before], corners_s[after]
    at_start, halfway = power(start_s), power((start_s + end_s) / 2)
    lacking, rise = np.maximum(loss - at_start, 0), 2 * (halfway - at_start)
    # Where the ramps do not close the gap, a step at the end does.
    part = np.divide(lacking, rise, out=np.sign(lacking), where=rise > lacking)
    return np.asarray(start_s + part * (end_s - start_s))
