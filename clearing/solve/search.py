"""The search for the binaries: relax, round, search the undecided core, then prove the gap."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from clearing.model.cuts import EXACT, ROUGH
from clearing.model.program import Program
from clearing.model.whole import Model
from clearing.solve.baskets.sweep import swept
from clearing.solve.core import WHOLE, Core
from clearing.solve.highs import OutOfTimeError
from clearing.solve.incumbent import Incumbent, Proof
from clearing.solve.linear import InfeasibleError, Vertex
from clearing.solve.plain import find_plain_answer, leave_out_all_lumps
from clearing.solve.plant import decomposition, diving
from clearing.solve.plant.decomposition import decomposed
from clearing.solve.plant.nearby import Nearby
from clearing.solve.polish import polished
from clearing.solve.stop import Deadlines, Found, Stop
from clearing.solve.suspects import out_of_time

_FIRST_CORE = 100
_CORE_NODES = 300
# With this few binaries in doubt the very best answer takes no time, whatever gap is allowed.
_FEW_BINARIES, _FEW_COLUMNS = 24, 1000
# The parts of the allowed gap that a solver may leave open. Cuts may need the rest.
_CORE_GAP, _PROOF_GAP, _WHOLE_GAP, _PLANT_GAP = 0.25, 0.8, 0.9, 0.97
# Rows of counts hold to this, as their limits are whole numbers.
_COUNT_TOLERANCE = 1e-6

WholeSearch = Callable[[Model, Program, Stop], Found | None]
"""Gives the whole problem to SCIP in one call."""


class Search:
    def __init__(self, incumbent: Incumbent, cores: int = 1) -> None:
        self._incumbent, self._cores = incumbent, cores
        self._model, self._program = incumbent.model, incumbent.program

    def run(self, whole: WholeSearch | None = None) -> tuple[Program, Proof]:
        """The program with the best binaries fixed, and the proof of how good they are."""
        try:
            if whole:
                self._search_whole(whole)
            else:
                self._search_in_stages()
        except OutOfTimeError:
            return self._conclude(ran_out=True)
        except InfeasibleError:  # A simulated limit's tangents can cut off a known answer.
            return self._conclude(ran_out=False)
        return self._conclude(ran_out=self._incumbent.is_late)

    def _search_in_stages(self) -> None:
        incumbent = self._incumbent
        if decomposition.suits(self._model, self._program):
            self._commit_large_fleet()
            if incumbent.is_proven or (incumbent.is_secure and incumbent.is_late):
                return
        core = Core(self._program, relaxed := self._relax())
        is_swept = swept(incumbent, relaxed)
        if self._program.structure.has_large_families:
            if not is_swept:
                find_plain_answer(incumbent)
            self._search_exactly_if_small(core)
            Nearby(incumbent).search()
        else:
            self._round()
            self._search_exactly_if_small(core)
            if not (incumbent.is_proven or incumbent.is_secure):
                find_plain_answer(incumbent)
            self._search_nearest(core)
        self._prove(core)

    def _keeping_nothing(self) -> Program:
        """A store could swell the cost, and so the gap, by buying from its owner's dear unit."""
        model = self._model
        return replace(model.program, upper=np.where(model.is_kept, 0.0, model.program.upper))

    def _relax(self) -> Vertex:
        model, linear, incumbent = self._model, self._incumbent.linear, self._incumbent
        tolerance = ROUGH if incumbent.is_integer.any() else EXACT
        with linear.until(incumbent.linear_deadline):
            if model.is_kept.any():
                incumbent.limit_basis(linear.solve(self._keeping_nothing(), ROUGH).x)
            relaxed = polished(linear, model.local_curves, self._program, tolerance)
        structure = self._program.structure
        income = (relaxed.row_dual * structure.is_system_row) @ structure.matrix
        incumbent.count_from(relaxed.x, income)
        return relaxed

    def _commit_large_fleet(self) -> None:
        model, incumbent = self._model, self._incumbent
        relax = partial(
            decomposed, curves=model.curves, deadlines=incumbent.deadlines, cores=self._cores
        )
        if model.is_kept.any():
            if (keeping_nothing := relax(self._keeping_nothing(), gap=1.0)) is None:
                return
            incumbent.limit_basis(keeping_nothing.x)
        if mix := relax(self._program, gap=incumbent.rules.mip_gap):
            incumbent.count_from(mix.x, mix.income, float(self._program.cost @ mix.x) - mix.bound)
            diving.from_mix(incumbent, mix)
            Nearby(incumbent, mix.is_settled).search()

    def _search_whole(self, whole: WholeSearch) -> None:
        incumbent = self._incumbent
        self._relax()
        find_plain_answer(incumbent)
        incumbent.solvers_used.add("SCIP")
        stop = Stop(incumbent.deadline - monotonic(), _WHOLE_GAP * incumbent.allowed)
        if found := whole(self._model, self._program, stop):
            incumbent.consider(found.x)
            incumbent.raise_bound(incumbent.above(found.x) - found.left_open)

    def _round(self) -> None:
        structure, x = self._program.structure, self._incumbent.relaxed
        among_integers = abs(structure.matrix) @ ~structure.is_integer == 0
        for rounded in (np.ceil(x - WHOLE), np.floor(x + WHOLE)):
            # Checked here, because a solve that fails takes far longer.
            keeps_links = structure.matrix @ rounded <= structure.limit + _COUNT_TOLERANCE
            if keeps_links[among_integers].all() and not self._incumbent.is_proven:
                self._incumbent.consider(rounded)

    def _search_exactly_if_small(self, core: Core) -> None:
        incumbent = self._incumbent
        if incumbent.is_exact or incumbent.is_late:
            return
        free, least_outside = core.unsettled(incumbent.upper)
        if (free & incumbent.is_integer).sum() <= _FEW_BINARIES and free.sum() <= _FEW_COLUMNS:
            least_inside = incumbent.search(free, incumbent.relaxed, 0.0, nodes=_CORE_NODES)
            incumbent.raise_bound(min(least_inside, least_outside))

    def _search_nearest(self, core: Core) -> None:
        """In a large book a better answer is cheaper to find than a better bound."""
        incumbent, families = self._incumbent, _FIRST_CORE
        while not incumbent.is_final:
            nearest = core.nearest(families)
            if 3 * nearest.sum() > len(nearest):
                return
            gap = _CORE_GAP * incumbent.allowed
            incumbent.search(nearest, incumbent.relaxed, gap, solver="HIGHS", nodes=_CORE_NODES)
            families *= 3

    def _prove(self, core: Core) -> None:
        """Search all that could still beat the best answer by more than the gap."""
        incumbent, strict, solver, part = self._incumbent, False, None, _PROOF_GAP
        if self._program.structure.has_large_families:
            solver, part = "HIGHS", _PLANT_GAP  # It raises such a bound far faster than SCIP.
        while not incumbent.is_final:
            before, allowed = (incumbent.upper, incumbent.lower), incumbent.allowed
            # The solver can start from the best answer only if that lies within its search.
            free, least_outside = core.unsettled(incumbent.upper - allowed, incumbent.best)
            least_inside = incumbent.search(
                free, incumbent.relaxed, part * allowed, solver=solver, strict=strict
            )
            incumbent.raise_bound(min(least_inside, least_outside))
            if before == (incumbent.upper, incumbent.lower):
                if strict:
                    return
                strict = True  # What is left of the gap is the solver's own tolerance.
                if incumbent.best is None:
                    solver = "HIGHS"  # SCIP can call a book infeasible for a unit of half a watt.

    def _conclude(self, *, ran_out: bool) -> tuple[Program, Proof]:
        incumbent = self._incumbent
        # A shortfall that more time might cure is not a result to publish.
        if ran_out and not incumbent.is_proven:
            incumbent.deadlines = Deadlines.within(0.0)
            with suppress(OutOfTimeError):
                leave_out_all_lumps(incumbent)
            if incumbent.best_secure is None:
                raise out_of_time(incumbent)
            incumbent.settle_for(incumbent.best_secure)
        if incumbent.best is None:
            raise InfeasibleError
        return incumbent.fixing_integers(incumbent.best.x), incumbent.proof
