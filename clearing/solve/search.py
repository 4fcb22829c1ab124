"""The search for the integer variables: relax, round, search the core, then prove the gap."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from time import monotonic

import numpy as np

from clearing.documents.terms import Rules
from clearing.model.arrays import Floats, Mask, count_groups
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, TIGHT_CUT_TOLERANCE
from clearing.model.program import NO_BOUND, Program
from clearing.model.subproblem import Model
from clearing.solve import decomposition
from clearing.solve.baskets import search_by_windows
from clearing.solve.decomposition import solve_by_decomposition
from clearing.solve.diagnostics import time_limit_error
from clearing.solve.heuristics import (
    NeighbourhoodSearch,
    find_secure_solution,
    try_without_lumpy_offers,
)
from clearing.solve.highs import OutOfTimeError
from clearing.solve.incumbent import Deadlines, Incumbent, OptimalityGap
from clearing.solve.lp import InfeasibleError, LpSolution
from clearing.solve.milp import (
    INTEGER_TOLERANCE,
    MilpSolution,
    SolverLimits,
    is_fractional,
)
from clearing.solve.trust_region import solve_to_local_optimum

# MERGED: Which offers the relaxation leaves undecided, and which it settles for certain.


# A reduced cost under this is within the solver's tolerance, and settles nothing.
_NEGLIGIBLE = 1e-7


class Core:
    def __init__(self, program: Program, relaxed: LpSolution) -> None:
        self._program, self._relaxed = program, relaxed
        self._family = program.structure.families[0]

    def nearest(self, families: int) -> Mask:
        """The columns of the families that are closest to changing, and of the grid."""
        closest = np.argsort(self._doubt, kind="stable")[:families]
        return np.isin(self._family, closest) | self._program.structure.is_system

    def unsettled(self, worth: float, known: LpSolution | None = None) -> tuple[Mask, float]:
        """The columns that an answer less than `worth` above the relaxation may differ in.

        Those in which `known` differs count too. Also gives the least that any answer which
        differs in the others lies above it.
        """
        # Moving an integer off its bound costs at least its reduced cost.
        regret = abs(self._relaxed.reduced_cost)
        settled = self._program.structure.is_integer & (regret >= max(worth, _NEGLIGIBLE))
        if known:
            settled &= abs(known.x - self._relaxed.x) <= INTEGER_TOLERANCE
        return ~settled, float(regret[settled].min(initial=np.inf))

    @cached_property
    def _doubt(self) -> Floats:
        """A guess at the cost of changing each family, from the smallest dual that holds it."""
        program, relaxed, structure = self._program, self._relaxed, self._program.structure
        of_column, of_row = structure.families
        is_offer = ~structure.is_system & (program.lower < program.upper)
        span = np.where(is_offer, np.minimum(program.upper - program.lower, NO_BOUND), 0.0)
        at_prices = program.cost - (relaxed.row_dual * structure.is_system_row) @ structure.matrix
        supplies = structure.is_system_row @ abs(structure.matrix) > 0
        row_span = abs(structure.matrix).multiply(span).max(axis=1).toarray().ravel()

        doubt = np.full(max(count_groups(of_column), count_groups(of_row)), np.inf)
        for family, cost, counts in (
            (of_column, at_prices * span, supplies & is_offer),
            (of_column, relaxed.reduced_cost * span, is_offer & (relaxed.reduced_cost != 0)),
            (
                of_row,
                relaxed.row_dual * row_span,
                ~structure.is_system_row & (relaxed.row_dual != 0),
            ),
        ):
            np.minimum.at(doubt, family[counts], abs(cost[counts]))
        doubt[of_column[is_fractional(program, relaxed.x)]] = -1.0
        return doubt


# MERGED: The search for the binaries: relax, round, search the undecided core, then prove the gap.


_FIRST_CORE = 100
_CORE_NODES = 300
# With this few binaries in doubt the very best answer takes no time, whatever gap is allowed.
_FEW_BINARIES, _FEW_COLUMNS = 24, 1000
# The parts of the allowed gap that a solver may leave open. Cuts may need the rest.
_CORE_GAP, _PROOF_GAP, _WHOLE_GAP, _PLANT_GAP = 0.25, 0.8, 0.9, 0.97
# Rows of counts hold to this, as their limits are whole numbers.
_COUNT_TOLERANCE = 1e-6

FormulationSolver = Callable[[Model, Program, SolverLimits], MilpSolution | None]
"""Gives the whole problem to SCIP in one call."""


class Search:
    def __init__(self, incumbent: Incumbent, cores: int = 1) -> None:
        self._incumbent, self._cores = incumbent, cores
        self._model, self._program = incumbent.model, incumbent.program

    def run(self) -> tuple[Program, OptimalityGap]:
        """The program with the best binaries fixed, and the proof of how good they are."""
        try:
            if whole := formulation_solver(self._incumbent.rules):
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
        if decomposition.suits_decomposition(self._model, self._program):
            self._commit_large_fleet()
            if incumbent.is_proven or (incumbent.is_secure and incumbent.is_late):
                return
        core = Core(self._program, relaxed := self._relax())
        is_swept = search_by_windows(incumbent, relaxed)
        if self._program.structure.has_large_families:
            if not is_swept:
                find_secure_solution(incumbent)
            self._search_exactly_if_small(core)
            NeighbourhoodSearch(incumbent).search()
        else:
            self._round()
            self._search_exactly_if_small(core)
            if not (incumbent.is_proven or incumbent.is_secure):
                find_secure_solution(incumbent)
            self._search_nearest(core)
        self._prove(core)

    def _keeping_nothing(self) -> Program:
        """A store could swell the cost, and so the gap, by buying from its owner's dear unit."""
        model = self._model
        return replace(model.program, upper=np.where(model.is_kept, 0.0, model.program.upper))

    def _relax(self) -> LpSolution:
        model, linear, incumbent = self._model, self._incumbent.linear, self._incumbent
        tolerance = LOOSE_CUT_TOLERANCE if incumbent.is_integer.any() else TIGHT_CUT_TOLERANCE
        with linear.until(incumbent.linear_deadline):
            if model.is_kept.any():
                incumbent.limit_basis(linear.solve(self._keeping_nothing(), LOOSE_CUT_TOLERANCE).x)
            relaxed = solve_to_local_optimum(
                linear, model.local_cut_generators, self._program, tolerance
            )
        structure = self._program.structure
        income = (relaxed.row_dual * structure.is_system_row) @ structure.matrix
        incumbent.count_from(relaxed.x, income)
        return relaxed

    def _commit_large_fleet(self) -> None:
        model, incumbent = self._model, self._incumbent
        relax = partial(
            solve_by_decomposition,
            cut_generators=model.cut_generators,
            deadlines=incumbent.deadlines,
            cores=self._cores,
        )
        if model.is_kept.any():
            if (keeping_nothing := relax(self._keeping_nothing(), gap=1.0)) is None:
                return
            incumbent.limit_basis(keeping_nothing.x)
        if mix := relax(self._program, gap=incumbent.rules.mip_gap):
            incumbent.count_from(mix.x, mix.income, float(self._program.cost @ mix.x) - mix.bound)
            decomposition.dive_from_decomposition(incumbent, mix)
            NeighbourhoodSearch(incumbent, mix.is_settled).search()

    def _search_whole(self, whole: FormulationSolver) -> None:
        incumbent = self._incumbent
        self._relax()
        find_secure_solution(incumbent)
        incumbent.solvers_used.add("SCIP")
        stop = SolverLimits(incumbent.deadline - monotonic(), _WHOLE_GAP * incumbent.allowed)
        if found := whole(self._model, self._program, stop):
            incumbent.consider(found.x)
            incumbent.raise_bound(incumbent.above(found.x) - found.left_open)

    def _round(self) -> None:
        structure, x = self._program.structure, self._incumbent.relaxed
        among_integers = abs(structure.matrix) @ ~structure.is_integer == 0
        for rounded in (np.ceil(x - INTEGER_TOLERANCE), np.floor(x + INTEGER_TOLERANCE)):
            # Checked here, because a solve that fails takes far longer.
            keeps_links = structure.matrix @ rounded <= structure.row_upper + _COUNT_TOLERANCE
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

    def _conclude(self, *, ran_out: bool) -> tuple[Program, OptimalityGap]:
        incumbent = self._incumbent
        # A shortfall that more time might cure is not a result to publish.
        if ran_out and not incumbent.is_proven:
            incumbent.deadlines = Deadlines.within(0.0)
            with suppress(OutOfTimeError):
                try_without_lumpy_offers(incumbent)
            if incumbent.best_secure is None:
                raise time_limit_error(incumbent)
            incumbent.settle_for(incumbent.best_secure)
        if incumbent.best is None:
            raise InfeasibleError
        return incumbent.fixing_integers(incumbent.best.x), incumbent.proof


# MERGED: The three ways to model the nadir limit. Those with cones import cvxpy, so only when chosen.


def formulation_solver(rules: Rules) -> FormulationSolver | None:
    """None for the default, which searches with tangents, and where there is no limit to model."""
    if rules.formulation == "convex" or rules.security == "report":
        return None
    from clearing.solve import conic, intervals

    return {"conic": conic.search, "intervals": intervals.search}[rules.formulation]
