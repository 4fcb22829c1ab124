"""Market -> model -> search -> awards -> prices -> settlement -> Result."""

from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic

from clearing.book import Book, independent_books, shapes_of
from clearing.documents.market import Market
from clearing.documents.result import Result, SolverReport
from clearing.model.market import Model
from clearing.progress import Listener, Progress, Stage
from clearing.settle.result import Cleared, settle
from clearing.solve.awards import award
from clearing.solve.linear import LinearSolver
from clearing.solve.pricing import price
from clearing.solve.search import Proof, Search
from clearing.solve.shortfall import name_causes

# Roughly how much of a book's time has passed when each stage starts.
_STAGE_STARTS: dict[Stage, float] = {
    "building": 0.0,
    "relaxing": 0.1,
    "searching": 0.3,
    "pricing": 0.9,
}


def run(market: Market, on_progress: Listener) -> Result:
    started = monotonic()
    deadline = started + market.rules.time_limit_s
    books = independent_books(market)
    products = {(shape.delay_s, shape.delivery_time_s) for shape in market.products.values()}
    shapes = sorted(products.union(shapes_of(market, market.offers)))

    def report(books_done: int, stage: Stage, gap: float | None) -> None:
        on_progress(Progress(stage, (books_done + _STAGE_STARTS[stage]) / len(books), gap))

    parts, proof = [], Proof()
    for done, book in enumerate(books):
        # A hard book may take half of what is left, but must leave the others some.
        seconds = (deadline - monotonic()) * (1.0 if book is books[-1] else 0.5)
        part, its_proof = _clear(book, shapes, monotonic() + seconds, partial(report, done))
        parts.append(part)
        proof += its_proof

    solver = SolverReport(
        name=market.rules.solver, gap=proof.gap, proven=proof.proven, seconds=monotonic() - started
    )
    on_progress(Progress("settling", 1.0, proof.gap))
    return settle(market, parts, solver)


def _clear(
    book: Book,
    shapes: Sequence[tuple[float, float]],
    deadline: float,
    report: Callable[[Stage, float | None], None],
) -> tuple[Cleared, Proof]:
    report("building", None)
    model = Model(book)
    report("relaxing", None)
    linear = LinearSolver(model.program, model.nadir)
    search = Search(model, model.program, linear, deadline, partial(report, "searching"))
    fixed, proof = search.run()
    report("pricing", proof.gap)
    awards, security = award(model, linear, fixed)
    prices = price(model, linear, fixed, awards, shapes)
    name_causes(model, linear, security, deadline)
    return Cleared(book, awards, security, prices), proof
