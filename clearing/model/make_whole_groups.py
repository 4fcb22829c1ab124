"""The groups of winning sales that must each break even under uniform prices."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Matrix
from clearing.model.sales import Awards
from clearing.model.subproblem import Subproblem

# Where losses cannot be avoided, no winner counts for less than this fraction of the largest.
_MIN_WEIGHT = 1e-4


class MakeWholeGroups(NamedTuple):
    """`sold @ prices >= cost`, with a price for each sale."""

    volume_hours: Matrix  # volume x hours
    cost: Floats
    unforced_volume_hours: (
        Floats  # for each sale, its volume x hours without what its own offer forced
    )
    size: Floats  # of each stake, in volume x hours
    rounding_allowance: Floats  # the part of the cost that rounding the prices may use up

    @property
    def weight(self) -> Floats:
        """Of a loss for each unit of its size. So losses count as money, but none is too small."""
        return np.asarray(np.maximum(self.size / self.size.max(initial=0), _MIN_WEIGHT))


def build_make_whole_groups(subproblem: Subproblem, awards: list[Awards]) -> MakeWholeGroups:
    sales, rules = subproblem.sales, subproblem.horizon.terms.rules
    pairs = list(zip(subproblem.suppliers, awards, strict=True))
    unforced = np.concatenate([[], *(own.volume - each.forced_volume(own) for each, own in pairs)])
    chosen = unforced * subproblem.horizon.hours[sales.period]
    groups = [each.break_even_sets(own) for each, own in pairs]
    members = sparse.block_diag([sparse.csr_array((0, 0)), *(each.members for each in groups)])
    sold = sparse.csr_array(members.multiply(chosen))
    sold.eliminate_zeros()
    cost = np.concatenate([[], *(each.cost for each in groups)])
    # A store pays for what it charges, so rounding a price up takes from it.
    for_rounding = -(rules.price_step or 0.0) * sold.minimum(0).sum(axis=1)
    cost += for_rounding
    is_winner = (np.diff(sold.indptr) > 0) | (cost > 0)
    size = np.maximum(abs(sold).sum(axis=1), subproblem.horizon.step_mw)
    return MakeWholeGroups(
        sold[is_winner], cost[is_winner], chosen, size[is_winner], for_rounding[is_winner]
    )
