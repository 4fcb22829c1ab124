"""From the relaxation to whole numbers: round up the largest fractions, and solve again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clearing.model.arrays import Floats, Indices
from clearing.model.cuts import ROUGH
from clearing.model.program import Program
from clearing.solve.core import is_fractional
from clearing.solve.highs import run
from clearing.solve.linear import InfeasibleError, LinearSolver
from clearing.solve.reduced import Reduced

# A value this close to a whole number needs no step of its own.
_NEARLY_WHOLE = 1e-6
# The part of the fractions that each step of a dive usually rounds.
DIVE_SHARE = 0.3

Solve = Callable[[Program], Floats | None]
"""The optimum with the integers relaxed, or None if there is none."""


def dive(solve: Solve, program: Program, x: Floats, share: float) -> Floats | None:
    """Each step rounds this `share` of the fractions of `x`. None if it meets a dead end."""
    while len(at := np.flatnonzero(is_fractional(program, x, _NEARLY_WHOLE))):
        at = at[np.argsort(-(x[at] % 1), kind="stable")][: max(1, int(share * len(at)))]
        if (step := _step(solve, program, x, at)) is None:
            return None
        program, x = step
    return x


def warm_solver(linear: LinearSolver) -> Solve:
    """For the whole program, with its curves."""

    def solve(step: Program) -> Floats | None:
        try:
            return linear.solve(step, ROUGH, retry=False).x
        except InfeasibleError:
            return None

    return solve


def solver_of(core: Reduced, deadline: float) -> Solve:
    """For variants of its program, each from the last one's basis."""
    highs, every = core.in_highs(), np.arange(len(core.free))

    def solve(step: Program) -> Floats | None:
        highs.changeColsBounds(len(every), every, step.lower[core.free], step.upper[core.free])
        is_solved = run(highs, deadline)
        return core.whole(np.array(highs.getSolution().col_value)) if is_solved else None

    return solve


def _step(solve: Solve, program: Program, x: Floats, at: Indices) -> tuple[Program, Floats] | None:
    """If these cannot all go up, fewer do. If the first cannot, it goes down."""
    while len(at):
        lower = program.lower.copy()
        lower[at] = np.ceil(x[at])
        if (found := solve(raised := replace(program, lower=lower))) is not None:
            return raised, found
        first, at = at[0], at[: len(at) // 2]
    upper = program.upper.copy()
    upper[first] = np.floor(x[first])
    found = solve(lowered := replace(program, upper=upper))
    return None if found is None else (lowered, found)
