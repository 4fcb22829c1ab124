"""The relaxation of a large fleet, by Dantzig-Wolfe decomposition."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, count_groups, sum_by
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, CutGenerator, Cuts
from clearing.model.program import LARGE_FAMILY, NO_BOUND, SOLVER_NOISE, Program
from clearing.model.subproblem import Model
from clearing.solve.heuristics import DIVE_SHARE, dive, presolved_relaxation_solver
from clearing.solve.highs import add_columns, add_rows, build_sub_lp, solve_lp
from clearing.solve.incumbent import Deadlines, Incumbent
from clearing.solve.lp import MOST_ROUNDS, InfeasibleError
from clearing.solve.milp import INTEGER_TOLERANCE, PresolvedProgram, is_fractional

# MERGED: Each unit's best plan at given prices. No row joins units, so each takes a tiny program.


# A program of about this many columns stays in the processor's cache.
_BATCH_COLUMNS = 3000
_DEVEX = 1  # The pricing rule of HiGHS that costs least to start again.


class Units:
    """The large families of a program. Other columns and rows have the number `NONE`."""

    def __init__(self, program: Program) -> None:
        family, family_of_row = program.structure.families
        columns = np.bincount(family, minlength=count_groups(family_of_row))
        is_large = columns >= LARGE_FAMILY
        number = np.where(is_large, np.cumsum(is_large) - 1, NONE)
        self.of_column: Indices = number[family]
        self.of_row: Indices = number[family_of_row]
        self.widths: Indices = columns[is_large]

    def __len__(self) -> int:
        return len(self.widths)

    def are_in(self, rows: Matrix) -> Mask:
        return np.asarray(abs(rows) @ (self.of_column != NONE) > 0)


class _PricingProblems:
    """Batches share nothing, so the plans are the same on any number of `cores`."""

    def __init__(self, program: Program, units: Units, cores: int) -> None:
        self._cores = cores
        batch = np.append(np.cumsum(units.widths) // _BATCH_COLUMNS, NONE)
        of_column, of_row = batch[units.of_column], batch[units.of_row]
        self._batches = [
            _Batch(program, np.flatnonzero(of_column == each), np.flatnonzero(of_row == each))
            for each in np.unique(batch[:-1])
        ]

    def cheapest(self, cost: Floats, deadline: float) -> Floats:
        """With the integers relaxed. Other columns are 0."""
        x = np.zeros(len(cost))
        with ThreadPoolExecutor(self._cores) as pool:  # HiGHS lets go of Python's lock.
            plans = pool.map(lambda batch: batch.cheapest(cost, deadline), self._batches)
            for batch, plan in zip(self._batches, plans, strict=True):
                x[batch.columns] = plan
        return x


class _Batch:
    def __init__(self, program: Program, columns: Indices, rows: Indices) -> None:
        self.columns, self._highs = columns, build_sub_lp(program, columns, rows)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)

    def cheapest(self, cost: Floats, deadline: float) -> Floats:
        at = self.columns
        self._highs.changeColsCost(len(at), np.arange(len(at)), cost[at])
        if not solve_lp(self._highs, deadline):
            raise InfeasibleError
        return np.array(self._highs.getSolution().col_value)


# MERGED: The rows that join the units, with the needs and the small offers, but none of the units.


class Master:
    """Its user adds columns that stand for the units to `highs`, and rows after those it has."""

    def __init__(
        self, program: Program, units: Units, cut_generators: Sequence[CutGenerator]
    ) -> None:
        structure, self._curves = program.structure, cut_generators
        self._at, rows = (np.flatnonzero(unit == NONE) for unit in (units.of_column, units.of_row))
        self.highs = build_sub_lp(program, self._at, rows)
        self.matrix: Matrix = structure.matrix[rows]
        self.is_total = (structure.is_equality & structure.is_system_row)[rows]
        self.cuts = Cuts.empty(len(program.cost))

    def solve(self, deadline: float) -> None:
        for rounds in range(1, MOST_ROUNDS):
            if not solve_lp(self.highs, deadline):
                break
            x = self.x
            found = [
                curve.separate(x, LOOSE_CUT_TOLERANCE, self.cuts, rounds) for curve in self._curves
            ]
            if not any(found):
                return
            for cuts in filter(None, found):
                add_rows(self.highs, cuts.rows[:, self._at], -np.inf, 0.0)
                self.cuts += cuts
        raise InfeasibleError

    @property
    def x(self) -> Floats:
        """The units' columns are 0."""
        x = np.zeros(self.matrix.shape[1])
        x[self._at] = self.highs.getSolution().col_value[: len(self._at)]
        return x

    @property
    def added_columns(self) -> Floats:
        return np.array(self.highs.getSolution().col_value[len(self._at) :])

    @property
    def cost(self) -> float:
        return float(self.highs.getObjectiveValue())

    @property
    def duals(self) -> tuple[Floats, Floats]:
        """Of the rows of `matrix`, and of those that were added."""
        duals = np.array(self.highs.getSolution().row_dual)
        return duals[: self.matrix.shape[0]], duals[self.matrix.shape[0] :]


# MERGED: A first guess at a large fleet's prices, from a few of its units.


_SAMPLED_UNITS = 60


def _estimate_prices(
    program: Program, units: Units, cut_generators: Sequence[CutGenerator], deadline: float
) -> Floats:
    """Of the master's rows, where each unit of the sample stands for its neighbours too."""
    master, structure = Master(program, units, cut_generators), program.structure
    totals = sparse.diags_array(1.0 * master.is_total) @ master.matrix
    scale_of_unit = np.append(_sample_units(program, units, totals), 0.0)
    at, rows = (np.flatnonzero(scale_of_unit[unit]) for unit in (units.of_column, units.of_row))
    scale, before = scale_of_unit[units.of_column[at]], master.highs.getNumCol()

    # What a unit sells is enlarged, but not what is lost when it trips.
    columns = master.matrix[:, at] + totals[:, at] @ sparse.diags_array(scale - 1)
    cost = scale * program.cost[at]
    add_columns(master.highs, columns, cost, program.lower[at], program.upper[at])
    own = sparse.hstack([sparse.csr_array((len(rows), before)), structure.matrix[rows][:, at]])
    add_rows(master.highs, own, structure.row_lower[rows], structure.row_upper[rows])
    # The enlarged units may be forced to give too much, which must not make it infeasible.
    slack = sparse.eye_array(len(master.is_total), format="csc")[:, master.is_total]
    penalty = np.full(2 * slack.shape[1], abs(program.cost).max())
    add_columns(master.highs, sparse.hstack([slack, -slack]), penalty, 0.0, np.inf)
    master.solve(deadline)

    # A sample can fall short where the fleet does not, which would put a penalty among the prices.
    prices, _ = master.duals
    most = 4 * np.quantile(abs(prices[prices != 0]), 0.9) if prices.any() else 0.0
    return np.asarray(prices.clip(-most, most))


def _sample_units(program: Program, units: Units, totals: Matrix) -> Floats:
    """Units at even steps of capacity along the merit order, and how many times each counts."""
    supply, most = abs(totals).sum(axis=0), np.minimum(program.upper, NO_BOUND)
    capacity = sum_by(units.of_column, supply * most, len(units)) + SOLVER_NOISE
    full_cost = sum_by(units.of_column, (supply > 0) * program.cost * most, len(units))
    order, step = np.argsort(full_cost / capacity, kind="stable"), capacity.sum() / _SAMPLED_UNITS
    chosen = np.searchsorted(capacity[order].cumsum(), step * (np.arange(_SAMPLED_UNITS) + 0.5))
    return np.asarray(np.bincount(order[chosen], minlength=len(units)) * step / capacity)


# MERGED: The relaxation of a large fleet, by Dantzig-Wolfe decomposition.
# MERGED:
# MERGED: A step of the simplex method that moves a price touches every unit, so on a thousand units it takes
# MERGED: minutes. Here each unit plans alone at trial prices, and a small master program mixes the plans and
# MERGED: gives better prices. Any prices prove a lower bound on the cost, so it can stop early.


# With fewer units the simplex method is as quick, and exact.
_MANY_UNITS = 150
_MOST_ROUNDS, _MENDING_ROUNDS = 60, 4
# It stops when the mix is within this part of the allowed gap above the bound.
_ENOUGH = 0.2
# It also stops after this part of the time that is left, to leave the rest for an answer.
_SHARE_OF_TIME = 0.25
# A price may at first move by this fraction of itself, or of a tenth of the mean price if more.
_FIRST_MOVE = 0.03
# In a box of this many mean prices, the master hardly trades at the edges.
_WIDE_MOVE = 30
# A price this many mean prices higher draws out the plans that a need still lacks.
_MENDING_MOVE = 3


class FleetRelaxation(NamedTuple):
    """A point of the relaxation that is nearly its optimum."""

    x: Floats
    bound: float  # No answer costs less.
    cuts: Cuts
    is_settled: Mask  # the columns of units that follow one plan, in whole numbers
    income: Floats  # what one unit of each column earns at the last prices


def suits_decomposition(model: Model, program: Program) -> bool:
    """Each price that the units see must be found by trial, so there must be more units."""
    structure = program.structure
    is_fleet = structure.has_large_families and model.subproblem.horizon.has_demand.any()
    if model.local_cut_generators or not is_fleet:
        return False
    units = Units(program)
    priced = units.are_in(structure.matrix[units.of_row == NONE])
    return len(units) >= max(_MANY_UNITS, int(priced.sum()))


def solve_by_decomposition(
    program: Program,
    cut_generators: Sequence[CutGenerator],
    gap: float,
    deadlines: Deadlines,
    cores: int,
) -> FleetRelaxation | None:
    """None if the solver has trouble."""
    units, deadline = Units(program), deadlines.first_answer
    hurry_at = monotonic() + _SHARE_OF_TIME * (deadlines.search - monotonic())
    with suppress(InfeasibleError):
        prices = _estimate_prices(program, units, cut_generators, deadline)
        mixer = _ColumnGeneration(program, units, cut_generators, prices, cores)
        mixer.improve(deadline)  # The first prices come with no proof.
        for _ in range(_MOST_ROUNDS):
            mixer.improve(deadline)
            if monotonic() > hurry_at or mixer.is_within(_ENOUGH * gap, deadline):
                break
        return mixer.mix(deadline)
    return None


class _MasterSolution(NamedTuple):
    """The master's answer with the plans so far."""

    prices: Floats
    worth: Floats  # what each unit's best known plan costs at those prices
    cost: float


class _ColumnGeneration:
    """Each unit has a row in the master, where the weights of its plans add up to 1.

    Prices from a few plans swing wildly, so each is held in a box around its last value: the master
    may buy and sell at the box's edges. A box grows while its price keeps pressing the same way.
    """

    def __init__(
        self,
        program: Program,
        units: Units,
        cut_generators: Sequence[CutGenerator],
        prices: Floats,
        cores: int,
    ) -> None:
        self._program, self._units = program, units
        self._planner, self._master = (
            _PricingProblems(program, units, cores),
            Master(program, units, cut_generators),
        )
        highs, matrix = self._master.highs, self._master.matrix
        add_rows(highs, sparse.csr_array((len(units), highs.getNumCol())), 1.0, 1.0)

        self._boxed = boxed = np.flatnonzero(units.are_in(matrix))
        self._edges = highs.getNumCol() + np.arange(2 * len(boxed))
        buying = sparse.eye_array(len(prices), format="csc")[:, boxed]
        add_columns(highs, sparse.hstack([buying, -buying]), 0.0 * self._edges, 0.0, np.inf)
        typical = abs(prices).sum() / max(1, np.count_nonzero(prices)) + SOLVER_NOISE
        self._move = _FIRST_MOVE * np.maximum(abs(prices[boxed]), typical / 10)
        self._typical, self._pressed = typical, np.zeros(len(boxed))

        self._plans: Matrix = sparse.csc_array((len(program.cost), 0))
        self._trial, self._bound = (
            _MasterSolution(prices, np.full(len(units), np.inf), 0.0),
            -np.inf,
        )

    def improve(self, deadline: float) -> None:
        """Add each unit's best plan at the last prices, and find the next prices."""
        last = self._trial
        x, net_cost = self._best_plans(last.prices, deadline)
        self._bound = max(self._bound, last.cost - (last.worth - net_cost).sum())
        self._add_plans(x, net_cost < last.worth - SOLVER_NOISE)

        self._trial = self._solve_within(self._move, deadline)
        moved = (self._trial.prices - last.prices)[self._boxed] / self._move
        pressed = np.sign(moved) * (abs(moved) > 0.99)
        self._move, self._pressed = self._move * 2 ** (pressed * self._pressed), pressed

    def is_within(self, gap: float, deadline: float) -> bool:
        enough = self._bound + gap * abs(self._trial.cost)
        if self._trial.cost > enough:
            return False
        return self._solve_within(_WIDE_MOVE * self._typical, deadline).cost <= enough

    def mix(self, deadline: float) -> FleetRelaxation:
        """Where the plans cannot yet meet a need, the units plan again for a high price there."""
        master, units = self._master, self._units
        for rounds_left in reversed(range(_MENDING_ROUNDS + 1)):
            self._solve_within(_WIDE_MOVE * self._typical, deadline)
            traded, weights = np.split(master.added_columns, [len(self._edges)])
            bought, sold = np.split(traded, 2)
            lacks = np.sign(bought - sold) * (bought + sold > SOLVER_NOISE)
            if not rounds_left or not lacks.any():
                break
            prices = self._trial.prices.copy()
            prices[self._boxed] += lacks * _MENDING_MOVE * self._typical
            self._add_plans(self._best_plans(prices, deadline)[0], np.ones(len(units), dtype=bool))
        x = master.x + self._plans @ weights
        is_mixed = abs(self._plans) @ ((weights > SOLVER_NOISE) & (weights < 1 - SOLVER_NOISE)) > 0
        is_open = sum_by(units.of_column, is_mixed | is_fractional(self._program, x), len(units))
        is_settled = np.append(is_open == 0, False)[units.of_column]
        return FleetRelaxation(
            x, self._bound, master.cuts, is_settled, self._trial.prices @ master.matrix
        )

    def _best_plans(self, prices: Floats, deadline: float) -> tuple[Floats, Floats]:
        """And what each costs, less what it earns."""
        cost = self._program.cost - prices @ self._master.matrix
        x = self._planner.cheapest(cost, deadline)
        return x, sum_by(self._units.of_column, cost * x, len(self._units))

    def _add_plans(self, x: Floats, is_new: Mask) -> None:
        units, master, at = self._units, self._master, np.flatnonzero(x)
        by_unit = sparse.csc_array((x[at], (at, units.of_column[at])), (len(x), len(units)))
        plans = by_unit[:, is_new]
        in_own_row = sparse.eye_array(len(units), format="csc")[:, is_new]
        columns = sparse.vstack([master.matrix @ plans, in_own_row])
        add_columns(master.highs, columns, self._program.cost @ plans, 0.0, np.inf)
        self._plans = sparse.hstack([self._plans, plans], format="csc")

    def _solve_within(self, move: Floats | float, deadline: float) -> _MasterSolution:
        master, centre, edges = self._master, self._trial.prices[self._boxed], self._edges
        master.highs.changeColsCost(len(edges), edges, np.append(move + centre, move - centre))
        master.solve(deadline)
        prices, of_added_rows = master.duals
        return _MasterSolution(prices, of_added_rows[: len(self._units)], master.cost)


# MERGED: A first answer for a large fleet, by a dive from its decomposed relaxation.


def dive_from_decomposition(incumbent: Incumbent, mix: FleetRelaxation) -> None:
    """Only the few units that the mix leaves open take part, which keeps each step quick."""
    is_whole = incumbent.is_integer & ~is_fractional(incumbent.program, mix.x)
    rest = np.where(is_whole, np.round(mix.x), mix.x)
    program = incumbent.program.with_fixed(mix.is_settled | is_whole, rest).with_implied_bounds()
    solve = presolved_relaxation_solver(PresolvedProgram(program, mix.cuts.rows), np.inf)
    x = dive(solve, program, mix.x, DIVE_SHARE)
    incumbent.consider(np.ceil(mix.x - INTEGER_TOLERANCE) if x is None else x)
