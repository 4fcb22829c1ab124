"""From the solver's volumes to awards: ties shared, numbers rounded, and security checked."""

from dataclasses import replace

import numpy as np

from clearing.arrays import NONE, Floats, Mask, count, largest_by, numbered, summing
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
        meant_secure = model.shortfall_mw(x) <= _NOISE * 10.0**-book.decimals
        failed = meant_secure & ~np.array([row.secure for row in security])
        if not failed.any():
            return volume, security
        margin[failed] = next_margin
    raise ClearingError("the solver's awards failed the security check, and could not be repaired")


def _shared_pro_rata(book: Book, volume: Floats, is_on: Mask) -> Floats:
    """Give equal offers the same fraction of their maximum, or their minimum if that is more."""
    lots = book.lots
    is_sharing = largest_by(lots.decision, lots.shared_capacity != NONE)[lots.decision] > 0
    chosen = np.flatnonzero(is_on & ~is_sharing & (lots.most > lots.least))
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
    """Round up, towards security, except where that would overdraw a shared capacity."""
    lots, steps = book.lots, 10.0**book.decimals
    up = np.clip(np.ceil(volume * steps - _NOISE) / steps, lots.least, lots.most)
    rounded = np.where(abs(volume - lots.least) * steps < _NOISE, lots.least, up)
    rounded = np.where(abs(lots.most - volume) <= 1e-12 * lots.most, lots.most, rounded) * is_on

    group = lots.shared_capacity
    ratios = summing(group, count(group), 1 / np.where(lots.most > 0, lots.most, np.inf))
    excess = ratios @ rounded - 1
    if (excess > 1e-14).any():
        spare = ratios @ (rounded - lots.least * is_on)
        cut = np.where(excess > 1e-14, excess / np.maximum(spare, excess + 1e-300), 0.0)
        cut = largest_by(lots.decision, np.append(cut, 0.0)[group])[lots.decision]
        down = np.floor((rounded - cut * (rounded - lots.least)) * steps) / steps
        rounded = np.where((cut > 0) & is_on, np.maximum(down, lots.least), rounded)
    return np.asarray(rounded + 0.0)
