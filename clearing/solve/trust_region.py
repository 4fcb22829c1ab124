"""A local optimum under simulated limits that are only nearly convex, by a trust-region method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, TIGHT_CUT_TOLERANCE, LocalCutGenerator
from clearing.model.program import Program
from clearing.model.subproblem import Model
from clearing.solve.lp import InfeasibleError, LinearSolver, LpSolution

# MERGED: A local optimum under curves that are only nearly convex.
# MERGED:
# MERGED: A distant tangent can cut off a better answer, or meet the curve at a false corner and so give wrong
# MERGED: prices. So distant tangents are dropped, and the problem is solved again in a shrinking box.
# MERGED: Rows can even cut off every secure answer, so a shortfall is tested from a cautious start too.

# The box's half-width, as a fraction of the loss for response, and of itself for inertia.
_MOVES = (0.2, 0.03)
# How often a box of one size follows an answer that lies on its edge.
_MOST_STEPS = 12
# Two steps that save under this fraction of the cost have saved nothing.
_NO_GAIN = 1e-7
# A cautious cost is at most about this part of the least penalty for going without.
_CAUTION = 1e-3
# A shortfall is smaller only by this fraction or more.
_SMALLER = 1e-3


def solve_to_local_optimum(
    linear: LinearSolver,
    cut_generators: Sequence[LocalCutGenerator],
    program: Program,
    tolerance: float = TIGHT_CUT_TOLERANCE,
) -> LpSolution:
    """The solver is left with rows that hold this answer without any box."""
    solution = linear.solve(program, tolerance)
    if not cut_generators:
        return solution
    protect_solution(cut_generators, solution.x)
    for move in _MOVES:
        costs: list[float] = []
        for _ in range(_MOST_STEPS):
            x = solution.x
            costs.append(float(program.cost @ x))
            if len(costs) > 2 and costs[-3] - costs[-1] <= _NO_GAIN * abs(costs[-1]):
                break  # The rows that are dropped come back.
            is_far = np.any(
                [curve.is_far(linear.cuts, x, move) for curve in cut_generators], axis=0
            )
            was_held = (solution.cut_dual[is_far] != 0).any()
            reach = move * np.min([curve.step_scale(x) for curve in cut_generators], axis=0)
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
            protect_solution(cut_generators, solution.x)
    return linear.solve(program, tolerance)


def protect_solution(cut_generators: Sequence[LocalCutGenerator], x: Floats | None) -> None:
    """No row that these curves add from now on cuts this answer off."""
    for curve in cut_generators:
        curve.protect(x)


def restore_solution(
    linear: LinearSolver, cut_generators: Sequence[LocalCutGenerator], x: Floats
) -> None:
    """Keep this answer, and drop the rows that were added since it was found and cut it off."""
    if cut_generators:
        protect_solution(cut_generators, x)
        linear.drop_cuts(linear.cuts.rows @ x > LOOSE_CUT_TOLERANCE)


def find_cautious_start(
    model: Model,
    linear: LinearSolver,
    program: Program,
    x: Floats | None,
    solve: Callable[[Program], Floats],
) -> Floats | None:
    """An answer that is less short than `x`, if rows against swings are all that hid it.

    It starts from no rows, ignores the offers' prices, and buys the calmest response that will do.
    `x` is None if no answer was found. The solver is left with rows that hold the better one.
    """
    cut_generators, penalty = model.local_cut_generators, program.cost * model.is_unmet
    is_in_doubt = penalty.any() and any(curve.has_heuristic_cuts() for curve in cut_generators)
    if not is_in_doubt or (x is not None and not model.is_short(x).any()):
        return None
    rows, best = linear.cuts, x
    for caution in (
        cost for curve in cut_generators for cost in curve.cautious_costs(len(penalty))
    ):
        linear.drop_cuts(np.ones(len(linear.cuts), dtype=bool))
        protect_solution(cut_generators, None)
        cost = penalty + _CAUTION * penalty[penalty > 0].min() * caution
        with suppress(ClearingError):
            other = solve(replace(program, cost=cost))
            if best is None or penalty @ other < (1 - _SMALLER) * (penalty @ best):
                best = other
            if not model.is_short(best).any():
                break
    if best is x:
        linear.drop_cuts(np.ones(len(linear.cuts), dtype=bool))
        linear.add_cuts(rows)
    if best is not None:
        restore_solution(linear, cut_generators, best)
    return None if best is x else best


def _is_on_edge(solution: LpSolution, reach: Floats) -> bool:
    """A boxed column has no bounds of its own, so it has a reduced cost only on the box's edge."""
    return bool((solution.reduced_cost[np.isfinite(reach)] != 0).any())
