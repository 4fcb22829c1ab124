"""From the solver's volumes to awards: share ties, round, and check every constraint exactly."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clearing.documents.result import ClearingError
from clearing.model.arrays import NONE, Floats, Indices, Mask, group_ids, group_sum
from clearing.model.constraint import Verdict
from clearing.model.program import Program
from clearing.model.sales import Awards, Sales
from clearing.model.subproblem import Model, Subproblem
from clearing.solve.lp import InfeasibleError, LinearSolver
from clearing.solve.trust_region import solve_to_local_optimum

# A free offer is given this cost here, so that no more of it is taken than is needed.
_TOKEN_COST = 1e-6
# Where rounding leaves a constraint unmet, the constraint is raised by these fractions in turn.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2)
# An integer solver would not notice a smaller margin, as it is within its tolerance.
_MIN_MILP_MARGIN = 1e-7
# The solver's noise, as a fraction of a step. Remainders are equal if they agree to these decimals.
_NOISE_IN_STEPS, _REMAINDER_DECIMALS = 1e-4, 5
# A quotient of two decimals is right to at least this many significant digits.
_TIE_DIGITS = 14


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
    margin = np.zeros(len(model.subproblem.horizon))
    for next_margin in (*_MARGINS, None):
        program = replace(fixed, is_strict=False)
        for block in model.constraint_blocks:
            program = block.add_margin(program, margin)
        try:
            x = _solve_frugally(model, lp, program)
        except InfeasibleError:  # A limit on what may go unmet leaves no room for the margin.
            program = program.with_freed(model.is_unmet, model.program)
            x = _solve_frugally(model, lp, program)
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


def _solve_frugally(model: Model, lp: LinearSolver, program: Program) -> Floats:
    """Return an optimum that takes no more of the free offers than it needs.

    A MW.s stands in for about a thousandth of a MW, so its token cost can outweigh a low price of
    response. Where it has, whatever has a price is held at the true optimum.
    """
    is_free = model.is_spare & (program.cost == 0)
    frugal = replace(program, cost=np.where(is_free, _TOKEN_COST, program.cost))
    x = solve_to_local_optimum(model, lp, frugal).x
    if not is_free.any():
        return x
    cheapest = lp.solve(program).x
    if program.cost @ (x - cheapest) <= _TOKEN_COST:
        return x
    try:
        return lp.solve(frugal.with_fixed(program.cost != 0, cheapest)).x
    except InfeasibleError:  # The optimum needs all that is free, to the solver's tolerance.
        return cheapest


def _round_and_check(model: Model, x: Floats) -> tuple[list[Awards], list[Verdict]]:
    """Share ties, round, and take each constraint's verdict.

    Sharing changes the size of a unit's trip, so units that can trip share only if every
    constraint then stays met.
    """
    subproblem, solved = model.subproblem, model.awards(x)

    def attempt(may_share: Mask) -> tuple[list[Awards], list[Verdict]]:
        shared = zip(subproblem.suppliers, _share_ties(subproblem, solved, may_share), strict=True)
        awards = [supplier.round_awards(own) for supplier, own in shared]
        won = Awards.concatenate(awards)
        return awards, [block.verdict(won, x) for block in model.constraint_blocks]

    awards, verdicts = attempt(np.ones(len(subproblem.sales), dtype=bool))
    if not subproblem.sales.can_trip.any() or all(each.is_met.all() for each in verdicts):
        return awards, verdicts
    return attempt(~subproblem.sales.can_trip)


def _share_ties(subproblem: Subproblem, awards: list[Awards], may_share: Mask) -> list[Awards]:
    """Share volume pro rata among equal offers, where a solver would give it all to the first.

    Offers are equal if they ask the same for each counted MW, and it is counted MW that they share.
    """
    sales, horizon = subproblem.sales, subproblem.horizon
    share, step = sales.counted_share, horizon.volume_steps(sales.goods)[sales.good]
    # Whole steps at one counted share cannot make up for whole steps at another.
    alike = sales.total, _price_per_counted_unit(sales), share * (step > 0)
    if horizon.terms.requirements:  # Shares that were each rounded up could pass a maximum.
        step = np.where(step > 0, step, horizon.step_mw * ~sales.is_kind("energy"))
    for is_in_turn in filter(np.any, _sharing_order(sales)):
        ranges = [x.tie_range(own) for x, own in zip(subproblem.suppliers, awards, strict=True)]
        min_volume, max_volume, tie = map(np.concatenate, zip(*ranges, strict=True))
        may_move = is_in_turn & may_share & (tie != NONE) & (share > 0)
        group, volume = group_ids(*alike, tie, where=may_move), Awards.concatenate(awards).volume
        counted = _share_pro_rata(group, share * volume, share * min_volume, share * max_volume)
        volume = np.where(may_move, sales.over_share(counted), volume)
        volume = _round_to_steps(group_ids(group, share, where=may_move), volume, step)
        parts = zip(awards, subproblem.supplier_slices(), strict=True)
        awards = [replace(own, volume=volume[at]) for own, (_, at) in parts]
    return awards


def _price_per_counted_unit(sales: Sales) -> Floats:
    """Return offered price / counted share, rounded so that 4.2 / 0.7 ties with 6."""
    price, is_derated = sales.over_share(sales.price), sales.counted_share < 1
    price[is_derated] = [float(f"{each:.{_TIE_DIGITS}g}") for each in price[is_derated].tolist()]
    return price


def _sharing_order(sales: Sales) -> Iterator[Mask]:
    """Yield the sales that may move together.

    Energy goes first, as it sets each unit's headroom. Goods that compete for one unit's headroom
    go last, one at a time.
    """
    yield (is_energy := sales.is_kind("energy"))
    is_response = sales.is_kind("response")
    unit = group_ids(sales.offer, sales.period, where=is_response)
    has_rival_good = group_sum(unit, is_response) > group_sum(sales.row, is_response)
    competing = np.unique(sales.good[has_rival_good])
    yield ~is_energy & ~np.isin(sales.good, competing)
    yield from (sales.good == good for good in competing)


def _share_pro_rata(group: Indices, volume: Floats, lower: Floats, upper: Floats) -> Floats:
    """Give each member `max(lower, f x upper)`, with the `f` that keeps its group's total."""
    is_tied, total = group != NONE, group_sum(group, volume)
    # Members held at their minimum leave less for the rest, which may bring more down to theirs.
    is_held = upper <= lower
    while True:
        rest = total - group_sum(group, lower * is_held)
        capacity = group_sum(group, upper * ~is_held)
        share = upper * np.divide(
            rest.clip(0, capacity), capacity, out=0 * rest, where=capacity > 0
        )
        is_too_small = is_tied & ~is_held & (share < lower)
        if not is_too_small.any():
            return np.where(is_tied, np.where(is_held, lower, share), volume)
        is_held |= is_too_small


def _round_to_steps(group: Indices, volume: Floats, step: Floats) -> Floats:
    """Round to whole steps by the largest remainder method, which keeps each group's total."""
    tied = np.flatnonzero((group != NONE) & (step > 0))
    group, steps = group[tied], volume[tied] / step[tied]
    whole = np.floor(steps + _NOISE_IN_STEPS)
    remainder = np.round(steps - whole, _REMAINDER_DECIMALS)
    order = np.lexsort((-remainder, group))
    rank = np.empty(len(tied))
    rank[order] = np.arange(len(tied)) - np.searchsorted(group[order], group[order])
    steps_left = np.ceil(group_sum(group, steps - whole) - _NOISE_IN_STEPS)
    volume = volume.copy()
    volume[tied] = (whole + (rank < steps_left)) * step[tied]
    return volume
