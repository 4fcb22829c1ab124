"""The relaxation of a large fleet, by Dantzig-Wolfe decomposition.

A simplex step that moves a price touches every unit, so a thousand units take minutes. But only the
system rows `A` join the units. So each unit `u` plans alone at trial prices `y` (the pricing
problem), and a small master LP mixes the plans `x_uk` found so far and gives better prices:

    pricing:  v_u(y) = min (c_u - y A_u) x_u   over the unit's own rows and bounds
    master:   min  c_0 x_0 + sum of w_uk c_u x_uk
              with A_0 x_0 + sum of w_uk A_u x_uk within its limits     (duals y)
                   sum over k of w_uk = 1,  w >= 0,  for each unit      (duals s_u)

Here `x_0` is all that is no unit: the totals, the constraints and the small offers. At any round,

    least cost >= master's cost - sum over units of (s_u - v_u(y))

which is the Lagrangian bound. So the rounds stop as soon as that is good enough for the gap.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, count_groups, sum_by
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, CutGenerator, Cuts
from clearing.model.program import LARGE_FAMILY, NO_BOUND, SOLVER_NOISE, Program
from clearing.model.subproblem import Model
from clearing.solve.heuristics import dive, presolved_relaxation_solver
from clearing.solve.incumbent import Deadlines, Incumbent
from clearing.solve.lp import (
    InfeasibleError,
    LinearSolver,
    LpSolution,
    NotConvergedError,
    add_columns,
    add_rows,
    build_lp,
    solve_lp,
)
from clearing.solve.milp import INTEGER_TOLERANCE, PresolvedProgram, is_fractional

# With fewer units the simplex method is as quick, and exact.
_MIN_UNITS = 150
_MAX_ROUNDS, _MAX_REPAIR_ROUNDS = 60, 4
# The rounds stop when the master is within this share of the allowed gap above the bound.
_GAP_SHARE = 0.2
# They also stop after this share of the time that is left, to leave the rest for a solution.
_TIME_SHARE = 0.25

# A price's box is at first this fraction of the price, or of a tenth of the mean price if more.
_FIRST_BOX = 0.03
# In a box of this many mean prices, the master hardly trades at the edges.
_WIDE_BOX = 30
# A price this many mean prices higher draws out the plans that a row still lacks.
_REPAIR_PRICE_STEP = 3

_SAMPLED_UNITS = 60
# A pricing problem of about this many columns stays in the processor's cache.
_BATCH_COLUMNS = 3000
_DEVEX = 1  # Of HiGHS's rules for edge weights, this one costs least to restart.


class FleetRelaxation(NamedTuple):
    """A point of the relaxation that is nearly its optimum."""

    x: Floats
    lower_bound: float  # on the cost of any solution
    cuts: Cuts
    is_settled: Mask  # the columns of the units that follow one plan, in whole numbers
    revenue: Floats  # what one unit of each column earns at the last prices


def suits_decomposition(model: Model, program: Program) -> bool:
    """Whether this is a large fleet with convex limits, and with more units than prices to find."""
    structure = program.structure
    is_fleet = structure.has_large_families and model.subproblem.horizon.has_demand.any()
    if model.local_cut_generators or not is_fleet:
        return False
    units = _Units(program)
    prices = units.appear_in(structure.matrix[units.of_row == NONE]).sum()
    return len(units) >= max(_MIN_UNITS, int(prices))


def solve_by_decomposition(
    program: Program,
    cut_generators: Sequence[CutGenerator],
    gap: float,
    deadlines: Deadlines,
    cores: int,
) -> FleetRelaxation | None:
    """Solve the relaxation to well within a relative `gap`, or return None if an LP fails."""
    units, deadline = _Units(program), deadlines.first_solution
    stop_at = monotonic() + _TIME_SHARE * (deadlines.search - monotonic())
    with suppress(InfeasibleError, NotConvergedError):
        prices = _estimate_prices(program, units, _Master(program, units, cut_generators, deadline))
        generation = _ColumnGeneration(
            program,
            units,
            _Master(program, units, cut_generators, deadline),
            _PricingProblems(program, units, cores, deadline),
            prices,
        )
        generation.run_round()  # The estimated prices prove no bound, so one round is never enough.
        for _ in range(_MAX_ROUNDS):
            generation.run_round()
            if monotonic() > stop_at or generation.is_within(_GAP_SHARE * gap):
                break
        return generation.recover_solution()
    return None


def dive_from_decomposition(incumbent: Incumbent, relaxed: FleetRelaxation) -> None:
    """Find a first solution by a dive among the few undecided units, which keeps each LP quick."""
    is_whole = incumbent.is_integer & ~is_fractional(incumbent.program, relaxed.x)
    rest = np.where(is_whole, np.round(relaxed.x), relaxed.x)
    program = incumbent.program.with_fixed(relaxed.is_settled | is_whole, rest)
    program = program.with_implied_bounds()
    solve = presolved_relaxation_solver(PresolvedProgram(program, relaxed.cuts.rows), np.inf)
    x = dive(solve, program, relaxed.x)
    incumbent.try_integers(np.ceil(relaxed.x - INTEGER_TOLERANCE) if x is None else x)


class _Units:
    """Numbers the large families of a program. Other columns and rows get `NONE`."""

    def __init__(self, program: Program) -> None:
        family_of_column, family_of_row = program.structure.families
        columns = np.bincount(family_of_column, minlength=count_groups(family_of_row))
        is_large = columns >= LARGE_FAMILY
        number = np.where(is_large, np.cumsum(is_large) - 1, NONE)
        self.of_column: Indices = number[family_of_column]
        self.of_row: Indices = number[family_of_row]
        self.column_counts: Indices = columns[is_large]

    def __len__(self) -> int:
        return len(self.column_counts)

    def appear_in(self, rows: Matrix) -> Mask:
        return np.asarray(abs(rows) @ (self.of_column != NONE) > 0)


class _PricingProblems:
    """The units' own LPs. Batches share nothing, so the plans do not depend on the cores."""

    def __init__(self, program: Program, units: _Units, cores: int, deadline: float) -> None:
        self._cores, self._deadline, structure = cores, deadline, program.structure
        batch_of_unit = np.append(np.cumsum(units.column_counts) // _BATCH_COLUMNS, NONE)
        of_column, of_row = batch_of_unit[units.of_column], batch_of_unit[units.of_row]
        self._batches: list[tuple[Indices, highspy.Highs]] = []
        for batch in np.unique(batch_of_unit[:-1]):
            columns, rows = np.flatnonzero(of_column == batch), np.flatnonzero(of_row == batch)
            highs = build_lp(
                program.cost[columns],
                program.lower[columns],
                program.upper[columns],
                structure.matrix[rows][:, columns],
                structure.row_lower[rows],
                structure.row_upper[rows],
            )
            highs.setOptionValue("presolve", "off")
            highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
            self._batches.append((columns, highs))

    def solve(self, cost: Floats) -> Floats:
        """Return each unit's cheapest plan, with its integers relaxed. Other columns are 0."""
        x = np.zeros(len(cost))

        def solve_batch(batch: tuple[Indices, highspy.Highs]) -> None:
            columns, highs = batch
            highs.changeColsCost(len(columns), np.arange(len(columns)), cost[columns])
            if not solve_lp(highs, self._deadline):
                raise InfeasibleError
            x[columns] = highs.getSolution().col_value

        with ThreadPoolExecutor(self._cores) as pool:  # HiGHS releases the GIL.
            list(pool.map(solve_batch, self._batches))
        return x


class _Master:
    """The restricted master: the program without its units, which `LinearSolver` solves with cuts.

    Its user appends columns that stand for the units to `highs`, with any rows for those.
    """

    def __init__(
        self,
        program: Program,
        units: _Units,
        cut_generators: Sequence[CutGenerator],
        deadline: float,
    ) -> None:
        self._program, self._deadline = program, deadline
        self.rows: Mask = units.of_row == NONE
        self.matrix: Matrix = program.structure.matrix[self.rows]
        restrict_to = units.of_column == NONE, self.rows
        self._lp = LinearSolver(program, cut_generators, restrict_to=restrict_to)
        self.highs = self._lp.highs

    def solve(self) -> LpSolution:
        with self._lp.until(self._deadline):
            return self._lp.solve(self._program, LOOSE_CUT_TOLERANCE, retry=False)


def _estimate_prices(program: Program, units: _Units, master: _Master) -> Floats:
    """Estimate the master's duals from a sample of units, each scaled up to stand for others."""
    structure, highs = program.structure, master.highs
    is_total = (structure.is_equality & structure.is_system_row)[master.rows]
    totals = sparse.diags_array(1.0 * is_total) @ master.matrix
    scale_of_unit = np.append(_sample_units(program, units, totals), 0.0)
    at, rows = (np.flatnonzero(scale_of_unit[unit]) for unit in (units.of_column, units.of_row))
    scale, width = scale_of_unit[units.of_column[at]], highs.getNumCol()

    # What a unit sells is scaled up, but not what is lost when it trips.
    columns = master.matrix[:, at] + totals[:, at] @ sparse.diags_array(scale - 1)
    add_columns(highs, columns, scale * program.cost[at], program.lower[at], program.upper[at])
    own_rows = sparse.hstack([sparse.csr_array((len(rows), width)), structure.matrix[rows][:, at]])
    add_rows(highs, own_rows, structure.row_lower[rows], structure.row_upper[rows])
    # The scaled units may be forced to give too much, so the totals get slack at a penalty.
    slack = sparse.eye_array(len(is_total), format="csc")[:, is_total]
    penalty = np.full(2 * slack.shape[1], abs(program.cost).max())
    add_columns(highs, sparse.hstack([slack, -slack]), penalty, 0.0, np.inf)

    prices = master.solve().row_dual[master.rows]
    # A sample can fall short where the fleet does not, which would put a penalty among the prices.
    cap = 4 * np.quantile(abs(prices[prices != 0]), 0.9) if prices.any() else 0.0
    return np.asarray(prices.clip(-cap, cap))


def _sample_units(program: Program, units: _Units, totals: Matrix) -> Floats:
    """Pick units at even steps of capacity along the merit order, and return each unit's scale."""
    supply, upper = abs(totals).sum(axis=0), np.minimum(program.upper, NO_BOUND)
    capacity = sum_by(units.of_column, supply * upper, len(units)) + SOLVER_NOISE
    full_cost = sum_by(units.of_column, (supply > 0) * program.cost * upper, len(units))
    order, step = np.argsort(full_cost / capacity, kind="stable"), capacity.sum() / _SAMPLED_UNITS
    chosen = np.searchsorted(capacity[order].cumsum(), step * (np.arange(_SAMPLED_UNITS) + 0.5))
    return np.asarray(np.bincount(order[chosen], minlength=len(units)) * step / capacity)


class _MasterDuals(NamedTuple):
    prices: Floats  # y
    convexity: Floats  # s: the net cost of each unit's best known plan at those prices
    cost: float


class _ColumnGeneration:
    """Column generation, stabilised by the boxstep method.

    Prices from a few plans swing wildly, so each is held in a box around its last value: the master
    may buy at `y + box` and sell at `y - box`. A box doubles while its price keeps pressing on the
    same edge, and halves when the price turns to the other.
    """

    def __init__(
        self,
        program: Program,
        units: _Units,
        master: _Master,
        pricing: _PricingProblems,
        prices: Floats,
    ) -> None:
        self._program, self._units, self._master, self._pricing = program, units, master, pricing
        highs = master.highs
        self._convexity_rows = highs.getNumRow() + np.arange(len(units))
        add_rows(highs, sparse.csr_array((len(units), highs.getNumCol())), 1.0, 1.0)

        self._boxed_rows = boxed = np.flatnonzero(units.appear_in(master.matrix))
        self._first_trade = highs.getNumCol()  # The purchases, the sales, and then the plans.
        buying = sparse.eye_array(len(prices), format="csc")[:, boxed]
        add_columns(highs, sparse.hstack([buying, -buying]), np.zeros(2 * len(boxed)), 0.0, np.inf)
        self._mean_price = abs(prices).sum() / max(1, np.count_nonzero(prices)) + SOLVER_NOISE
        self._box = _FIRST_BOX * np.maximum(abs(prices[boxed]), self._mean_price / 10)
        self._pressed_edge = np.zeros(len(boxed))  # +1 for the upper edge, and -1 for the lower

        self._plans: Matrix = sparse.csc_array((len(program.cost), 0))
        self._duals = _MasterDuals(prices, np.full(len(units), np.inf), 0.0)
        self._lower_bound = -np.inf

    def run_round(self) -> None:
        """Add each unit's best plan at the last prices, and find the next prices."""
        last = self._duals
        x, net_cost = self._best_plans(last.prices)
        self._lower_bound = max(self._lower_bound, last.cost - (last.convexity - net_cost).sum())
        self._add_plans(x, net_cost < last.convexity - SOLVER_NOISE)

        _, self._duals = self._solve_master(self._box)
        moved = (self._duals.prices - last.prices)[self._boxed_rows] / self._box
        edge = np.sign(moved) * (abs(moved) > 0.99)
        self._box, self._pressed_edge = self._box * 2 ** (edge * self._pressed_edge), edge

    def is_within(self, gap: float) -> bool:
        """Whether the master is within a relative gap of the bound, even in a wide box."""
        target = self._lower_bound + gap * abs(self._duals.cost)
        if self._duals.cost > target:
            return False
        _, duals = self._solve_master(_WIDE_BOX * self._mean_price)
        return duals.cost <= target

    def recover_solution(self) -> FleetRelaxation:
        """Mix the plans. Where they cannot meet a row, the units first plan for a steep price."""
        master, units, trades = self._master, self._units, 2 * len(self._boxed_rows)
        for rounds_left in reversed(range(_MAX_REPAIR_ROUNDS + 1)):
            solution, _ = self._solve_master(_WIDE_BOX * self._mean_price)
            appended = np.array(master.highs.getSolution().col_value[self._first_trade :])
            (bought, sold), weights = np.split(appended[:trades], 2), appended[trades:]
            lacks = np.sign(bought - sold) * (bought + sold > SOLVER_NOISE)
            if not rounds_left or not lacks.any():
                break
            prices = self._duals.prices.copy()
            prices[self._boxed_rows] += lacks * _REPAIR_PRICE_STEP * self._mean_price
            self._add_plans(self._best_plans(prices)[0], np.ones(len(units), dtype=bool))

        x = solution.x + self._plans @ weights
        is_mixed = abs(self._plans) @ ((weights > SOLVER_NOISE) & (weights < 1 - SOLVER_NOISE)) > 0
        undecided = sum_by(units.of_column, is_mixed | is_fractional(self._program, x), len(units))
        is_settled = np.append(undecided == 0, False)[units.of_column]
        revenue = self._duals.prices @ master.matrix
        return FleetRelaxation(x, self._lower_bound, solution.cuts, is_settled, revenue)

    def _best_plans(self, prices: Floats) -> tuple[Floats, Floats]:
        """Return the units' best plans at these prices, and each one's cost less its revenue."""
        net_cost = self._program.cost - prices @ self._master.matrix
        x = self._pricing.solve(net_cost)
        return x, sum_by(self._units.of_column, net_cost * x, len(self._units))

    def _add_plans(self, x: Floats, is_added: Mask) -> None:
        units, master, at = self._units, self._master, np.flatnonzero(x)
        by_unit = sparse.csc_array((x[at], (at, units.of_column[at])), (len(x), len(units)))
        plans = by_unit[:, is_added]
        in_convexity_row = sparse.eye_array(len(units), format="csc")[:, is_added]
        columns = sparse.vstack([master.matrix @ plans, in_convexity_row])
        add_columns(master.highs, columns, self._program.cost @ plans, 0.0, np.inf)
        self._plans = sparse.hstack([self._plans, plans], format="csc")

    def _solve_master(self, box: Floats | float) -> tuple[LpSolution, _MasterDuals]:
        master, highs = self._master, self._master.highs
        centre = self._duals.prices[self._boxed_rows]
        trades = self._first_trade + np.arange(2 * len(centre))
        highs.changeColsCost(len(trades), trades, np.append(box + centre, box - centre))
        solution = master.solve()
        convexity = np.array(highs.getSolution().row_dual)[self._convexity_rows]
        cost = float(highs.getObjectiveValue())
        return solution, _MasterDuals(solution.row_dual[master.rows], convexity, cost)
