"""Market -> model -> search -> awards -> prices -> settlement -> Result."""

from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic
from typing import NamedTuple

from clearing.documents.goods import Times
from clearing.documents.market import Market
from clearing.documents.progress import Listener, Progress, Stage
from clearing.documents.result import UNIFORM_MAKE_WHOLE, Result, SolverReport
from clearing.kinds import KINDS
from clearing.methods.formulations import whole_search
from clearing.methods.sharing import shared_out
from clearing.model.book import Book, independent_books
from clearing.model.need import Valuation, Verdict
from clearing.model.program import Program
from clearing.model.sales import Awards
from clearing.model.whole import Model
from clearing.settle.book import Cleared, Settled, priced_shapes, settle
from clearing.settle.result import result_of
from clearing.solve import uniform
from clearing.solve.awards import award
from clearing.solve.incumbent import Incumbent, Proof
from clearing.solve.linear import LinearSolver
from clearing.solve.polish import polished
from clearing.solve.pricing import valuations
from clearing.solve.search import Search
from clearing.solve.shortfall import could_be_met, short_by_rounding
from clearing.solve.stop import Deadlines
from clearing.solve.suspects import naming_suspects

# Roughly how much of a book's time has passed when each stage starts.
_STAGE_STARTS: dict[Stage, float] = {
    "building": 0.0,
    "relaxing": 0.1,
    "searching": 0.3,
    "pricing": 0.9,
}
_NO_CONE_DUALS = (
    "Clarabel did not reach the lowest prices in period {!r}, or in one that offers join to it. "
    "Those periods have the duals of the tangent rows, as in the convex formulation."
)


class _Share(NamedTuple):
    """What one process made of its books."""

    parts: list[Settled]
    proofs: list[Proof]
    solvers_used: set[str]
    is_local: bool
    priced_at: float


def run(market: Market, on_progress: Listener, processes: int = 1) -> Result:
    started = monotonic()
    deadline = started + market.rules.time_limit_s
    books = independent_books(KINDS, market)
    shapes = priced_shapes(market, books)

    def clear(own: Sequence[Book], is_first: bool) -> _Share:
        # The shares are of one size, so the first one's progress stands for all.
        listener = on_progress if is_first else lambda _: None
        return _clear(own, shapes, deadline, listener, max(1, processes // len(books)))

    shares = shared_out(clear, books, processes)
    proof = sum((proof for share in shares for proof in share.proofs), Proof())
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
    return result_of(market, [part for share in shares for part in share.parts], solver)


def _clear(
    books: Sequence[Book],
    shapes: Sequence[Times],
    deadline: float,
    on_progress: Listener,
    cores: int,
) -> _Share:
    def report(books_done: int, stage: Stage, gap: float | None) -> None:
        on_progress(Progress(stage, (books_done + _STAGE_STARTS[stage]) / len(books), gap))

    cleared, proofs, used, is_local = [], [], set[str](), False
    for done, book in enumerate(books):
        # A hard book may take half of what is left, but must leave the others some.
        deadlines = Deadlines.within(deadline - monotonic(), 1.0 if book is books[-1] else 0.5)
        with naming_suspects(book):
            clearing = _Clearing(book, deadlines, partial(report, done), cores)
            cleared.append(clearing.run())
        proofs.append(clearing.proof)
        used, is_local = used | clearing.solvers_used, is_local or clearing.is_local
        del clearing  # Its model is most of a large book's memory.
    priced_at = monotonic()
    return _Share([settle(each, shapes) for each in cleared], proofs, used, is_local, priced_at)


class _Clearing:
    """Of one book."""

    def __init__(
        self,
        book: Book,
        deadlines: Deadlines,
        report: Callable[[Stage, float | None], None],
        cores: int,
    ) -> None:
        report("building", None)
        self._rules, self._deadlines, self._report = book.horizon.terms.rules, deadlines, report
        self._model, self._cores = Model(book), cores
        self._linear = LinearSolver(self._model.program, self._model.curves)
        self.proof, self.solvers_used = Proof(), set[str]()
        self.is_local = bool(self._model.local_curves)
        self._warnings: list[str] = []

    def run(self) -> Cleared:
        model, linear = self._model, self._linear
        self._report("relaxing", None)
        fixed, self.proof = self._search(model.program, partial(self._report, "searching"))
        if (insisting := short_by_rounding(model, linear, fixed)) is not None:
            fixed, self.proof = self._search(insisting, partial(self._report, "searching"))
        self._report("pricing", self.proof.gap)
        awards, verdicts = award(model, linear, fixed)
        values = self._price(fixed, awards)
        self._name_causes(verdicts)
        return Cleared(model.book, awards, verdicts, values, self._warnings)

    def _name_causes(self, verdicts: list[Verdict]) -> None:
        model, linear = self._model, self._linear
        self._deadlines = Deadlines.within(self._deadlines.search - monotonic())
        test = partial(could_be_met, model.program, linear, lambda free: self._search(free)[0])
        with linear.until(self._deadlines.first_answer):
            for need, verdict in zip(model.consumptions, verdicts, strict=True):
                need.name_causes(verdict, partial(test, need))

    def _search(
        self, program: Program, on_gap: Callable[[float], None] = lambda _: None
    ) -> tuple[Program, Proof]:
        incumbent = Incumbent(self._model, program, self._linear, self._deadlines, on_gap)
        try:
            return Search(incumbent, self._cores).run(whole_search(self._rules))
        finally:
            self.solvers_used |= incumbent.solvers_used

    def _price(self, fixed: Program, won: list[Awards]) -> list[Valuation]:
        model, linear, awards = self._model, self._linear, Awards.joined(won)
        if self._rules.pricing == "uniform":
            found, all_break_even = uniform.valuations(model.book, won)
            self._warnings += [] if all_break_even else [UNIFORM_MAKE_WHOLE]
            return found
        program = model.in_any_volume(fixed)
        if self._rules.pricing == "relaxed":
            # The relaxation of the offers as they were made, not of the search's tighter model.
            model = Model(model.book, tight=False)
            program, linear = model.program, LinearSolver(model.program, model.curves)
            polished(linear, model.local_curves, program)
        # A local curve's rows stay those that hold the awards, or its prices would not.
        linear.curves = [curve for curve in model.curves if curve not in model.local_curves]
        of_tangents = valuations(model, program, linear.solve, awards)
        linear.curves = model.curves
        if self._rules.formulation != "conic" or self._rules.security == "report":
            return of_tangents
        from clearing.methods import conic

        self.solvers_used.add("CLARABEL")
        if (of_cones := conic.prices(model, program, awards, of_tangents)) is None:
            self._warnings.append(_NO_CONE_DUALS.format(model.book.horizon.periods[0].id))
        return of_cones or of_tangents
