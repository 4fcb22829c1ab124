"""Check payments, cost and make-whole amounts, with sums that share no code with settlement."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import fsum, isclose
from typing import NamedTuple

from clearing.documents.base_offer import BaseOffer
from clearing.documents.market import Market
from clearing.documents.result import Award, Result
from clearing.model.arrays import first_indices, sum_by
from clearing.model.published_result import PublishedSales, award_problem
from clearing.model.subproblem import Subproblem
from clearing.model.supplier import ExtraCost, StoredValue

_OfferKey = tuple[str, str]  # provider, offer
_Lot = tuple[_OfferKey, str | None]
"""What wins or loses as one: an offer in one period, or with None, in all of its periods."""

# Prices have nine digits, so a loss of this fraction of a group's turnover may go unpaid.
_MAKE_WHOLE_TOLERANCE = 5e-8
# The relative rounding errors of a product and of a long sum, and an absolute one near 0.
_PRODUCT_TOLERANCE, _SUM_TOLERANCE, _MONEY_NOISE = 1e-11, 1e-9, 1e-12


class _Entry(NamedTuple):
    offer: BaseOffer
    period: str | None
    cost: float
    paid: float  # in money, or in the value of energy that a store keeps
    forced_profit: float  # on volume that the offer itself forced the clearing to take


class Ledger:
    """The offered cost and the income of every winner, gathered from all the subproblems."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def add_awards(self, subproblem: Subproblem, sold: PublishedSales) -> None:
        """Enter each winning award at its offered price."""
        sales, first = subproblem.sales, first_indices(subproblem.sales.row)
        forced, is_won = sum_by(sales.row, sales.forced), sold.volume[first] != 0
        for sale, forced_volume in zip(first[is_won].tolist(), forced[is_won], strict=True):
            row, price = sold.rows[sale], float(sales.price[sale])
            hours = subproblem.horizon.periods[sales.period[sale]].hours
            cost = price * max(row.volume, 0) * hours  # What a store buys has no offered cost.
            forced_profit = forced_volume * (row.price - price) * hours
            offer = sales.offers[sales.offer[sale]]
            self._entries.append(_Entry(offer, row.period, cost, row.payment, forced_profit))

    def add_extras(self, costs: Iterable[ExtraCost], values: Iterable[StoredValue]) -> None:
        """Enter costs such as those of starts, and the value of the energy that stores keep."""
        for offer, amount, is_forced in costs:
            self._entries.append(_Entry(offer, None, amount, 0.0, -amount * is_forced))
        for offer, kept_value, forced_profit in values:
            self._entries.append(_Entry(offer, None, 0.0, kept_value, forced_profit))

    def check(self, market: Market, result: Result) -> Iterator[str]:
        """Check each payment, the total cost, and each make-whole amount."""
        yield from _check_payments(market, result.awards)
        cost = fsum(each.cost for each in self._entries)
        gross = fsum(abs(each.cost) for each in self._entries)
        if not abs(result.cost - cost) <= _SUM_TOLERANCE * gross + _MONEY_NOISE:
            yield f"cost is {result.cost:.12g}, but the awards cost {cost:.12g}"
        yield from _check_make_whole(result, _LinkedOffers(market).group(self._entries))


def _check_payments(market: Market, awards: Iterable[Award]) -> Iterator[str]:
    hours = {period.id: period.hours for period in market.periods}
    for row in awards:
        due = row.volume * row.price * hours[row.period]
        if not isclose(row.payment, due, rel_tol=_PRODUCT_TOLERANCE, abs_tol=_MONEY_NOISE):
            message = f"payment is {row.payment:.12g}, but volume x price x hours is {due:.12g}"
            yield award_problem(row, message)


def _check_make_whole(
    result: Result, groups: Iterable[tuple[_OfferKey, list[_Entry]]]
) -> Iterator[str]:
    """Check that each group is owed `max(0, min(0, forced profit) - profit)`."""
    owed: dict[_OfferKey, float] = defaultdict(float)
    turnover: dict[_OfferKey, float] = defaultdict(float)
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


class _LinkedOffers:
    """Finds what is made whole as one: a block, a `together` group, a parent and its children."""

    def __init__(self, market: Market) -> None:
        self._offers = {(offer.provider, offer.id): offer for offer in market.offers}
        self._periods = [period.id for period in market.periods]
        self._together: dict[tuple[str, str], list[BaseOffer]] = defaultdict(list)
        for offer in market.offers:
            if offer.joint_name is not None:
                self._together[offer.provider, offer.joint_name].append(offer)

    def group(self, entries: Iterable[_Entry]) -> Iterator[tuple[_OfferKey, list[_Entry]]]:
        """Yield the entries of each connected set of lots, under its first offer with no parent."""
        by_lot: dict[_Lot, list[_Entry]] = defaultdict(list)
        for entry in entries:
            by_lot[self._lot(entry.offer, entry.period)].append(entry)
        neighbours = self._link_to_ancestors(by_lot)
        for start in list(neighbours):
            lots, pending = [], [start]
            while pending:
                if (lot := pending.pop()) in neighbours:
                    lots.append(lot)
                    pending += neighbours.pop(lot)
            offers = (offer for lot in lots for offer in self._members(lot))
            if roots := [(offer.provider, offer.id) for offer in offers if offer.parent_id is None]:
                yield min(roots), [entry for lot in lots for entry in by_lot.get(lot, ())]

    def _link_to_ancestors(self, winners: Iterable[_Lot]) -> dict[_Lot, set[_Lot]]:
        """Return the graph of parents and children. A parent of 0 MW is in it, with no entries."""
        neighbours: dict[_Lot, set[_Lot]] = {lot: set() for lot in winners}
        pending = list(neighbours)
        while pending:
            for parent in self._parents(lot := pending.pop()):
                if parent not in neighbours:
                    pending.append(parent)
                neighbours.setdefault(parent, set()).add(lot)
                neighbours[lot].add(parent)
        return neighbours

    def _parents(self, lot: _Lot) -> set[_Lot]:
        return {
            self._lot(self._offers[offer.provider, offer.parent_id], period)
            for offer in self._members(lot)
            if offer.parent_id is not None
            for period in ([lot[1]] if lot[1] else offer.periods or self._periods)
        }

    def _members(self, lot: _Lot) -> list[BaseOffer]:
        offer = self._offers[lot[0]]
        return self._together[offer.provider, offer.joint_name] if offer.joint_name else [offer]

    def _lot(self, offer: BaseOffer, period: str | None) -> _Lot:
        if offer.joint_name:  # A `together` group goes by its first offer.
            offer = self._together[offer.provider, offer.joint_name][0]
        return (offer.provider, offer.id), period if offer.is_made_whole_by_period else None
