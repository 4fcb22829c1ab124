"""Winners that count as one: a block, a `together` group, and a parent with its children."""

from collections.abc import Iterator

import numpy as np

from clearing.model.arrays import NONE, Indices, Mask, components, count, grouped, picked
from clearing.offers.services.lots import Lots

# Offers that lie deeper than this count with their ancestor at this depth.
_GENERATIONS = 5


def families(lots: Lots, among: Mask) -> Indices:
    """A number for each family that these lots make, and `NONE` for the other lots."""
    decision, children = lots.decision, np.flatnonzero(among & _has_parent_in(lots, among))
    joined = components(count(decision), decision[children], decision[lots.parent[children]])
    return grouped(joined[decision], where=among)


def generations(lots: Lots, accepted: Mask) -> Iterator[Indices]:
    """The whole families, then each child with its own descendants, and so on down."""
    is_own_child = picked(lots.decision, lots.parent, NONE) == lots.decision
    for _ in range(_GENERATIONS):
        yield families(lots, accepted)
        accepted = accepted & lots.in_any_period(_has_parent_in(lots, accepted) & ~is_own_child)
        if not accepted.any():
            return


def _has_parent_in(lots: Lots, among: Mask) -> Mask:
    return picked(among, lots.parent) > 0
