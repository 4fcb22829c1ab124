"""Equal offers share pro rata. A solver would give it all to whichever came first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, group_sum, grouped
from clearing.model.book import Book
from clearing.model.sales import Awards, Sales


def shared_pro_rata(book: Book, awards: list[Awards]) -> list[Awards]:
    sales = book.sales
    for chosen in _turns(sales):
        if not chosen.any():
            continue
        leeways = [each.leeway(own) for each, own in zip(book.suppliers, awards, strict=True)]
        least, most, tie = map(np.concatenate, zip(*leeways, strict=True))
        group = grouped(sales.total, sales.price, tie, where=chosen & (tie != NONE))
        volume = _shared(group, Awards.joined(awards).volume, least, most)
        parts = zip(awards, book.parts(), strict=True)
        awards = [replace(own, volume=volume[at]) for own, (_, at) in parts]
    return awards


def _turns(sales: Sales) -> Iterator[Mask]:
    """Goods that share one unit's room move in turn. Energy goes first, and decides that room."""
    yield (is_energy := sales.are("energy"))
    is_response = sales.are("response")
    unit = grouped(sales.offer, sales.period, where=is_response)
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
