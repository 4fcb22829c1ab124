"""Why each lot won or lost."""

import numpy as np

from clearing.documents.result import Reason
from clearing.model.arrays import NONE, Floats, group_sum
from clearing.model.sales import Sales
from clearing.offers.reasons import (
    IN_THE_MONEY,
    MARGINAL,
    NO_VOLUME,
    NOT_NEEDED,
    SAME_PRICE,
    TOO_DEAR,
    Why,
    first_reasons,
    margin_of,
)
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
_NEEDED_WHOLE = Why(
    "needed_whole",
    "Won although {margin} above the clearing price, because it was part of the cheapest "
    "secure mix. Make-whole covers any loss.",
)
_PARENT_LOST = Why(
    "parent_lost", "In the money, but its parent {offer.parent!r} lost in this period."
)
_EXCLUDED = Why(
    "sibling_won",
    "In the money, but another of your offers in group {offer.exclusive_group!r} won instead.",
)
_CROWDED_OUT = Why(
    "sibling_won",
    "In the money, but another of your offers in group {offer.shared_capacity!r} won instead.",
)
_HELD = Why(
    "held_by_link",
    "In the money in this period, but the block is not worth more over all of its periods.",
)
_HELD_TOGETHER = Why(
    "held_by_link", "In the money, but group {offer.together!r} as a whole could not win more."
)
_BASKET_WON = Why("no_volume", "A parent of 0 MW. Its basket was accepted.")
_BASKET_LOST = Why("no_volume", "A parent of 0 MW. Its basket was not accepted.")
_NOT_WHOLE = Why("no_volume", "No multiple of the volume step lies within its bounds.")
_TOO_LUMPY = Why(
    "too_lumpy", "In the money but too lumpy: its minimum would not have cut the total cost."
)


def explain(lots: Lots, sales: Sales, volume: Floats, price: Floats) -> list[tuple[Reason, str]]:
    rules, won, accepted = lots.horizon.terms.rules, volume > 0, lots.accepted(volume)
    margin, hours = margin_of(sales, price, rules), lots.scale * lots.horizon.hours[lots.period]
    block_gain, block_worth = (group_sum(lots.decision, x * hours) for x in (margin, abs(price)))
    block_loses = lots.is_block & (block_gain < -SAME_PRICE * block_worth)
    has_winning_child = np.isin(np.arange(len(lots)), lots.parent[accepted])
    parent_lost = (lots.parent != NONE) & ~accepted[lots.parent]
    is_excluded = group_sum(lots.exclusive_group, accepted) > accepted
    is_crowded = group_sum(lots.shared_capacity, won) > won
    is_blocked = block_loses | lots.in_any_period(parent_lost | is_excluded | is_crowded)
    is_held = is_blocked | won & (rules.prices_support_awards | (rules.pricing == "relaxed"))
    is_empty = lots.stated_most == 0
    # Other prices are set after the awards, so they may be above an offer that is not needed.
    is_passed_over = (margin > 0) & (not rules.prices_support_awards)
    reasons = [
        (is_empty & lots.is_parent & accepted, _BASKET_WON),
        (is_empty & lots.is_parent, _BASKET_LOST),
        (is_empty, NO_VOLUME),
        (lots.most == 0, _NOT_WHOLE),
        (won & (margin < 0) & lots.is_together & ~block_loses, _CARRIED_TOGETHER),
        (won & (margin < 0) & (has_winning_child | lots.is_block & ~block_loses), _CARRIED),
        (won & (margin < 0), _NEEDED_WHOLE),
        (margin < 0, TOO_DEAR),
        ((volume >= lots.most) & (margin > 0), IN_THE_MONEY),
        (won & (margin == 0), MARGINAL),
        (parent_lost, _PARENT_LOST),
        (is_excluded, _EXCLUDED),
        (is_crowded, _CROWDED_OUT),
        (lots.is_block & is_held & lots.is_together, _HELD_TOGETHER),
        (lots.is_block & is_held, _HELD),
        (~won & (lots.least > 0), _TOO_LUMPY),
        (margin == 0, MARGINAL),
        (is_passed_over & (~won | (rules.pricing != "relaxed")), NOT_NEEDED),
        (won, IN_THE_MONEY),
        ((lots.parent != NONE) | (lots.exclusive_group != NONE) | lots.is_block, _TOO_LUMPY),
    ]
    return first_reasons(sales, margin, reasons, MARGINAL)
