"""From the solver's volumes to awards: ties shared, numbers rounded, and the needs checked."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats, Mask
from clearing.model.constraint import Verdict
from clearing.model.program import Program
from clearing.model.sales import Awards
from clearing.model.subproblem import Model
from clearing.solve.lp import InfeasibleError, LinearSolver
from clearing.solve.ties import share_pro_rata
from clearing.solve.trust_region import solve_to_local_optimum

# What a free offer is charged here, so that no more of it is taken than is needed.
_TOKEN_COST = 1e-6
# Where rounding leaves a need unmet, it is raised by these fractions in turn.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2)
# A smaller margin is within an integer solver's tolerance.
_LEAST_SEEN = 1e-7


class Awarded(NamedTuple):
    awards: list[Awards]  # for each supplier
    verdicts: list[Verdict]  # for each need
    unmet_margin: Floats
    """By period, the margin for rounding that these binaries could not give. Otherwise 0."""


def make_awards(model: Model, linear: LinearSolver, fixed: Program) -> Awarded:
    """The awards for these binaries. A need is unmet only if the optimum falls short of it."""
    subproblem, is_free = model.subproblem, model.is_spare & (fixed.cost == 0)
    frugal = replace(fixed, cost=np.where(is_free, _TOKEN_COST, fixed.cost), is_strict=False)
    margin = np.zeros(len(subproblem.horizon))
    for next_margin in (*_MARGINS, None):
        program = frugal
        for constraint in model.constraint_blocks:
            program = constraint.add_margin(program, margin)
        try:
            x = solve_to_local_optimum(linear, model.local_cut_generators, program).x
        except InfeasibleError:  # A limit on what may go unmet leaves no room for the margin.
            x = solve_to_local_optimum(
                linear,
                model.local_cut_generators,
                program.with_freed(model.is_unmet, model.program),
            ).x
        awards, verdicts = _shared_and_judged(model, x)

        is_unmet, failed = np.zeros((2, len(margin)), dtype=bool)
        for constraint, verdict in zip(model.constraint_blocks, verdicts, strict=True):
            if constraint.shortfall is not None:
                is_unmet |= ~verdict.is_met
                failed |= ~verdict.is_met & ~constraint.is_short(x)
        if not failed.any():
            return Awarded(awards, verdicts, np.maximum(margin, _LEAST_SEEN) * is_unmet)
        margin[failed] = next_margin
    raise ClearingError("the solver's awards failed the security check, and could not be repaired")


def _shared_and_judged(model: Model, x: Floats) -> tuple[list[Awards], list[Verdict]]:
    """Sharing changes the size of a unit's trip, so such units share only if all needs stay met."""
    subproblem, solved = model.subproblem, model.awards(x)

    def judged(may_share: Mask) -> tuple[list[Awards], list[Verdict]]:
        shared = share_pro_rata(subproblem, solved, may_share)
        awards = [
            each.round_awards(own) for each, own in zip(subproblem.suppliers, shared, strict=True)
        ]
        return awards, [
            constraint.verdict(Awards.concatenate(awards), x)
            for constraint in model.constraint_blocks
        ]

    awards, verdicts = judged(np.ones(len(subproblem.sales), dtype=bool))
    if not subproblem.sales.can_trip.any() or all(each.is_met.all() for each in verdicts):
        return awards, verdicts
    return judged(~subproblem.sales.can_trip)
