"""The search for the binaries: relax, round, search the undecided core, then prove the gap."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import numpy as np

from clearing.arrays import Floats, Mask
from clearing.model.market import Model
from clearing.model.program import Program
from clearing.progress import ClearingError
from clearing.solve import integer
from clearing.solve.core import Core, is_fractional
from clearing.solve.linear import ROUGH, InfeasibleError, LinearSolver, Solution

# Tangents for the integer solver, as multiples of the nadir's time: dense where it is likely.
_OFFSETS = np.array([0.006, 0.015, 0.03, 0.06, 0.12, 0.25, 0.6])
_FAN = np.exp([0.0, *_OFFSETS, *-_OFFSETS])
_FIRST_CORE = 100
_CORE_NODES = 300
# Solvers cannot tell costs apart that are closer than this fraction.
_RESOLUTION = 1e-7
import os, sys


def log(*a):
    if os.environ.get("TRACE"):
        print(f"{monotonic() % 1000:.2f}", *a, file=sys.stderr)


@dataclass(frozen=True)
class Proof:
    """How far a cost may be above the least, in money. Proofs of separate books add up."""

    excess: float = 0.0
    basis: float = 0.0  # the cost that the gap is a fraction of
    proven: bool = True

    @property
    def gap(self) -> float:
        return self.excess / self.basis

    def __add__(self, other: "Proof") -> "Proof":
        return Proof(
            self.excess + other.excess, self.basis + other.basis, self.proven and other.proven
        )


class Search:
    """Costs here are counted from the relaxation's, so that one vast offer drowns no digits."""

    def __init__(
        self,
        model: Model,
        program: Program,
        linear: LinearSolver,
        deadline: float,
        on_gap: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._model, self._program, self._rules = model, program, model.book.terms.rules
        self._linear, self._deadline, self._on_gap = linear, deadline, on_gap
        self._relaxed = linear.solve(self._program, ROUGH)
        log(
            "relaxed",
            self._program.cost @ self._relaxed.x * model.units.money,
            len(self._program.cost),
            linear._highs.getNumCol(),
            is_fractional(self._program, self._relaxed.x).sum(),
        )
        self._tangents = model.nadir.deepest(self._relaxed.x)[0].spread(_FAN)
        self._best: Solution | None = None
        self._upper, self._lower, self._basis = np.inf, 0.0, 0.0

    def run(self) -> tuple[Program, Proof]:
        """The program with the best binaries fixed, and the proof of how good they are."""
        if self._rules.formulation == "intervals" and self._program is self._model.program:
            self._search_intervals()
        else:
            self._round()
            if not self._is_over():
                self._search_cores()
        return self._conclude()

    def _round(self) -> None:
        x = self._relaxed.x
        if not self._program.structure.is_integer.any():
            self._try(x)
            self._lower = self._upper
            return
        for rounded in (np.ceil(x - 1e-9), np.floor(x + 1e-9)):
            if not self._is_proven() and self._keeps_links(rounded):
                self._try(rounded)

    def _keeps_links(self, x: Floats) -> bool:
        """Whether the rows among the integers hold. A solve that fails takes far longer."""
        structure = self._program.structure
        among_integers = abs(structure.matrix) @ ~structure.is_integer == 0
        return bool((structure.matrix @ x <= self._program.row_upper + 1e-6)[among_integers].all())

    def _search_cores(self) -> None:
        core = Core(self._program, self._relaxed)
        families = _FIRST_CORE
        # While few of the columns are in doubt, a better answer is cheaper than a better bound.
        while not self._is_over():
            nearest = core.nearest(families)
            if 3 * nearest.sum() > self._program.cost.size:
                break
            self._search(nearest, nodes=_CORE_NODES)
            families *= 3

        strict = False
        while not self._is_over():
            before = self._upper, self._lower
            free, least_outside = core.unsettled(self._upper - self._allowed())
            least_inside = self._search(free, strict=strict)
            self._lower = max(self._lower, min(least_inside, least_outside))
            if before == (self._upper, self._lower):
                if strict:
                    return
                strict = True  # the solver's own tolerance is what is left of the gap

    def _search(self, free: Mask, nodes: int | None = None, *, strict: bool = False) -> float:
        """Search these columns with the rest as relaxed. Gives a bound on that search."""
        x, program = self._relaxed.x, self._program
        at_rest = np.where(program.structure.is_integer, np.round(x), x)
        stop = integer.Stop(self._deadline - monotonic(), 0.5 * self._allowed(), nodes=nodes)
        log("search", free.sum(), (free & program.structure.is_integer).sum(), len(self._tangents))
        found = integer.solve_core(
            program.fixing(~free, at_rest[~free]),
            self._model.nadir.rows(self._tangents),
            self._rules.solver,
            stop,
            strict=strict,
        )
        if found is None:
            return 0.0
        candidate, gap = found
        log("found", self._above(candidate), gap, "allowed", self._allowed())
        deepest, excess = self._model.nadir.deepest(candidate)
        self._tangents += deepest[excess > ROUGH].spread(_FAN[[0, 1, 1 + len(_OFFSETS)]])
        self._try(np.round(candidate))
        return self._above(candidate) - gap

    def _search_intervals(self) -> None:
        problem = self._model.with_intervals()
        self._basis = self._basis_of(self._relaxed.x)
        stop = integer.Stop(self._deadline - monotonic(), 0.9 * self._allowed())
        gap = integer.solve(problem, "SCIP", stop, {})
        if gap is not None:
            x = np.zeros_like(self._program.cost)
            for variable in self._program.structure.variables:
                x[self._program.columns(variable)] = variable.value if variable.size else 0
            self._try(np.round(x))
            self._lower = max(0.0, self._above(x) - gap)

    def _try(self, x: Floats) -> None:
        """Find the volumes that go with these binaries, and keep them if they are the best yet."""
        try:
            solution = self._linear.solve(self._fixing_integers(x))
        except InfeasibleError:
            return
        log("tried", self._above(solution.x))
        if self._above(solution.x) < self._upper:
            self._best, self._upper = solution, self._above(solution.x)
            self._basis = self._basis_of(solution.x)
            self._on_gap(max(0.0, self._upper - self._lower) / self._basis)

    def _fixing_integers(self, x: Floats) -> Program:
        is_integer = self._program.structure.is_integer
        return self._program.fixing(is_integer, np.round(x[is_integer]))

    def _above(self, x: Floats) -> float:
        return float(self._program.cost @ (x - self._relaxed.x))

    def _basis_of(self, x: Floats) -> float:
        """The cost, but no more than the offers' positive costs.

        Otherwise a shortfall, or one vast offer at a negative price, would make any gap look small.
        """
        costs = self._program.cost * x
        to_offers = costs[~self._program.structure.is_system].clip(min=0).sum()
        return max(min(abs(float(costs.sum())), float(to_offers)), 1.0)

    def _allowed(self) -> float:
        return max(self._rules.mip_gap, _RESOLUTION) * self._basis

    def _is_proven(self) -> bool:
        return self._upper - self._lower <= self._allowed()

    def _is_over(self) -> bool:
        return self._is_proven() or monotonic() >= self._deadline

    def _conclude(self) -> tuple[Program, Proof]:
        out_of_time = f"within the time limit of {self._rules.time_limit_s:g} s"
        if self._best is None:
            raise ClearingError(f"no feasible awards were found {out_of_time}")
        if not self._is_proven() and monotonic() >= self._deadline:
            # A shortfall that more time might cure is not a result to publish.
            short, must_be = (
                self._model.shortfall_mw(s.x) > 0 for s in (self._best, self._relaxed)
            )
            if (short & ~must_be).any():
                raise ClearingError(f"no secure awards were found {out_of_time}")
        money = self._model.units.money
        return self._fixing_integers(self._best.x), Proof(
            excess=max(0.0, self._upper - self._lower) * money,
            basis=self._basis * money,
            proven=self._is_proven(),
        )
