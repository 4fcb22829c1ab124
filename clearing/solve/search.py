"""The search for the binaries: relax, round, search the undecided core, then prove the gap."""

from collections.abc import Callable
from time import monotonic

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.program import Program
from clearing.model.whole import Model
from clearing.solve.core import WHOLE, Core
from clearing.solve.incumbent import Incumbent, Proof
from clearing.solve.linear import InfeasibleError, LinearSolver
from clearing.solve.stop import Found, Stop

_FIRST_CORE = 100
_CORE_NODES = 300
# With this few binaries in doubt the very best answer takes no time, whatever gap is allowed.
_FEW_BINARIES, _FEW_COLUMNS = 24, 1000
# The parts of the allowed gap that a solver may leave open. Cuts may need the rest.
_CORE_GAP, _PROOF_GAP, _WHOLE_GAP = 0.25, 0.8, 0.9
# Rows of counts hold to this, as their limits are whole numbers.
_COUNT_TOLERANCE = 1e-6

WholeSearch = Callable[[Model, Program, Stop], Found | None]
"""Gives the whole problem to SCIP in one call."""


class Search:
    def __init__(
        self,
        model: Model,
        program: Program,
        linear: LinearSolver,
        deadline: float,
        on_gap: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._model, self._program = model, program
        self._incumbent = Incumbent(model, program, linear, deadline, on_gap)
        self._relaxed = self._incumbent.relaxed
        self._core = Core(program, self._relaxed)
        self.solvers_used = self._incumbent.solvers_used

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
        incumbent = self._incumbent
        self.solvers_used.add("SCIP")
        stop = Stop(incumbent.deadline - monotonic(), _WHOLE_GAP * incumbent.allowed)
        if found := whole(self._model, self._program, stop):
            incumbent.consider(found.x)
            incumbent.raise_bound(incumbent.above(found.x) - found.left_open)

    def _round(self) -> None:
        structure, x = self._program.structure, self._relaxed.x
        among_integers = abs(structure.matrix) @ ~structure.is_integer == 0
        for rounded in (np.ceil(x - WHOLE), np.floor(x + WHOLE)):
            # Checked here, because a solve that fails takes far longer.
            keeps_links = structure.matrix @ rounded <= structure.limit + _COUNT_TOLERANCE
            if keeps_links[among_integers].all() and not self._incumbent.is_proven:
                self._incumbent.consider(rounded)

    def _search_exactly_if_small(self) -> None:
        incumbent = self._incumbent
        if incumbent.is_exact or incumbent.is_late:
            return
        free, least_outside = self._core.unsettled(incumbent.upper)
        if (free & incumbent.is_integer).sum() <= _FEW_BINARIES and free.sum() <= _FEW_COLUMNS:
            least_inside = incumbent.search(free, self._relaxed.x, 0.0, nodes=_CORE_NODES)
            incumbent.raise_bound(min(least_inside, least_outside))

    def _search_nearest(self) -> None:
        """In a large book a better answer is cheaper to find than a better bound."""
        incumbent, families = self._incumbent, _FIRST_CORE
        while not incumbent.is_final:
            nearest = self._core.nearest(families)
            if 3 * nearest.sum() > len(nearest):
                return
            gap = _CORE_GAP * incumbent.allowed
            incumbent.search(nearest, self._relaxed.x, gap, nodes=_CORE_NODES)
            families *= 3

    def _prove(self) -> None:
        """Search all that could still beat the best answer by more than the gap."""
        incumbent, strict = self._incumbent, False
        while not incumbent.is_final:
            before, gap = (incumbent.upper, incumbent.lower), _PROOF_GAP * incumbent.allowed
            free, least_outside = self._core.unsettled(incumbent.upper - incumbent.allowed)
            least_inside = incumbent.search(free, self._relaxed.x, gap, strict=strict)
            incumbent.raise_bound(min(least_inside, least_outside))
            if before == (incumbent.upper, incumbent.lower):
                if strict:
                    return
                strict = True  # What is left of the gap is the solver's own tolerance.

    def _conclude(self) -> tuple[Program, Proof]:
        incumbent = self._incumbent
        in_time = f"within the time limit of {incumbent.rules.time_limit_s:g} s"
        if (best := incumbent.best) is None:
            if not incumbent.is_late:
                raise InfeasibleError
            raise ClearingError(f"no feasible awards were found {in_time}")
        if not incumbent.is_proven and incumbent.is_late:
            # A shortfall that more time might cure is not a result to publish.
            is_short, must_be = (self._model.is_short(s.x) for s in (best, self._relaxed))
            if (is_short & ~must_be).any():
                raise ClearingError(f"no secure awards were found {in_time}")
        return incumbent.fixing_integers(best.x), incumbent.proof
