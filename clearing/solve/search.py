"""The search for the binaries: relax, round, search the undecided core, then prove the gap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.arrays import Floats, Mask
from clearing.model.cuts import EXACT, ROUGH, Cuts
from clearing.model.program import Program
from clearing.model.whole import Model
from clearing.solve.core import WHOLE, Core
from clearing.solve.linear import InfeasibleError, LinearSolver, Vertex
from clearing.solve.polish import polished
from clearing.solve.stop import Found, Stop

_FIRST_CORE = 100
_CORE_NODES = 300
# With this few binaries in doubt the very best answer takes no time, whatever gap is allowed.
_FEW_BINARIES, _FEW_COLUMNS = 24, 1000
# The parts of the allowed gap that a solver may leave open. Cuts may need the rest.
_CORE_GAP, _PROOF_GAP, _WHOLE_GAP = 0.25, 0.8, 0.9
# Solvers cannot tell costs apart that are closer than this fraction.
_RESOLUTION = 1e-7
# Rows of counts hold to this, as their limits are whole numbers.
_COUNT_TOLERANCE = 1e-6

WholeSearch = Callable[[Model, Program, Stop], Found | None]
"""Gives the whole problem to SCIP in one call."""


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
        self._model, self._program, self._rules = model, program, model.book.horizon.terms.rules
        self._linear, self._deadline, self._on_gap = linear, deadline, on_gap
        self._is_integer = program.structure.is_integer
        self._most_basis = np.inf
        if model.is_kept.any():
            # Or else a store could swell the cost, by buying from a dear unit of its owner's.
            upper = np.where(model.is_kept, 0.0, model.program.upper)
            keeping_nothing = linear.solve(replace(model.program, upper=upper), tolerance=ROUGH)
            self._most_basis = self._basis_of(keeping_nothing.x)
        self._relaxed = polished(
            linear, model.local_curves, program, ROUGH if self._is_integer.any() else EXACT
        )
        self._core = Core(program, self._relaxed)
        self._cuts = Cuts.none(len(program.cost))
        self._best: Vertex | None = None
        self.solvers_used: set[str] = set()
        self._upper, self._lower = np.inf, 0.0
        self._basis = self._basis_of(self._relaxed.x)

    def run(self, whole: WholeSearch | None = None) -> tuple[Program, Proof]:
        """The program with the best binaries fixed, and the proof of how good they are."""
        if whole:
            self._search_whole(whole)
        else:
            self._round()
            self._search_exactly_if_small()
            self._search_nearest()
            self._prove()
        return self._conclude()

    def _search_whole(self, whole: WholeSearch) -> None:
        self.solvers_used.add("SCIP")
        stop = Stop(self._deadline - monotonic(), _WHOLE_GAP * self._allowed())
        if found := whole(self._model, self._program, stop):
            self._try(found.x)
            self._lower = max(0.0, self._above(found.x) - found.left_open)

    def _round(self) -> None:
        structure, x = self._program.structure, self._relaxed.x
        among_integers = abs(structure.matrix) @ ~self._is_integer == 0
        for rounded in (np.ceil(x - WHOLE), np.floor(x + WHOLE)):
            # Checked here, because a solve that fails takes far longer.
            keeps_links = structure.matrix @ rounded <= structure.limit + _COUNT_TOLERANCE
            if keeps_links[among_integers].all() and not self._is_proven():
                self._try(rounded)

    def _search_exactly_if_small(self) -> None:
        if self._upper > _RESOLUTION * self._basis and monotonic() < self._deadline:
            free, least_outside = self._core.unsettled(self._upper)
            if (free & self._is_integer).sum() <= _FEW_BINARIES and free.sum() <= _FEW_COLUMNS:
                self._raise_bound(self._search(free, 0.0, nodes=_CORE_NODES), least_outside)

    def _search_nearest(self) -> None:
        """In a large book a better answer is cheaper to find than a better bound."""
        families = _FIRST_CORE
        while not self._is_over():
            nearest = self._core.nearest(families)
            if 3 * nearest.sum() > len(nearest):
                return
            self._search(nearest, _CORE_GAP * self._allowed(), nodes=_CORE_NODES)
            families *= 3

    def _prove(self) -> None:
        """Search all that could still beat the best answer by more than the gap."""
        strict = False
        while not self._is_over():
            before = self._upper, self._lower
            free, least_outside = self._core.unsettled(self._upper - self._allowed())
            least_inside = self._search(free, _PROOF_GAP * self._allowed(), strict=strict)
            self._raise_bound(least_inside, least_outside)
            if before == (self._upper, self._lower):
                if strict:
                    return
                strict = True  # what is left of the gap is the solver's own tolerance

    def _search(
        self, free: Mask, gap: float, *, nodes: int | None = None, strict: bool = False
    ) -> float:
        """Search these columns with the rest as relaxed. Gives a bound on that search."""
        # cvxpy takes most of a second to import, and many markets need no search.
        from clearing.solve.integer import solve_core

        if not self.solvers_used:
            for curve in self._model.curves:
                self._cuts += curve.near(self._relaxed.x)
        self.solvers_used.add(self._rules.solver)
        at_rest = np.where(self._is_integer, np.round(self._relaxed.x), self._relaxed.x)
        stop = Stop(self._deadline - monotonic(), gap, nodes)
        program = self._program.fixing(~free, at_rest)
        found = solve_core(program, self._cuts.rows, self._rules.solver, stop, strict=strict)
        if found is None:
            return 0.0
        for curve in self._model.curves:
            self._cuts += curve.against(found.x)
        if solution := self._try(found.x):
            # With these rows the solver cannot see the same binaries as cheaper than they are.
            self._cuts += solution.binding_cuts
        return self._above(found.x) - found.left_open

    def _try(self, x: Floats) -> Vertex | None:
        """Find the volumes for these binaries, and keep the best."""
        try:
            solution = self._linear.solve(self._fixing_integers(x))
        except InfeasibleError:
            return None
        if self._above(solution.x) < self._upper:
            self._best, self._upper = solution, self._above(solution.x)
            self._basis = self._basis_of(solution.x)
            self._on_gap(self._proof().gap)
        return solution

    def _raise_bound(self, least_inside: float, least_outside: float) -> None:
        self._lower = max(self._lower, min(least_inside, least_outside))
        if self._best is not None:
            self._on_gap(self._proof().gap)

    def _fixing_integers(self, x: Floats) -> Program:
        return self._program.fixing(self._is_integer, np.round(x))

    def _above(self, x: Floats) -> float:
        return float(self._program.cost @ (x - self._relaxed.x))

    def _basis_of(self, x: Floats) -> float:
        """The cost, but no more than that of the families of offers that cost anything.

        Otherwise a shortfall, one vast offer at a negative price, or the stated costs of a must-run
        unit would make any gap look small.
        """
        costs, structure = self._program.cost * x, self._program.structure
        costs = np.where(self._model.is_kept, costs.clip(min=0), costs)
        chosen = costs * ~(structure.is_system | self._model.is_imposed)
        to_offers = np.bincount(structure.families[0], chosen).clip(min=0).sum()
        return max(min(abs(float(costs.sum())), float(to_offers), self._most_basis), 1.0)

    def _allowed(self) -> float:
        return max(self._rules.mip_gap, _RESOLUTION) * self._basis

    def _is_proven(self) -> bool:
        return self._upper - self._lower <= self._allowed()

    def _is_over(self) -> bool:
        return self._is_proven() or monotonic() >= self._deadline

    def _proof(self) -> Proof:
        money = self._program.structure.unit_money
        excess = max(0.0, self._upper - self._lower)
        return Proof(excess * money, self._basis * money, self._is_proven())

    def _conclude(self) -> tuple[Program, Proof]:
        in_time = f"within the time limit of {self._rules.time_limit_s:g} s"
        if self._best is None:
            if monotonic() < self._deadline:
                raise InfeasibleError
            raise ClearingError(f"no feasible awards were found {in_time}")
        if not self._is_proven() and monotonic() >= self._deadline:
            # A shortfall that more time might cure is not a result to publish.
            is_short, must_be = (self._model.is_short(s.x) for s in (self._best, self._relaxed))
            if (is_short & ~must_be).any():
                raise ClearingError(f"no secure awards were found {in_time}")
        return self._fixing_integers(self._best.x), self._proof()
