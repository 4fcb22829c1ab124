"""The steps of a clearing, from a market to its result.

The market is split into subproblems, whose periods no offer joins. Each goes through:

1. Build the model (`clearing.model`).
2. Choose the integers (`search`), under the `safeguards`.
3. Find the volumes, share ties, round, and check security exactly (`awards`).
4. Price the goods (`pricing`), and find the cause of any shortfall (`diagnostics`).
5. Settle (`clearing.settlement`), under the price guard.

The steps share the time limit (`time_budget`).
"""

from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic
from typing import NamedTuple

from clearing.documents.market import Market
from clearing.documents.products import ResponseTimes
from clearing.documents.result import (
    ClearingError,
    Progress,
    ProgressListener,
    Result,
    SolverReport,
    Stage,
)
from clearing.kinds import KINDS
from clearing.model.subproblem import Model, Subproblem, split_into_subproblems
from clearing.settlement.awards import (
    ClearedSubproblem,
    SettledSubproblem,
    build_result,
    priced_shapes,
)
from clearing.solve.awards import CheckedAwards, make_awards
from clearing.solve.diagnostics import add_shortfall_causes, scaling_diagnostics
from clearing.solve.incumbent import Deadlines, OptimalityGap
from clearing.solve.parallel import run_in_batches
from clearing.solve.pricing import prepare_pricing
from clearing.solve.safeguards import SafeguardedSearch, Selection, settle_with_price_guard
from clearing.solve.time_budget import TimeBudget

# Roughly how much of a subproblem's time has passed when each stage starts.
_STAGE_STARTS: dict[Stage, float] = {
    "building": 0.0,
    "relaxing": 0.1,
    "searching": 0.3,
    "pricing": 0.9,
}
_BIDS_IGNORED = (
    "The price_guard chose the winners in {} with negative prices at 0. "
    "Those bids would have made room for offers that cost far more to make whole."
)


class _SolveReport(NamedTuple):
    """How one subproblem was solved."""

    gap: OptimalityGap
    solvers_used: set[str]
    is_local: bool
    priced_at: float  # on the monotonic clock


def clear_market(market: Market, on_progress: ProgressListener, processes: int = 1) -> Result:
    """Clear a market that is already validated. `clearing.clear` describes the arguments."""
    started = monotonic()
    limit = Deadlines.within(market.rules.time_limit_s)
    subproblems = split_into_subproblems(KINDS, market)
    shapes = priced_shapes(market, subproblems)

    def clear_batch(
        batch: Sequence[Subproblem], is_first: bool
    ) -> tuple[list[SettledSubproblem], list[_SolveReport]]:
        # The batches are of one size, so the first one's progress stands for all.
        listener = on_progress if is_first else lambda _: None
        budget, cores = TimeBudget(market.rules, limit), max(1, processes // len(subproblems))
        return _clear_batch(batch, shapes, budget, listener, cores)

    batches = run_in_batches(clear_batch, subproblems, processes)
    reports = [report for _, batch_reports in batches for report in batch_reports]
    gap = sum((report.gap for report in reports), OptimalityGap())
    is_local = any(report.is_local for report in reports)
    solver = SolverReport(
        name=market.rules.solver,
        gap=gap.relative,
        proven=gap.proven and not is_local,
        local=is_local,
        seconds=max(report.priced_at for report in reports) - started,
        used=sorted({"HIGHS"}.union(*(report.solvers_used for report in reports))),
    )
    on_progress(Progress("settling", 1.0, gap.relative))
    return build_result(market, [part for settled, _ in batches for part in settled], solver)


def _clear_batch(
    subproblems: Sequence[Subproblem],
    shapes: Sequence[ResponseTimes],
    budget: TimeBudget,
    on_progress: ProgressListener,
    cores: int,
) -> tuple[list[SettledSubproblem], list[_SolveReport]]:
    """Solve every subproblem before settling any, so that the searches get all the time limit."""

    def on_stage(done: int, stage: Stage, gap: float | None) -> None:
        on_progress(Progress(stage, (done + _STAGE_STARTS[stage]) / len(subproblems), gap))

    solved = []
    for done, subproblem in enumerate(subproblems):
        budget.begin_subproblem(is_last=subproblem is subproblems[-1])
        with scaling_diagnostics(subproblem):
            solved.append(_solve_subproblem(subproblem, budget, partial(on_stage, done), cores))
    settled = []
    for cleared, _ in solved:
        with scaling_diagnostics(cleared.subproblem):
            settled.append(settle_with_price_guard(cleared, shapes))
    return settled, [report for _, report in solved]


def _solve_subproblem(
    subproblem: Subproblem,
    budget: TimeBudget,
    on_stage: Callable[[Stage, float | None], None],
    cores: int,
) -> tuple[ClearedSubproblem, _SolveReport]:
    """Take steps 1 to 4. The model, which is most of a large book's memory, is not returned."""
    on_stage("building", None)
    price_awards = prepare_pricing(subproblem, budget)
    model = Model(subproblem)
    on_gap = partial(on_stage, "searching")
    search = SafeguardedSearch(model, budget.for_search(), cores, on_gap, budget.reserve)
    on_stage("relaxing", None)
    selection = search.run()
    on_stage("pricing", selection.gap.relative)
    selection, (awards, verdicts, _) = _award_securely(model, search, selection)
    prices = price_awards(model, search.lp, selection.fixed, awards)
    add_shortfall_causes(model, search.lp, search.fix_integers, verdicts, budget.for_causes())

    structure, horizon = model.program.structure, subproblem.horizon
    has_relaxed_prices = (
        horizon.terms.rules.pricing == "fixed_binary" and not structure.is_integer.any()
    )
    payments = float(selection.revenue @ selection.x) - selection.unspent_bids(model)
    cleared = ClearedSubproblem(
        subproblem,
        awards,
        verdicts,
        prices,
        warnings=[_BIDS_IGNORED.format(horizon.name)] if search.ignored_bids else [],
        refused_shortfall=search.refused_shortfall,
        most_unmet=selection.fixed.upper[model.is_unmet],
        relaxed_payments=None if has_relaxed_prices else payments * structure.unit_money,
    )
    solvers_used = search.solvers_used | prices.solvers_used
    is_local = bool(model.local_cut_generators)
    return cleared, _SolveReport(selection.gap, solvers_used, is_local, monotonic())


def _award_securely(
    model: Model, search: SafeguardedSearch, selection: Selection
) -> tuple[Selection, CheckedAwards]:
    """Make the awards, and choose the integers again with a margin if rounding leaves them short.

    Lumpy offers can meet a constraint to the solver's tolerance, and still fail the exact check.
    """
    awards = make_awards(model, search.lp, selection.fixed)
    margin = awards.missing_margin * ~model.is_short(selection.x)
    if not margin.any():
        return selection, awards
    try:
        safer = search.run_with_margin(margin)
        return safer, make_awards(model, search.lp, safer.fixed)
    except ClearingError:  # The shortfall stands, and its prices need its own cuts back.
        return selection, make_awards(model, search.lp, selection.fixed)
