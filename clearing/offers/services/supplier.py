"""The awards of services: how they are shared, rounded and made whole."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from clearing.documents.result import Reason
from clearing.documents.services import ServiceOffer
from clearing.model.arrays import (
    NONE,
    Floats,
    firsts,
    group_sum,
    largest_by,
    membership,
    numbered,
    sum_by,
)
from clearing.model.horizon import Horizon
from clearing.model.program import Builder
from clearing.model.published import PublishedSales
from clearing.model.sales import Awards, SalePrices
from clearing.model.supplier import (
    Account,
    Groups,
    Leeway,
    Prospects,
    Span,
    Supplier,
    SupplierCheck,
)
from clearing.offers import rounding
from clearing.offers.services.check import problems
from clearing.offers.services.families import families, generations
from clearing.offers.services.lots import Lots
from clearing.offers.services.reasons import Standings
from clearing.offers.services.supply import ServiceSupply

# A volume within this fraction of its maximum is whole.
_WHOLE = 1e-12
# What a sum of ratios may be over 1, as floating point cannot tell it from 1.
_OVERFULL = 1e-15


class Services(Supplier[ServiceOffer, Awards]):
    def __init__(
        self, horizon: Horizon, offers: Sequence[ServiceOffer], spans: Sequence[Span]
    ) -> None:
        super().__init__(horizon, offers, spans)
        self.lots = Lots(horizon, offers, spans)
        self.sales = self.lots.sales()

    def formulate(self, builder: Builder, useful: Floats) -> ServiceSupply:
        return ServiceSupply(self.lots, builder, useful)

    def leeway(self, awards: Awards) -> Leeway:
        """A block is equal only to a block of the same periods."""
        lots = self.lots
        can_move = (
            (awards.on > 0) & ~(lots.is_sharing | lots.is_together) & (lots.most > lots.least)
        )
        periods = numbered(map(tuple, self.spans))[lots.offer]
        tie = np.where(lots.is_block, 1 + periods, 0)
        return Leeway(lots.least, lots.most, np.where(can_move, tie, NONE))

    def rounded(self, awards: Awards) -> Awards:
        """Up, towards security, but keeping each offer's own bounds as it wrote them."""
        lots, solved, steps = self.lots, awards.volume, self.lots.steps_per_unit
        volume = np.clip(rounding.up(solved, steps), lots.least, lots.most)
        volume = np.where(
            (solved - lots.least) * steps < rounding.NOISE_IN_STEPS, lots.least, volume
        )
        volume = np.where(solved >= lots.most * (1 - _WHOLE), lots.most, volume)
        whole = rounding.nearest(solved, lots.grain)
        whole = np.clip(whole, lots.least * (whole > 0), lots.most)
        volume = np.where(lots.grain > 0, whole, volume)
        volume = self._within_shared_capacity(solved, volume * awards.on)
        return replace(awards, volume=volume + 0.0)  # no negative zeros

    def unlinked_volume(self) -> Floats:
        lots = self.lots
        is_linked = lots.is_block | lots.is_together | lots.is_sharing
        is_linked |= (lots.parent != NONE) | (lots.exclusive_group != NONE)
        return np.where(is_linked, 0.0, lots.most)

    def explain(self, awards: Awards, prices: SalePrices) -> list[tuple[Reason, str]]:
        return Standings(self.lots, awards.volume).explain(self.sales, prices.paid)

    def prospects(self, awards: Awards, prices: SalePrices) -> Prospects:
        return Standings(self.lots, awards.volume).prospects()

    def accounts(self, awards: Awards, prices: SalePrices) -> Iterator[Account]:
        """One for each family, under the first of its offers that has no parent."""
        lots = self.lots
        family = families(lots, lots.accepted(awards.volume))
        sums = (sum_by(family, each).tolist() for each in self.money(awards, prices))
        heads = lots.offer[firsts(np.where(lots.parent == NONE, family, NONE))].tolist()
        for head, cost, paid, at_stake in zip(heads, *sums, strict=True):
            yield Account(self.offers[head], cost, paid, at_stake, stands_alone=True)

    def groups(self, awards: Awards) -> Groups:
        """A child may cover its parent's loss, but never the other way round."""
        lots = self.lots
        levels = generations(lots, lots.accepted(awards.volume))
        members = sparse.vstack(list(map(membership, levels)), format="csr")
        return Groups(
            members, members @ (lots.price * awards.volume * self.horizon.hours[lots.period])
        )

    def check(self, published: PublishedSales) -> SupplierCheck:
        awards = Awards(published.volume, np.ones(len(self.lots)))
        is_readable = (published.volume >= 0).all()
        return SupplierCheck(awards if is_readable else None, problems(self.lots, published))

    def _within_shared_capacity(self, solved: Floats, rounded_up: Floats) -> Floats:
        """Where rounding up has overfilled a shared capacity, its members round down instead."""
        lots = self.lots

        def too_much(volume: Floats) -> Floats:
            """Members give up equal fractions of what they have above their minimums."""
            spare = np.maximum(volume - lots.least, 0.0) * (lots.grain == 0)
            excess = group_sum(lots.shared_capacity, lots.ratio(volume)) - 1
            all_spare = np.maximum(group_sum(lots.shared_capacity, lots.ratio(spare)), excess)
            fraction = np.divide(excess, all_spare, out=0 * excess, where=excess > _OVERFULL)
            return np.asarray(spare * largest_by(lots.decision, fraction)[lots.decision])

        def down(volume: Floats) -> Floats:
            floor = rounding.down(volume, lots.steps_per_unit, noise=0)
            return np.minimum(rounded_up, np.maximum(floor, lots.least))

        volume = np.where(too_much(rounded_up) > 0, down(solved), rounded_up)
        cut = too_much(volume)  # What is still too much is the solver's own tolerance.
        return np.where(cut > 0, down(volume - cut), volume)
