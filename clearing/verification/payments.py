"""Check payments, cost and make-whole amounts, with sums that share no code with settlement."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from math import fsum
from typing import NamedTuple

import numpy as np

from clearing.documents.market import Market
from clearing.documents.offer_columns import OfferKey
from clearing.documents.result import Result
from clearing.model.arrays import Objects, first_indices, sum_by
from clearing.model.families import LinkedOffers
from clearing.model.published_result import PublishedSales, award_problem
from clearing.model.subproblem import Subproblem
from clearing.model.supplier import ExtraCost, StoredValue

# Prices have nine digits, so a loss of this fraction of a group's turnover may go unpaid.
_MAKE_WHOLE_TOLERANCE = 5e-8
# The relative rounding errors of a product and of a long sum, and an absolute one near 0.
_PRODUCT_TOLERANCE, _SUM_TOLERANCE, _MONEY_NOISE = 1e-11, 1e-9, 1e-12


class _Entry(NamedTuple):
    offer: int  # its index in the market
    period: str | None
    cost: float
    paid: float  # in money, or in the value of energy that a store keeps
    forced_profit: float  # on volume that the offer itself forced the clearing to take


class Ledger:
    """The offered cost and the income of every winner, gathered from all the subproblems."""

    def __init__(self, market: Market) -> None:
        self._offers = market.offers.columns
        self._hours = {period.id: period.hours for period in market.periods}
        self._entries: list[_Entry] = []

    def add_awards(self, subproblem: Subproblem, sold: PublishedSales) -> None:
        """Enter each winning award at its offered price."""
        sales, first = subproblem.sales, first_indices(subproblem.sales.row)
        is_won = sold.volume[first] != 0
        won, forced_volume = first[is_won], sum_by(sales.row, sales.forced)[is_won]
        price, hours = sales.price[won], subproblem.horizon.hours[sales.period[won]]
        # What a store buys has no offered cost.
        cost = price * sold.volume[won].clip(min=0) * hours
        forced_profit = forced_volume * (sold.price[won] - price) * hours
        offer, period = sales.offers.index[sales.offer[won]], sold.column("period")[won]
        columns = offer, period, cost, sold.column("payment")[won], forced_profit
        self._entries += map(_Entry, *(each.tolist() for each in columns))

    def add_extras(self, costs: Iterable[ExtraCost], values: Iterable[StoredValue]) -> None:
        """Enter costs such as those of starts, and the value of the energy that stores keep."""
        for offer, amount, is_forced in costs:
            index = self._offers.index_of[offer.provider, offer.id]
            self._entries.append(_Entry(index, None, amount, 0.0, -amount * is_forced))
        for offer, kept_value, forced_profit in values:
            index = self._offers.index_of[offer.provider, offer.id]
            self._entries.append(_Entry(index, None, 0.0, kept_value, forced_profit))

    def check(self, result: Result, awards: Mapping[str, Objects]) -> Iterator[str]:
        """Check each payment, the total cost, and each make-whole amount."""
        yield from self._check_payments(awards)
        cost = fsum(each.cost for each in self._entries)
        gross = fsum(abs(each.cost) for each in self._entries)
        if not abs(result.cost - cost) <= _SUM_TOLERANCE * gross + _MONEY_NOISE:
            yield f"cost is {result.cost:.12g}, but the awards cost {cost:.12g}"
        groups = LinkedOffers(self._offers, list(self._hours)).group(self._entries)
        yield from _check_make_whole(result, groups)

    def _check_payments(self, awards: Mapping[str, Objects]) -> Iterator[str]:
        volume, price, paid = (awards[x].astype(float) for x in ("volume", "price", "payment"))
        due = volume * price * np.fromiter(map(self._hours.__getitem__, awards["period"]), float)
        is_right = np.isclose(paid, due, rtol=_PRODUCT_TOLERANCE, atol=0) | (
            abs(paid - due) <= _MONEY_NOISE
        )
        for at in np.flatnonzero(~is_right).tolist():
            message = f"payment is {paid[at]:.12g}, but volume x price x hours is {due[at]:.12g}"
            yield award_problem(
                awards["provider"][at], awards["offer"][at], awards["period"][at], message
            )


def _check_make_whole(
    result: Result, groups: Iterable[tuple[OfferKey, list[_Entry]]]
) -> Iterator[str]:
    """Check that each group is owed `max(0, min(0, forced profit) - profit)`."""
    owed: dict[OfferKey, float] = defaultdict(float)
    turnover: dict[OfferKey, float] = defaultdict(float)
    for key, entries in groups:
        profit = fsum(each.paid for each in entries) - fsum(each.cost for each in entries)
        owed[key] += max(0.0, min(0.0, fsum(each.forced_profit for each in entries)) - profit)
        turnover[key] += fsum(abs(each.paid) + abs(each.cost) for each in entries)
    published = {(row.provider, row.offer): row.amount for row in result.make_whole}
    if len(published) < len(result.make_whole):
        yield "make_whole: an offer has more than one row"
    for key in sorted(owed.keys() | published.keys()):
        amount = published.get(key, 0.0)
        if not abs(owed[key] - amount) <= _MAKE_WHOLE_TOLERANCE * turnover[key] + _MONEY_NOISE:
            yield (
                f"offer {key[1]!r} of {key[0]!r}: make_whole is {amount:.9g}, "
                f"but it is owed {owed[key]:.9g}"
            )
