"""A first guess at a large fleet's prices, from a few of its units."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Matrix, sum_by
from clearing.model.cuts import Curve
from clearing.model.program import NO_BOUND, NOISE, Program
from clearing.solve.highs import add_columns, add_rows
from clearing.solve.plant.master import Master
from clearing.solve.plant.units import Units

_SAMPLED_UNITS = 60


def first_prices(
    program: Program, units: Units, curves: Sequence[Curve], deadline: float
) -> Floats:
    """Of the master's rows, where each unit of the sample stands for its neighbours too."""
    master, structure = Master(program, units, curves), program.structure
    totals = sparse.diags_array(1.0 * master.is_total) @ master.matrix
    scale_of_unit = np.append(_sample(program, units, totals), 0.0)
    at, rows = (np.flatnonzero(scale_of_unit[unit]) for unit in (units.of_column, units.of_row))
    scale, before = scale_of_unit[units.of_column[at]], master.highs.getNumCol()

    # What a unit sells is enlarged, but not what is lost when it trips.
    columns = master.matrix[:, at] + totals[:, at] @ sparse.diags_array(scale - 1)
    cost = scale * program.cost[at]
    add_columns(master.highs, columns, cost, program.lower[at], program.upper[at])
    own = sparse.hstack([sparse.csr_array((len(rows), before)), structure.matrix[rows][:, at]])
    add_rows(master.highs, own, structure.least[rows], structure.limit[rows])
    # The enlarged units may be forced to give too much, which must not make it infeasible.
    slack = sparse.eye_array(len(master.is_total), format="csc")[:, master.is_total]
    penalty = np.full(2 * slack.shape[1], abs(program.cost).max())
    add_columns(master.highs, sparse.hstack([slack, -slack]), penalty, 0.0, np.inf)
    master.solve(deadline)

    # A sample can fall short where the fleet does not, which would put a penalty among the prices.
    prices, _ = master.duals
    most = 4 * np.quantile(abs(prices[prices != 0]), 0.9) if prices.any() else 0.0
    return np.asarray(prices.clip(-most, most))


def _sample(program: Program, units: Units, totals: Matrix) -> Floats:
    """Units at even steps of capacity along the merit order, and how many times each counts."""
    supply, most = abs(totals).sum(axis=0), np.minimum(program.upper, NO_BOUND)
    capacity = sum_by(units.of_column, supply * most, len(units)) + NOISE
    full_cost = sum_by(units.of_column, (supply > 0) * program.cost * most, len(units))
    order, step = np.argsort(full_cost / capacity, kind="stable"), capacity.sum() / _SAMPLED_UNITS
    chosen = np.searchsorted(capacity[order].cumsum(), step * (np.arange(_SAMPLED_UNITS) + 0.5))
    return np.asarray(np.bincount(order[chosen], minlength=len(units)) * step / capacity)
