"""What each offer can really win, once `together` and the volume step have had their say."""

from fractions import Fraction
from math import ceil, floor, gcd, lcm
from typing import NamedTuple

import numpy as np

from clearing.documents.fields import exact
from clearing.model.arrays import NONE, Floats, Indices, Mask, largest_by, picked
from clearing.offers import rounding


class Bounds(NamedTuple):
    least: Floats
    most: Floats
    grain: Floats  # Its award is a multiple of this, unless that is 0.
    can_win: Mask


def bounds(least: Floats, most: Floats, together: Indices, step: Floats) -> Bounds:
    """From the offers' own bounds. `step` is 0 for an offer that need not be whole."""
    share = picked(largest_by(together, least / np.where(most > 0, most, np.inf)), together)
    in_share = np.maximum(least, share * most)
    found = Bounds(
        # However small a minimum is, it takes a whole step. A parent must not win with nothing.
        least=np.max(
            [rounding.up_to(in_share, step), rounding.at_least(least, step), step * (in_share > 0)],
            axis=0,
        ),
        most=rounding.at_most(most, step),
        grain=step.copy(),
        can_win=np.ones(len(least), dtype=bool),
    )
    in_groups = np.flatnonzero(together != NONE) if step.any() else np.zeros(0, dtype=np.intp)
    in_groups = in_groups[np.argsort(together[in_groups], kind="stable")]
    for members in np.split(in_groups, np.flatnonzero(np.diff(together[in_groups])) + 1):
        if (step[members] * most[members]).any():
            _in_whole_shares(found, members, least[members], most[members], step[members])
    can_win = found.can_win & (found.least <= found.most)
    return Bounds(found.least * can_win, found.most * can_win, found.grain, can_win)


def _in_whole_shares(
    found: Bounds, members: Indices, least: Floats, most: Floats, step: Floats
) -> None:
    """A group's share must be whole steps for each member: 100 and 40 MW move by 5 and 2 MW."""
    sized = most > 0
    shares = [exact(s) / exact(mw) for s, mw in zip(step[sized], most[sized], strict=True) if s]
    grain = Fraction(lcm(*(s.numerator for s in shares)), gcd(*(s.denominator for s in shares)))
    least_share = max(exact(a) / exact(b) for a, b in zip(least[sized], most[sized], strict=True))
    fewest, most_grains = ceil(least_share / grain), floor(1 / grain)
    found.can_win[members] = fewest <= most_grains
    for member, mw in zip(members.tolist(), most.tolist(), strict=True):
        own = min(grain, Fraction(1)) * exact(mw)
        found.least[member], found.most[member] = float(fewest * own), float(most_grains * own)
        found.grain[member] = float(own)
