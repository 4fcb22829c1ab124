"""Whether a point of a linear program could move, within the limits that bind it, and earn more.

The point is the best if its margins are a positive mix of those limits' slopes. Those are the
Karush-Kuhn-Tucker conditions, and least squares finds the nearest mix. What that leaves of the
margins is a direction that keeps every limit and earns more. It is checked by plain sums before it
is reported, so least squares can miss a fault, but cannot invent one.
"""

from itertools import pairwise

import numpy as np

from clearing.model.arrays import (
    Floats,
    Indices,
    Mask,
    Matrix,
    components,
    firsts,
    group_sum,
    grouped,
    largest_by,
    sum_by,
)

# Least squares takes a dense matrix. Small groups of variables share one until it has about the
# first of these, and a group with more than the second is tried in parts, with the rest held.
_SHARED, _LARGEST = 24, 400
# As a fraction of a group's largest margin: no move at all, and rounding in a sum of moves.
_NO_MOVE, _ROUNDING = 1e-7, 1e-11


def better_moves(limits: Matrix, margin: Floats, doubt: Floats, time: Indices) -> Indices:
    """The variable that moves most, in each group that has a move `x` with `limits @ x <= 0` which
    earns more than `doubt @ |x|`. Variables that are close in `time` are tried together.
    """
    entries = limits.tocoo()
    group = components(sum(limits.shape), entries.col, len(margin) + entries.row)[: len(margin)]
    wants_to_move = (abs(margin) > doubt) & ~_is_at_bound(limits, margin)
    tried = np.flatnonzero(group_sum(group, wants_to_move))
    if not len(tried):
        return tried
    tried = tried[np.lexsort((time[tried], group[tried]))]
    place = np.arange(len(tried)) - np.searchsorted(group[tried], group[tried])
    part = grouped(group[tried], place // _LARGEST)
    scale = largest_by(part, abs(margin[tried]) + doubt[tried], lowest=np.finfo(float).tiny)[part]
    margin, doubt = margin[tried] / scale, doubt[tried] / scale

    by_variable, move = limits.tocsc()[:, tried], np.zeros(len(tried))
    starts = firsts(part)[firsts(firsts(part) // _SHARED)]
    for start, end in pairwise([*starts.tolist(), len(tried)]):
        pointers = by_variable.indptr[start : end + 1]
        own = slice(pointers[0], pointers[-1])
        rows, row = np.unique(by_variable.indices[own], return_inverse=True)
        slopes = np.zeros((end - start, len(rows)))
        slopes[np.repeat(np.arange(end - start), np.diff(pointers)), row] = by_variable.data[own]
        move[start:end] = _steepest(slopes, margin[start:end])

    size = largest_by(part, abs(move))
    gains = (size > _NO_MOVE) & (sum_by(part, margin * move - doubt * abs(move)) > 0)
    leads = np.where(gains[part] & (abs(move) == size[part]), part, -1)
    return tried[firsts(leads)]


def _is_at_bound(limits: Matrix, margin: Floats) -> Mask:
    """A limit of its own stops it going the way that pays. Most variables need no more thought."""
    bounds = limits[np.diff(limits.indptr) == 1]
    return sum_by(bounds.indices, bounds.data * margin[bounds.indices] > 0, len(margin)) > 0


def _steepest(slopes: Floats, margin: Floats) -> Floats:
    """What the nearest mix of the columns leaves of the margins, or else no move."""
    if not slopes.size:
        return margin
    from scipy.optimize import nnls  # It is slow to import, and many markets never need it.

    slopes = slopes / abs(slopes).max(axis=0)
    try:
        move: Floats = margin - slopes @ nnls(slopes, margin, maxiter=30 * slopes.shape[1])[0]
    except RuntimeError:  # It did not converge.
        return 0 * margin
    return move if (move @ slopes <= _ROUNDING).all() else 0 * margin
