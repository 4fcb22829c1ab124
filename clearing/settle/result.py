"""The result document, from the books' awards and prices."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import fsum

from clearing.book import Awards, Book
from clearing.documents.market import Market
from clearing.documents.result import Award, Commitment, MakeWhole, Result, Security, SolverReport
from clearing.payments import PRICE_NOISE, Prices, lot_prices, make_whole
from clearing.settle.plant import commitment_rows, plant_costs, plant_rows
from clearing.settle.rows import award_rows


@dataclass(frozen=True)
class Cleared:
    book: Book
    awards: Awards
    security: list[Security]
    prices: Prices


def settle(market: Market, parts: Sequence[Cleared], solver: SolverReport) -> Result:
    starts = {period.id: period.start.timestamp() for period in market.periods}
    of_services: list[Award] = []
    of_plant: list[Award] = []
    commitment: list[Commitment] = []
    for part in parts:
        book, awards = part.book, part.awards
        of_services += award_rows(book, awards.volume, lot_prices(book, part.prices.periods))
        of_plant += plant_rows(book, awards.dispatch, part.prices)
        commitment += commitment_rows(book, awards.dispatch, part.prices)
    security = [row for part in parts for row in part.security]
    prices = [row for part in parts for row in part.prices.periods]
    return Result(
        status="cleared" if all(map(is_met, security)) else "shortfall",
        cost=fsum(part.book.cost(part.awards) for part in parts),
        pricing=market.rules.pricing,
        grid=market.grid,
        solver=solver,
        awards=sorted(
            of_services + of_plant, key=lambda r: (r.provider, r.offer, starts[r.period])
        ),
        prices=sorted(prices, key=lambda row: starts[row.period]),
        security=sorted(security, key=lambda row: starts[row.period]),
        make_whole=make_whole_rows(parts, of_plant),
        commitment=sorted(commitment, key=lambda r: (r.provider, r.offer, starts[r.period])),
    )


def is_met(row: Security) -> bool:
    return row.secure and not row.unserved_mw and not row.surplus_mw


def make_whole_rows(parts: Sequence[Cleared], of_plant: Iterable[Award]) -> list[MakeWhole]:
    """Plant counts over all its periods and products, whichever books they are in."""
    owed: dict[tuple[str, str], float] = defaultdict(float)
    costs: dict[tuple[str, str], list[float]] = defaultdict(list)
    for part in parts:
        book, awards = part.book, part.awards
        for row in make_whole(book, awards.volume, lot_prices(book, part.prices.periods)):
            owed[row.provider, row.offer] += row.amount
        for key, cost in plant_costs(book, awards.dispatch).items():
            costs[key].append(cost)
    for award in of_plant:
        costs[award.provider, award.offer].append(-award.payment)
    for key, amounts in costs.items():
        if fsum(amounts) > PRICE_NOISE * fsum(map(abs, amounts)):
            owed[key] = fsum(amounts)
    return [
        MakeWhole(provider=provider, offer=offer, amount=amount)
        for (provider, offer), amount in sorted(owed.items())
    ]
