"""Cutting planes: how a nonlinear limit, such as the frequency nadir, reaches a linear solver.

A convex limit g(x) <= 0 is replaced by its tangents g(p) + g'(p) (x - p) <= 0, which are added
only at points p where a solution violates the limit (Kelley's method).
"""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Indices, Mask, Matrix

# How far a solution may violate a nonlinear limit, in solver units, where a loss is some thousands.
TIGHT_CUT_TOLERANCE, LOOSE_CUT_TOLERANCE = 1e-8, 1e-3


@dataclass(frozen=True)
class Cuts:
    """The rows `rows @ x <= 0`, over the columns of the totals and the constraints."""

    rows: Matrix
    limit_column: Indices  # For each row, a column that identifies the limit that it touches.
    point: Floats  # Where each row touches its limit, in the generator's own terms.

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(sparse.csr_array((0, width)), np.zeros(0, dtype=np.intp), np.zeros(0))

    def __len__(self) -> int:
        return len(self.limit_column)

    def __add__(self, other: "Cuts") -> "Cuts":
        if not (len(self) and len(other)):
            return self if len(self) else other
        return Cuts(
            sparse.vstack([self.rows, other.rows], format="csr"),
            np.append(self.limit_column, other.limit_column),
            np.append(self.point, other.point),
        )

    def __getitem__(self, chosen: np.ndarray) -> "Cuts":
        return Cuts(self.rows[chosen], self.limit_column[chosen], self.point[chosen])


class CutGenerator(Protocol):
    """Generates the cuts of some convex limits."""

    def separate(self, x: Floats, tolerance: float, held: Cuts, rounds: int) -> Cuts | None:
        """Return cuts that `x` violates, or None. The LP has gained `held` in so many `rounds`."""
        ...

    def initial_cuts(self, x: Floats) -> Cuts:
        """Return cuts that approximate the limits around `x`, for a MILP solver to start with."""
        ...

    def cuts_against(self, x: Floats) -> Cuts:
        """Return a few more cuts where a MILP solution `x` violates the limits."""
        ...

    def tangents(self, x: Floats) -> Cuts:
        """Return, for each limit, the one cut that comes closest to binding at `x`."""
        ...


@runtime_checkable
class LocalCutGenerator(CutGenerator, Protocol):
    """For limits that are only nearly convex, so that a distant cut may remove a better answer."""

    follows_events: bool
    """If false, no heuristic cuts are added, so that taking a shortfall is always feasible."""

    def protect(self, x: Floats | None) -> None:
        """Note that `x` keeps the limits, so that no later cut may remove it."""
        ...

    def has_heuristic_cuts(self) -> bool:
        """Whether some cuts so far may have removed every portfolio that meets the constraint."""
        ...

    def cautious_costs(self, width: int) -> list[Floats]:
        """Return objectives to try in turn, which avoid the portfolios that need such cuts."""
        ...

    def step_scale(self, x: Floats) -> Floats:
        """Return how far a step of 1 moves each column from `x`. Unused columns get infinity."""
        ...

    def is_far(self, cuts: Cuts, x: Floats, move: float) -> Mask:
        """Return which cuts are this generator's, and touch a limit over `move` steps from `x`."""
        ...
