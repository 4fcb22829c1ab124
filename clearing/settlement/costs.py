"""What each good but energy costs in each period, in payments and in make-whole."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress, count
from math import fsum
from typing import Any, NamedTuple

from clearing.documents.market import Market
from clearing.documents.offer_columns import OfferKey
from clearing.documents.result import AwardList, MakeWhole, Result
from clearing.documents.service_offers import LossReductionOffer, ServiceOffer
from clearing.model.families import LinkedOffers
from clearing.settlement.statements import apportion_cents
from clearing.settlement.worth import Bought

CentsPaid = Mapping[str, Sequence[int]]
"""By provider, the cents that are paid for each of its winning awards, and then as make-whole."""
Costs = dict[str, dict[Bought, float]]
"""Money, by period id and good."""


class _Member(NamedTuple):
    """A winning award, as a member of the family that one make-whole amount covers."""

    offer: int  # its index in the market
    period: str
    good: Bought
    lost: float  # its offered cost, less its payment


class Winners:
    """The winning awards of a result, as columns."""

    def __init__(self, market: Market, result: Result) -> None:
        self._market, self._result, self._offers = market, result, market.offers.columns
        columns = AwardList.of(result.awards).columns
        won = list(compress(count(), columns["volume"]))

        def column(name: str) -> list[Any]:
            return list(map(columns[name].__getitem__, won))

        self._keys: list[OfferKey] = list(zip(column("provider"), column("offer"), strict=True))
        self._period, self._kind = column("period"), column("kind")
        self._volume, self._payment = column("volume"), column("payment")
        self._counted_share = column("counted_share")
        losses = (
            self._reduced_loss(key) if kind == "loss_reduction" else None
            for key, kind in zip(self._keys, self._kind, strict=True)
        )
        self._good = list(map(Bought, *map(column, Bought._fields[:-1]), losses))
        self._of_provider: dict[str, list[int]] = defaultdict(list)
        for at, (provider, _) in enumerate(self._keys):
            self._of_provider[provider].append(at)
        self._owed_to: dict[str, list[MakeWhole]] = defaultdict(list)
        for row in result.make_whole:
            self._owed_to[row.provider].append(row)
        self._made_whole = self._split_make_whole()
        self._volumes = self._sum_volumes_with_cost()

    def cleared_cents(self) -> CentsPaid:
        """Return the amounts of each provider's statement, without making its lines."""
        return {
            provider: apportion_cents(
                [self._payment[at] for at in self._of_provider[provider]]
                + [row.amount for row in self._owed_to[provider]]
            )
            for provider in self._of_provider.keys() | self._owed_to.keys()
        }

    def costs(self, paid: CentsPaid) -> tuple[Costs, Costs]:
        """Return the payments for each good but energy, and the make-whole that is due to each."""
        payments: Costs = defaultdict(lambda: defaultdict(float))
        make_whole: Costs = defaultdict(lambda: defaultdict(float))
        for provider, cents in sorted(paid.items()):
            own = self._of_provider[provider]
            for at, amount in zip(own, cents[: len(own)], strict=True):
                if self._kind[at] != "energy":
                    payments[self._period[at]][self._good[at]] += amount / 100
            for row, amount in zip(self._owed_to[provider], cents[len(own) :], strict=True):
                for member, share in self._made_whole.get((provider, row.offer), ()):
                    make_whole[member.period][member.good] += share * amount / 100
        return payments, make_whole

    def volumes_with_cost(self, period_id: str) -> Mapping[Bought, float]:
        """Return the volume that counts of each good that is paid for, or made whole."""
        return self._volumes[period_id]

    def _reduced_loss(self, key: OfferKey) -> str:
        offer = self._offers.template_of(self._offers.index_of[key])
        assert isinstance(offer, LossReductionOffer)
        return offer.loss

    def _split_make_whole(self) -> dict[OfferKey, list[tuple[_Member, float]]]:
        """Share each amount among the periods in which its family lost, and the awards that did.

        Plant is made whole for the cost of running, which is a cost of energy. So it is left out.
        """
        if not self._owed_to:
            return {}
        hours = {period.id: period.hours for period in self._market.periods}
        members = []
        for at in (at for provider in self._owed_to for at in self._of_provider[provider]):
            offer, period = self._offers.index_of[self._keys[at]], self._period[at]
            if isinstance(self._offers.template_of(offer), ServiceOffer):
                cost = self._offers.price[offer] * self._volume[at] * hours[period]
                members.append(_Member(offer, period, self._good[at], cost - self._payment[at]))
        weights: dict[OfferKey, list[tuple[_Member, float]]] = defaultdict(list)
        for head, family in LinkedOffers(self._offers, list(hours)).group(members):
            weights[head] += _weigh_family(family)
        owed = {(row.provider, row.offer) for row in self._result.make_whole}
        totals = {head: fsum(weight for _, weight in own) for head, own in weights.items()}
        return {
            head: [(member, weight / totals[head]) for member, weight in own]
            for head, own in weights.items()
            if head in owed and totals[head]  # A loss far under a cent may underflow.
        }

    def _sum_volumes_with_cost(self) -> dict[str, dict[Bought, float]]:
        keys = list(zip(self._period, self._good, strict=True))
        has_cost = set(compress(keys, self._payment))
        has_cost.update((x.period, x.good) for own in self._made_whole.values() for x, _ in own)
        volumes: dict[str, dict[Bought, float]] = defaultdict(lambda: defaultdict(float))
        for (period, good), volume, share in zip(
            keys, self._volume, self._counted_share, strict=True
        ):
            if good.kind != "energy" and (period, good) in has_cost:
                volumes[period][good] += volume * share
        return volumes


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
