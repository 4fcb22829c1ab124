"""What each good but energy costs in each period, in payments and in make-whole."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress, count, repeat
from math import fsum
from typing import Any, NamedTuple

import numpy as np

from clearing.documents.market import Market
from clearing.documents.offer_columns import OfferKey
from clearing.documents.result import AwardList, MakeWhole, Result
from clearing.documents.service_offers import LossReductionOffer, ServiceOffer
from clearing.model.arrays import Floats, sum_by
from clearing.model.families import LinkedOffers
from clearing.settlement.cost_allocation import AwardedGood
from clearing.settlement.statements import apportion_cents

CentsPaid = Mapping[str, Sequence[int]]
"""By provider, the cents that are paid for each of its winning awards, and then as make-whole."""


class Cost(NamedTuple):
    """What was bought of one good in one period."""

    volume: float  # that counts, in MW or MW.s
    payments: float
    make_whole: float


def sum_costs(
    market: Market, result: Result, paid: CentsPaid | None
) -> dict[str, dict[AwardedGood, Cost]]:
    """Return the cost of each good that was not free, by period id.

    `paid` replaces the statements as they were cleared.
    """
    winners, owed_to = _Winners(market, result), defaultdict(list)
    for row in result.make_whole:
        owed_to[row.provider].append(row)
    shares = winners.share_make_whole(result.make_whole)
    payment_cents, owed_cents = np.zeros((2, len(winners.payment)))
    has_cost = winners.payment != 0
    for provider, own in winners.of_provider.items():
        exact = winners.payment[own].tolist() + [row.amount for row in owed_to[provider]]
        cents = apportion_cents(exact) if paid is None else paid[provider]
        payment_cents[own] = cents[: len(own)]
        for row, amount in zip(owed_to[provider], cents[len(own) :], strict=True):
            for winner, share in shares.get((provider, row.offer), ()):
                owed_cents[winner], has_cost[winner] = share * amount, True

    costs: dict[str, dict[AwardedGood, Cost]] = defaultdict(dict)
    sums = map(winners.sum_by_good, (winners.counted_volume, payment_cents, owed_cents, has_cost))
    for (period, good), volume, payments, owed, is_paid in zip(winners.goods, *sums, strict=True):
        if is_paid and good.kind != "energy":
            costs[period][good] = Cost(volume, payments / 100, owed / 100)
    return costs


class _Member(NamedTuple):
    """A winning award, as a member of the family that one make-whole amount covers."""

    offer: int  # its index in the market
    period: str
    winner: int  # its index among the winners
    lost: float  # its offered cost, less its payment


class _Winners:
    """The winning awards of a result. They stay in columns, as they may be tens of thousands."""

    def __init__(self, market: Market, result: Result) -> None:
        self._market, self._offers = market, market.offers.columns
        self._awards = AwardList.of(result.awards).columns
        self._rows = list(compress(count(), self._awards["volume"]))
        self.payment: Floats = np.array(self._column("payment"))
        self.counted_volume = np.multiply(self._column("volume"), self._column("counted_share"))
        self.of_provider: dict[str, list[int]] = defaultdict(list)
        for winner, provider in enumerate(self._column("provider")):
            self.of_provider[provider].append(winner)

        # Awards have every field of a good but the last, `loss`, which only their offers name.
        named = map(self._column, ("period", *AwardedGood._fields[:-1]))
        number_of: dict[tuple[Any, ...], int] = defaultdict(count().__next__)
        keys = zip(*named, self._reduced_losses(), strict=False)
        self._good = np.fromiter(map(number_of.__getitem__, keys), np.intp)
        self.goods = [(period, AwardedGood(*good)) for period, *good in number_of]

    def sum_by_good(self, figures: np.ndarray) -> list[float]:
        """Sum a figure for each winner into one for each of `goods`."""
        return list(sum_by(self._good, figures).tolist())

    def share_make_whole(
        self, owed: Sequence[MakeWhole]
    ) -> dict[OfferKey, list[tuple[int, float]]]:
        """Share each amount among the periods in which its family lost, and the winners that did.

        Plant is made whole for the cost of running, which is a cost of energy. So it is left out.
        """
        hours, members = {period.id: period.hours for period in self._market.periods}, []
        for provider in dict.fromkeys(row.provider for row in owed):
            for winner in self.of_provider[provider]:
                row, offer = self._rows[winner], self._offer_index(winner)
                if isinstance(self._offers.template_of(offer), ServiceOffer):
                    period, volume = self._awards["period"][row], self._awards["volume"][row]
                    cost = self._offers.price[offer] * volume * hours[period]
                    members.append(_Member(offer, period, winner, cost - self.payment[winner]))
        weights: dict[OfferKey, list[tuple[_Member, float]]] = defaultdict(list)
        for head, family in LinkedOffers(self._offers, list(hours)).group(members):
            weights[head] += _weigh_family(family)
        return {
            head: [(member.winner, weight / total) for member, weight in own]
            for head, own in weights.items()
            if (total := fsum(weight for _, weight in own))  # A tiny loss may underflow.
        }

    def _column(self, name: str) -> list[Any]:
        return list(map(self._awards[name].__getitem__, self._rows))

    def _offer_index(self, winner: int) -> int:
        row = self._rows[winner]
        return self._offers.index_of[self._awards["provider"][row], self._awards["offer"][row]]

    def _reduced_losses(self) -> Iterator[str | None]:
        kinds = self._column("kind")
        if "loss_reduction" not in kinds:
            return repeat(None)
        offers = map(self._offers.template_of, map(self._offer_index, range(len(kinds))))
        return (each.loss if isinstance(each, LossReductionOffer) else None for each in offers)


def _weigh_family(family: Sequence[_Member]) -> Iterator[tuple[_Member, float]]:
    """Yield the members that lost, with weights that add up to what the whole family lost."""
    by_period = defaultdict(list)
    for member in family:
        by_period[member.period].append(member)
    lost = {period: max(0.0, fsum(x.lost for x in own)) for period, own in by_period.items()}
    if (family_lost := fsum(member.lost for member in family)) <= 0:
        return
    scale = family_lost / fsum(lost.values())
    for period in filter(lost.__getitem__, lost):
        losers = [member for member in by_period[period] if member.lost > 0]
        total = fsum(member.lost for member in losers)
        yield from ((member, scale * lost[period] * (member.lost / total)) for member in losers)
