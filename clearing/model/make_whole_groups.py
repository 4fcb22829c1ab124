"""The groups of winning sales that must each break even under uniform prices.

A group is a winner together with whatever it is linked to. It needs no make-whole payment if::

    sum over its sales s of  (volume[s] - forced[s]) * hours[s] * price[s]  >=  cost

Uniform pricing chooses the prices under these rows, and `verify` checks them against the same.
The payments themselves are in `clearing.settlement`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Matrix
from clearing.model.sales import Awards
from clearing.model.subproblem import Subproblem

# Where losses are unavoidable, no group weighs less than this fraction of the largest.
_MIN_WEIGHT = 1e-4


class MakeWholeGroups(NamedTuple):
    """The rows `volume_hours @ price >= cost`, with a row per group and a price per sale."""

    volume_hours: Matrix
    cost: Floats
    unforced_volume_hours: Floats  # for each sale
    size: Floats  # of each group, in volume x hours
    rounding_allowance: Floats  # the part of each cost that rounding the prices may use up

    @property
    def weight(self) -> Floats:
        """The weight of each group's loss per unit of its size, so that losses count as money."""
        return np.asarray(np.maximum(self.size / self.size.max(initial=0), _MIN_WEIGHT))


def build_make_whole_groups(subproblem: Subproblem, awards: list[Awards]) -> MakeWholeGroups:
    """Collect the suppliers' break-even sets that have won, given each supplier's awards."""
    horizon, pairs = subproblem.horizon, list(zip(subproblem.suppliers, awards, strict=True))
    unforced = np.concatenate([[], *(own.volume - each.forced_volume(own) for each, own in pairs)])
    by_sale = unforced * horizon.hours[subproblem.sales.period]
    sets = [supplier.break_even_sets(own) for supplier, own in pairs]
    members = sparse.block_diag([sparse.csr_array((0, 0)), *(each.members for each in sets)])
    volume_hours = sparse.csr_array(members.multiply(by_sale))
    volume_hours.eliminate_zeros()
    # A store pays for what it charges, so rounding a price up to the price step costs it money.
    allowance = -(horizon.terms.rules.price_step or 0.0) * volume_hours.minimum(0).sum(axis=1)
    cost = np.concatenate([[], *(each.cost for each in sets)]) + allowance
    won = (np.diff(volume_hours.indptr) > 0) | (cost > 0)
    size = np.maximum(abs(volume_hours).sum(axis=1), horizon.step_mw)
    return MakeWholeGroups(volume_hours[won], cost[won], by_sale, size[won], allowance[won])
