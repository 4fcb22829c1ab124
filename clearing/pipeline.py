"""Market -> model -> search -> awards -> prices -> settlement -> Result."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum
from time import monotonic

from clearing.arrays import Floats
from clearing.book import Book, independent_books, shapes_of
from clearing.documents.market import Market
from clearing.documents.result import MakeWhole, PeriodPrices, Result, Security, SolverReport
from clearing.model.market import Model
from clearing.progress import Listener, Progress, Stage
from clearing.settle.payments import lot_prices, make_whole
from clearing.settle.rows import award_rows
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


@dataclass(frozen=True)
class Solved:
    book: Book
    volume: Floats
    security: list[Security]
    prices: list[PeriodPrices]
    proof: Proof


def run(market: Market, on_progress: Listener) -> Result:
    started = monotonic()
    deadline = started + market.rules.time_limit_s
    books = independent_books(market)
    products = {(shape.delay_s, shape.delivery_time_s) for shape in market.products.values()}
    shapes = sorted(products.union(shapes_of(market, market.offers)))

    solved: list[Solved] = []
    for done, book in enumerate(books):

        def report(stage: Stage, gap: float | None = None, done: int = done) -> None:
            on_progress(Progress(stage, (done + _STAGE_STARTS[stage]) / len(books), gap))

        # A hard book may take half of what is left, but must leave the others some.
        share = 1.0 if book is books[-1] else 0.5
        solved.append(_solve(book, shapes, monotonic() + share * (deadline - monotonic()), report))

    proof = sum((part.proof for part in solved), Proof())
    report_ = SolverReport(
        name=market.rules.solver, gap=proof.gap, proven=proof.proven, seconds=monotonic() - started
    )
    on_progress(Progress("settling", 1.0, proof.gap))
    return _settle(market, solved, report_)


def _solve(book: Book, shapes: Sequence[tuple[float, float]], deadline: float, report) -> Solved:
    report("building")
    model = Model(book)
    report("relaxing")
    linear = LinearSolver(model.program, model.nadir)
    search = Search(model, model.program, linear, deadline, lambda gap: report("searching", gap))
    fixed, proof = (
        search.run() if book.terms.rules.formulation == "convex" else search.run_intervals()
    )
    report("pricing", proof.gap)
    volume, security = award(model, linear, fixed)
    prices = price(model, linear, fixed, shapes)
    name_causes(model, linear, security, deadline)
    return Solved(book, volume, security, prices, proof)


def _settle(market: Market, solved: Sequence[Solved], solver: SolverReport) -> Result:
    awards = []
    owed: dict[tuple[str, str], float] = defaultdict(float)
    for part in solved:
        prices = lot_prices(part.book, part.prices)
        awards += award_rows(part.book, part.volume, prices)
        for row in make_whole(part.book, part.volume, prices):
            owed[row.provider, row.offer] += row.amount

    starts = {period.id: period.start.timestamp() for period in market.periods}
    security = sorted((row for p in solved for row in p.security), key=lambda r: starts[r.period])
    return Result(
        status="cleared" if all(row.secure for row in security) else "shortfall",
        cost=fsum(cost for part in solved for cost in part.book.offered_cost(part.volume)),
        pricing=market.rules.pricing,
        solver=solver,
        awards=sorted(awards, key=lambda row: (row.provider, row.offer, starts[row.period])),
        prices=sorted((row for p in solved for row in p.prices), key=lambda r: starts[r.period]),
        security=security,
        make_whole=[
            MakeWhole(provider=provider, offer=offer, amount=amount)
            for (provider, offer), amount in sorted(owed.items())
        ],
    )
