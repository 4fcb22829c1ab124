"""The state of a search: the incumbent solution, the bounds on the least cost, and the deadlines.

Every search method offers its solutions and bounds to one `Incumbent`, and asks it when to stop.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple, Self

import numpy as np

from clearing.model.arrays import Floats, Mask
from clearing.model.cuts import Cuts
from clearing.model.program import Program
from clearing.model.subproblem import Model
from clearing.solve.lp import InfeasibleError, LinearSolver, LpSolution, OutOfTimeError
from clearing.solve.milp import PresolvedProgram, SolverLimits, solve_milp
from clearing.solve.trust_region import protect_solution

# Solvers cannot tell apart costs that are closer than this fraction.
_COST_RESOLUTION = 1e-7
# Awards and prices take about this many times as long as the first solution's LP.
_LP_SOLVES_TO_FINISH = 3
# Solvers look at the clock only now and then. This much is left for that, or a tenth of the time.
_OVERRUN_S = 1.0
# A tiny time limit asks for the first secure solution, and not for a failure.
_MIN_FIRST_SOLUTION_S = 5.0


class Deadlines(NamedTuple):
    """Times on the monotonic clock."""

    search: float
    first_solution: float
    """The LPs that lead to a first secure solution may go on until this."""

    @classmethod
    def within(cls, seconds: float, share: float = 1.0) -> Self:
        """Give the search this `share` of the time. A first solution may take all of it."""
        now = monotonic()
        return cls(now + share * seconds, now + max(seconds, _MIN_FIRST_SOLUTION_S))


@dataclass(frozen=True)
class OptimalityGap:
    """How far a cost may be above the least. The gaps of separate subproblems add up."""

    absolute: float = 0.0  # in money
    basis: float = 0.0  # the cost that the relative gap is a fraction of, in money
    proven: bool = True  # whether it is within the rules' `mip_gap`

    @property
    def relative(self) -> float:
        return self.absolute / self.basis

    def __add__(self, other: "OptimalityGap") -> "OptimalityGap":
        return OptimalityGap(
            self.absolute + other.absolute, self.basis + other.basis, self.proven and other.proven
        )


class Incumbent:
    """The best solution so far costs `upper_bound`, and none can cost less than `lower_bound`.

    Costs are measured from that of the relaxation, as `c (x - relaxed)`, so that one vast offer
    does not use up their digits. The search is done when

        upper_bound - lower_bound <= mip_gap x basis

    Attributes:
        relaxed: The optimum of the relaxation.
        revenue: What one unit of each offer's column earns at the relaxation's prices.
        best: The cheapest solution so far.
        best_secure: The cheapest with no avoidable shortfall. It differs from `best` while a
            solution with a shortfall is cheaper.
        candidate: The cheapest feasible point from `propose`, whose LP may not be solved yet.
    """

    def __init__(
        self,
        model: Model,
        program: Program,
        lp: LinearSolver,
        deadlines: Deadlines,
        on_gap: Callable[[float], None] = lambda _: None,
        reserve: Callable[[bool], float] = lambda _: np.inf,
    ) -> None:
        horizon, cost = model.subproblem.horizon, program.cost
        self.model, self.program, self.rules = model, program, horizon.terms.rules
        self.lp, self.deadlines, self._on_gap = lp, deadlines, on_gap
        self.is_integer = program.structure.is_integer
        self.relaxed: Floats = np.zeros(len(cost))
        self.revenue: Floats = np.zeros(len(cost))
        self.best: LpSolution | None = None
        self.best_secure: LpSolution | None = None
        self.candidate: Floats | None = None
        self.solvers_used: set[str] = set()

        cheapest_bound = np.where(cost < 0, program.upper, program.lower)[cost != 0]
        self.lower_bound, self.upper_bound = float(cost[cost != 0] @ cheapest_bound), np.inf
        self._basis, self._max_basis = 1.0, np.inf
        self._must_be_short = np.zeros(len(horizon), dtype=bool)
        self._milp_cuts = Cuts.empty(len(cost))
        self._finishing_s = 0.0
        self._reserve, self._reserved_from = reserve, np.inf  # See `TimeBudget.reserve`.
        self._overrun_s = min(_OVERRUN_S, max(deadlines.search - monotonic(), 0) / 10)

    def set_relaxation(self, relaxed: Floats, revenue: Floats, absolute_gap: float = 0.0) -> None:
        """Measure costs from this point, which is at most `absolute_gap` above the LP optimum."""
        self.lower_bound = max(self.lower_bound - self.extra_cost(relaxed), -absolute_gap)
        self.relaxed, self.revenue = relaxed, revenue * ~self.program.structure.is_system
        self.upper_bound = self.extra_cost(self.best.x) if self.best else np.inf
        self._basis = self._gap_basis(self.best.x if self.best else relaxed)
        self._must_be_short = self.model.is_short(relaxed) & (absolute_gap <= self.allowed_gap)
        self._reserved_from = self._reserve(bool(self.model.is_short(relaxed).any()))
        if self.best:
            self._keep_if_secure(self.best)

    def extra_cost(self, x: Floats) -> float:
        """Return how much more `x` costs than the relaxation."""
        return float(self.program.cost @ (x - self.relaxed))

    # Solutions

    def try_integers(self, x: Floats) -> LpSolution | None:
        """Fix the integers as `x` has them, solve for the volumes, and keep the result if better.

        Returns None if those integers are infeasible.
        """
        if self.best and not (np.round(x) - np.round(self.best.x))[self.is_integer].any():
            return self.best
        started = monotonic()
        try:
            # The awards need the same solve, so the first solution is never abandoned here.
            with self.lp.until(self.lp_deadline if self.best else np.inf):
                solution = self.lp.solve(self.with_integers_fixed(x))
        except InfeasibleError:
            return None
        if self.best is None:
            self._finishing_s = _LP_SOLVES_TO_FINISH * (monotonic() - started)
        self._keep_if_secure(solution)
        if self.extra_cost(solution.x) < self.upper_bound:
            self.set_best(solution)
        return solution

    def propose(self, x: Floats) -> None:
        """Keep a feasible point as the `candidate` if it is cheaper, without solving its LP.

        A method that takes many small steps uses this, as `try_integers` solves the whole LP.
        """
        if self.candidate is None or self.program.cost @ (x - self.candidate) < 0:
            self.candidate = self._round_integers(x)

    def try_candidate(self) -> None:
        """Solve the candidate's LP, if the candidate beats the best solution."""
        if self.candidate is not None and self.extra_cost(self.candidate) < self.upper_bound:
            self.try_integers(self.candidate)

    def solve_sub_milp(
        self,
        is_free: Mask,
        rest: Floats,
        absolute_gap: float,
        *,
        solver: str | None = None,
        nodes: int | None = None,
        strict: bool = False,
        deadline: float | None = None,
    ) -> float:
        """Search the free columns, with the others fixed as in `rest`, and keep what is better.

        The integer solver sees each limit that is not linear as the cuts gathered so far, and each
        call adds those that its solution violates (outer approximation).

        Returns a lower bound on the extra cost of any solution within that search.
        """
        generators, solver = self.model.cut_generators, solver or self.rules.solver
        if not self.solvers_used:
            for generator in generators:
                self._milp_cuts += generator.initial_cuts(self.relaxed)
        self.solvers_used.add(solver)
        program = self.with_rest_fixed(is_free, rest)
        presolved = PresolvedProgram(program.with_implied_bounds(), self._milp_cuts.rows)
        limits = SolverLimits((deadline or self.deadline) - monotonic(), absolute_gap, nodes)
        start = self.best.x if self.best else None
        if (found := solve_milp(presolved, solver, limits, start, strict=strict)) is None:
            return 0.0
        for generator in generators:
            self._milp_cuts += generator.cuts_against(found.x)
        with suppress(OutOfTimeError):  # With no time for the volumes, the bound still counts.
            if solution := self.try_integers(found.x):
                # These cuts stop the solver from seeing the same integers as cheaper than they are.
                self._milp_cuts += solution.binding_cuts
        return self.extra_cost(found.x) - found.absolute_gap

    def set_best(self, solution: LpSolution) -> None:
        self.best, self.upper_bound = solution, self.extra_cost(solution.x)
        self._basis = self._gap_basis(solution.x)
        self._on_gap(self.gap.relative)

    def with_integers_fixed(self, x: Floats) -> Program:
        return self.program.with_fixed(self.is_integer, np.round(x))

    def with_rest_fixed(self, is_free: Mask, rest: Floats) -> Program:
        return self.program.with_fixed(~is_free, self._round_integers(rest))

    def has_avoidable_shortfall(self, x: Floats) -> bool:
        """Whether `x` is short in a period where the relaxation is not, so a search might help."""
        return bool((self.model.is_short(x) & ~self._must_be_short).any())

    @property
    def has_secure_solution(self) -> bool:
        return self.best_secure is not None

    def _keep_if_secure(self, solution: LpSolution) -> None:
        known = self.best_secure
        is_better = not known or self.extra_cost(solution.x) < self.extra_cost(known.x)
        if is_better and not self.has_avoidable_shortfall(solution.x):
            self.best_secure = solution
            protect_solution(self.model, solution.x)

    def _round_integers(self, x: Floats) -> Floats:
        return np.where(self.is_integer, np.round(x), x)

    # The gap

    def raise_lower_bound(self, bound: float) -> None:
        self.lower_bound = max(self.lower_bound, bound)
        if self.best is not None:
            self._on_gap(self.gap.relative)

    def cap_gap_basis(self, x: Floats) -> None:
        """From now on, measure the gap against no more than the basis of `x`."""
        self._max_basis = self._gap_basis(x)

    @property
    def gap(self) -> OptimalityGap:
        money = self.program.structure.unit_money
        absolute = max(0.0, self.upper_bound - self.lower_bound)
        return OptimalityGap(absolute * money, self._basis * money, self.is_proven)

    @property
    def allowed_gap(self) -> float:
        """The rules' `mip_gap`, as a cost in the program's units."""
        return max(self.rules.mip_gap, _COST_RESOLUTION) * self._basis

    @property
    def is_proven(self) -> bool:
        return self.upper_bound - self.lower_bound <= self.allowed_gap

    @property
    def matches_relaxation(self) -> bool:
        """Whether the best solution costs no more than the relaxation, and so is optimal."""
        return self.upper_bound <= _COST_RESOLUTION * self._basis

    def _gap_basis(self, x: Floats) -> float:
        """Return the cost of `x`, but no more than the sum over families whose cost is positive.

        Otherwise a shortfall, one vast offer at a negative price, or the stated costs of a must-run
        unit would make any gap look small.
        """
        costs, structure = self.program.cost * x, self.program.structure
        costs = np.where(self.model.is_kept, costs.clip(min=0), costs)
        chosen = costs * ~(structure.is_system | self.model.is_imposed)
        positive_costs = np.bincount(structure.families[0], chosen).clip(min=0).sum()
        return max(min(abs(float(costs.sum())), float(positive_costs), self._max_basis), 1.0)

    # Time

    @property
    def deadline(self) -> float:
        """When the search must stop, leaving time to award and price a secure solution."""
        if not self.has_secure_solution:
            return self.deadlines.search
        return min(self.deadlines.search, self._reserved_from) - self._finishing_s - self._overrun_s

    @property
    def lp_deadline(self) -> float:
        """When an LP must stop. It is later, so that the last search's integers get volumes."""
        if not self.has_secure_solution:
            return self.deadlines.first_solution
        return self.deadline + self._overrun_s + self._finishing_s / _LP_SOLVES_TO_FINISH

    @property
    def is_out_of_time(self) -> bool:
        return monotonic() >= self.deadline

    @property
    def is_finished(self) -> bool:
        return self.is_proven or self.is_out_of_time
