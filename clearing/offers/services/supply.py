"""What the offers of services allow: their bounds and their links."""

import numpy as np

from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    count,
    firsts,
    grouped,
    largest_by,
    picked,
)
from clearing.model.program import Builder
from clearing.model.sales import Awards
from clearing.model.supplier import Supply
from clearing.offers import rounding
from clearing.offers.services.lots import Lots

# Ten times what an integer solver takes for 0.
_LEAST_SHARE = 1e-5


class ServiceSupply(Supply[Awards]):
    """`volume = least * wins + extra`, with a binary or an extra only where one is needed."""

    def __init__(self, lots: Lots, builder: Builder, useful: Floats) -> None:
        self._lots, self._builder, horizon = lots, builder, builder.horizon
        # A solver takes a binary of 1e-6 for 0, which would free 1 MW of a 1e6 MW offer from its
        # links. So no offer looks larger than it can be of use, and one that pays is taken whole.
        useful = largest_by(lots.decision, np.where(lots.is_together, np.inf, useful))
        useful = rounding.up_to(useful[lots.decision], lots.grain)
        pays = lots.price < 0
        least = np.where(pays & (lots.most > useful) & ~lots.is_sharing, lots.most, lots.least)
        room: Floats = np.where(pays, lots.most, np.clip(useful, least, lots.most)) - least
        # A small member of a shared capacity is measured in its own size, so that the share of
        # the capacity that one unit of it takes is not vast.
        is_small = lots.is_sharing & (room > 0) & (room < horizon.unit_mw)
        unit = np.where(is_small, room, horizon.unit_mw)

        # A decision is measured by its largest lot, and its other lots follow in proportion.
        lead = lots.lead
        room, unit = room[lead], unit[lead]
        has_switch = lots.in_any_period(
            (least > 0) | (lots.exclusive_group != NONE) | lots.is_parent
        )
        self._switches = builder.counts(0, lots.can_win[lead], has_switch[lead])
        extras = builder.amounts(0, room, room > 0, unit=unit, grain=lots.grain[lead])
        wins, extra = self._switches[lots.decision], extras[lots.decision]
        self._won = least * wins + lots.scale * extra
        self.volume = self.lost = np.minimum(least, useful) * wins + lots.scale * extra
        self.spare = [extras]
        builder.pay_offered(lots.price * horizon.expected_hours[lots.period], self._won)

        # These name a decision. A divisible child needs no binary of its own: its parent's will do.
        own = np.where(has_switch, lots.decision, NONE)
        parent = picked(own, lots.parent, NONE)
        self._gate = np.where(has_switch, own, parent)
        room, unit = room[lots.decision], unit[lots.decision]
        builder.require(
            extra <= room * self._switches[self._gate], self._once(self._gate) & (room > 0), unit
        )
        builder.require_counts(wins <= self._switches[parent], self._once(parent) & has_switch)
        builder.require_counts(wins.sum_by(lots.exclusive_group, count(lots.exclusive_group)) <= 1)
        self._share_capacity(parent)

    def awards(self, x: Floats) -> Awards:
        is_off = picked(self._switches.value(x), self._gate, otherwise=1) < 0.5
        return Awards(self._won.value(x), np.where(self._lots.in_any_period(is_off), 0.0, 1.0))

    def _once(self, decision: Indices) -> Mask:
        """One lot for each pair of its own decision and this one, which a block's lots repeat."""
        pairs = grouped(self._lots.decision, decision, where=decision != NONE)
        return np.isin(np.arange(len(decision)), firsts(pairs))

    def _share_capacity(self, parent: Indices) -> None:
        """The ratios sum to at most 1. Siblings have only as much as their parent has won."""
        lots, group = self._lots, self._lots.shared_capacity
        whole = np.where(lots.is_sharing & (lots.most > 0), lots.stated_most, np.inf)
        used = (self._won / whole).sum_by(group, count(group))
        some_parent = parent[firsts(group)]
        are_siblings = largest_by(group, parent != picked(some_parent, group)) == 0
        common = np.where(are_siblings & self._builder.tight, some_parent, NONE)
        # Solvers drop tiny coefficients, and a large member's ratio per MW is tiny.
        unit = largest_by(group, lots.most / lots.horizon.unit_mw, lowest=1.0) ** -0.5
        self._builder.require(used - self._switches[common] <= (common == NONE), unit=unit)

        # A minimum within the solver's tolerance must still not fit beside a whole sibling.
        least = lots.ratio(lots.least)
        is_tiny = (lots.least > 0) & (least < _LEAST_SHARE)
        taken = np.where(is_tiny, _LEAST_SHARE, least) * self._switches[lots.decision]
        has_tiny = largest_by(group, is_tiny) > 0
        self._builder.require_counts(taken.sum_by(group, count(group)) <= 1, has_tiny)
