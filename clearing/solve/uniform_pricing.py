"""Uniform prices by a lexicographic LP: the awards stay, and get the least prices that cover them.

A price is still the sum of each row's multiplier times the good's coefficient in that row. But the
multipliers are chosen here, and are not the duals. Write the constraints, with the awards as fixed
inputs, as `B z + G q <= b`, where `q` is what is supplied and `z` the constraints' own variables.
The unknowns are the multipliers `m >= 0`, the prices `p`, and a loss `e >= 0` for each group of
winners that must break even together:

    m B = 0                            each of the constraints' own variables is stationary
    m G + hours x p = 0                the multipliers give the prices
    revenue(p) + e >= offered cost     for each group

These objectives are minimised in turn, each among the optima of the one before:

1. the losses `e`, which are 0 unless no prices can cover every group;
2. the sum of slack x multiplier, which is 0 unless lumpy offers overshoot;
3. the total payment;
4. the changes of price over time, so that a block that sets a price sets it in all of its periods;
5. the distance of each price from its dearest winner's own, and then the multipliers.
"""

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
    sum_by,
)
from clearing.model.constraint import Valuation
from clearing.model.cuts import Cuts
from clearing.model.make_whole_groups import MakeWholeGroups, build_make_whole_groups
from clearing.model.program import Solution
from clearing.model.published_result import BINDING_SLACK
from clearing.model.sales import Awards, Sales, Totals
from clearing.model.subproblem import FixedAwardsModel, Subproblem
from clearing.solve.lp import add_rows, new_highs, run_on_one_thread
from clearing.solve.symmetry import Classes, find_classes, has_many_trips, solver_for

# A multiplier, a loss or a violated row under this, in the program's units, is the solver's noise.
_PRICE_NOISE = 1e-10
# A dual of the lexicographic LP is 0 under this size, or under this fraction of the largest.
_DUAL_NOISE, _RELATIVE_DUAL_NOISE = 1e-9, 1e-12


class _Inequalities(NamedTuple):
    """Rows `matrix @ x <= b`, with their slack at the awards. An equation is two of them."""

    matrix: Matrix
    slack: Floats


def uniform_valuations(
    subproblem: Subproblem, awards: list[Awards]
) -> tuple[list[Valuation], bool]:
    """Return what goods are worth to each constraint, and whether every winner then breaks even."""
    horizon, won = subproblem.horizon, Awards.concatenate(awards)
    model = FixedAwardsModel(subproblem, won)
    program = model.evaluation_program
    x = solver_for(subproblem.sales, program, model.cut_generators).solve(program).x
    tangents = sum((each.tangents(x) for each in model.cut_generators), Cuts.empty(len(x)))
    binding_slack = BINDING_SLACK * horizon.typical_loss_mw / horizon.unit_mw
    rows = _linearise(model, tangents, x, binding_slack)
    groups = build_make_whole_groups(subproblem, awards)
    multipliers, losses = _choose_multipliers(subproblem, model, rows, won, groups)

    reduced_cost = multipliers @ rows.matrix
    reduced_cost[abs(reduced_cost) < _PRICE_NOISE] = 0.0
    cut_dual = -multipliers[: len(tangents)]
    duals = Solution(x, reduced_cost, model.program.structure.unit_money, tangents, cut_dual)
    valuations = [block.valuation(duals) for block in model.constraint_blocks]
    return valuations, not (losses > _PRICE_NOISE).any()


def _linearise(
    model: FixedAwardsModel, tangents: Cuts, x: Floats, binding_slack: float
) -> _Inequalities:
    """Stack the tangents at `x`, the constraints' own rows, and the bounds of their variables."""
    program, structure = model.program.with_fixed(model.is_slack, x), model.program.structure
    identity = sparse.eye_array(len(x), format="csr")
    has_lower, has_upper = (
        np.isfinite(bound) & (program.lower < program.upper)
        for bound in (program.lower, program.upper)
    )
    parts = [
        (tangents.rows, np.zeros(len(tangents))),
        (structure.matrix, structure.row_upper),
        (-structure.matrix[structure.is_equality], -structure.row_upper[structure.is_equality]),
        (-identity[has_lower], -program.lower[has_lower]),
        (identity[has_upper], program.upper[has_upper]),
    ]
    matrix = sparse.vstack([rows for rows, _ in parts], format="csr")
    slack = np.concatenate([limit for _, limit in parts]) - matrix @ x
    return _Inequalities(matrix, np.where(slack > binding_slack, slack, 0.0))


def _choose_multipliers(
    subproblem: Subproblem,
    model: FixedAwardsModel,
    rows: _Inequalities,
    won: Awards,
    groups: MakeWholeGroups,
) -> tuple[Floats, Floats]:
    """Solve the lexicographic LP over `(m, p, e)`, and return `m` and `e`."""
    horizon, sales, program = subproblem.horizon, subproblem.sales, model.program
    inputs = np.append(model.total.column, model.lost.column)
    hours = horizon.expected_hours[np.append(sales.totals.period, sales.period[model.lost.entry])]
    is_own_variable = (program.lower < program.upper) & ~model.is_slack
    sale_prices = _sale_price_matrix(sales, model, won)
    # A group's row is divided by its size, so that the row is a price and so is its loss.
    group_prices = groups.volume_hours @ sale_prices / groups.size[:, None]
    matrix = sparse.block_array(
        [
            [rows.matrix[:, is_own_variable].T, None, None],
            [rows.matrix[:, inputs].T, sparse.diags_array(hours / horizon.hours.max()), None],
            [None, group_prices, sparse.eye_array(len(groups.size))],
        ],
        format="csr",
    )
    zeros = np.zeros(matrix.shape[0] - len(groups.cost))
    sizes = len(rows.slack), len(inputs), len(groups.cost)

    def vector(m: Floats | float = 0.0, p: Floats | float = 0.0, e: Floats | float = 0.0) -> Floats:
        return np.concatenate(list(map(np.broadcast_to, (m, p, e), sizes)))

    row_lower = np.append(zeros, groups.cost / groups.size / horizon.unit_price)
    row_bounds = row_lower, np.append(zeros, np.full(len(groups.cost), np.inf))
    bounds = vector(p=-np.inf), vector(np.inf, np.inf, np.inf)
    bought = groups.unforced_volume_hours @ sale_prices
    # Columns are alike only if every objective treats them alike, so each total stands alone.
    totals = vector(m=-1.0, p=np.minimum(np.arange(len(inputs)), len(sales.totals)), e=-2.0)
    alike = totals, vector(rows.slack, bought, groups.weight)
    classes = find_classes(matrix, alike, row_bounds) if has_many_trips(sales) else None
    problem = matrix, *row_bounds, *bounds
    lp = _FoldedLP(classes, *problem) if classes else LexicographicLP(*problem)
    lp.minimise(vector(e=groups.weight))
    lp.minimise(vector(m=rows.slack))
    try:
        lp.minimise(vector(p=bought / horizon.unit_mw))
    except ClearingError:  # A sliver beside a large offer may be too small to hold its price up.
        bought[abs(bought) < horizon.step_mw] = 0.0
        lp.minimise(vector(p=bought / horizon.unit_mw))

    prices = sparse.eye_array(len(sales.totals), sum(sizes), k=sizes[0], format="csr")
    sold = abs(groups.volume_hours) @ membership_matrix(sales.total).T
    changes, groups_across = _price_changes(sales.totals, sold)
    total_won = np.where(groups.unforced_volume_hours * sales.counted_share > 0, sales.total, NONE)
    asked = sales.over_share(sales.price) / horizon.unit_price
    dearest = max_by(total_won, asked, len(sales.totals), -np.inf)
    is_sold = np.isfinite(dearest)
    # These only choose among equals, so if the solver loses digits, the last solution stays.
    with suppress(ClearingError):
        lp.minimise_distance(changes @ prices, np.zeros(len(groups_across)), groups_across)
        lp.minimise_distance(prices[is_sold], dearest[is_sold], np.ones(is_sold.sum()))
        lp.minimise(vector(m=1.0))
    multipliers, _, losses = np.split(lp.x, np.cumsum(sizes[:-1]))
    return multipliers, losses


def _sale_price_matrix(sales: Sales, model: FixedAwardsModel, won: Awards) -> Matrix:
    """Map `p` to each sale's price: its share of its total's, less that of what its trip takes."""
    tripping = model.lost.entry
    own_trip = (~sales.is_kind("energy") / np.maximum(won.on, 1))[tripping]
    row = np.append(np.arange(len(sales)), tripping)
    column = np.append(sales.total, len(sales.totals) + np.arange(len(tripping)))
    shape = len(sales), len(sales.totals) + len(tripping)
    weight = np.append(np.ones(len(sales)), own_trip) * sales.counted_share[row]
    return sparse.csr_array((weight, (row, column)), shape)


def _price_changes(totals: Totals, sold: Matrix) -> tuple[Matrix, Floats]:
    """Return a row for each change in a good's price over time, and how many groups span it."""
    entries = sold.tocoo()
    run = group_ids(entries.row, factorize(totals.goods)[entries.col])
    order = np.lexsort((entries.col, run))
    total, goes_on = entries.col[order], np.diff(run[order]) == 0
    pairs = np.array([total[:-1][goes_on], total[1:][goes_on]])
    (earlier, later), groups = np.unique(pairs, axis=1, return_counts=True)
    identity = sparse.eye_array(len(totals), format="csr")
    return identity[later] - identity[earlier], groups.astype(float)


class LexicographicLP:
    """An LP with several objectives, each minimised among the optima of those before it.

    By complementary slackness, those optima are the points at which every row and column that has
    a dual stays on its bound. So each is fixed there, and no row for the objective is needed.
    """

    def __init__(
        self, matrix: Matrix, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
    ) -> None:
        self._row_bounds, self._bounds = np.zeros((2, 0)), np.zeros((2, 0))
        self._highs = highs = new_highs()
        highs.setOptionValue("primal_feasibility_tolerance", _PRICE_NOISE)
        highs.setOptionValue("dual_feasibility_tolerance", _DUAL_NOISE)
        self._extend(matrix, np.array([row_lower, row_upper]), np.array([lower, upper]))
        self.x: Floats = np.zeros(len(lower))

    def minimise(self, cost: Floats) -> None:
        """Minimise `cost @ x`, and from then on keep to the optima."""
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
        noise = max(_DUAL_NOISE, _RELATIVE_DUAL_NOISE * abs(row_dual).max(initial=0))
        _fix_active_bounds(self._bounds, np.array(found.col_dual), noise)
        highs.changeColsBounds(len(columns), columns, *self._bounds)
        for row in _fix_active_bounds(self._row_bounds, row_dual, noise):
            highs.changeRowBounds(row, *self._row_bounds[:, row])

    def minimise_distance(self, rows: Matrix, target: Floats, weight: Floats) -> None:
        """Minimise `weight @ abs(rows @ x - target)`.

        Squares would choose better among equals, but HiGHS's quadratic solver can crash on them.
        """
        size, width = len(target), self._bounds.shape[1]
        over_and_under = np.array([np.zeros(2 * size), np.full(2 * size, np.inf)])
        identity, unused = sparse.eye_array(size), sparse.csr_array((size, width - rows.shape[1]))
        matrix = sparse.hstack([rows, unused, -identity, identity], format="csr")
        self._extend(matrix, np.array([target, target]), over_and_under)
        self.minimise(np.concatenate([np.zeros(width), weight, weight]))

    def _extend(self, rows: Matrix, row_bounds: Floats, column_bounds: Floats) -> None:
        self._row_bounds = np.hstack([self._row_bounds, row_bounds])
        self._bounds = np.hstack([self._bounds, column_bounds])
        self._highs.addVars(column_bounds.shape[1], *column_bounds)
        add_rows(self._highs, rows, *row_bounds)

    def _run(self) -> bool:
        run_on_one_thread(self._highs)
        statuses = highspy.HighsModelStatus
        return self._highs.getModelStatus() in (statuses.kOptimal, statuses.kModelEmpty)


class _FoldedLP:
    """A `LexicographicLP` in which the columns of each class are equal. See `symmetry`."""

    def __init__(
        self,
        classes: Classes,
        matrix: Matrix,
        row_lower: Floats,
        row_upper: Floats,
        lower: Floats,
        upper: Floats,
    ) -> None:
        self._classes, row, column = classes, classes.first_rows, classes.first_columns
        bounds = row_lower[row], row_upper[row], lower[column], upper[column]
        self._lp = LexicographicLP(classes.sum_columns(matrix[row]), *bounds)

    @property
    def x(self) -> Floats:
        return self._lp.x[self._classes.of_column]

    def minimise(self, cost: Floats) -> None:
        self._lp.minimise(sum_by(self._classes.of_column, cost))

    def minimise_distance(self, rows: Matrix, target: Floats, weight: Floats) -> None:
        self._lp.minimise_distance(self._classes.sum_columns(rows), target, weight)


def _fix_active_bounds(bounds: Floats, dual: Floats, noise: float) -> list[int]:
    """Set both bounds of whatever has a dual to the active one, and return their indices."""
    active = np.where(dual > 0, *bounds)
    fixed = np.flatnonzero((abs(dual) > noise) & np.isfinite(active))
    bounds[:, fixed] = active[fixed]
    return list(fixed.tolist())
