"""The search for the integer variables: relax, find a solution, improve it, and prove the gap.

An integer solver is slow on a whole large book, so it is given only the *core*: the offers that
the relaxation leaves undecided. Reduced-cost fixing proves that the others cannot help. If `d_j`
is the reduced cost of an integer at its bound, every solution that moves it has

    cost >= cost of the relaxation + |d_j|

so the integer stays fixed wherever that is no better than the incumbent, less the allowed gap.
"""

from contextlib import suppress
from dataclasses import replace
from time import monotonic

import numpy as np

from clearing.caching import cached_property
from clearing.model.arrays import NONE, Floats, Mask, count_groups, factorize
from clearing.model.cuts import LOOSE_CUT_TOLERANCE, TIGHT_CUT_TOLERANCE
from clearing.model.program import NO_BOUND, Program
from clearing.model.subproblem import Model
from clearing.solve.baskets import search_by_windows
from clearing.solve.decomposition import (
    FleetRelaxation,
    dive_from_decomposition,
    solve_by_decomposition,
    suits_decomposition,
)
from clearing.solve.diagnostics import time_limit_error
from clearing.solve.heuristics import (
    NeighbourhoodSearch,
    find_secure_solution,
    try_rounding,
    try_without_lumpy_offers,
)
from clearing.solve.incumbent import Deadlines, Incumbent, OptimalityGap
from clearing.solve.lp import DUAL_TOLERANCE, InfeasibleError, LpSolution, OutOfTimeError
from clearing.solve.milp import INTEGER_TOLERANCE, SolverLimits, is_fractional
from clearing.solve.trust_region import solve_to_local_optimum
from clearing.solve.unit_counts import search_by_counts, suits_counts

_FIRST_CORE_FAMILIES = 100
_CORE_NODES = 300
# A core this small is solved to optimality at once, whatever gap is allowed.
_TINY_CORE_INTEGERS, _TINY_CORE_COLUMNS = 24, 1000
# The share of the allowed gap that a solver may leave open at each step. Cuts may need the rest.
_CORE_GAP_SHARE = 0.25
_PROOF_GAP_SHARE, _PLANT_PROOF_GAP_SHARE = 0.8, 0.97
_CONE_GAP_SHARE = 0.9


class Search:
    """Chooses the methods that suit a program, and runs them until the incumbent is finished."""

    def __init__(self, incumbent: Incumbent, cores: int = 1) -> None:
        self._incumbent, self._cores = incumbent, cores
        self._model, self._program = incumbent.model, incumbent.program

    def run(self) -> tuple[Program, OptimalityGap]:
        """Return the program with the best integers fixed, and their optimality gap.

        Raises:
            InfeasibleError: No choice of the integers is feasible.
            ClearingError: Time ran out before a secure solution was found.
        """
        rules = self._incumbent.rules
        try:
            # Where security is only reported, no formulation has a nadir limit to model.
            if rules.formulation == "convex" or rules.security == "report":
                self._search_in_stages()
            else:
                self._search_with_cones()
        except OutOfTimeError:
            return self._conclude(timed_out=True)
        except InfeasibleError:  # A simulated limit's cuts can exclude a solution that is known.
            return self._conclude(timed_out=False)
        return self._conclude(timed_out=self._incumbent.is_out_of_time)

    def _search_in_stages(self) -> None:
        incumbent = self._incumbent
        if is_large_fleet := suits_decomposition(self._model, self._program):
            self._commit_large_fleet()
            if incumbent.is_proven or (incumbent.has_secure_solution and incumbent.is_out_of_time):
                return
        relaxed = self._solve_relaxation()
        core = Core(self._program, relaxed)
        found_by_windows = search_by_windows(incumbent, relaxed, self._cores)
        if self._program.structure.has_large_families:
            if not found_by_windows:
                find_secure_solution(incumbent)
            self._solve_tiny_core(core)
            if incumbent.best and not is_large_fleet and suits_counts(incumbent):
                search_by_counts(incumbent)
            else:
                NeighbourhoodSearch(incumbent).run()
        else:
            try_rounding(incumbent)
            self._solve_tiny_core(core)
            if not (incumbent.is_proven or incumbent.has_secure_solution):
                find_secure_solution(incumbent)
            self._search_growing_cores(core)
        self._prove_gap(core)

    def _search_with_cones(self) -> None:
        """Give SCIP the whole `conic` or `intervals` formulation in one call."""
        from clearing.solve import conic, intervals  # They import cvxpy, which is slow to load.

        incumbent = self._incumbent
        search = {"conic": conic.search, "intervals": intervals.search}[incumbent.rules.formulation]
        self._solve_relaxation()
        find_secure_solution(incumbent)
        incumbent.solvers_used.add("SCIP")
        seconds, gap = incumbent.deadline - monotonic(), _CONE_GAP_SHARE * incumbent.allowed_gap
        if found := search(self._model, self._program, SolverLimits(seconds, gap)):
            incumbent.try_integers(found.x)
            incumbent.raise_lower_bound(incumbent.extra_cost(found.x) - found.absolute_gap)

    def _solve_relaxation(self) -> LpSolution:
        model, lp, incumbent = self._model, self._incumbent.lp, self._incumbent
        tolerance = LOOSE_CUT_TOLERANCE if incumbent.is_integer.any() else TIGHT_CUT_TOLERANCE
        with lp.until(incumbent.lp_deadline):
            if model.is_kept.any():
                incumbent.cap_gap_basis(
                    lp.solve(self._without_stockpiling(), LOOSE_CUT_TOLERANCE).x
                )
            relaxed = solve_to_local_optimum(model, lp, self._program, tolerance)
        structure = self._program.structure
        revenue = (relaxed.row_dual * structure.is_system_row) @ structure.matrix
        incumbent.set_relaxation(relaxed.x, revenue)
        return relaxed

    def _commit_large_fleet(self) -> None:
        """Relax by decomposition, dive from there, and improve the units that it left undecided."""
        model, incumbent = self._model, self._incumbent

        def relax(program: Program, gap: float) -> FleetRelaxation | None:
            generators, deadlines = model.cut_generators, incumbent.deadlines
            return solve_by_decomposition(program, generators, gap, deadlines, self._cores)

        if model.is_kept.any():
            if (rough := relax(self._without_stockpiling(), gap=1.0)) is None:
                return
            incumbent.cap_gap_basis(rough.x)
        if relaxed := relax(self._program, incumbent.rules.mip_gap):
            absolute_gap = float(self._program.cost @ relaxed.x) - relaxed.lower_bound
            incumbent.set_relaxation(relaxed.x, relaxed.revenue, absolute_gap)
            dive_from_decomposition(incumbent, relaxed)
            NeighbourhoodSearch(incumbent, relaxed.is_settled).run()

    def _without_stockpiling(self) -> Program:
        """Return the program in which no store ends fuller than it began.

        Its cost caps the gap's basis. Otherwise a store could swell the cost, and so the allowed
        gap, by buying from its owner's dear unit.
        """
        program = self._model.program
        return replace(program, upper=np.where(self._model.is_kept, 0.0, program.upper))

    def _solve_tiny_core(self, core: "Core") -> None:
        incumbent = self._incumbent
        if incumbent.matches_relaxation or incumbent.is_out_of_time:
            return
        is_free, bound_outside = core.fix_by_reduced_cost(incumbent.upper_bound)
        integers = (is_free & incumbent.is_integer).sum()
        if integers <= _TINY_CORE_INTEGERS and is_free.sum() <= _TINY_CORE_COLUMNS:
            bound = incumbent.solve_sub_milp(is_free, incumbent.relaxed, 0.0, nodes=_CORE_NODES)
            incumbent.raise_lower_bound(min(bound, bound_outside))

    def _search_growing_cores(self, core: "Core") -> None:
        """Search ever more of the families that are closest to changing, up to a third of the book.

        In a large book, a better solution is cheaper to find than a better bound.
        """
        incumbent, families = self._incumbent, _FIRST_CORE_FAMILIES
        while not incumbent.is_finished:
            is_free = core.closest_to_changing(families, self._model)
            if 3 * is_free.sum() > len(is_free):
                return
            gap = _CORE_GAP_SHARE * incumbent.allowed_gap
            incumbent.solve_sub_milp(
                is_free, incumbent.relaxed, gap, solver="HIGHS", nodes=_CORE_NODES
            )
            families *= 3

    def _prove_gap(self, core: "Core") -> None:
        """Search everything that could still beat the incumbent by more than the allowed gap."""
        incumbent, strict, solver, gap_share = self._incumbent, False, None, _PROOF_GAP_SHARE
        if self._program.structure.has_large_families:
            # HiGHS raises the bound of a unit commitment far faster than SCIP.
            solver, gap_share = "HIGHS", _PLANT_PROOF_GAP_SHARE
        while not incumbent.is_finished:
            before, allowed = (incumbent.upper_bound, incumbent.lower_bound), incumbent.allowed_gap
            # The solver can start from the incumbent only if that lies within its search.
            cutoff = incumbent.upper_bound - allowed
            is_free, bound_outside = core.fix_by_reduced_cost(cutoff, including=incumbent.best)
            bound = incumbent.solve_sub_milp(
                is_free, incumbent.relaxed, gap_share * allowed, solver=solver, strict=strict
            )
            incumbent.raise_lower_bound(min(bound, bound_outside))
            if before == (incumbent.upper_bound, incumbent.lower_bound):
                if strict:
                    return
                strict = True  # What is left of the gap is the solver's own tolerance.
                if incumbent.best is None:
                    solver = "HIGHS"  # A tiny offer can make SCIP call a book infeasible.

    def _conclude(self, *, timed_out: bool) -> tuple[Program, OptimalityGap]:
        incumbent = self._incumbent
        # A shortfall that more time might cure is not a result to publish.
        if timed_out and not incumbent.is_proven:
            incumbent.deadlines = Deadlines.within(0.0)
            with suppress(OutOfTimeError):
                try_without_lumpy_offers(incumbent)
            if incumbent.best_secure is None:
                raise time_limit_error(incumbent)
            incumbent.set_best(incumbent.best_secure)
        if incumbent.best is None:
            raise InfeasibleError
        return incumbent.with_integers_fixed(incumbent.best.x), incumbent.gap


class Core:
    """Picks the columns that are worth a search, from the duals of the relaxation."""

    def __init__(self, program: Program, relaxed: LpSolution) -> None:
        self._program, self._relaxed = program, relaxed

    def fix_by_reduced_cost(
        self, cutoff: float, including: LpSolution | None = None
    ) -> tuple[Mask, float]:
        """Find the columns that may move in a solution whose extra cost is under `cutoff`.

        Those in which `including` differs from the relaxation stay free too.

        Returns:
            The free columns, and a lower bound on the extra cost of moving any other.
        """
        move_cost = abs(self._relaxed.reduced_cost)
        is_fixed = self._program.structure.is_integer & (move_cost >= max(cutoff, DUAL_TOLERANCE))
        if including:
            is_fixed &= abs(including.x - self._relaxed.x) <= INTEGER_TOLERANCE
        return ~is_fixed, float(move_cost[is_fixed].min(initial=np.inf))

    def closest_to_changing(self, families: int, model: Model) -> Mask:
        """Mark the columns of this many families that are cheapest to change, and the system's.

        The kinds of good take turns. Otherwise thousands of offers of response that are all near
        the margin would keep out the few lumps of inertia, whose choice matters most.
        """
        structure, sales, volume = self._program.structure, model.subproblem.sales, model.volume
        of_column, cost = structure.families[0], self._change_cost
        kind_of_sale = factorize(good.kind for good in sales.goods)[sales.good]
        kind = np.full(len(cost), NONE)
        kind[of_column[volume.column]] = kind_of_sale[volume.entry]
        by_kind = np.lexsort((cost, kind))
        turn = np.empty(len(cost))
        turn[by_kind] = np.arange(len(cost)) - np.searchsorted(kind[by_kind], kind[by_kind])
        turn = np.select([cost < 0, (kind == NONE) | np.isinf(cost)], [-1, np.inf], turn)
        return np.isin(of_column, np.lexsort((cost, turn))[:families]) | structure.is_system

    @cached_property
    def _change_cost(self) -> Floats:
        """For each family, its least `|dual| x range`. A fractional one gets -1, to come first."""
        program, relaxed, structure = self._program, self._relaxed, self._program.structure
        of_column, of_row = structure.families
        is_offer = ~structure.is_system & (program.lower < program.upper)
        span = np.where(is_offer, np.minimum(program.upper - program.lower, NO_BOUND), 0.0)
        row_span = abs(structure.matrix).multiply(span).max(axis=1).toarray().ravel()
        net_cost = program.cost - (relaxed.row_dual * structure.is_system_row) @ structure.matrix
        supplies = structure.is_system_row @ abs(structure.matrix) > 0
        is_binding_link = ~structure.is_system_row & (relaxed.row_dual != 0)

        least = np.full(max(count_groups(of_column), count_groups(of_row)), np.inf)
        for family, cost, counts in (
            (of_column, net_cost * span, supplies & is_offer),
            (of_column, relaxed.reduced_cost * span, is_offer & (relaxed.reduced_cost != 0)),
            (of_row, relaxed.row_dual * row_span, is_binding_link),
        ):
            np.minimum.at(least, family[counts], abs(cost[counts]))
        least[of_column[is_fractional(program, relaxed.x)]] = -1.0
        return least
