"""From the solver's volumes to awards: share ties, round, and check every constraint exactly."""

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

# A free offer is given this cost here, so that no more of it is taken than is needed.
_TOKEN_COST = 1e-6
# Where rounding leaves a constraint unmet, the constraint is raised by these fractions in turn.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2)
# An integer solver would not notice a smaller margin, as it is within its tolerance.
_MIN_MILP_MARGIN = 1e-7


class CheckedAwards(NamedTuple):
    awards: list[Awards]  # for each supplier
    verdicts: list[Verdict]  # for each constraint
    missing_margin: Floats
    """By period, the margin for rounding that these integers could not give. Otherwise 0."""


def make_awards(model: Model, lp: LinearSolver, fixed: Program) -> CheckedAwards:
    """Find the rounded awards for these integers.

    Where the LP meets a constraint and the rounded awards do not, the LP is solved again with a
    larger margin. So a constraint ends unmet only if the optimum itself falls short of it.
    """
    is_free = model.is_spare & (fixed.cost == 0)
    frugal = replace(fixed, cost=np.where(is_free, _TOKEN_COST, fixed.cost), is_strict=False)
    margin = np.zeros(len(model.subproblem.horizon))
    for next_margin in (*_MARGINS, None):
        program = frugal
        for block in model.constraint_blocks:
            program = block.add_margin(program, margin)
        try:
            x = solve_to_local_optimum(model, lp, program).x
        except InfeasibleError:  # A limit on what may go unmet leaves no room for the margin.
            program = program.with_freed(model.is_unmet, model.program)
            x = solve_to_local_optimum(model, lp, program).x
        awards, verdicts = _round_and_check(model, x)

        is_unmet, is_lost_by_rounding = np.zeros((2, len(margin)), dtype=bool)
        for block, verdict in zip(model.constraint_blocks, verdicts, strict=True):
            if block.shortfall is not None:
                is_unmet |= ~verdict.is_met
                is_lost_by_rounding |= ~verdict.is_met & ~block.is_short(x)
        if not is_lost_by_rounding.any():
            return CheckedAwards(awards, verdicts, np.maximum(margin, _MIN_MILP_MARGIN) * is_unmet)
        margin[is_lost_by_rounding] = next_margin
    raise ClearingError("the solver's awards failed the security check, and could not be repaired")


def _round_and_check(model: Model, x: Floats) -> tuple[list[Awards], list[Verdict]]:
    """Share ties, round, and take each constraint's verdict.

    Sharing changes the size of a unit's trip, so units that can trip share only if every
    constraint then stays met.
    """
    subproblem, solved = model.subproblem, model.awards(x)

    def attempt(may_share: Mask) -> tuple[list[Awards], list[Verdict]]:
        shared = zip(
            subproblem.suppliers, share_pro_rata(subproblem, solved, may_share), strict=True
        )
        awards = [supplier.round_awards(own) for supplier, own in shared]
        won = Awards.concatenate(awards)
        return awards, [block.verdict(won, x) for block in model.constraint_blocks]

    awards, verdicts = attempt(np.ones(len(subproblem.sales), dtype=bool))
    if not subproblem.sales.can_trip.any() or all(each.is_met.all() for each in verdicts):
        return awards, verdicts
    return attempt(~subproblem.sales.can_trip)
