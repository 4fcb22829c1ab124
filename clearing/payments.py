"""What each lot is paid, and what winners are owed on top."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum

import numpy as np

from clearing.arrays import NONE, Floats, components, count
from clearing.book import Book, Product
from clearing.documents.result import MakeWhole, PeriodPrices, ResponseValue

# Prices have nine digits, so a marginal offer can seem this far short of its cost.
PRICE_NOISE = 2e-8


@dataclass(frozen=True)
class TripPrice:
    """The part of a period's prices that is due to one fault."""

    loss: float
    inertia: float
    response: ResponseValue


@dataclass(frozen=True)
class Prices:
    periods: list[PeriodPrices]
    trips: dict[int, TripPrice]  # by the slot of the unit


@dataclass(frozen=True)
class Account:
    """What an offer of plant earns over its offered cost."""

    provider: str
    offer: str
    profit: float
    forced_profit: float  # the part that is due to being on at its minimum, if it is must-run
    turnover: float


def plant_make_whole(accounts: Sequence[Account]) -> float:
    """For one offer, over all its books. A must-run unit bears the loss that it forces itself."""
    least_profit = min(0.0, fsum(each.forced_profit for each in accounts))
    owed = least_profit - fsum(each.profit for each in accounts)
    return owed if owed > PRICE_NOISE * fsum(each.turnover for each in accounts) else 0.0


def lot_prices(book: Book, prices: Sequence[PeriodPrices]) -> Floats:
    """The clearing price of each lot's product."""
    lots = book.lots
    offered, service = np.unique(
        np.column_stack([lots.period, lots.shape]), axis=0, return_inverse=True
    )
    response = np.array(
        [
            0.0 if shape == NONE else prices[period].response_price(*book.shapes[shape])
            for period, shape in offered.tolist()
        ]
    )
    reduction = np.array([prices[x.period].loss_reduction[x.name] for x in book.losses] + [0.0])
    inertia = np.array([row.inertia for row in prices])
    return np.select(
        [lots.product == Product.response, lots.product == Product.inertia],
        [response[service], inertia[lots.period]],
        reduction[lots.loss],
    )


def payments(book: Book, volume: Floats, price: Floats) -> Floats:
    return volume * price * book.hours[book.lots.period]


def make_whole(book: Book, volume: Floats, price: Floats) -> list[MakeWhole]:
    """A block counts over all its periods, and a parent together with its winning children."""
    lots = book.lots
    won = np.flatnonzero(volume)
    children = won[lots.parent[won] != NONE]
    decision = lots.decision
    account = components(count(decision), decision[children], decision[lots.parent[children]])
    account = account[decision[won]]

    cost, paid = book.offered_cost(volume)[won], payments(book, volume, price)[won]
    owed = np.bincount(account, cost - paid)
    is_owed = owed > PRICE_NOISE * np.bincount(account, abs(cost))
    topmost = lots.parent[won] == NONE
    heads = dict(zip(account[topmost].tolist(), lots.offer[won[topmost]].tolist(), strict=True))
    return [
        MakeWhole(provider=book.offers[head].provider, offer=book.offers[head].id, amount=owed[at])
        for at, head in heads.items()
        if is_owed[at]
    ]
