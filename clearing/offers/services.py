"""Offers of one frequency service: how their awards are rounded, explained and checked."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from clearing.documents.result import Reason
from clearing.documents.service_offers import ServiceOffer
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    factorize,
    first_indices,
    group_sum,
    max_by,
    membership_matrix,
    sum_by,
    take_or,
)
from clearing.model.horizon import Horizon
from clearing.model.program import ProgramBuilder
from clearing.model.published import PublishedSales
from clearing.model.sales import SAME_PRICE, Awards, SalePrices, Sales
from clearing.model.supplier import (
    Account,
    BreakEvenSets,
    PeriodIndices,
    Supplier,
    SupplierCheck,
    TieRange,
    WinConditions,
)
from clearing.offers import rounding
from clearing.offers.linked_offers import Lots, ServiceBlock, number_families, number_subfamilies
from clearing.offers.reasons import (
    IN_THE_MONEY,
    NEEDED_WHOLE,
    NO_VOLUME,
    NOT_NEEDED,
    TOO_DEAR,
    Explanation,
    marginal_rules,
    price_margin,
    select_reasons,
)

# MERGED: The awards of services: how they are shared, rounded and made whole.


# A volume within this fraction of its maximum is whole.
_WHOLE = 1e-12
# What a sum of ratios may be over 1, as floating point cannot tell it from 1.
_CAPACITY_NOISE = 1e-15


class Services(Supplier[ServiceOffer, Awards]):
    def __init__(
        self, horizon: Horizon, offers: Sequence[ServiceOffer], spans: Sequence[PeriodIndices]
    ) -> None:
        super().__init__(horizon, offers, spans)
        self.lots = Lots(horizon, offers, spans)
        self.sales = self.lots.sales()

    def formulate(self, builder: ProgramBuilder, useful: Floats) -> ServiceBlock:
        return ServiceBlock(self.lots, builder, useful)

    def tie_range(self, awards: Awards) -> TieRange:
        """A block is equal only to a block of the same periods."""
        lots = self.lots
        can_move = (
            (awards.on > 0) & ~(lots.is_sharing | lots.is_together) & (lots.most > lots.least)
        )
        periods = factorize(map(tuple, self.period_indices))[lots.offer]
        tie = np.where(lots.is_block, 1 + periods, 0)
        return TieRange(lots.least, lots.most, np.where(can_move, tie, NONE))

    def round_awards(self, awards: Awards) -> Awards:
        """Up, towards security, but keeping each offer's own bounds as it wrote them."""
        lots, solved, steps = self.lots, awards.volume, self.lots.steps_per_unit
        volume = np.clip(rounding.round_up(solved, steps), lots.least, lots.most)
        volume = np.where(
            (solved - lots.least) * steps < rounding.NOISE_IN_STEPS, lots.least, volume
        )
        volume = np.where(solved >= lots.most * (1 - _WHOLE), lots.most, volume)
        whole = rounding.round_to_step(solved, lots.grain)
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
        return _LinkStatus(self.lots, awards.volume).explain(self.sales, prices.paid)

    def win_conditions(self, awards: Awards, prices: SalePrices) -> WinConditions:
        return _LinkStatus(self.lots, awards.volume).prospects()

    def accounts(self, awards: Awards, prices: SalePrices) -> Iterator[Account]:
        """One for each family, under the first of its offers that has no parent."""
        lots = self.lots
        family = number_families(lots, lots.accepted(awards.volume))
        sums = (sum_by(family, each).tolist() for each in self.costs_and_payments(awards, prices))
        heads = lots.offer[first_indices(np.where(lots.parent == NONE, family, NONE))].tolist()
        for head, cost, paid, at_stake in zip(heads, *sums, strict=True):
            yield Account(self.offers[head], cost, paid, at_stake, stands_alone=True)

    def break_even_sets(self, awards: Awards) -> BreakEvenSets:
        """A child may cover its parent's loss, but never the other way round."""
        lots = self.lots
        levels = number_subfamilies(lots, lots.accepted(awards.volume))
        members = sparse.vstack(list(map(membership_matrix, levels)), format="csr")
        return BreakEvenSets(
            members, members @ (lots.price * awards.volume * self.horizon.hours[lots.period])
        )

    def check(self, published: PublishedSales) -> SupplierCheck:
        awards = Awards(published.volume, np.ones(len(self.lots)))
        is_readable = (published.volume >= 0).all()
        return SupplierCheck(
            awards if is_readable else None, _check_bounds_and_links(self.lots, published)
        )

    def _within_shared_capacity(self, solved: Floats, rounded_up: Floats) -> Floats:
        """Where rounding up has overfilled a shared capacity, its members round down instead."""
        lots = self.lots

        def too_much(volume: Floats) -> Floats:
            """Members give up equal fractions of what they have above their minimums."""
            spare = np.maximum(volume - lots.least, 0.0) * (lots.grain == 0)
            excess = group_sum(lots.shared_capacity, lots.ratio(volume)) - 1
            all_spare = np.maximum(group_sum(lots.shared_capacity, lots.ratio(spare)), excess)
            fraction = np.divide(excess, all_spare, out=0 * excess, where=excess > _CAPACITY_NOISE)
            return np.asarray(spare * max_by(lots.decision, fraction)[lots.decision])

        def down(volume: Floats) -> Floats:
            floor = rounding.round_down(volume, lots.steps_per_unit, noise=0)
            return np.minimum(rounded_up, np.maximum(floor, lots.least))

        volume = np.where(too_much(rounded_up) > 0, down(solved), rounded_up)
        cut = too_much(volume)  # What is still too much is the solver's own tolerance.
        return np.where(cut > 0, down(volume - cut), volume)


# MERGED: Why each lot won or lost.


_CARRIED = Explanation(
    "carried_by_link",
    "Won although {margin} above the clearing price, "
    "because its block or its children gain more than that loses.",
)
_CARRIED_TOGETHER = Explanation(
    "carried_by_link",
    "Won although {margin} above the clearing price, "
    "because the rest of group {offer.together!r} gains more than that loses.",
)
_PARENT_LOST = Explanation(
    "parent_lost", "{standing}, but its parent {offer.parent!r} lost in this period."
)
_EXCLUDED = Explanation(
    "sibling_won",
    "{standing}, but another of your offers in group {offer.exclusive_group!r} won instead.",
)
_CROWDED_OUT = Explanation(
    "sibling_won",
    "{standing}, but your other offers took the shared capacity {offer.shared_capacity!r}.",
)
_SHARES = Explanation(
    "sibling_won",
    "{standing}, and it won part of the shared capacity {offer.shared_capacity!r}. "
    "Your other offers there won the rest.",
)
_HELD = Explanation(
    "held_by_link",
    "{standing} in this period, but the block is not worth more over all of its periods.",
)
_HELD_ELSEWHERE = Explanation(
    "held_by_link",
    "{standing}, but in another of the block's periods its parent or its group allows no more.",
)
_HELD_TOGETHER = Explanation(
    "held_by_link", "{standing}, but group {offer.together!r} as a whole could not win more."
)
_BASKET_WON = Explanation("no_volume", "A parent of 0 MW. Its basket was accepted.")
_BASKET_LOST = Explanation("no_volume", "A parent of 0 MW. Its basket was not accepted.")
_NOT_WHOLE = Explanation("no_volume", "No multiple of the volume step lies within its bounds.")
_NOT_WHOLE_TOGETHER = Explanation(
    "no_volume", "No share of group {offer.together!r} is whole volume steps for all its offers."
)
_TOO_LUMPY = Explanation(
    "too_lumpy",
    "{standing}, but too lumpy: the cheapest mix that keeps every limit has no place for its "
    "minimum.",
)
_PASSED_OVER = Explanation("not_needed", "{standing}, but other offers met the need for no more.")

# A shared capacity with less than this part left is full.
_FULL = 1e-6


class _LinkStatus:
    """How each lot stands with its provider's other offers, under some awards."""

    def __init__(self, lots: Lots, volume: Floats) -> None:
        self._lots, self._volume, self._won = lots, volume, volume > 0
        self._accepted = accepted = lots.accepted(volume)
        self._is_excluded = group_sum(lots.exclusive_group, accepted) > accepted

        # A parent of 0 MW costs nothing, so it holds a child back only if it is itself held back.
        has_lost_parent = (lots.parent != NONE) & ~accepted[lots.parent]
        is_held = lots.in_any_period((lots.stated_most > 0) | self._is_excluded | has_lost_parent)
        self._parent_lost = has_lost_parent & (is_held | ~lots.can_win)[lots.parent]

        left = 1 - group_sum(lots.shared_capacity, lots.ratio(volume))
        next_part = lots.ratio(np.maximum(lots.least * ~self._won, lots.grain).clip(max=lots.most))
        has_sibling = group_sum(lots.shared_capacity, self._won) > self._won
        self._is_crowded = has_sibling & ((left < _FULL) | (left < next_part - _FULL))
        self._is_kept_out = lots.in_any_period(
            self._parent_lost | self._is_excluded | self._is_crowded
        )

    def prospects(self) -> WinConditions:
        """A parent must keep its minimum, and the members of a `together` group have one share."""
        lots = self._lots
        least = np.maximum(np.maximum(lots.least, lots.grain), lots.horizon.step_mw)
        is_open = ~(self._is_kept_out | lots.is_together) & (lots.most >= lots.horizon.step_mw)
        is_free = ~lots.in_any_period(lots.is_parent)
        return WinConditions(
            least * (lots.most > 0), lots.decision, is_open, is_free, np.zeros(len(lots))
        )

    def explain(self, sales: Sales, price: Floats) -> list[tuple[Reason, str]]:
        lots, volume, won, accepted = self._lots, self._volume, self._won, self._accepted
        rules, hours = lots.horizon.terms.rules, lots.horizon.hours[lots.period]
        margin = price_margin(sales.price, price, rules)

        def loses(group: Indices, size: Floats) -> Mask:
            gain, worth = (group_sum(group, x * size * hours) for x in (margin, abs(price)))
            return gain < -SAME_PRICE * worth

        block_loses = lots.is_block & loses(lots.decision, lots.scale)
        is_carried = lots.is_block & ~block_loses
        if (has_winning_child := np.isin(np.arange(len(lots)), lots.parent[accepted])).any():
            family_loses = np.zeros(len(lots), dtype=bool)
            for family in number_subfamilies(lots, accepted):  # The last that has a lot is its own.
                family_loses = np.where(family == NONE, family_loses, loses(family, volume))
            is_carried |= lots.in_any_period(has_winning_child) & ~family_loses
        is_held = block_loses | won & (rules.prices_support_awards | (rules.pricing == "relaxed"))
        is_empty, is_block = lots.stated_most == 0, lots.is_block
        # Other prices are set after the awards, so they may be above an offer that is not needed.
        is_passed_over = (margin > 0) & (not rules.prices_support_awards)
        reasons = [
            (is_empty & lots.is_parent & accepted, _BASKET_WON),
            (is_empty & lots.is_parent, _BASKET_LOST),
            (is_empty, NO_VOLUME),
            ((lots.most == 0) & lots.is_together, _NOT_WHOLE_TOGETHER),
            (lots.most == 0, _NOT_WHOLE),
            (won & (margin < 0) & lots.is_together & ~block_loses, _CARRIED_TOGETHER),
            (won & (margin < 0) & is_carried, _CARRIED),
            (won & (margin < 0), NEEDED_WHOLE),
            ((margin < 0) & (block_loses | ~is_block), TOO_DEAR),
            ((volume >= lots.most) & (margin > 0), IN_THE_MONEY),
            *marginal_rules(won & (margin == 0), sales.price, price),
            (self._parent_lost, _PARENT_LOST),
            (self._is_excluded, _EXCLUDED),
            (self._is_crowded & won, _SHARES),
            (self._is_crowded, _CROWDED_OUT),
            (is_block & lots.is_together & (is_held | self._is_kept_out), _HELD_TOGETHER),
            (is_block & self._is_kept_out & ~block_loses, _HELD_ELSEWHERE),
            (is_block & is_held, _HELD),
            (~won & (lots.least > 0), _TOO_LUMPY),
            *marginal_rules(margin == 0, sales.price, price),
            (is_passed_over & (~won | (rules.pricing != "relaxed")), NOT_NEEDED),
            (won, IN_THE_MONEY),
        ]
        return select_reasons(sales, margin, reasons, _PASSED_OVER)


# MERGED: Whether published awards of services keep their bounds and links, and suit the prices.


# Ratios may sum to this much over 1, from rounding. Each may leave this much of a capacity unused.
_CAPACITY_TOLERANCE, _UNUSED = 1e-9, 2e-6


def _check_bounds_and_links(lots: Lots, published: PublishedSales) -> Iterator[str]:
    volume, won, about = published.volume, lots.accepted(published.volume), published.problems_where
    yield from about(volume > lots.stated_most, "the volume is above the offer's maximum")
    yield from about(won & (volume < lots.stated_least), "the volume is under the offer's minimum")
    most_in_block = max_by(lots.decision, volume, lowest=-np.inf)[lots.decision]
    is_uneven = ~lots.is_together & (volume != most_in_block)
    yield from about(is_uneven, "the block wins more in another period")
    last_decimals = 2 / lots.steps_per_unit
    largest_share = max_by(lots.decision, lots.ratio((volume - last_decimals).clip(min=0)))[
        lots.decision
    ]
    is_behind = lots.is_together & (volume + last_decimals < largest_share * lots.stated_most)
    yield from about(is_behind, "another offer that it is together with wins a larger share")
    yield from about(won & (lots.parent != NONE) & ~won[lots.parent], "it wins without its parent")
    winners = group_sum(lots.exclusive_group, won)
    yield from about(won & (winners > 1), "another offer of its exclusive_group wins too")
    used = group_sum(lots.shared_capacity, lots.ratio(volume))
    yield from about(
        won & (used > 1 + _CAPACITY_TOLERANCE), "its shared_capacity is used more than once"
    )
    if published.prices_support_awards:
        yield from _check_price_support(lots, published)


def _check_price_support(lots: Lots, published: PublishedSales) -> Iterator[str]:
    """With its binaries fixed, nobody would choose another volume."""
    volume, won, slack = (
        published.volume,
        lots.accepted(published.volume),
        published.volume_tolerance,
    )
    gain, doubt = (
        group_sum(lots.decision, each * lots.scale * lots.horizon.hours[lots.period])
        for each in published.margin(lots.period, published.price, lots.price)
    )
    has_switch = lots.in_any_period(
        (lots.least > 0) | (lots.exclusive_group != NONE) | lots.is_parent
    )
    is_free = won | ~has_switch & ~lots.in_any_period((lots.parent != NONE) & ~won[lots.parent])
    wants_more = is_free & (gain > doubt) & (volume < lots.most - slack)
    can_fall = volume > lots.least + slack

    # A full shared capacity excuses an offer, unless a member that earns less could make room.
    group = lots.shared_capacity
    unused = 1 - group_sum(group, lots.ratio(volume) + _UNUSED)
    is_full = (group != NONE) & (unused * lots.most < slack)
    earns = np.where(can_fall & ~lots.is_block, (gain + doubt) * lots.most, np.inf)
    least_earning = take_or(-max_by(group, -earns, lowest=-np.inf), group, np.inf)
    is_outbid = lots.is_block | ((gain - doubt) * lots.most <= least_earning)
    yield from published.problems_where(
        wants_more & ~(lots.in_any_period(is_full) & is_outbid),
        "the price is above the offered price, but not all is taken",
    )
    yield from published.problems_where(
        can_fall & (gain < -doubt),
        "the price is under the offered price, but it wins more than it must",
    )
