"""The nadir limit of ramps with no damping, as tangent cuts.

    P t - sum R_s E_s(t) <= 2 df H / f0,   for every time t

The left side is the energy that is missing by time t, in MW.s: P is the loss, R_s is the MW of
shape s, and E_s(t) is the energy that 1 MW of it has given. The right side is the energy that
inertia H releases as frequency falls by df from its start, for a nominal frequency f0.

Each t gives a linear row, which is a tangent plane of the second-order cone. Only those near the
time of the nadir can bind, so the solvers are given just those. A row is divided by its t, so that
it is in MW like the loss.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.constraints.frequency.contingencies import (
    Contingencies,
    LimitVariables,
    ResponseColumns,
)
from clearing.model.arrays import Floats, Indices, Mask, group_ids, matching_pairs, sum_by
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, Cuts

# A row is divided by its time, so the time cannot be 0.
_EARLIEST_S = 1e-6
# The steady-state row holds only to a tolerance. A loss just above all response has no nadir,
# so the loss is taken as at most this share of the response.
_NEARLY_ALL = 1 - 1e-13
# Times of tangents are compared by their logarithms. Closer than this, a tangent is already there.
_SAME_TIME = 1e-7
# A fan is a set of offsets in log time around a nadir.
# One tangent halves the distance to its neighbours. A fan over most of it needs far fewer rounds.
_REFINING_FAN = np.linspace(-0.7, 0.7, 5)
# An integer solver cannot add tangents, so it gets many, dense where the nadir is likely.
_OFFSETS = np.array([0.006, 0.015, 0.03, 0.06, 0.12, 0.25, 0.6])
_WIDE_FAN = np.array([0.0, *_OFFSETS, *-_OFFSETS])
_NARROW_FAN = np.array([0.0, _OFFSETS[0], -_OFFSETS[0]])
# There can be vastly many pairs of a trip and a shape. To bound memory, only so many are worked on
# at once, and only so many get rows in one period in one round.
_MAX_PAIRS_AT_ONCE, _MAX_PAIRS_PER_ROUND = 1_000_000, 10_000


class _Terms(NamedTuple):
    """The terms of `sum R` for some contingencies."""

    row: Indices  # an index into the contingencies that were asked for
    column: Indices
    counted: Floats  # negative for what a trip takes with it
    delay_s: Floats
    ramp_s: Floats

    def share(self, time_s: Floats) -> Floats:
        """Return the part of each term's power that has arrived by its contingency's time."""
        since_s = time_s[self.row] - self.delay_s
        is_full = time_s[self.row] >= self.delay_s + self.ramp_s
        ramping = ~is_full & (since_s > 0)
        return np.asarray(np.divide(since_s, self.ramp_s, out=is_full * 1.0, where=ramping))

    def mean_share(self, time_s: Floats) -> Floats:
        """Return `E(t) / t` for each term."""
        share, time_s = self.share(time_s), time_s[self.row]
        return np.asarray(share * (time_s - self.delay_s - share * self.ramp_s / 2) / time_s)


class NadirCuts:
    """The `CutGenerator` of the nadir limit. A cut's `point` is its time t."""

    def __init__(
        self, contingencies: Contingencies, variables: LimitVariables, responses: ResponseColumns
    ) -> None:
        self._contingencies, self._responses = contingencies, responses
        self._secured, self._inertia = variables.secured.column, variables.inertia.column

    def separate(self, x: Floats, tolerance: float, held: Cuts, rounds: int) -> Cuts | None:
        time_s, violation = self.find_nadirs(x)
        if not (violation > tolerance).any():
            return None
        own = np.flatnonzero(np.isfinite(violation))
        place, among_own = matching_pairs(held.limit_column, self._secured[own])
        contingency = own[among_own]
        distance = np.ones(len(time_s))
        np.minimum.at(distance, contingency, abs(np.log(held.point[place] / time_s[contingency])))
        # A tangent that is already there is broken only by the solver's own tolerance.
        worst = self._most_violated(
            violation, (violation > tolerance) & (distance > _SAME_TIME), rounds
        )
        fan = distance[worst, None] * _REFINING_FAN
        return self._tangents(x, worst, time_s, fan) if len(worst) else None

    def initial_cuts(self, x: Floats) -> Cuts:
        time_s, violation = self.find_nadirs(x)
        worst = self._most_violated(violation, np.isfinite(violation))
        return self._tangents(x, worst, time_s, _WIDE_FAN)

    def cuts_against(self, x: Floats) -> Cuts:
        time_s, violation = self.find_nadirs(x)
        worst = self._most_violated(violation, violation > LOOSE_CUT_TOLERANCE)
        return self._tangents(x, worst, time_s, _NARROW_FAN)

    def tangents(self, x: Floats) -> Cuts:
        time_s, violation = self.find_nadirs(x)
        has_loss = np.isfinite(violation) & (x[self._secured] > 0)
        return self._tangents(x, np.flatnonzero(has_loss), time_s, np.zeros(1))

    def find_nadirs(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each nadir's time, and its row's violation. That is -inf where it is simulated."""
        in_use = x[self._responses.column] > 0
        batches = 1 + int(self._responses.count_products(in_use).sum()) // _MAX_PAIRS_AT_ONCE
        split = np.array_split(np.arange(len(self._contingencies)), batches)
        found = [self._find_in_batch(x, batch, self._terms(batch, in_use)) for batch in split]
        time_s, violation = map(np.concatenate, zip(*found, strict=True))
        is_simulated = self._contingencies.is_simulated[self._contingencies.period]
        return time_s, np.where(is_simulated, -np.inf, violation)

    def _terms(self, contingencies: Indices, among: Mask | None = None) -> _Terms:
        each, (row, at) = self._responses, self._responses.against(contingencies, among)
        return _Terms(row, each.column[at], each.counted[at], each.delay_s[at], each.ramp_s[at])

    def _find_in_batch(
        self, x: Floats, contingencies: Indices, terms: _Terms
    ) -> tuple[Floats, Floats]:
        response = terms.counted * x[terms.column]

        def total(share: Floats | float) -> Floats:
            return sum_by(terms.row, response * share, len(contingencies))

        loss = np.minimum(x[self._secured[contingencies]], total(1.0) * _NEARLY_ALL)
        corners_s = np.unique(np.concatenate([[0], terms.delay_s, terms.delay_s + terms.ramp_s]))
        time_s = _nadir_times_s(lambda time_s: total(terms.share(time_s)), loss, corners_s)
        time_s = np.maximum(time_s, _EARLIEST_S)
        energy = self._contingencies.usable_inertia_share * x[self._inertia[contingencies]]
        return time_s, loss - total(terms.mean_share(time_s)) - energy / time_s

    def _most_violated(self, violation: Floats, chosen: Mask, rounds: int = 1) -> Indices:
        """Return each period's most violated of those chosen, within the cap on rows."""
        ranked = np.flatnonzero(chosen)
        ranked = ranked[np.lexsort((-violation[ranked], self._contingencies.period[ranked]))]
        period = self._contingencies.period[ranked]
        tie = group_ids(period, -violation[ranked])
        first, products = np.searchsorted(period, period), self._responses.count_products()[ranked]
        is_due = (np.searchsorted(tie, tie) - first) * products < rounds * _MAX_PAIRS_PER_ROUND
        # Equal trips get their cuts in the same round if those fit, so that they stay alike.
        most_pairs = max(_MAX_PAIRS_AT_ONCE, rounds * _MAX_PAIRS_PER_ROUND)
        return np.sort(ranked[is_due & ((np.arange(len(ranked)) - first) * products < most_pairs)])

    def _tangents(self, x: Floats, contingencies: Indices, nadir_s: Floats, fan: Floats) -> Cuts:
        """Build the rows `P - sum R E(t) / t - (2 df / f0) H / t <= 0`, in a fan at each nadir."""
        times_s = nadir_s[contingencies, None] * np.exp(fan)
        contingency, time_s = np.repeat(contingencies, times_s.shape[1]), times_s.ravel()
        terms, each = self._terms(contingency), np.arange(len(contingency))
        parts = [
            (each, self._secured[contingency], np.ones(len(contingency))),
            (each, self._inertia[contingency], -self._contingencies.usable_inertia_share / time_s),
            (terms.row, terms.column, -terms.counted * terms.mean_share(time_s)),
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (len(contingency), len(x)))
        matrix.eliminate_zeros()
        return Cuts(matrix, self._secured[contingency], time_s)


def _nadir_times_s(power: Callable[[Floats], Floats], loss: Floats, corners_s: Floats) -> Floats:
    """Find when each response first meets its loss, by bisection over the corners of its power."""
    before, after = np.zeros(len(loss), np.intp), np.full(len(loss), len(corners_s) - 1)
    while (after - before > 1).any():
        middle = (before + after) // 2
        is_met = power(corners_s[middle]) >= loss
        before, after = np.where(is_met, before, middle), np.where(is_met, middle, after)
    start_s, end_s = corners_s[before], corners_s[after]
    at_start, halfway = power(start_s), power((start_s + end_s) / 2)
    unmet, rise = np.maximum(loss - at_start, 0), 2 * (halfway - at_start)
    # Where the ramps do not close the gap, a step at the end does.
    part = np.divide(unmet, rise, out=np.sign(unmet), where=rise > unmet)
    return np.asarray(start_s + part * (end_s - start_s))
