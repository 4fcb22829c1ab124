"""The convex problem, solved by HiGHS's simplex method as a growing linear program.

Two things are added until neither is needed: tangent rows where the nadir limit is broken, and
families of offers that are in the money. Most of a large book never reaches the solver.
"""

from dataclasses import dataclass

import highspy
import numpy as np

from clearing.arrays import NONE, Floats, Indices, Mask, Matrix, count, largest_by
from clearing.model.nadir import Nadir, Tangents
from clearing.model.program import Program
from clearing.progress import ClearingError

# Tolerances are in the model's units, where the loss is some thousands.
EXACT = 1e-8
ROUGH = 1e-3
_COST_TOLERANCE = 1e-7

_FIRST_FAMILIES = 1500
_MOST_ROUNDS = 500
_TANGENTS_PER_FAULT = 20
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
class Solution:
    x: Floats
    reduced_cost: Floats
    row_dual: Floats
    tangents: Tangents  # those that bind


class InfeasibleError(ClearingError):
    """The offers' own constraints cannot all hold."""

    def __init__(self, message: str = "the offers' own constraints contradict each other") -> None:
        super().__init__(message)


class LinearSolver:
    """Solves variants of one program, each from the last one's basis and tangents."""

    def __init__(self, program: Program, nadir: Nadir) -> None:
        self._program, self._nadir = program, nadir
        structure = program.structure
        self._by_column = structure.matrix.tocsc()
        self._highs = highspy.Highs()
        self._set(_OPTIONS)
        # Where each column and row sits in HiGHS.
        self._column_at = np.full(len(program.cost), NONE)
        self._row_at = np.full(len(program.row_upper), NONE)
        self._tangents = Tangents.none()
        self._tangent_at = np.zeros(0, dtype=np.intp)
        self._add(structure.is_system, structure.is_system_row)

    def solve(self, program: Program, tolerance: float = EXACT) -> Solution:
        """Solve with the integers relaxed. `tolerance` is how far a tangent may be broken."""
        self._change_to(program)
        self._add_families(self._needed_families())
        for rounds in range(1, _MOST_ROUNDS):
            solution = self._run()
            families = self._promising_families(solution)
            tangents = self._broken_tangents(solution.x, tolerance, rounds)
            if not len(families) and not len(tangents):
                return solution
            self._add_families(families)
            self.add_tangents(tangents)
        raise ClearingError("the linear solver did not converge")

    def add_tangents(self, tangents: Tangents) -> None:
        if len(tangents):
            self._tangents += tangents
            bounds = np.full(len(tangents), -np.inf), np.zeros(len(tangents))
            placed = self._add_rows(self._nadir.rows(tangents), *bounds)
            self._tangent_at = np.append(self._tangent_at, placed)

    def drop_slack_tangents(self) -> None:
        """Keep a long run of solves from slowing down under the tangents of those before."""
        if len(self._tangents) <= _TANGENTS_PER_FAULT * self._nadir.faults:
            return
        is_slack = np.array(self._highs.getSolution().row_value)[self._tangent_at] < -ROUGH
        dropped = self._tangent_at[is_slack]
        _require(self._highs.deleteRows(len(dropped), dropped))
        self._tangents, self._tangent_at = self._tangents[~is_slack], self._tangent_at[~is_slack]
        self._tangent_at -= np.searchsorted(dropped, self._tangent_at)
        self._row_at -= np.searchsorted(dropped, self._row_at)

    def _broken_tangents(self, x: Floats, tolerance: float, rounds: int) -> Tangents:
        deepest, excess = self._nadir.deepest(x)
        have = self._tangents
        distance = np.full(len(deepest), 1.0)
        np.minimum.at(distance, have.fault, abs(np.log(have.time_s / deepest.time_s[have.fault])))
        # A tangent that is already there is broken only by the solver's own tolerance.
        broken = self._nadir.worst(excess, (excess > tolerance) & (distance > 1e-7), rounds)
        # One tangent halves the gap between its neighbours; a fan closes it in far fewer rounds.
        return deepest[broken].spread(np.exp(distance[broken, None] * np.linspace(-0.7, 0.7, 5)))

    def _needed_families(self) -> Indices:
        """Those that cannot sit at 0, or all of them in a small book."""
        program = self._program
        of_column, of_row = program.structure.families
        if len(of_column) <= _FIRST_FAMILIES:
            return np.arange(max(count(of_column), count(of_row)))
        columns = (program.lower != 0) & (self._column_at == NONE)
        rows = ((program.row_lower > 0) | (program.row_upper < 0)) & (self._row_at == NONE)
        return np.append(of_column[columns], of_row[rows])

    def _promising_families(self, solution: Solution) -> Indices:
        """The families left out that would gain most for their cost at these prices."""
        program = self._program
        gain = -solution.reduced_cost
        promising = (self._column_at == NONE) & (gain > _COST_TOLERANCE) & (program.upper > 0)
        if not promising.any():
            return np.zeros(0, dtype=np.intp)
        family = np.where(promising, program.structure.families[0], NONE)
        merit = largest_by(family, gain / (abs(program.cost) + abs(gain) * 1e-9 + 1e-300))
        best = np.argsort(-merit, kind="stable")[: np.count_nonzero(merit)]
        return best[: max(_FIRST_FAMILIES, self._highs.getNumCol() // 8)]

    def _add_families(self, families: Indices) -> None:
        if len(families):
            self._add(*(np.isin(family, families) for family in self._program.structure.families))

    def _add(self, wanted_columns: Mask, wanted_rows: Mask) -> None:
        program = self._program
        columns = np.flatnonzero(wanted_columns & (self._column_at == NONE))
        rows = np.flatnonzero(wanted_rows & (self._row_at == NONE))
        if len(columns):
            self._column_at[columns] = self._highs.getNumCol() + np.arange(len(columns))
            entries = _entries(self._by_column[:, columns], self._row_at)
            bounds = program.lower[columns], program.upper[columns]
            _require(self._highs.addCols(len(columns), program.cost[columns], *bounds, *entries))
        if len(rows):
            self._row_at[rows] = self._add_rows(
                program.structure.matrix[rows], program.row_lower[rows], program.row_upper[rows]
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

    def _run(self) -> Solution:
        self._optimise()
        found, program = self._highs.getSolution(), self._program
        # NONE picks the 0 that is appended: what is left out has neither value nor dual.
        x = np.append(found.col_value, 0.0)[self._column_at]
        duals = np.append(found.row_dual, 0.0)
        row_dual = duals[self._row_at]
        reduced_cost = np.where(
            self._column_at == NONE,
            program.cost - row_dual @ program.structure.matrix,
            np.append(found.col_dual, 0.0)[self._column_at],
        )
        return Solution(x, reduced_cost, row_dual, self._tangents[duals[self._tangent_at] != 0])

    def _optimise(self) -> None:
        highs = self._highs
        highs.run()
        for options in _RETRIES:
            if self._is_optimal():
                return
            highs.clearSolver()
            self._set(options)
            highs.run()
            self._set(_OPTIONS)
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            raise InfeasibleError
        if not self._is_optimal():
            status = highs.modelStatusToString(highs.getModelStatus())
            raise ClearingError(f"the linear solver stopped with status {status!r}")

    def _is_optimal(self) -> bool:
        status = self._highs.getModelStatus()
        if status == highspy.HighsModelStatus.kMemoryLimit:
            raise MemoryError("HiGHS ran out of memory")
        if status != highspy.HighsModelStatus.kUnknown:
            return bool(status == highspy.HighsModelStatus.kOptimal)
        # HiGHS says "unknown" of an optimal basis if a vast cost blurs the objective's last digits.
        info = self._highs.getInfo()
        return bool(info.num_primal_infeasibilities == info.num_dual_infeasibilities == 0)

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
