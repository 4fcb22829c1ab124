"""Whether published awards of services keep their bounds and links, and suit the prices."""

from collections.abc import Iterator

import numpy as np

from clearing.model.arrays import NONE, group_sum, largest_by, picked
from clearing.model.published import PublishedSales
from clearing.offers.services.lots import Lots

# Ratios may sum to this much over 1, from rounding. Each may leave this much of a capacity unused.
_OVERFULL, _UNUSED = 1e-9, 2e-6


def problems(lots: Lots, published: PublishedSales) -> Iterator[str]:
    volume, won, about = published.volume, lots.accepted(published.volume), published.about
    yield from about(volume > lots.stated_most, "the volume is above the offer's maximum")
    yield from about(won & (volume < lots.stated_least), "the volume is under the offer's minimum")
    most_in_block = largest_by(lots.decision, volume, lowest=-np.inf)[lots.decision]
    is_uneven = ~lots.is_together & (volume != most_in_block)
    yield from about(is_uneven, "the block wins more in another period")
    last_decimals = 2 / lots.steps_per_unit
    largest_share = largest_by(lots.decision, lots.ratio((volume - last_decimals).clip(min=0)))[
        lots.decision
    ]
    is_behind = lots.is_together & (volume + last_decimals < largest_share * lots.stated_most)
    yield from about(is_behind, "another offer that it is together with wins a larger share")
    yield from about(won & (lots.parent != NONE) & ~won[lots.parent], "it wins without its parent")
    winners = group_sum(lots.exclusive_group, won)
    yield from about(won & (winners > 1), "another offer of its exclusive_group wins too")
    used = group_sum(lots.shared_capacity, lots.ratio(volume))
    yield from about(won & (used > 1 + _OVERFULL), "its shared_capacity is used more than once")
    if published.should_support:
        yield from _unsupported(lots, published)


def _unsupported(lots: Lots, published: PublishedSales) -> Iterator[str]:
    """With its binaries fixed, nobody would choose another volume."""
    volume, won, slack = published.volume, lots.accepted(published.volume), published.volume_doubt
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
    least_earning = picked(-largest_by(group, -earns, lowest=-np.inf), group, np.inf)
    is_outbid = lots.is_block | ((gain - doubt) * lots.most <= least_earning)
    yield from published.about(
        wants_more & ~(lots.in_any_period(is_full) & is_outbid),
        "the price is above the offered price, but not all is taken",
    )
    yield from published.about(
        can_fall & (gain < -doubt),
        "the price is under the offered price, but it wins more than it must",
    )
