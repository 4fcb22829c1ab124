"""Convex limits that reach the solvers as tangent rows, added only where they are needed."""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Indices, Mask, Matrix

# How far a solution may break a curve, in the program's units, where the loss is some thousands.
TIGHT_CUT_TOLERANCE, LOOSE_CUT_TOLERANCE = 1e-8, 1e-3


@dataclass(frozen=True)
class Cuts:
    """`rows @ x <= 0`, over the system's columns."""

    rows: Matrix
    limit_column: Indices  # A column that stands for the limit that each row touches.
    point: Floats  # Where it touches that limit, in the curve's own terms.

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(sparse.csr_array((0, width)), np.zeros(0, dtype=np.intp), np.zeros(0))

    def __len__(self) -> int:
        return len(self.limit_column)

    def __add__(self, other: "Cuts") -> "Cuts":
        rows = sparse.vstack([self.rows, other.rows], format="csr")
        return Cuts(
            rows,
            np.append(self.limit_column, other.limit_column),
            np.append(self.point, other.point),
        )

    def __getitem__(self, chosen: np.ndarray) -> "Cuts":
        return Cuts(self.rows[chosen], self.limit_column[chosen], self.point[chosen])


class CutGenerator(Protocol):
    def separate(self, x: Floats, tolerance: float, held: Cuts, rounds: int) -> Cuts | None:
        """Rows that cut `x` off, for a linear solver that has had `held` in so many rounds."""
        ...

    def initial_cuts(self, x: Floats) -> Cuts:
        """Rows that stand in for the curve around `x`, for an integer solver to start with."""
        ...

    def cuts_against(self, x: Floats) -> Cuts:
        """A few more, where an integer solver's answer `x` breaks the curve."""
        ...

    def tangents(self, x: Floats) -> Cuts:
        """For each of its limits, the one row that comes closest to binding at `x`."""
        ...


@runtime_checkable
class LocalCutGenerator(CutGenerator, Protocol):
    """One that is only nearly convex, so that a distant row may cut off a better answer."""

    follows_events: bool
    """If false, it adds no doubtful rows, so that going without always gives an answer."""

    def protect(self, x: Floats | None) -> None:
        """`x` holds the curve, and no row that is added from now on may cut it off."""
        ...

    def has_heuristic_cuts(self) -> bool:
        """Whether it has given rows that may have cut off every portfolio that meets the need."""
        ...

    def cautious_costs(self, width: int) -> list[Floats]:
        """Costs to try in turn, which steer clear of the portfolios that need such rows."""
        ...

    def step_scale(self, x: Floats) -> Floats:
        """How far a move of 1 takes each column from `x`. Infinite for those that it ignores."""
        ...

    def is_far(self, cuts: Cuts, x: Floats, move: float) -> Mask:
        """Which of these rows are its own, and touch it more than this move away from `x`."""
        ...
