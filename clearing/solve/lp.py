"""The convex relaxation, solved as a growing LP by cutting planes and column generation.

    minimise  c x   subject to   row_lower <= A x <= row_upper,   lower <= x <= upper,   g(x) <= 0

Each `g` is a limit that is not linear, such as the nadir's. Every round solves the LP by HiGHS's
simplex method from the last basis, and then adds two things, until neither is needed:

- a tangent cut `a x <= 0` wherever the solution violates a `g` (Kelley's cutting-plane method);
- the families of offers that have a negative reduced cost `c_j - y A_j` at the row duals `y`.

So most of a large book never reaches the solver. The helpers for HiGHS, which the other modules
share, are at the end.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic

import highspy
import numpy as np
from numpy.typing import ArrayLike

from clearing.documents.result import ClearingError
from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, count_groups, max_by, take_or
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, TIGHT_CUT_TOLERANCE, CutGenerator, Cuts
from clearing.model.program import Program, Solution

# A reduced cost this close to 0, in the program's units, is no gain.
DUAL_TOLERANCE = 1e-7
# Families enter by their gain over their cost. A free offer is given this fraction of its gain as
# a cost, so that it comes first.
_FREE_OFFER_COST = 1e-9
# A round may add this many families, or more once the LP is large. A smaller book is loaded whole.
_FAMILIES_PER_ROUND = 1500
_MAX_ROUNDS = 500
_MAX_CUTS_PER_LIMIT = 20
_PRECISE_OPTIONS = {
    "solver": "simplex",
    "presolve": "choose",
    # With many trips each update of the basis is dense, and HiGHS would keep 5,000 of them.
    "simplex_update_limit": 200,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": DUAL_TOLERANCE,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
    "infinite_bound": np.inf,
}
# HiGHS's presolve finds no more in a presolved book of services, whose updates are sparse.
_PRESOLVED_OPTIONS = {"presolve": "off", "simplex_update_limit": 1000}
# Extreme offers can defeat a warm start. These options are then tried from cold, in turn.
_RETRY_OPTIONS: list[dict[str, object]] = [
    {},
    {"presolve": "off"},
    {"primal_feasibility_tolerance": 1e-7},
    {"solver": "ipm", "primal_feasibility_tolerance": 1e-6},
]


@dataclass(frozen=True)
class LpSolution(Solution):
    """A vertex with its duals, over all of the program's columns and rows."""

    row_dual: Floats

    @property
    def binding_cuts(self) -> Cuts:
        return self.cuts[self.cut_dual != 0]


class InfeasibleError(ClearingError):
    """The offers' own constraints cannot all hold."""

    def __init__(self, message: str = "the offers' own constraints contradict each other") -> None:
        super().__init__(message)


class OutOfTimeError(ClearingError):
    """An LP was not solved by its deadline."""


class NotConvergedError(ClearingError):
    """Cuts or columns were still being added after the last round."""


class LinearSolver:
    """Solves variants of one program, each from the last one's basis and cuts.

    Variants share a structure, and differ in their costs and bounds.
    """

    def __init__(
        self,
        program: Program,
        cut_generators: Sequence[CutGenerator],
        *,
        restrict_to: tuple[Mask, Mask] | None = None,
    ) -> None:
        """`restrict_to` makes this a restricted master problem with only those columns and rows.

        Its caller then generates the other columns, and appends them to `highs`. A master gives
        only approximate prices, so it keeps HiGHS's default tolerances.
        """
        structure = program.structure
        self._program, self.cut_generators = program, cut_generators
        self._generates_columns = restrict_to is None
        self.highs, self._deadline = new_highs(), np.inf
        if self._generates_columns:
            self._set_options(_PRECISE_OPTIONS)
        if structure.is_presolved:
            self._set_options(_PRESOLVED_OPTIONS)
        # Where each column, row and cut sits in HiGHS, or NONE if it is not loaded.
        self._column_at = np.full(len(program.cost), NONE)
        self._row_at = np.full(len(structure.row_upper), NONE)
        self.cuts, self._cut_at = Cuts.empty(len(program.cost)), np.zeros(0, dtype=np.intp)
        self._load(*(restrict_to or (structure.is_system, structure.is_system_row)))

    def solve(
        self, program: Program, tolerance: float = TIGHT_CUT_TOLERANCE, *, retry: bool = True
    ) -> LpSolution:
        """Solve with the integers relaxed, until no limit is violated by more than `tolerance`.

        Without `retry`, a program that defeats the warm start counts as infeasible.
        """
        self._switch_to(program)
        self._load_families(self._required_families())
        for rounds in range(1, _MAX_ROUNDS):
            self._optimise(retry)
            solution = self._read_solution()
            families = self._entering_families(solution)
            new_cuts = [
                generator.separate(solution.x, tolerance, self.cuts, rounds)
                for generator in self.cut_generators
            ]
            if not len(families) and not any(new_cuts):
                return solution
            self._load_families(families)
            for cuts in filter(None, new_cuts):
                self.add_cuts(cuts)
        raise NotConvergedError("the linear solver did not converge")

    def column_classes(self, program: Program) -> Indices:
        """Group the columns that this solver treats as one, which a variant should keep alike."""
        return np.arange(len(program.cost))

    @contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Within this block, a solve that passes the deadline raises `OutOfTimeError`."""
        outer, self._deadline = self._deadline, min(self._deadline, deadline)
        try:
            yield
        except OutOfTimeError:
            self.highs.clearSolver()  # A basis half way to another optimum is worse than none.
            raise
        finally:
            self._deadline = outer

    def add_cuts(self, cuts: Cuts) -> None:
        placed = self._add_rows(cuts.rows, np.full(len(cuts), -np.inf), np.zeros(len(cuts)))
        self.cuts, self._cut_at = self.cuts + cuts, np.append(self._cut_at, placed)

    def drop_cuts(self, is_dropped: Mask | None = None) -> None:
        """Drop these cuts, or all of them."""
        is_dropped = np.ones(len(self.cuts), dtype=bool) if is_dropped is None else is_dropped
        rows = self._cut_at[is_dropped]
        _require_ok(self.highs.deleteRows(len(rows), rows))
        self.cuts, self._cut_at = self.cuts[~is_dropped], self._cut_at[~is_dropped]
        self._cut_at -= np.searchsorted(rows, self._cut_at)
        self._row_at -= np.searchsorted(rows, self._row_at)

    def drop_slack_cuts(self) -> None:
        """Drop the cuts that do not bind once there are many, so that long runs stay quick."""
        if len(self.cuts) > _MAX_CUTS_PER_LIMIT * len(np.unique(self.cuts.limit_column)):
            activity = np.array(self.highs.getSolution().row_value)[self._cut_at]
            self.drop_cuts(activity < -LOOSE_CUT_TOLERANCE)

    def _required_families(self) -> Indices:
        """Return the families that cannot stay at 0, or all in a small book or one of plant."""
        if not self._generates_columns:
            return np.zeros(0, dtype=np.intp)
        program, structure = self._program, self._program.structure
        of_column, of_row = structure.families
        if len(of_column) <= _FAMILIES_PER_ROUND or structure.has_large_families:
            return np.arange(max(count_groups(of_column), count_groups(of_row)))
        columns = (program.lower != 0) & (self._column_at == NONE)
        rows = ((structure.row_lower > 0) | (structure.row_upper < 0)) & (self._row_at == NONE)
        return np.append(of_column[columns], of_row[rows])

    def _entering_families(self, solution: LpSolution) -> Indices:
        """Return the absent families that would gain most for their cost at these duals."""
        program, gain = self._program, -solution.reduced_cost
        would_gain = (self._column_at == NONE) & (gain > DUAL_TOLERANCE) & (program.upper > 0)
        if not (self._generates_columns and would_gain.any()):
            return np.zeros(0, dtype=np.intp)
        family = np.where(would_gain, program.structure.families[0], NONE)
        cost = abs(program.cost) + _FREE_OFFER_COST * np.maximum(gain, DUAL_TOLERANCE)
        merit = max_by(family, gain / cost)
        ranked = np.argsort(-merit, kind="stable")[: np.count_nonzero(merit)]
        return ranked[: max(_FAMILIES_PER_ROUND, self.highs.getNumCol() // 8)]

    def _load_families(self, families: Indices) -> None:
        if len(families) and (NONE in self._column_at or NONE in self._row_at):
            self._load(*(np.isin(family, families) for family in self._program.structure.families))

    def _load(self, wanted_columns: Mask, wanted_rows: Mask) -> None:
        program, structure = self._program, self._program.structure
        columns = np.flatnonzero(wanted_columns & (self._column_at == NONE))
        rows = np.flatnonzero(wanted_rows & (self._row_at == NONE))
        if len(columns):
            self._column_at[columns] = self.highs.getNumCol() + np.arange(len(columns))
            entries = _loaded_entries(structure.by_column[:, columns], self._row_at)
            bounds = program.lower[columns], program.upper[columns]
            _require_ok(self.highs.addCols(len(columns), program.cost[columns], *bounds, *entries))
        if len(rows):
            self._row_at[rows] = self._add_rows(
                structure.matrix[rows], structure.row_lower[rows], structure.row_upper[rows]
            )

    def _add_rows(self, rows: Matrix, lower: Floats, upper: Floats) -> Indices:
        placed: Indices = self.highs.getNumRow() + np.arange(len(lower))
        entries = _loaded_entries(rows, self._column_at)
        _require_ok(self.highs.addRows(len(lower), lower, upper, *entries))
        return placed

    def _switch_to(self, new: Program) -> None:
        """Pass HiGHS only the bounds and costs that differ, which keeps its basis."""
        old, self._program = self._program, new
        is_loaded = self._column_at != NONE
        rebounded = is_loaded & ((old.lower != new.lower) | (old.upper != new.upper))
        at = self._column_at[rebounded]
        self.highs.changeColsBounds(len(at), at, new.lower[rebounded], new.upper[rebounded])
        repriced = is_loaded & (old.cost != new.cost)
        at = self._column_at[repriced]
        self.highs.changeColsCost(len(at), at, new.cost[repriced])

    def _read_solution(self) -> LpSolution:
        """Read the optimum. A column that is not loaded is 0, and such a row has no dual."""
        found, program = self.highs.getSolution(), self._program
        duals = np.array(found.row_dual)
        row_dual = take_or(duals, self._row_at)
        reduced_cost = take_or(found.col_dual, self._column_at)
        if (is_absent := self._column_at == NONE).any():
            reduced_cost[is_absent] = (program.cost - row_dual @ program.structure.matrix)[
                is_absent
            ]
        return LpSolution(
            x=take_or(found.col_value, self._column_at),
            reduced_cost=reduced_cost,
            unit_money=program.structure.unit_money,
            row_dual=row_dual,
            cuts=self.cuts,
            cut_dual=duals[self._cut_at],
        )

    def _optimise(self, retry: bool) -> None:
        highs = self.highs
        if self._run():
            return
        for options in _RETRY_OPTIONS if retry else ():
            is_infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
            is_looser = "primal_feasibility_tolerance" in options
            if is_infeasible and is_looser and self._program.is_strict:
                raise InfeasibleError
            highs.clearSolver()
            self._set_options(options)
            try:
                if self._run():
                    return
            finally:
                self._set_options(_PRECISE_OPTIONS)
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible or not retry:
            raise InfeasibleError
        status = highs.modelStatusToString(highs.getModelStatus())
        raise ClearingError(f"the linear solver stopped with status {status!r}")

    def _run(self) -> bool:
        """Run HiGHS once, and return whether its basis is optimal."""
        if solve_lp(self.highs, self._deadline):
            return True
        # HiGHS says "unknown" of an optimal basis if a vast cost blurs the objective's last digits.
        is_unknown = self.highs.getModelStatus() == highspy.HighsModelStatus.kUnknown
        info = self.highs.getInfo()
        return is_unknown and not (info.num_primal_infeasibilities or info.num_dual_infeasibilities)

    def _set_options(self, options: Mapping[str, object]) -> None:
        for name, value in options.items():
            _require_ok(self.highs.setOptionValue(name, value))


def _loaded_entries(matrix: Matrix, place: Indices) -> tuple[int, Indices, Indices, Floats]:
    """Return compressed rows or columns as HiGHS takes them, without the entries that it lacks."""
    at = place[matrix.indices]
    is_loaded = at != NONE
    starts = np.append(0, np.cumsum(is_loaded))[matrix.indptr[:-1]]
    return int(is_loaded.sum()), starts, at[is_loaded], matrix.data[is_loaded]


def new_highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)  # By default it drops entries under 1e-9.
    return highs


def build_lp(
    cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, row_lower: Floats, row_upper: Floats
) -> highspy.Highs:
    """Load `min cost @ x`, with `lower <= x <= upper`, `row_lower <= matrix @ x <= row_upper`."""
    highs = new_highs()
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
    add_rows(highs, matrix, row_lower, row_upper)
    return highs


def add_rows(highs: highspy.Highs, rows: Matrix, lower: ArrayLike, upper: ArrayLike) -> None:
    bounds = (np.full(rows.shape[0], each) for each in (lower, upper))
    highs.addRows(rows.shape[0], *bounds, *_entries(rows.tocsr()))


def add_columns(
    highs: highspy.Highs, columns: Matrix, cost: Floats, lower: ArrayLike, upper: ArrayLike
) -> None:
    bounds = (np.full(len(cost), each) for each in (lower, upper))
    highs.addCols(len(cost), cost, *bounds, *_entries(columns.tocsc()))


def solve_lp(highs: highspy.Highs, deadline: float) -> bool:
    """Solve by a deadline on the monotonic clock, and return whether the optimum was found."""
    status = highspy.HighsModelStatus.kTimeLimit
    if (seconds := deadline - monotonic()) > 0:
        # HiGHS counts its limit from the start of an instance's first run.
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        run_on_one_thread(highs)
        status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kMemoryLimit:
        raise MemoryError("HiGHS ran out of memory")
    if status == highspy.HighsModelStatus.kTimeLimit:
        raise OutOfTimeError("the time limit passed in a linear step")
    return bool(status == highspy.HighsModelStatus.kOptimal)


def run_on_one_thread(highs: highspy.Highs) -> None:
    """Run HiGHS. Every run goes through this, as its search depends on the number of threads.

    HiGHS sizes the calling thread's scheduler at its first run, and refuses any other size until
    a reset. The caller's own program may use HiGHS too, before or after this.
    """
    highs.setOptionValue("threads", 1)
    highspy.Highs.resetGlobalScheduler(True)
    try:
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _entries(matrix: Matrix) -> tuple[int, Indices, Indices, Floats]:
    return matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data


def _require_ok(status: object) -> None:
    if status == highspy.HighsStatus.kError:
        raise ClearingError("the linear solver refused the model")
