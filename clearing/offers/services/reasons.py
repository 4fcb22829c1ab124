"""Why each lot won or lost."""

import numpy as np

from clearing.documents.result import Reason
from clearing.model.arrays import NONE, Floats, Indices, Mask, group_sum
from clearing.model.sales import SAME_PRICE, Sales
from clearing.model.supplier import Prospects
from clearing.offers.reasons import (
    IN_THE_MONEY,
    NEEDED_WHOLE,
    NO_VOLUME,
    NOT_NEEDED,
    TOO_DEAR,
    Why,
    first_reasons,
    margin_of,
    marginal,
)
from clearing.offers.services.families import generations
from clearing.offers.services.lots import Lots

_CARRIED = Why(
    "carried_by_link",
    "Won although {margin} above the clearing price, "
    "because its block or its children gain more than that loses.",
)
_CARRIED_TOGETHER = Why(
    "carried_by_link",
    "Won although {margin} above the clearing price, "
    "because the rest of group {offer.together!r} gains more than that loses.",
)
_PARENT_LOST = Why(
    "parent_lost", "{standing}, but its parent {offer.parent!r} lost in this period."
)
_EXCLUDED = Why(
    "sibling_won",
    "{standing}, but another of your offers in group {offer.exclusive_group!r} won instead.",
)
_CROWDED_OUT = Why(
    "sibling_won",
    "{standing}, but your other offers took the shared capacity {offer.shared_capacity!r}.",
)
_SHARES = Why(
    "sibling_won",
    "{standing}, and it won part of the shared capacity {offer.shared_capacity!r}. "
    "Your other offers there won the rest.",
)
_HELD = Why(
    "held_by_link",
    "{standing} in this period, but the block is not worth more over all of its periods.",
)
_HELD_ELSEWHERE = Why(
    "held_by_link",
    "{standing}, but in another of the block's periods its parent or its group allows no more.",
)
_HELD_TOGETHER = Why(
    "held_by_link", "{standing}, but group {offer.together!r} as a whole could not win more."
)
_BASKET_WON = Why("no_volume", "A parent of 0 MW. Its basket was accepted.")
_BASKET_LOST = Why("no_volume", "A parent of 0 MW. Its basket was not accepted.")
_NOT_WHOLE = Why("no_volume", "No multiple of the volume step lies within its bounds.")
_NOT_WHOLE_TOGETHER = Why(
    "no_volume", "No share of group {offer.together!r} is whole volume steps for all its offers."
)
_TOO_LUMPY = Why(
    "too_lumpy",
    "{standing}, but too lumpy: the cheapest mix that keeps every limit has no place for its "
    "minimum.",
)
_PASSED_OVER = Why("not_needed", "{standing}, but other offers met the need for no more.")

# A shared capacity with less than this part left is full.
_FULL = 1e-6


class Standings:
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

    def prospects(self) -> Prospects:
        """A parent must keep its minimum, and the members of a `together` group have one share."""
        lots = self._lots
        least = np.maximum(np.maximum(lots.least, lots.grain), lots.horizon.step_mw)
        is_open = ~(self._is_kept_out | lots.is_together) & (lots.most >= lots.horizon.step_mw)
        is_free = ~lots.in_any_period(lots.is_parent)
        return Prospects(
            least * (lots.most > 0), lots.decision, is_open, is_free, np.zeros(len(lots))
        )

    def explain(self, sales: Sales, price: Floats) -> list[tuple[Reason, str]]:
        lots, volume, won, accepted = self._lots, self._volume, self._won, self._accepted
        rules, hours = lots.horizon.terms.rules, lots.horizon.hours[lots.period]
        margin = margin_of(sales.price, price, rules)

        def loses(group: Indices, size: Floats) -> Mask:
            gain, worth = (group_sum(group, x * size * hours) for x in (margin, abs(price)))
            return gain < -SAME_PRICE * worth

        block_loses = lots.is_block & loses(lots.decision, lots.scale)
        is_carried = lots.is_block & ~block_loses
        if (has_winning_child := np.isin(np.arange(len(lots)), lots.parent[accepted])).any():
            family_loses = np.zeros(len(lots), dtype=bool)
            for family in generations(lots, accepted):  # The last that has a lot is its own.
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
            *marginal(won & (margin == 0), sales.price, price),
            (self._parent_lost, _PARENT_LOST),
            (self._is_excluded, _EXCLUDED),
            (self._is_crowded & won, _SHARES),
            (self._is_crowded, _CROWDED_OUT),
            (is_block & lots.is_together & (is_held | self._is_kept_out), _HELD_TOGETHER),
            (is_block & self._is_kept_out & ~block_loses, _HELD_ELSEWHERE),
            (is_block & is_held, _HELD),
            (~won & (lots.least > 0), _TOO_LUMPY),
            *marginal(margin == 0, sales.price, price),
            (is_passed_over & (~won | (rules.pricing != "relaxed")), NOT_NEEDED),
            (won, IN_THE_MONEY),
        ]
        return first_reasons(sales, margin, reasons, _PASSED_OVER)
