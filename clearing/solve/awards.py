"""From the solver's volumes to awards: ties shared, numbers rounded, and security checked."""

from dataclasses import replace

import numpy as np

from clearing.arrays import Floats, Mask, count, largest_by, numbered, summing
from clearing.book import Book
from clearing.documents.result import Security
from clearing.model.market import Model
from clearing.model.program import Program
from clearing.progress import ClearingError
from clearing.security import assess
from clearing.solve.linear import LinearSolver

# What a free offer is charged here, so that no more of it is taken than is needed.
_TOKEN_COST = 1e-6
# Where rounding leaves a period insecure, its losses are raised by these fractions in turn.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
# Solver noise, as a fraction of an award's last decimal.
_NOISE = 0.01


def award(model: Model, linear: LinearSolver, fixed: Program) -> tuple[Floats, list[Security]]:
    """The volumes for these binaries. A period is insecure only if the optimum has a shortfall."""
    book = model.book
    cost = fixed.cost.copy()
    extra = fixed.columns(model.services.extra)
    cost[extra[cost[extra] == 0]] = _TOKEN_COST
    program = replace(fixed, cost=cost)

    margin = np.zeros(len(book.periods))
    for next_margin in (*_MARGINS, None):
        x = linear.solve(model.scaling_losses(program, 1 + margin)).x
        volume, is_on = model.volumes(x)
        volume = _rounded(book, _shared_pro_rata(book, volume, is_on), is_on)
        security = assess(book, volume)
        failed = ~model.is_short(x) & ~np.array([row.secure for row in security])
        if not failed.any():
            return volume, security
        margin[failed] = next_margin
    raise ClearingError("the solver's awards failed the security check, and could not be repaired")


def _shared_pro_rata(book: Book, volume: Floats, is_on: Mask) -> Floats:
    """Give equal offers the same fraction of their maximum, or their minimum if that is more."""
    lots = book.lots
    chosen = np.flatnonzero(is_on & ~lots.is_sharing & (lots.most > lots.least))
    periods: dict[int, tuple[int, ...]] = {}
    for decision, period in zip(
        *np.array([lots.decision, lots.period])[:, chosen].tolist(), strict=True
    ):
        periods[decision] = (*periods.get(decision, ()), period)
    terms = np.array([lots.period, lots.product, lots.shape, lots.loss, lots.price])[:, chosen]
    tie = numbered(
        (periods[decision], *key)
        for decision, key in zip(lots.decision[chosen].tolist(), terms.T.tolist(), strict=True)
    )

    least, most = lots.least[chosen], lots.most[chosen]
    by_tie = summing(tie, count(tie))
    total = by_tie @ volume[chosen]
    # Those held at their minimum leave less for the rest, which may bring more down to theirs.
    at_least = np.zeros(len(chosen), dtype=bool)
    while True:
        rest, room = total - by_tie @ (least * at_least), by_tie @ (most * ~at_least)
        share = most * np.divide(rest, room, out=np.zeros(len(rest)), where=room > 0)[tie]
        if not (share < least)[~at_least].any():
            break
        at_least |= share < least
    shared = volume.copy()
    shared[chosen] = np.where(at_least, least, share)
    return shared


def _rounded(book: Book, volume: Floats, is_on: Mask) -> Floats:
    """Round up, towards security, but keep each offer's own bounds as it wrote them."""
    lots, steps = book.lots, 10.0**book.decimals
    rounded = np.clip(np.ceil(volume * steps - _NOISE) / steps, lots.least, lots.most)
    rounded = np.where((volume - lots.least) * steps < _NOISE, lots.least, rounded)
    rounded = np.where(volume >= lots.most * (1 - 1e-12), lots.most, rounded)
    return _within_shared_capacity(book, rounded * is_on) + 0.0  # no negative zeros


def _within_shared_capacity(book: Book, volume: Floats) -> Floats:
    """Round down instead where a group's ratios have come to sum to more than 1."""
    lots, steps = book.lots, 10.0**book.decimals
    by_group = summing(lots.shared_capacity, count(lots.shared_capacity))
    most = np.where(lots.most > 0, lots.most, np.inf)
    spare = np.maximum(volume - lots.least, 0.0)
    excess = by_group @ (volume / most) - 1
    cut = np.zeros(len(excess))
    np.divide(excess, np.maximum(by_group @ (spare / most), excess), out=cut, where=excess > 1e-15)
    cut = largest_by(lots.decision, by_group.T @ cut)[lots.decision]
    down = np.maximum(np.floor((volume - cut * spare) * steps) / steps, lots.least)
    return np.where(cut * spare > 0, down, volume)
