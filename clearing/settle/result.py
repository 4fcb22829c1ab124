"""The result document, from the books' awards and prices."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum

from clearing.book import Awards, Book
from clearing.documents.market import Market
from clearing.documents.result import Award, Commitment, MakeWhole, Result, Security, SolverReport
from clearing.payments import Account, Prices, lot_prices, make_whole, plant_make_whole
from clearing.settle.plant import PlantAwards
from clearing.settle.rows import award_rows
from clearing.settle.warnings import large_units, warnings


@dataclass(frozen=True)
class Cleared:
    book: Book
    awards: Awards
    security: list[Security]
    prices: Prices


def settle(market: Market, parts: Sequence[Cleared], solver: SolverReport) -> Result:
    starts = {period.id: period.start.timestamp() for period in market.periods}
    award_list: list[Award] = []
    commitment: list[Commitment] = []
    owed: dict[tuple[str, str], float] = defaultdict(float)
    # Plant counts over all its periods and products, whichever books they are in.
    accounts: dict[tuple[str, str], list[Account]] = defaultdict(list)
    for part in parts:
        book, awards = part.book, part.awards
        price, plant = (
            lot_prices(book, part.prices.periods),
            PlantAwards(book, awards.dispatch, part.prices),
        )
        award_list += [*award_rows(book, awards.volume, price), *plant.awards()]
        commitment += plant.commitment()
        for row in make_whole(book, awards.volume, price):
            owed[row.provider, row.offer] += row.amount
        for account in plant.accounts():
            accounts[account.provider, account.offer].append(account)
    owed |= {key: plant_make_whole(each) for key, each in accounts.items()}
    security = [row for part in parts for row in part.security]
    prices = [row for part in parts for row in part.prices.periods]
    return Result(
        status="cleared" if all(map(is_met, security)) else "shortfall",
        cost=fsum(part.book.cost(part.awards) for part in parts),
        pricing=market.rules.pricing,
        grid=market.grid,
        solver=solver,
        awards=sorted(award_list, key=lambda r: (r.provider, r.offer, starts[r.period])),
        prices=sorted(prices, key=lambda row: starts[row.period]),
        security=sorted(security, key=lambda row: starts[row.period]),
        make_whole=[
            MakeWhole(provider=provider, offer=offer, amount=amount)
            for (provider, offer), amount in sorted(owed.items())
            if amount
        ],
        commitment=sorted(commitment, key=lambda r: (r.provider, r.offer, starts[r.period])),
        warnings=warnings(
            unit for part in parts for unit in large_units(part.book, part.awards, part.security)
        ),
    )


def is_met(row: Security) -> bool:
    return row.secure and not row.unserved_mw and not row.surplus_mw
