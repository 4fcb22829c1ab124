"""The convex relaxation, solved as a growing LP by cutting planes and column generation."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import highspy
import numpy as np

from clearing.documents.result import ClearingError
from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, count_groups, max_by, take_or
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, TIGHT_CUT_TOLERANCE, CutGenerator, Cuts
from clearing.model.program import Program, Solution
from clearing.solve.highs import OutOfTimeError, solve_lp

# MERGED: The convex problem, solved by HiGHS's simplex method as a growing linear program.
# MERGED:
# MERGED: Two things are added until neither is needed: tangent rows where a curve is broken, and
# MERGED: families of offers that are in the money. Most of a large book never reaches the solver.

# A reduced cost this small, in the program's units, is no gain.
_COST_TOLERANCE = 1e-7
# A free offer's merit is its gain over this fraction of that gain, so that it comes first.
_NEARLY_FREE = 1e-9
_FIRST_FAMILIES = 1500
MOST_ROUNDS = 500
_CUTS_PER_LIMIT = 20
_OPTIONS = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "choose",
    # With many trips each update of the basis is dense, and HiGHS would keep 5,000 of them.
    "simplex_update_limit": 200,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": _COST_TOLERANCE,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
    "infinite_bound": np.inf,
}
# Extreme offers can defeat a warm start. These are tried from cold, in turn.
_RETRIES: list[dict[str, object]] = [
    {},
    {"presolve": "off"},
    {"primal_feasibility_tolerance": 1e-7},
    {"solver": "ipm", "primal_feasibility_tolerance": 1e-6},
]


@dataclass(frozen=True)
class LpSolution(Solution):
    row_dual: Floats

    @property
    def binding_cuts(self) -> Cuts:
        return self.cuts[self.cut_dual != 0]


class InfeasibleError(ClearingError):
    """The offers' own constraints cannot all hold."""

    def __init__(self, message: str = "the offers' own constraints contradict each other") -> None:
        super().__init__(message)


class LinearSolver:
    """Solves variants of one program, each from the last one's basis and cuts."""

    def __init__(self, program: Program, cut_generators: Sequence[CutGenerator]) -> None:
        self._program, self.cut_generators, structure = program, cut_generators, program.structure
        self._highs, self._deadline = highspy.Highs(), np.inf
        self._set(_OPTIONS)
        # Where each column, row and cut sits in HiGHS.
        self._column_at = np.full(len(program.cost), NONE)
        self._row_at = np.full(len(structure.row_upper), NONE)
        self.cuts, self._cut_at = Cuts.empty(len(program.cost)), np.zeros(0, dtype=np.intp)
        self._add(structure.is_system, structure.is_system_row)

    def solve(
        self, program: Program, tolerance: float = TIGHT_CUT_TOLERANCE, *, retry: bool = True
    ) -> LpSolution:
        """Solve with the integers relaxed. `tolerance` is how far a curve may be broken.

        Without `retry`, a program that defeats the warm start counts as infeasible.
        """
        self._change_to(program)
        self._add_families(self._needed_families())
        for rounds in range(1, MOST_ROUNDS):
            self._optimise(retry)
            solution = self._vertex()
            families = self._promising_families(solution)
            found = [
                each.separate(solution.x, tolerance, self.cuts, rounds)
                for each in self.cut_generators
            ]
            if not len(families) and not any(found):
                return solution
            self._add_families(families)
            for cuts in filter(None, found):
                self.add_cuts(cuts)
        raise ClearingError("the linear solver did not converge")

    @contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Within this, a solve that passes the deadline raises `OutOfTimeError`."""
        before, self._deadline = self._deadline, min(self._deadline, deadline)
        try:
            yield
        except OutOfTimeError:
            self._highs.clearSolver()  # Half way to another answer is worse than a cold start.
            raise
        finally:
            self._deadline = before

    def add_cuts(self, cuts: Cuts) -> None:
        placed = self._add_rows(cuts.rows, np.full(len(cuts), -np.inf), np.zeros(len(cuts)))
        self.cuts, self._cut_at = self.cuts + cuts, np.append(self._cut_at, placed)

    def drop_slack_cuts(self) -> None:
        """Keep a long run of solves from slowing down under the cuts of those before."""
        if len(self.cuts) <= _CUTS_PER_LIMIT * len(np.unique(self.cuts.limit_column)):
            return
        self.drop_cuts(
            np.array(self._highs.getSolution().row_value)[self._cut_at] < -LOOSE_CUT_TOLERANCE
        )

    def drop_cuts(self, chosen: Mask) -> None:
        dropped = self._cut_at[chosen]
        _require(self._highs.deleteRows(len(dropped), dropped))
        self.cuts, self._cut_at = self.cuts[~chosen], self._cut_at[~chosen]
        self._cut_at -= np.searchsorted(dropped, self._cut_at)
        self._row_at -= np.searchsorted(dropped, self._row_at)

    def _needed_families(self) -> Indices:
        """Those that cannot sit at 0, or all of them in a small book."""
        program, structure = self._program, self._program.structure
        of_column, of_row = structure.families
        if len(of_column) <= _FIRST_FAMILIES or structure.has_large_families:
            return np.arange(max(count_groups(of_column), count_groups(of_row)))
        columns = (program.lower != 0) & (self._column_at == NONE)
        rows = ((structure.row_lower > 0) | (structure.row_upper < 0)) & (self._row_at == NONE)
        return np.append(of_column[columns], of_row[rows])

    def _promising_families(self, solution: LpSolution) -> Indices:
        """The families left out that would gain most for their cost at these prices."""
        program = self._program
        gain = -solution.reduced_cost
        promising = (self._column_at == NONE) & (gain > _COST_TOLERANCE) & (program.upper > 0)
        if not promising.any():
            return np.zeros(0, dtype=np.intp)
        family = np.where(promising, program.structure.families[0], NONE)
        cost = abs(program.cost) + _NEARLY_FREE * np.maximum(gain, _COST_TOLERANCE)
        merit = max_by(family, gain / cost)
        best = np.argsort(-merit, kind="stable")[: np.count_nonzero(merit)]
        return best[: max(_FIRST_FAMILIES, self._highs.getNumCol() // 8)]

    def _add_families(self, families: Indices) -> None:
        if len(families):
            self._add(*(np.isin(family, families) for family in self._program.structure.families))

    def _add(self, wanted_columns: Mask, wanted_rows: Mask) -> None:
        program, structure = self._program, self._program.structure
        columns = np.flatnonzero(wanted_columns & (self._column_at == NONE))
        rows = np.flatnonzero(wanted_rows & (self._row_at == NONE))
        if len(columns):
            self._column_at[columns] = self._highs.getNumCol() + np.arange(len(columns))
            entries = _entries(structure.by_column[:, columns], self._row_at)
            bounds = program.lower[columns], program.upper[columns]
            _require(self._highs.addCols(len(columns), program.cost[columns], *bounds, *entries))
        if len(rows):
            self._row_at[rows] = self._add_rows(
                structure.matrix[rows], structure.row_lower[rows], structure.row_upper[rows]
            )

    def _add_rows(self, rows: Matrix, lower: Floats, upper: Floats) -> Indices:
        placed: Indices = self._highs.getNumRow() + np.arange(len(lower))
        _require(self._highs.addRows(len(lower), lower, upper, *_entries(rows, self._column_at)))
        return placed

    def _change_to(self, new: Program) -> None:
        old, self._program = self._program, new
        highs, present = self._highs, self._column_at != NONE
        moved = present & ((old.lower != new.lower) | (old.upper != new.upper))
        at = self._column_at[moved]
        highs.changeColsBounds(len(at), at, new.lower[moved], new.upper[moved])
        repriced = present & (old.cost != new.cost)
        at = self._column_at[repriced]
        highs.changeColsCost(len(at), at, new.cost[repriced])

    def _vertex(self) -> LpSolution:
        found, program = self._highs.getSolution(), self._program
        # What is left out has neither value nor dual.
        duals = np.array(found.row_dual)
        row_dual = take_or(duals, self._row_at)
        reduced_cost = np.where(
            self._column_at == NONE,
            program.cost - row_dual @ program.structure.matrix,
            take_or(found.col_dual, self._column_at),
        )
        return LpSolution(
            x=take_or(found.col_value, self._column_at),
            reduced_cost=reduced_cost,
            unit_money=program.structure.unit_money,
            row_dual=row_dual,
            cuts=self.cuts,
            cut_dual=duals[self._cut_at],
        )

    def _optimise(self, retry: bool) -> None:
        highs = self._highs
        if self._is_solved():
            return
        for options in _RETRIES if retry else ():
            is_infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
            is_looser = "primal_feasibility_tolerance" in options
            if is_infeasible and is_looser and self._program.is_strict:
                raise InfeasibleError
            highs.clearSolver()
            self._set(options)
            try:
                if self._is_solved():
                    return
            finally:
                self._set(_OPTIONS)
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible or not retry:
            raise InfeasibleError
        status = highs.modelStatusToString(highs.getModelStatus())
        raise ClearingError(f"the linear solver stopped with status {status!r}")

    def _is_solved(self) -> bool:
        if solve_lp(self._highs, self._deadline):
            return True
        # HiGHS says "unknown" of an optimal basis if a vast cost blurs the objective's last digits.
        is_unknown = self._highs.getModelStatus() == highspy.HighsModelStatus.kUnknown
        info = self._highs.getInfo()
        return is_unknown and not (info.num_primal_infeasibilities or info.num_dual_infeasibilities)

    def _set(self, options: dict[str, object]) -> None:
        for name, value in options.items():
            _require(self._highs.setOptionValue(name, value))


def _entries(lines: Matrix, place: Indices) -> tuple[int, Indices, Indices, Floats]:
    """Compressed rows or columns as HiGHS takes them, without the entries that it has not got."""
    at = place[lines.indices]
    kept = at != NONE
    starts = np.append(0, np.cumsum(kept))[lines.indptr[:-1]]
    return int(kept.sum()), starts, at[kept], lines.data[kept]


def _require(status: object) -> None:
    if status == highspy.HighsStatus.kError:
        raise ClearingError("the linear solver refused the model")
