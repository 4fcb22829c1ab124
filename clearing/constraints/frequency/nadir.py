"""The convex nadir limit of ramps with no damping, as tangent cuts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.constraints.frequency.contingencies import Contingencies, ResponseColumns
from clearing.model.arrays import Floats, Indices, Mask, matching_pairs, sum_by
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, Cuts
from clearing.model.expressions import Variables

# MERGED: The convex nadir limit of ramps with no damping, as its tangent rows.
# MERGED:
# MERGED: For every time t, `P t - sum R E(t) <= 2 df H / f0`. Each row is a tangent plane of the cone, and
# MERGED: only those near the time of the nadir can bind, so the solvers are given just those.

# A row is divided by its time, so the time cannot be 0.
_EARLIEST_S = 1e-6
# The steady-state row holds only to a tolerance. A loss just above all response has no nadir,
# so the loss is taken as at most this share of the response.
_NEARLY_ALL = 1 - 1e-13
# Times of tangents are compared by their logarithms. Closer than this, a tangent is already there.
_SAME_TIME = 1e-7
# One tangent halves the distance to its neighbours. A fan over most of it needs far fewer rounds.
_REFINING_FAN = np.linspace(-0.7, 0.7, 5)
# An integer solver cannot add tangents, so it gets many, dense where the nadir is likely.
_OFFSETS = np.array([0.006, 0.015, 0.03, 0.06, 0.12, 0.25, 0.6])
_WIDE_FAN = np.array([0.0, *_OFFSETS, *-_OFFSETS])
_NARROW_FAN = np.array([0.0, _OFFSETS[0], -_OFFSETS[0]])
# Trips times speeds can be vast. Only so many such pairs are worked on at once, and only so many
# get rows in one period in one round.
_MOST_PAIRS_AT_ONCE, _MOST_PAIRS_PER_ROUND = 1_000_000, 10_000


class Summands(NamedTuple):
    """The terms of `sum R` for some faults."""

    row: Indices  # the place of its fault among those that were asked for
    column: Indices
    counted: Floats  # negative for what a unit takes with it
    delay_s: Floats
    ramp_s: Floats

    def share(self, time_s: Floats) -> Floats:
        """The part of each term's power that has arrived, at each fault's time."""
        since_s = time_s[self.row] - self.delay_s
        is_full = time_s[self.row] >= self.delay_s + self.ramp_s
        ramping = ~is_full & (since_s > 0)
        return np.asarray(np.divide(since_s, self.ramp_s, out=is_full * 1.0, where=ramping))

    def mean_share(self, time_s: Floats) -> Floats:
        """`E(t) / t`."""
        share, time_s = self.share(time_s), time_s[self.row]
        return np.asarray(share * (time_s - self.delay_s - share * self.ramp_s / 2) / time_s)


class NadirCuts:
    def __init__(
        self,
        faults: Contingencies,
        secured: Variables,
        inertia: Variables,
        responses: ResponseColumns,
    ) -> None:
        self._faults, self._responses = faults, responses
        self._secured, self._inertia = secured.column, inertia.column

    def separate(self, x: Floats, tolerance: float, held: Cuts, rounds: int) -> Cuts | None:
        time_s, excess = self.deepest(x)
        if not (excess > tolerance).any():
            return None
        own = np.flatnonzero(np.isfinite(excess))
        place, among_own = matching_pairs(held.limit_column, self._secured[own])
        fault = own[among_own]
        distance = np.ones(len(time_s))
        np.minimum.at(distance, fault, abs(np.log(held.point[place] / time_s[fault])))
        # A tangent that is already there is broken only by the solver's own tolerance.
        worst = self._worst(excess, (excess > tolerance) & (distance > _SAME_TIME), rounds)
        fan = distance[worst, None] * _REFINING_FAN
        return self._tangents(x, worst, time_s, fan) if len(worst) else None

    def initial_cuts(self, x: Floats) -> Cuts:
        time_s, excess = self.deepest(x)
        return self._tangents(x, self._worst(excess, np.isfinite(excess)), time_s, _WIDE_FAN)

    def cuts_against(self, x: Floats) -> Cuts:
        time_s, excess = self.deepest(x)
        return self._tangents(
            x, self._worst(excess, excess > LOOSE_CUT_TOLERANCE), time_s, _NARROW_FAN
        )

    def tangents(self, x: Floats) -> Cuts:
        time_s, excess = self.deepest(x)
        has_loss = np.isfinite(excess) & (x[self._secured] > 0)
        return self._tangents(x, np.flatnonzero(has_loss), time_s, np.zeros(1))

    def deepest(self, x: Floats) -> tuple[Floats, Floats]:
        """The time of each fault's nadir under `x`, and by how much `x` breaks the limit there."""
        in_use = x[self._responses.column] > 0
        batches = 1 + int(self._responses.shapes_against(in_use).sum()) // _MOST_PAIRS_AT_ONCE
        faults = np.array_split(np.arange(len(self._faults)), batches)
        found = [self._deepest(x, batch, self._summands(batch, in_use)) for batch in faults]
        time_s, excess = map(np.concatenate, zip(*found, strict=True))
        return time_s, np.where(self._faults.is_simulated[self._faults.period], -np.inf, excess)

    def _summands(self, faults: Indices, among: Mask | None = None) -> Summands:
        each, (row, at) = self._responses, self._responses.against(faults, among)
        return Summands(row, each.column[at], each.counted[at], each.delay_s[at], each.ramp_s[at])

    def _deepest(self, x: Floats, faults: Indices, terms: Summands) -> tuple[Floats, Floats]:
        response = terms.counted * x[terms.column]

        def total(share: Floats | float) -> Floats:
            return sum_by(terms.row, response * share, len(faults))

        loss = np.minimum(x[self._secured[faults]], total(1.0) * _NEARLY_ALL)
        corners_s = np.unique(np.concatenate([[0], terms.delay_s, terms.delay_s + terms.ramp_s]))
        time_s = _time_of_meeting_s(lambda time_s: total(terms.share(time_s)), loss, corners_s)
        time_s = np.maximum(time_s, _EARLIEST_S)
        energy = self._faults.energy_per_inertia * x[self._inertia[faults]]
        return time_s, loss - total(terms.mean_share(time_s)) - energy / time_s

    def _worst(self, excess: Floats, chosen: Mask, rounds: int = 1) -> Indices:
        """Of the chosen faults, each period's most broken, as far as memory allows for rows."""
        faults = np.flatnonzero(chosen)
        faults = faults[np.lexsort((-excess[faults], self._faults.period[faults]))]
        period = self._faults.period[faults]
        rank = np.arange(len(faults)) - np.searchsorted(period, period)
        pairs = rank * self._responses.shapes_against()[faults]
        return np.sort(faults[pairs < rounds * _MOST_PAIRS_PER_ROUND])

    def _tangents(self, x: Floats, faults: Indices, nadir_s: Floats, fan: Floats) -> Cuts:
        """Around each nadir. A row is divided by its time, so that it is in MW like the loss."""
        times_s = nadir_s[faults, None] * np.exp(fan)
        fault, time_s = np.repeat(faults, times_s.shape[1]), times_s.ravel()
        terms, each = self._summands(fault), np.arange(len(fault))
        parts = [
            (each, self._secured[fault], np.ones(len(fault))),
            (each, self._inertia[fault], -self._faults.energy_per_inertia / time_s),
            (terms.row, terms.column, -terms.counted * terms.mean_share(time_s)),
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (len(fault), len(x)))
        matrix.eliminate_zeros()
        return Cuts(matrix, self._secured[fault], time_s)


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
