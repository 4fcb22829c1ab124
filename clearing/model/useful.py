"""How much of each product can possibly help, so that a vast offer need not look vast to a solver.

A solver takes a binary of 1e-6 for 0, which would free 1 MW of a 1e6 MW offer from its links.
"""

import numpy as np

from clearing.arrays import Floats, largest_by
from clearing.book import Book, Product

# A ramp that covers the whole loss in about this time is as good as a step.
_INSTANT_S = 1e-3


def useful_volume(book: Book) -> Floats:
    """For each lot, twice a volume beyond which more of it adds no security."""
    lots = book.lots
    delay_s, ramp_s = np.array([*book.shapes, (0.0, 0.0)]).T
    grid, loss_mw = book.terms.grid, book.largest_loss_mw
    rocof_mws = loss_mw * grid.nominal_frequency_hz / (2 * grid.max_rocof_hz_per_s)
    energy_per_inertia = 2 * grid.max_deviation_hz / grid.nominal_frequency_hz

    # With this much inertia, any response that covers the loss is in time.
    slowest_s = (delay_s + ramp_s / 2).max()
    inertia_mws = np.maximum(rocof_mws, loss_mw * slowest_s / energy_per_inertia)

    # This much of one shape stops the fall alone, on the least inertia that RoCoF allows.
    for_nadir_mws, for_rocof_mws = (
        book.given_inertia_mws(confidence)
        for confidence in (grid.nadir_confidence, grid.rocof_confidence)
    )
    with np.errstate(all="ignore"):
        least_mws = np.maximum(for_nadir_mws, rocof_mws * np.fmin(1, for_nadir_mws / for_rocof_mws))
        spare_s = (energy_per_inertia * least_mws / loss_mw)[lots.period] - delay_s[lots.shape]
        multiple = np.maximum(1, ramp_s[lots.shape] / (2 * np.fmax(spare_s, _INSTANT_S)))
    response_mw = loss_mw[lots.period] * multiple

    useful = np.select(
        [lots.product == Product.response, lots.product == Product.inertia],
        [response_mw, inertia_mws[lots.period]],
        loss_mw[lots.period],
    )
    return 2 * largest_by(lots.decision, useful)[lots.decision]
