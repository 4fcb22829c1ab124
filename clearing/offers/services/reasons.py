"""Why each lot won or lost."""

import numpy as np

from clearing.documents.result import Reason
from clearing.model.arrays import NONE, Floats, group_sum
from clearing.model.sales import Sales
from clearing.offers.reasons import (
    IN_THE_MONEY,
    MARGINAL,
    NO_VOLUME,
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
_TOO_LUMPY = Why(
    "too_lumpy", "In the money but too lumpy: its minimum would not have cut the total cost."
)


def explain(lots: Lots, sales: Sales, volume: Floats, price: Floats) -> list[tuple[Reason, str]]:
    margin, won, hours = margin_of(sales, price), volume > 0, lots.horizon.hours[lots.period]
    block_gain, block_worth = (group_sum(lots.decision, x * hours) for x in (margin, abs(price)))
    block_loses = lots.is_block & (block_gain < -SAME_PRICE * block_worth)
    has_winning_child = np.isin(np.arange(len(lots)), lots.parent[won])
    parent_lost = (lots.parent != NONE) & ~won[lots.parent]
    is_excluded = group_sum(lots.exclusive_group, won) > won
    is_crowded = group_sum(lots.shared_capacity, won) > won
    is_held = won | block_loses | lots.in_any_period(parent_lost | is_excluded | is_crowded)
    rules = [
        (lots.most == 0, NO_VOLUME),
        (won & (margin < 0) & (has_winning_child | lots.is_block & ~block_loses), _CARRIED),
        (won & (margin < 0), _NEEDED_WHOLE),
        (margin < 0, TOO_DEAR),
        ((volume >= lots.most) & (margin > 0), IN_THE_MONEY),
        (won & (margin == 0), MARGINAL),
        (parent_lost, _PARENT_LOST),
        (is_excluded, _EXCLUDED),
        (is_crowded, _CROWDED_OUT),
        (lots.is_block & is_held, _HELD),
        (~won & (lots.least > 0), _TOO_LUMPY),
        (margin == 0, MARGINAL),
        (won, IN_THE_MONEY),
        ((lots.parent != NONE) | (lots.exclusive_group != NONE) | lots.is_block, _TOO_LUMPY),
    ]
    return first_reasons(sales, margin, rules, MARGINAL)
