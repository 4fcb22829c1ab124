"""A local optimum under simulated limits that are only nearly convex, by a trust-region method.

The limits for droops and relays come from simulation, so their tangents hold only near the point
where they were taken. A distant tangent can cut off a better solution, or make a false corner and
so give wrong prices. So distant cuts are dropped, and the LP is solved again within the box

    |x - x_k| <= radius x scale(x_k)

around the last solution `x_k`, for each radius in turn. This is sequential linear programming.
Cuts against later swings can even exclude every secure solution, so a shortfall is also tested from
a cautious start. A model with no such limits passes through all of this unchanged.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, TIGHT_CUT_TOLERANCE
from clearing.model.program import Program
from clearing.model.subproblem import Model
from clearing.solve.lp import InfeasibleError, LinearSolver, LpSolution

# The box's half-width: a fraction of the loss for response, and of its own value for inertia.
_RADII = (0.2, 0.03)
_MAX_STEPS_PER_RADIUS = 12
# The steps have stalled if two of them save under this fraction of the cost.
_STALL_TOLERANCE = 1e-7
# A cautious cost is at most about this fraction of the least penalty for a shortfall.
_CAUTIOUS_COST_SCALE = 1e-3
# A cautious start is kept only if it takes this fraction off the shortfall.
_MIN_SHORTFALL_REDUCTION = 1e-3


def solve_to_local_optimum(
    model: Model, lp: LinearSolver, program: Program, tolerance: float = TIGHT_CUT_TOLERANCE
) -> LpSolution:
    """Solve the relaxation, and leave `lp` with cuts that hold the solution without any box."""
    solution = lp.solve(program, tolerance)
    if not (generators := model.local_cut_generators):
        return solution
    protect_solution(model, solution.x)
    for radius in _RADII:
        costs: list[float] = []
        for _ in range(_MAX_STEPS_PER_RADIUS):
            x = solution.x
            costs.append(float(program.cost @ x))
            if len(costs) > 2 and costs[-3] - costs[-1] <= _STALL_TOLERANCE * abs(costs[-1]):
                break  # The cuts that are dropped keep coming back.
            is_far = np.any([each.is_far(lp.cuts, x, radius) for each in generators], axis=0)
            reach = radius * np.min([each.step_scale(x) for each in generators], axis=0)
            far_cut_binds = (solution.cut_dual[is_far] != 0).any()
            # A boxed column has no bounds of its own, so only the box can give it a reduced cost.
            box_binds = (solution.reduced_cost[np.isfinite(reach)] != 0).any()
            if not (far_cut_binds or box_binds):
                break
            lp.drop_cuts(is_far)
            lower = np.maximum(program.lower, x - reach)
            upper = np.minimum(program.upper, x + reach)
            try:
                solution = lp.solve(replace(program, lower=lower, upper=upper), tolerance)
            except InfeasibleError:  # A new cut has excluded the whole box.
                solution = lp.solve(program, tolerance)
            protect_solution(model, solution.x)
    return lp.solve(program, tolerance)


def protect_solution(model: Model, x: Floats | None) -> None:
    """Stop future cuts from excluding this solution. None protects no solution."""
    for generator in model.local_cut_generators:
        generator.protect(x)


def restore_solution(model: Model, lp: LinearSolver, x: Floats) -> None:
    """Protect an earlier solution, and drop the cuts that have since excluded it."""
    if model.local_cut_generators:
        protect_solution(model, x)
        lp.drop_cuts(lp.cuts.rows @ x > LOOSE_CUT_TOLERANCE)


def find_cautious_start(
    model: Model,
    lp: LinearSolver,
    program: Program,
    x: Floats | None,
    solve: Callable[[Program], Floats],
) -> Floats | None:
    """Find a solution with less shortfall than `x`, if only heuristic cuts were hiding it.

    Each try starts with no cuts, ignores the offers' prices, and buys the calmest response that
    will do. `x` is None if no solution was found. `lp` is left with cuts that hold the better one.
    """
    generators, penalty = model.local_cut_generators, program.cost * model.is_unmet
    is_in_doubt = penalty.any() and any(each.has_heuristic_cuts() for each in generators)
    if not is_in_doubt or (x is not None and not model.is_short(x).any()):
        return None
    original_cuts, best = lp.cuts, x
    for caution in (cost for each in generators for cost in each.cautious_costs(len(penalty))):
        lp.drop_cuts()
        protect_solution(model, None)
        cost = penalty + _CAUTIOUS_COST_SCALE * penalty[penalty > 0].min() * caution
        with suppress(ClearingError):
            other = solve(replace(program, cost=cost))
            if best is None or penalty @ other < (1 - _MIN_SHORTFALL_REDUCTION) * (penalty @ best):
                best = other
            if not model.is_short(best).any():
                break
    if best is x:
        lp.drop_cuts()
        lp.add_cuts(original_cuts)
    if best is not None:
        restore_solution(model, lp, best)
    return None if best is x else best
