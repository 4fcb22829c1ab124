"""Equal offers share pro rata. A solver would give it all to whichever came first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, group_ids, group_sum
from clearing.model.sales import Awards, Sales
from clearing.model.subproblem import Subproblem

# The solver's noise, as a fraction of a step. Remainders are equal if they agree to these decimals.
_NOISE_IN_STEPS, _REMAINDER_DECIMALS = 1e-4, 5


def share_pro_rata(subproblem: Subproblem, awards: list[Awards], may_share: Mask) -> list[Awards]:
    sales, horizon = subproblem.sales, subproblem.horizon
    step = horizon.volume_steps(sales.goods)[sales.good]
    if horizon.terms.requirements:  # Shares that were each rounded up could pass a maximum.
        step = np.where(step > 0, step, horizon.step_mw * ~sales.is_kind("energy"))
    for chosen in _turns(sales):
        if not chosen.any():
            continue
        leeways = [
            each.tie_range(own) for each, own in zip(subproblem.suppliers, awards, strict=True)
        ]
        least, most, tie = map(np.concatenate, zip(*leeways, strict=True))
        group = group_ids(sales.total, sales.price, tie, where=chosen & may_share & (tie != NONE))
        volume = _in_steps(
            group, _shared(group, Awards.concatenate(awards).volume, least, most), step
        )
        parts = zip(awards, subproblem.supplier_slices(), strict=True)
        awards = [replace(own, volume=volume[at]) for own, (_, at) in parts]
    return awards


def _turns(sales: Sales) -> Iterator[Mask]:
    """Goods that share one unit's room move in turn. Energy goes first, and decides that room."""
    yield (is_energy := sales.is_kind("energy"))
    is_response = sales.is_kind("response")
    unit = group_ids(sales.offer, sales.period, where=is_response)
    competing = np.unique(
        sales.good[group_sum(unit, is_response) > group_sum(sales.row, is_response)]
    )
    yield ~is_energy & ~np.isin(sales.good, competing)
    yield from (sales.good == good for good in competing)


def _shared(group: Indices, volume: Floats, least: Floats, most: Floats) -> Floats:
    """Give a group's members the same fraction of their maximum, or their minimum if more."""
    is_tied, total = group != NONE, group_sum(group, volume)
    # Those held at their minimum leave less for the rest, which may bring more down to theirs.
    at_least = most <= least
    while True:
        rest, room = total - group_sum(group, least * at_least), group_sum(group, most * ~at_least)
        share = most * np.divide(rest.clip(0, room), room, out=0 * rest, where=room > 0)
        falls_short = is_tied & ~at_least & (share < least)
        if not falls_short.any():
            return np.where(is_tied, np.where(at_least, least, share), volume)
        at_least |= falls_short


def _in_steps(group: Indices, volume: Floats, step: Floats) -> Floats:
    """Whole steps that keep each group's sum. The largest remainders get those that are left."""
    tied = np.flatnonzero((group != NONE) & (step > 0))
    group, steps = group[tied], volume[tied] / step[tied]
    whole = np.floor(steps + _NOISE_IN_STEPS)
    remainder = np.round(steps - whole, _REMAINDER_DECIMALS)
    order = np.lexsort((-remainder, group))
    rank = np.empty(len(tied))
    rank[order] = np.arange(len(tied)) - np.searchsorted(group[order], group[order])
    left = np.ceil(group_sum(group, steps - whole) - _NOISE_IN_STEPS)
    volume = volume.copy()
    volume[tied] = (whole + (rank < left)) * step[tied]
    return volume
