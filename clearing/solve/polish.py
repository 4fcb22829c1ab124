"""A local optimum under curves that are only nearly convex.

A distant tangent can cut off a better answer, or meet the curve at a false corner and so give wrong
prices. So distant tangents are dropped, and the problem is solved again in a shrinking box.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clearing.model.arrays import Floats
from clearing.model.cuts import EXACT, LocalCurve
from clearing.model.program import Program
from clearing.solve.linear import InfeasibleError, LinearSolver, Vertex

# The box's half-width, as a fraction of the loss for response, and of itself for inertia.
_MOVES = (0.2, 0.03)
# How often a box of one size follows an answer that lies on its edge.
_MOST_STEPS = 12


def polished(
    linear: LinearSolver, curves: Sequence[LocalCurve], program: Program, tolerance: float = EXACT
) -> Vertex:
    """The solver is left with rows that hold this answer without any box."""
    solution = linear.solve(program, tolerance)
    if not curves:
        return solution
    for move in _MOVES:
        for _ in range(_MOST_STEPS):
            x = solution.x
            is_far = np.any([curve.is_far(linear.cuts, x, move) for curve in curves], axis=0)
            was_held = (solution.cut_dual[is_far] != 0).any()
            reach = move * np.min([curve.reach(x) for curve in curves], axis=0)
            if not was_held and not _is_on_edge(solution, reach):
                break
            linear.drop_cuts(is_far)
            lower, upper = (
                np.maximum(program.lower, x - reach),
                np.minimum(program.upper, x + reach),
            )
            try:
                solution = linear.solve(replace(program, lower=lower, upper=upper), tolerance)
            except InfeasibleError:  # A new row has cut off the box's own centre.
                solution = linear.solve(program, tolerance)
    return linear.solve(program, tolerance)


def _is_on_edge(solution: Vertex, reach: Floats) -> bool:
    """A boxed column has no bounds of its own, so it has a reduced cost only on the box's edge."""
    return bool((solution.reduced_cost[np.isfinite(reach)] != 0).any())
