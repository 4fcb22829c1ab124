"""The steps of a clearing: market, model, search, awards, prices, settlement and result."""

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
from clearing.model.constraint import Verdict
from clearing.model.program import Program
from clearing.model.sales import Awards
from clearing.model.subproblem import Model, Subproblem, split_into_subproblems
from clearing.settlement.payments import (
    ClearedSubproblem,
    PricingOutcome,
    SettledSubproblem,
    build_result,
    priced_shapes,
)
from clearing.solve.awards import make_awards
from clearing.solve.diagnostics import ShortfallDiagnosis, scaling_diagnostics
from clearing.solve.incumbent import Deadlines, OptimalityGap
from clearing.solve.parallel import run_in_batches
from clearing.solve.pricing import Pricing
from clearing.solve.safeguards import SafeguardedSearch, settle_with_price_guard

# Roughly how much of a book's time has passed when each stage starts.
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


class _BatchResult(NamedTuple):
    """What one process made of its books."""

    parts: list[SettledSubproblem]
    proofs: list[OptimalityGap]
    solvers_used: set[str]
    is_local: bool
    priced_at: float


def clear_market(market: Market, on_progress: ProgressListener, processes: int = 1) -> Result:
    started = monotonic()
    deadline = started + market.rules.time_limit_s
    subproblems = split_into_subproblems(KINDS, market)
    shapes = priced_shapes(market, subproblems)

    def clear(own: Sequence[Subproblem], is_first: bool) -> _BatchResult:
        # The shares are of one size, so the first one's progress stands for all.
        listener = on_progress if is_first else lambda _: None
        return _clear_batch(own, shapes, deadline, listener, max(1, processes // len(subproblems)))

    shares = run_in_batches(clear, subproblems, processes)
    proof = sum((proof for share in shares for proof in share.proofs), OptimalityGap())
    is_local = any(share.is_local for share in shares)
    solver = SolverReport(
        name=market.rules.solver,
        gap=proof.gap,
        proven=proof.proven and not is_local,
        local=is_local,
        seconds=max(share.priced_at for share in shares) - started,
        used=sorted({"HIGHS"}.union(*(share.solvers_used for share in shares))),
    )
    on_progress(Progress("settling", 1.0, proof.gap))
    return build_result(market, [part for share in shares for part in share.parts], solver)


def _clear_batch(
    subproblems: Sequence[Subproblem],
    shapes: Sequence[ResponseTimes],
    deadline: float,
    on_progress: ProgressListener,
    cores: int,
) -> _BatchResult:
    def report(books_done: int, stage: Stage, gap: float | None) -> None:
        on_progress(Progress(stage, (books_done + _STAGE_STARTS[stage]) / len(subproblems), gap))

    cleared, proofs, used, is_local = [], [], set[str](), False
    for done, subproblem in enumerate(subproblems):
        # A hard book may take half of what is left, but must leave the others some.
        deadlines = Deadlines.within(
            deadline - monotonic(), 1.0 if subproblem is subproblems[-1] else 0.5
        )
        with scaling_diagnostics(subproblem):
            clearing = _Clearing(subproblem, deadlines, partial(report, done), cores)
            cleared.append(clearing.run())
        proofs.append(clearing.proof)
        used, is_local = used | clearing.solvers_used, is_local or clearing.is_local
        del clearing  # Its model is most of a large book's memory.
    priced_at, parts = monotonic(), []
    for each in cleared:
        with scaling_diagnostics(each.subproblem):
            parts.append(settle_with_price_guard(each, shapes))
    return _BatchResult(parts, proofs, used, is_local, priced_at)


class _Clearing:
    """Of one book."""

    def __init__(
        self,
        subproblem: Subproblem,
        deadlines: Deadlines,
        report: Callable[[Stage, float | None], None],
        cores: int,
    ) -> None:
        report("building", None)
        self._rules, self._report, self._model = (
            subproblem.horizon.terms.rules,
            report,
            Model(subproblem),
        )
        self._choice = SafeguardedSearch(
            self._model, deadlines, cores, partial(report, "searching")
        )
        self.proof, self.solvers_used = OptimalityGap(), set[str]()
        self.is_local = bool(self._model.local_cut_generators)

    def run(self) -> ClearedSubproblem:
        model, choice = self._model, self._choice
        self._report("relaxing", None)
        answer = choice.best()
        self._report("pricing", answer.proof.gap)
        awards, verdicts, margin = make_awards(model, choice.linear, answer.fixed)
        # Lumps can meet a need to the solver's tolerance, and still fail the exact check.
        if (margin := margin * ~model.is_short(answer.x)).any():
            try:
                safer = choice.with_margin(margin)
                (awards, verdicts, _), answer = (
                    make_awards(model, choice.linear, safer.fixed),
                    safer,
                )
            except ClearingError:  # The shortfall stands, and its prices need its own rows back.
                awards, verdicts, _ = make_awards(model, choice.linear, answer.fixed)
        self.proof = answer.proof
        prices = self._price(answer.fixed, awards)
        self._name_causes(verdicts)
        self.solvers_used = choice.solvers_used | prices.solvers_used
        structure = model.program.structure
        is_relaxed = self._rules.pricing == "fixed_binary" and not structure.is_integer.any()
        payments = float(answer.income @ answer.x) - answer.unspent_bids(model)
        return ClearedSubproblem(
            model.subproblem,
            awards,
            verdicts,
            prices,
            warnings=[_BIDS_IGNORED.format(model.subproblem.horizon.name)] * choice.ignored_bids,
            refused_shortfall=choice.refused_shortfall,
            most_unmet=answer.fixed.upper[model.is_unmet],
            relaxed_payments=None if is_relaxed else payments * structure.unit_money,
        )

    def _price(self, fixed: Program, awards: list[Awards]) -> PricingOutcome:
        model, pricing = self._model, Pricing(self._model.subproblem, awards)
        if self._rules.pricing == "uniform":
            return pricing.uniform()
        if self._rules.pricing == "relaxed":
            return pricing.relaxed(fixed.upper[model.is_unmet])
        return pricing.fixed_binary(model, self._choice.linear, fixed)

    def _name_causes(self, verdicts: list[Verdict]) -> None:
        model, choice = self._model, self._choice
        shortfalls = ShortfallDiagnosis(
            model, choice.linear, lambda free: choice.search_again(free).fixed
        )
        with choice.linear.until(choice.time_left().first_answer):
            for constraint, verdict in zip(model.constraint_blocks, verdicts, strict=True):
                constraint.add_shortfall_causes(verdict, partial(shortfalls.cause, constraint))
