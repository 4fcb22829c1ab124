"""Check payments, cost and make-whole amounts, with sums that share no code with settlement."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from math import fsum, isclose
from typing import NamedTuple

from clearing.documents.base_offer import BaseOffer
from clearing.documents.market import Market
from clearing.documents.result import Award, Result
from clearing.model.arrays import first_indices, sum_by
from clearing.model.published import PublishedSales, award_problem
from clearing.model.subproblem import Subproblem
from clearing.model.supplier import ExtraCost, StoredValue

Key = tuple[str, str]  # provider, offer
_Lot = tuple[Key, str | None]  # an offer in one period, or one that counts over all its periods

# Prices have nine digits, so a loss this small, as a fraction of the sums at stake, may go unpaid.
_UNPAID = 5e-8
# A product, and a long sum, are this exact in floating point. The last is for figures near 0.
_PRODUCT, _SUM, _NO_MONEY = 1e-11, 1e-9, 1e-12


class _Entry(NamedTuple):
    offer: BaseOffer
    period: str | None
    cost: float
    paid: float  # in money, or in energy that it keeps
    forced_profit: float


class Ledgers:
    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self.charges: list[ExtraCost] = []
        self.holdings: list[StoredValue] = []

    def enter(self, subproblem: Subproblem, sold: PublishedSales) -> None:
        sales, first = subproblem.sales, first_indices(subproblem.sales.row)
        forced, is_won = sum_by(sales.row, sales.forced), sold.volume[first] != 0
        for sale, forced_volume in zip(first[is_won].tolist(), forced[is_won], strict=True):
            row, price = sold.rows[sale], float(sales.price[sale])
            hours = subproblem.horizon.periods[sales.period[sale]].hours
            cost = price * max(row.volume, 0) * hours  # What a store buys has no offered cost.
            forced_profit = forced_volume * (row.price - price) * hours
            offer = sales.offers[sales.offer[sale]]
            self._entries.append(_Entry(offer, row.period, cost, row.payment, forced_profit))

    def problems(self, market: Market, result: Result) -> Iterator[str]:
        hours = {period.id: period.hours for period in market.periods}
        yield from _wrong_payments(result.awards, hours)
        entries = self._entries + [
            _Entry(offer, None, amount, 0.0, -amount * is_forced)
            for offer, amount, is_forced in self.charges
        ]
        entries += [
            _Entry(offer, None, 0.0, kept_value, forced_profit)
            for offer, kept_value, forced_profit in self.holdings
        ]
        cost, gross = fsum(each.cost for each in entries), fsum(abs(each.cost) for each in entries)
        if not abs(result.cost - cost) <= _SUM * gross + _NO_MONEY:
            yield f"cost is {result.cost:.12g}, but the awards cost {cost:.12g}"
        yield from _wrong_make_whole(result, _Families(market).of(entries))


def _wrong_payments(awards: Iterable[Award], hours: Mapping[str, float]) -> Iterator[str]:
    for row in awards:
        due = row.volume * row.price * hours[row.period]
        if not isclose(row.payment, due, rel_tol=_PRODUCT, abs_tol=_NO_MONEY):
            message = f"payment is {row.payment:.12g}, but volume x price x hours is {due:.12g}"
            yield award_problem(row, message)


class _Families:
    """Who is made whole as one: a block, a `together` group, and a parent with its children."""

    def __init__(self, market: Market) -> None:
        self._offers = {(offer.provider, offer.id): offer for offer in market.offers}
        self._periods = [period.id for period in market.periods]
        self._together: dict[Key, list[BaseOffer]] = defaultdict(list)
        for offer in market.offers:
            if offer.joint_name is not None:
                self._together[offer.provider, offer.joint_name].append(offer)

    def of(self, entries: Iterable[_Entry]) -> Iterator[tuple[Key, list[_Entry]]]:
        """Each family's entries, under the first of its offers that has no parent."""
        own: dict[_Lot, list[_Entry]] = defaultdict(list)
        for entry in entries:
            own[self._lot(entry.offer, entry.period)].append(entry)
        relatives = self._relatives(own)
        for start in list(relatives):
            lots, pending = [], [start]
            while pending:
                if (lot := pending.pop()) in relatives:
                    lots.append(lot)
                    pending += relatives.pop(lot)
            offers = (offer for lot in lots for offer in self._members(lot))
            if heads := [(offer.provider, offer.id) for offer in offers if not self._parent(offer)]:
                yield min(heads), [entry for lot in lots for entry in own.get(lot, ())]

    def _relatives(self, winners: Iterable[_Lot]) -> dict[_Lot, set[_Lot]]:
        """Of the winners and their ancestors, which as parents of 0 MW have no entries."""
        relatives: dict[_Lot, set[_Lot]] = {lot: set() for lot in winners}
        pending = list(relatives)
        while pending:
            for parent in self._parents(lot := pending.pop()):
                if parent not in relatives:
                    pending.append(parent)
                relatives.setdefault(parent, set()).add(lot)
                relatives[lot].add(parent)
        return relatives

    def _parents(self, lot: _Lot) -> set[_Lot]:
        return {
            self._lot(parent, period)
            for offer in self._members(lot)
            if (parent := self._parent(offer))
            for period in ([lot[1]] if lot[1] else offer.periods or self._periods)
        }

    def _parent(self, offer: BaseOffer) -> BaseOffer | None:
        name = offer.parent_id
        return None if name is None else self._offers[offer.provider, name]

    def _members(self, lot: _Lot) -> list[BaseOffer]:
        offer = self._offers[lot[0]]
        return self._together[offer.provider, offer.joint_name] if offer.joint_name else [offer]

    def _lot(self, offer: BaseOffer, period: str | None) -> _Lot:
        if offer.joint_name:
            offer = self._together[offer.provider, offer.joint_name][0]
        return (offer.provider, offer.id), period if offer.is_made_whole_by_period else None


def _wrong_make_whole(
    result: Result, families: Iterable[tuple[Key, list[_Entry]]]
) -> Iterator[str]:
    owed: dict[Key, float] = defaultdict(float)
    at_stake: dict[Key, float] = defaultdict(float)
    for key, entries in families:
        profit = fsum(each.paid for each in entries) - fsum(each.cost for each in entries)
        owed[key] += max(0.0, min(0.0, fsum(each.forced_profit for each in entries)) - profit)
        at_stake[key] += fsum(abs(each.paid) + abs(each.cost) for each in entries)
    published = {(row.provider, row.offer): row.amount for row in result.make_whole}
    if len(published) < len(result.make_whole):
        yield "make_whole: an offer has more than one row"
    for key in sorted(owed.keys() | published.keys()):
        if not abs(owed[key] - published.get(key, 0.0)) <= _UNPAID * at_stake[key] + _NO_MONEY:
            yield (
                f"offer {key[1]!r} of {key[0]!r}: make_whole is {published.get(key, 0):.9g}, "
                f"but it is owed {owed[key]:.9g}"
            )
