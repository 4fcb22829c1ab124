"""Uniform prices by a lexicographic LP: the least prices at which no winner loses."""

from contextlib import suppress
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from clearing.documents.result import ClearingError
from clearing.model.arrays import (
    NONE,
    Floats,
    Matrix,
    factorize,
    group_ids,
    max_by,
    membership_matrix,
)
from clearing.model.constraint import Valuation
from clearing.model.cuts import Cuts
from clearing.model.make_whole_groups import MakeWholeGroups, build_make_whole_groups
from clearing.model.program import Solution
from clearing.model.published import BINDING_SLACK
from clearing.model.sales import Awards, Totals
from clearing.model.subproblem import FixedAwardsModel, Subproblem
from clearing.solve.highs import add_rows, run_on_one_thread
from clearing.solve.lp import LinearSolver

# MERGED: A linear program with several aims in turn. Each is met among the best answers to the last.


# A dual holds nothing if it is under this, or under this fraction of the largest.
_NO_DUAL, _DUAL_DIGITS = 1e-9, 1e-12
# A row may be broken by this much, which is noise in a price.
_FEASIBLE = 1e-10


class LexicographicLP:
    """`row_lower <= matrix @ x <= row_upper`, with `x` between `lower` and `upper`."""

    def __init__(
        self, matrix: Matrix, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
    ) -> None:
        self._row_bounds, self._bounds = np.zeros((2, 0)), np.zeros((2, 0))
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("primal_feasibility_tolerance", _FEASIBLE)
        highs.setOptionValue("dual_feasibility_tolerance", _NO_DUAL)
        highs.setOptionValue("small_matrix_value", 1e-12)
        self._add(matrix, np.array([row_lower, row_upper]), np.array([lower, upper]))
        self.x: Floats = np.zeros(len(lower))

    def minimise(self, cost: Floats) -> None:
        """Then keep to the best answers: whatever has a dual must stay where it is."""
        highs, columns = self._highs, np.arange(self._bounds.shape[1])
        highs.changeColsCost(len(columns), columns, np.pad(cost, (0, len(columns) - len(cost))))
        if not self._run():
            highs.clearSolver()
            if not self._run():
                status = highs.modelStatusToString(highs.getModelStatus())
                raise ClearingError(f"the search for prices stopped with status {status!r}")
        found = highs.getSolution()
        self.x = np.array(found.col_value)[: len(self.x)]
        row_dual = np.array(found.row_dual)
        noise = max(_NO_DUAL, _DUAL_DIGITS * abs(row_dual).max(initial=0))
        _fix_active_bounds(self._bounds, np.array(found.col_dual), noise)
        highs.changeColsBounds(len(columns), columns, *self._bounds)
        for row in _fix_active_bounds(self._row_bounds, row_dual, noise):
            highs.changeRowBounds(row, *self._row_bounds[:, row])

    def approach(self, rows: Matrix, target: Floats, weight: Floats) -> None:
        """Minimise the weighted sum of `abs(rows @ x - target)`.

        Squares would choose better among equals, but HiGHS's quadratic solver can crash on them.
        """
        size, width = len(target), self._bounds.shape[1]
        over_and_under = np.array([np.zeros(2 * size), np.full(2 * size, np.inf)])
        each, unused = sparse.eye_array(size), sparse.csr_array((size, width - rows.shape[1]))
        matrix = sparse.hstack([rows, unused, -each, each], format="csr")
        self._add(matrix, np.array([target, target]), over_and_under)
        self.minimise(np.concatenate([np.zeros(width), weight, weight]))

    def _add(self, rows: Matrix, row_bounds: Floats, bounds: Floats) -> None:
        self._row_bounds = np.hstack([self._row_bounds, row_bounds])
        self._bounds = np.hstack([self._bounds, bounds])
        self._highs.addVars(bounds.shape[1], *bounds)
        add_rows(self._highs, rows, *row_bounds)

    def _run(self) -> bool:
        run_on_one_thread(self._highs)
        statuses = highspy.HighsModelStatus
        return self._highs.getModelStatus() in (statuses.kOptimal, statuses.kModelEmpty)


def _fix_active_bounds(bounds: Floats, dual: Floats, noise: float) -> list[int]:
    """Close the bounds of what has a dual, onto the one that it presses on."""
    pressed = np.where(dual > 0, *bounds)
    held = np.flatnonzero((abs(dual) > noise) & np.isfinite(pressed))
    bounds[:, held] = pressed[held]
    return list(held.tolist())


# MERGED: Uniform prices: the awards stay, and each good gets the least price at which no winner loses.
# MERGED:
# MERGED: A price is still the sum of each row's multiplier times the good's coefficient there. But the
# MERGED: multipliers are chosen here, and are not the duals. The aims come in this order:
# MERGED:
# MERGED: 1. no winner loses, or if no prices can do that, the losses are the least;
# MERGED: 2. the least sum of slack x multiplier, which is 0 unless lumpy offers overshoot;
# MERGED: 3. the least total payment;
# MERGED: 4. the most even prices in time, so that a block that sets a price sets it in all of its periods;
# MERGED: 5. prices nearest to the dearest winner's own, and then the smallest multipliers.


# A multiplier under this, in the program's units, is the solver's noise.
_NO_PRICE = 1e-10


class _Rows(NamedTuple):
    """`rows @ x <= limit`, which the awards keep with this slack. An equation is two of them."""

    matrix: Matrix
    slack: Floats


def uniform_valuations(
    subproblem: Subproblem, awards: list[Awards]
) -> tuple[list[Valuation], bool]:
    """What goods are worth to each need, and whether every winner then breaks even."""
    won = Awards.concatenate(awards)
    constraints = FixedAwardsModel(subproblem, won)
    x = (
        LinearSolver(constraints.evaluation_program, constraints.cut_generators)
        .solve(constraints.evaluation_program)
        .x
    )
    tangents = sum((curve.tangents(x) for curve in constraints.cut_generators), Cuts.empty(len(x)))
    rows = _rows(
        constraints,
        tangents,
        x,
        BINDING_SLACK * subproblem.horizon.typical_loss_mw / subproblem.horizon.unit_mw,
    )
    multipliers, losses = _multipliers(
        subproblem, constraints, rows, won, build_make_whole_groups(subproblem, awards)
    )

    reduced_cost = multipliers @ rows.matrix
    reduced_cost[abs(reduced_cost) < _NO_PRICE] = 0.0
    of_tangents = -multipliers[: len(tangents)]
    duals = Solution(
        x, reduced_cost, constraints.program.structure.unit_money, tangents, of_tangents
    )
    return [each.valuation(duals) for each in constraints.constraint_blocks], not (
        losses > _NO_PRICE
    ).any()


def _rows(constraints: FixedAwardsModel, tangents: Cuts, x: Floats, no_slack: float) -> _Rows:
    """The tangents, the needs' own rows, and the bounds of their variables."""
    program, structure = (
        constraints.program.with_fixed(constraints.is_slack, x),
        constraints.program.structure,
    )
    equations = structure.matrix[structure.is_equality]
    each = sparse.eye_array(len(x), format="csr")
    has_lower, has_upper = (
        np.isfinite(bound) & (program.lower < program.upper)
        for bound in (program.lower, program.upper)
    )
    parts = [
        (tangents.rows, np.zeros(len(tangents))),
        (structure.matrix, structure.row_upper),
        (-equations, -structure.row_upper[structure.is_equality]),
        (-each[has_lower], -program.lower[has_lower]),
        (each[has_upper], program.upper[has_upper]),
    ]
    matrix = sparse.vstack([rows for rows, _ in parts], format="csr")
    slack = np.concatenate([limit for _, limit in parts]) - matrix @ x
    return _Rows(matrix, np.where(slack > no_slack, slack, 0.0))


def _multipliers(
    subproblem: Subproblem,
    constraints: FixedAwardsModel,
    rows: _Rows,
    won: Awards,
    stakes: MakeWholeGroups,
) -> tuple[Floats, Floats]:
    """The unknowns are each row's multiplier, each input's price, and each stake's loss."""
    horizon, sales, program = subproblem.horizon, subproblem.sales, constraints.program
    inputs = np.append(constraints.total.column, constraints.lost.column)
    hours = horizon.expected_hours[
        np.append(sales.totals.period, sales.period[constraints.lost.entry])
    ]
    is_chosen = (program.lower < program.upper) & ~constraints.is_slack

    # A sale earns the price of its total, less that of the part which its own trip takes.
    own_trip = (~sales.is_kind("energy") / np.maximum(won.on, 1))[constraints.lost.entry]
    earns = sparse.csr_array(
        (
            np.append(np.ones(len(sales)), own_trip),
            (
                np.append(np.arange(len(sales)), constraints.lost.entry),
                np.append(sales.total, len(sales.totals) + np.arange(len(own_trip))),
            ),
        ),
        (len(sales), len(inputs)),
    )
    size = stakes.size
    least_price = stakes.cost / size / horizon.unit_price
    money_per_price = hours / horizon.hours.max()
    matrix = sparse.block_array(
        [
            [rows.matrix[:, is_chosen].T, None, None],
            [rows.matrix[:, inputs].T, sparse.diags_array(money_per_price), None],
            [None, stakes.volume_hours @ earns / size[:, None], sparse.eye_array(len(size))],
        ],
        format="csr",
    )
    balanced = np.zeros(matrix.shape[0] - len(stakes.cost))
    sizes = len(rows.slack), len(inputs), len(stakes.cost)

    def for_each(*figures: Floats | float) -> Floats:
        return np.concatenate(list(map(np.broadcast_to, figures, sizes)))

    aims = LexicographicLP(
        matrix,
        row_lower=np.append(balanced, least_price),
        row_upper=np.append(balanced, np.full(len(stakes.cost), np.inf)),
        lower=for_each(0.0, -np.inf, 0.0),
        upper=for_each(np.inf, np.inf, np.inf),
    )
    aims.minimise(for_each(0.0, 0.0, stakes.weight))
    aims.minimise(for_each(rows.slack, 0.0, 0.0))
    bought = stakes.unforced_volume_hours @ earns
    try:
        aims.minimise(for_each(0.0, bought / horizon.unit_mw, 0.0))
    except ClearingError:  # A sliver beside a large offer may be too small to hold its price up.
        bought[abs(bought) < horizon.step_mw] = 0.0
        aims.minimise(for_each(0.0, bought / horizon.unit_mw, 0.0))

    prices = sparse.eye_array(len(sales.totals), sum(sizes), k=sizes[0], format="csr")
    changes, stakes_across = _changes(
        sales.totals, abs(stakes.volume_hours) @ membership_matrix(sales.total).T
    )
    winning = np.where(stakes.unforced_volume_hours > 0, sales.total, NONE)
    dearest = max_by(winning, sales.price / horizon.unit_price, len(sales.totals), -np.inf)
    is_sold = np.isfinite(dearest)
    # These only choose among equals, so if the solver loses digits, the last answer stays.
    with suppress(ClearingError):
        aims.approach(changes @ prices, np.zeros(len(stakes_across)), stakes_across)
        aims.approach(prices[is_sold], dearest[is_sold], np.ones(is_sold.sum()))
        aims.minimise(for_each(1.0, 0.0, 0.0))
    multipliers, _, losses = np.split(aims.x, np.cumsum(sizes[:-1]))
    return multipliers, losses


def _changes(totals: Totals, sold: Matrix) -> tuple[Matrix, Floats]:
    """Rows for how a good's price changes between periods, and how many stakes sell in both."""
    entries = sold.tocoo()
    run = group_ids(entries.row, factorize(totals.goods)[entries.col])
    order = np.lexsort((entries.col, run))
    total, goes_on = entries.col[order], np.diff(run[order]) == 0
    pairs = np.array([total[:-1][goes_on], total[1:][goes_on]])
    (earlier, later), stakes = np.unique(pairs, axis=1, return_counts=True)
    each = sparse.eye_array(len(totals), format="csr")
    return each[later] - each[earlier], stakes.astype(float)
