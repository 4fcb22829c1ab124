"""From the solver's volumes to awards: ties shared, numbers rounded, and security checked."""

import numpy as np

from clearing.arrays import Floats, Mask, count, largest_by, summing
from clearing.book import Awards, Book
from clearing.documents.result import Security
from clearing.fleet import Dispatch
from clearing.model.market import Model
from clearing.model.program import Program
from clearing.progress import ClearingError
from clearing.security import assess
from clearing.solve.linear import LinearSolver
from clearing.solve.ties import shared_pro_rata

# What a free offer is charged here, so that no more of it is taken than is needed.
_TOKEN_COST = 1e-6
# Where rounding leaves a period insecure, its losses are raised by these fractions in turn.
_MARGINS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
# Solver noise, as a fraction of an award's last decimal.
_NOISE = 0.01


def award(model: Model, linear: LinearSolver, fixed: Program) -> tuple[Awards, list[Security]]:
    """The volumes for these binaries. A period is insecure only if the optimum has a shortfall."""
    book = model.book
    optional = fixed.columns(model.services.extra)
    if model.plant:
        optional = np.append(optional, fixed.columns(model.plant.reserved.variable))
    program = fixed.pricing(optional[fixed.cost[optional] == 0], _TOKEN_COST)

    margin = np.zeros(len(book.periods))
    for next_margin in (*_MARGINS, None):
        x = linear.solve(model.raising_losses(program, margin)).x
        awards = _published(model, x)
        security = assess(book, awards)
        failed = ~model.is_short(x) & ~np.array([row.secure for row in security])
        if not failed.any():
            return awards, security
        margin[failed] = next_margin
    raise ClearingError("the solver's awards failed the security check, and could not be repaired")


def _published(model: Model, x: Floats) -> Awards:
    book = model.book
    volume, is_on = model.volumes(x)
    volume, dispatch = shared_pro_rata(book, volume, is_on, model.dispatch(x))
    return Awards(
        _rounded(book, volume, is_on),
        _rounded_dispatch(book, dispatch),
        np.round(model.imbalance_mw(x), book.decimals),
    )


def _rounded_dispatch(book: Book, dispatch: Dispatch) -> Dispatch:
    """Towards security: output down and response up, but never past the headroom."""
    fleet, steps, on = book.fleet, 10.0**book.decimals, np.round(dispatch.units_on)
    least = np.where(fleet.is_storage, -fleet.max_mw, fleet.min_mw) * on
    most = fleet.max_mw * on
    energy = np.clip(np.floor(dispatch.energy_mw * steps + _NOISE) / steps, least, most)
    energy = np.where(most - dispatch.energy_mw < _NOISE / steps, most, energy)
    headroom = np.floor((most - energy) * steps + _NOISE) / steps
    response = np.ceil(dispatch.response_mw * steps - _NOISE) / steps
    response = np.clip(response, 0, np.minimum(headroom, fleet.response_mw * on))
    return Dispatch(on + 0.0, energy + 0.0, response + 0.0)


def _rounded(book: Book, volume: Floats, is_on: Mask) -> Floats:
    """Round up, towards security, but keep each offer's own bounds as it wrote them."""
    lots, steps = book.lots, book.steps_per_unit
    rounded = np.clip(np.ceil(volume * steps - _NOISE) / steps, lots.least, lots.most)
    rounded = np.where((volume - lots.least) * steps < _NOISE, lots.least, rounded)
    rounded = np.where(volume >= lots.most * (1 - 1e-12), lots.most, rounded)
    return _within_shared_capacity(book, volume, rounded * is_on) + 0.0  # no negative zeros


def _within_shared_capacity(book: Book, solved: Floats, rounded: Floats) -> Floats:
    """Where rounding up has overfilled a shared capacity, its members are rounded down instead."""
    lots, steps = book.lots, book.steps_per_unit
    by_group = summing(lots.shared_capacity, count(lots.shared_capacity))
    most = np.where(lots.most > 0, lots.most, np.inf)

    def cut_of(volume: Floats) -> Floats:
        """The fraction of its volume above its minimum that each lot must give up."""
        excess, spare = by_group @ (volume / most) - 1, by_group @ (above_least(volume) / most)
        cut = np.divide(excess, np.maximum(spare, excess), out=0 * excess, where=excess > 1e-15)
        return largest_by(lots.decision, by_group.T @ cut)[lots.decision]

    def above_least(volume: Floats) -> Floats:
        return np.maximum(volume - lots.least, 0.0)

    def down(volume: Floats) -> Floats:
        return np.minimum(rounded, np.maximum(np.floor(volume * steps) / steps, lots.least))

    volume = np.where(cut_of(rounded) > 0, down(solved), rounded)
    # What is still too much is the solver's own tolerance.
    cut = cut_of(volume) * above_least(volume)
    return np.where(cut > 0, down(volume - cut), volume)
