"""The response that stands against each fault, shape by shape, as the cone formulations need it."""

from typing import NamedTuple

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, matches
from clearing.model.expressions import Linear
from clearing.needs.frequency.limits import Limits


class ByShape(NamedTuple):
    """An entry for each fault and each shape that is offered in its period."""

    fault: Indices
    total: Indices  # among the totals of goods
    delay_s: Floats
    ramp_s: Floats
    response: Linear


def by_shape(limits: Limits) -> ByShape:
    faults, sales = limits.faults, limits.faults.sales
    offered = np.flatnonzero(sales.totals.have_shapes)
    fault, place = matches(faults.period, sales.totals.period[offered])
    total = offered[place]
    entry_of = {key: at for at, key in enumerate(zip(fault.tolist(), total.tolist(), strict=True))}
    keys = zip(faults.of_sale.tolist(), sales.total.tolist(), strict=True)
    lost_from = np.array([entry_of.get(key, NONE) for key in keys], dtype=np.intp)
    response = limits.supplied.total[total] - limits.supplied.lost.sum_by(lost_from, len(total))
    shapes = [sales.totals.goods[each].shape for each in total.tolist()]
    delay_s, ramp_s = np.array(shapes, dtype=float).reshape(-1, 2).T
    return ByShape(fault, total, delay_s, ramp_s, response)
