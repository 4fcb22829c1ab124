"""The best answer so far, the means to better it, and how near the least cost it is proven."""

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
from clearing.solve.highs import OutOfTimeError
from clearing.solve.lp import InfeasibleError, LinearSolver, LpSolution
from clearing.solve.milp import PresolvedProgram, SolverLimits, solve_milp
from clearing.solve.trust_region import protect_solution

# Solvers cannot tell costs apart that are closer than this fraction.
_RESOLUTION = 1e-7
# What follows the search takes about this many times as long as finding the first answer's volumes.
_SOLVES_TO_FINISH = 3
# Solvers look at the clock only now and then. This much is left for that, or a tenth of the time.
_OVERRUN_S = 1.0
# A tiny time limit asks for the first answer, not for a failure.
_MIN_FIRST_SOLUTION_S = 5.0


class Deadlines(NamedTuple):
    """By the monotonic clock."""

    search: float
    first_answer: float
    """The linear steps towards a first secure answer may go on until this."""

    @classmethod
    def within(cls, seconds: float, share: float = 1.0) -> Self:
        """The search has only this `share` of the time, but a first answer may take it all."""
        now = monotonic()
        return cls(now + share * seconds, now + max(seconds, _MIN_FIRST_SOLUTION_S))


@dataclass(frozen=True)
class OptimalityGap:
    """How far a cost may be above the least, in money. Proofs of separate books add up."""

    excess: float = 0.0
    basis: float = 0.0  # the cost that the gap is a fraction of
    proven: bool = True

    @property
    def gap(self) -> float:
        return self.excess / self.basis

    def __add__(self, other: "OptimalityGap") -> "OptimalityGap":
        return OptimalityGap(
            self.excess + other.excess, self.basis + other.basis, self.proven and other.proven
        )


class Incumbent:
    """The best answer costs `upper`, and none can cost less than `lower`.

    Both are counted from the cost of `relaxed`, so that one vast offer drowns no digits.
    """

    def __init__(
        self,
        model: Model,
        program: Program,
        linear: LinearSolver,
        deadlines: Deadlines,
        on_gap: Callable[[float], None] = lambda _: None,
    ) -> None:
        self.model, self.program, self.rules = model, program, model.subproblem.horizon.terms.rules
        self.linear, self.deadlines, self._on_gap = linear, deadlines, on_gap
        self.is_integer = program.structure.is_integer
        self.relaxed: Floats = np.zeros(len(program.cost))
        self.income: Floats = np.zeros(len(program.cost))
        """What one unit of each offer's column earns at the relaxation's prices."""
        self.best: LpSolution | None = None
        self.best_secure: LpSolution | None = None
        """It is not `best` while an answer with a shortfall is cheaper."""
        cheapest = np.where(program.cost < 0, program.upper, program.lower)[program.cost != 0]
        self.upper, self.lower = np.inf, float(program.cost[program.cost != 0] @ cheapest)
        self.solvers_used: set[str] = set()
        self._basis, self._most_basis = 1.0, np.inf
        self._pricing_s, self._must_be_short = (
            0.0,
            np.zeros(len(model.subproblem.horizon), dtype=bool),
        )
        self._overrun_s = min(_OVERRUN_S, max(deadlines.search - monotonic(), 0) / 10)
        self._cuts = Cuts.empty(len(program.cost))

    def count_from(self, relaxed: Floats, income: Floats, left_open: float = 0.0) -> None:
        """This point of the relaxation is at most `left_open` above its optimum."""
        self.lower, self.relaxed = max(self.lower - self.above(relaxed), -left_open), relaxed
        self.income = income * ~self.program.structure.is_system
        self.upper = self.above(self.best.x) if self.best else np.inf
        self._basis = self._basis_of(self.best.x if self.best else relaxed)
        self._must_be_short = self.model.is_short(relaxed) & (left_open <= self.allowed)
        if self.best:
            self._keep_if_secure(self.best)

    def limit_basis(self, x: Floats) -> None:
        self._most_basis = self._basis_of(x)

    def consider(self, x: Floats) -> LpSolution | None:
        """Find the volumes for these binaries, and keep the best."""
        if self.best and not (np.round(x) - np.round(self.best.x))[self.is_integer].any():
            return self.best
        started = monotonic()
        try:
            # The awards need the same solve, so the first answer is never given up at this step.
            with self.linear.until(self.linear_deadline if self.best else np.inf):
                solution = self.linear.solve(self.fixing_integers(x))
        except InfeasibleError:
            return None
        if self.best is None:
            self._pricing_s = _SOLVES_TO_FINISH * (monotonic() - started)
        self._keep_if_secure(solution)
        if self.above(solution.x) < self.upper:
            self.settle_for(solution)
        return solution

    def settle_for(self, solution: LpSolution) -> None:
        self.best, self.upper = solution, self.above(solution.x)
        self._basis = self._basis_of(solution.x)
        self._on_gap(self.proof.gap)

    def _keep_if_secure(self, solution: LpSolution) -> None:
        is_better = not self.best_secure or self.above(solution.x) < self.above(self.best_secure.x)
        if is_better and not self.falls_short(solution.x):
            self.best_secure = solution
            protect_solution(self.model.local_cut_generators, solution.x)

    def falls_short(self, x: Floats) -> bool:
        """Whether it has a shortfall that more time might cure."""
        return bool((self.model.is_short(x) & ~self._must_be_short).any())

    def search(
        self,
        free: Mask,
        rest: Floats,
        gap: float,
        *,
        solver: str | None = None,
        nodes: int | None = None,
        strict: bool = False,
        until: float | None = None,
    ) -> float:
        """Search these columns, with the others as in `rest`. Gives a bound on that search."""
        cut_generators, solver = self.model.cut_generators, solver or self.rules.solver
        if not self.solvers_used:
            for curve in cut_generators:
                self._cuts += curve.initial_cuts(self.relaxed)
        self.solvers_used.add(solver)
        rest = np.where(self.is_integer, np.round(rest), rest)
        core = PresolvedProgram(
            self.program.with_fixed(~free, rest).with_implied_bounds(), self._cuts.rows
        )
        stop = SolverLimits((until or self.deadline) - monotonic(), gap, nodes)
        start = self.best.x if self.best else None
        if (found := solve_milp(core, solver, stop, start, strict=strict)) is None:
            return 0.0
        for curve in cut_generators:
            self._cuts += curve.cuts_against(found.x)
        # If there is no time for the volumes, the bound still counts.
        with suppress(OutOfTimeError):
            if solution := self.consider(found.x):
                # With these rows the solver cannot see the same binaries as cheaper than they are.
                self._cuts += solution.binding_cuts
        return self.above(found.x) - found.left_open

    def raise_bound(self, least: float) -> None:
        self.lower = max(self.lower, least)
        if self.best is not None:
            self._on_gap(self.proof.gap)

    def fixing_integers(self, x: Floats) -> Program:
        return self.program.with_fixed(self.is_integer, np.round(x))

    def above(self, x: Floats) -> float:
        return float(self.program.cost @ (x - self.relaxed))

    @property
    def allowed(self) -> float:
        return max(self.rules.mip_gap, _RESOLUTION) * self._basis

    @property
    def is_exact(self) -> bool:
        return self.upper <= _RESOLUTION * self._basis

    @property
    def is_proven(self) -> bool:
        return self.upper - self.lower <= self.allowed

    @property
    def is_secure(self) -> bool:
        """Whether there is an answer that does not fall short."""
        return self.best_secure is not None

    @property
    def deadline(self) -> float:
        """Of the search. It leaves time to award and price an answer that is secure."""
        return self.deadlines.search - self.is_secure * (self._pricing_s + self._overrun_s)

    @property
    def linear_deadline(self) -> float:
        if not self.is_secure:
            return self.deadlines.first_answer
        return self.deadline + self._overrun_s + self._pricing_s / _SOLVES_TO_FINISH

    @property
    def is_late(self) -> bool:
        return monotonic() >= self.deadline

    @property
    def is_final(self) -> bool:
        return self.is_proven or self.is_late

    @property
    def proof(self) -> OptimalityGap:
        money = self.program.structure.unit_money
        excess = max(0.0, self.upper - self.lower)
        return OptimalityGap(excess * money, self._basis * money, self.is_proven)

    def _basis_of(self, x: Floats) -> float:
        """The cost, but no more than that of the families of offers that cost anything.

        Otherwise a shortfall, one vast offer at a negative price, or the stated costs of a must-run
        unit would make any gap look small.
        """
        costs, structure = self.program.cost * x, self.program.structure
        costs = np.where(self.model.is_kept, costs.clip(min=0), costs)
        chosen = costs * ~(structure.is_system | self.model.is_imposed)
        to_offers = np.bincount(structure.families[0], chosen).clip(min=0).sum()
        return max(min(abs(float(costs.sum())), float(to_offers), self._most_basis), 1.0)
