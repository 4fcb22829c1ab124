"""The frequency limits that are linear, and the totals that the nadir limit is written in."""

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, picking, summing
from clearing.book import Book, Product
from clearing.model.units import Units, between, given
from clearing.physics import given_inertia_mws


class Limits:
    """One fault per period. `response` has an entry for each shape on offer against each fault."""

    def __init__(self, book: Book, units: Units, volume: cp.Expression) -> None:
        lots, grid, faults = book.lots, book.terms.grid, len(book.periods)
        self.inertia_per_loss_s = grid.nominal_frequency_hz / (2 * grid.max_rocof_hz_per_s)
        self.energy_per_inertia = 2 * grid.max_deviation_hz / grid.nominal_frequency_hz
        self.delay_s, self.ramp_s = np.array(book.shapes).reshape(-1, 2).T

        # A loss of 0 would bind with any dual at all, so it gets no row.
        self.losses = np.flatnonzero([loss.mw > 0 for loss in book.losses])
        self.loss = given([book.losses[index].mw / units.mw for index in self.losses])
        self.rocof_inertia, self.nadir_inertia = (
            given([float(given_inertia_mws(p, confidence)) / units.mw for p in book.periods])
            for confidence in (grid.rocof_confidence, grid.nadir_confidence)
        )

        is_response = lots.product == Product.response
        service = np.full(len(lots), NONE)
        pairs, service[is_response] = np.unique(
            (lots.period * len(book.shapes) + lots.shape)[is_response], return_inverse=True
        )
        self.service_fault, self.service_shape = np.divmod(pairs, max(1, len(book.shapes)))
        self.response_of_lots = summing(service, len(pairs))
        self.inertia_of_lots = summing(
            np.where(lots.product == Product.inertia, lots.period, NONE), faults
        )

        # No lower bounds: their duals would take a share of the prices.
        self.secured = cp.Variable(faults)
        self.inertia = cp.Variable(faults)  # at the nadir limit's confidence
        self.response = cp.Variable(len(pairs))
        self.shortfall = between(np.zeros(faults), np.inf)
        self.cost = (book.terms.rules.shortfall_price * units.cost_weights(book)) @ self.shortfall

        of_loss = picking(np.array([book.losses[i].period for i in self.losses], np.intp), faults)
        reduction = summing(lots.loss, len(book.losses))[self.losses] @ volume
        self.constraints = [
            self.response == self.response_of_lots @ volume,
            self.inertia == self.inertia_of_lots @ volume + self.nadir_inertia,
            of_loss @ (self.secured + self.shortfall) + reduction >= self.loss,
            self.inertia - self.nadir_inertia + self.rocof_inertia
            >= self.inertia_per_loss_s * self.secured,
            summing(self.service_fault, faults) @ self.response >= self.secured,
        ]

    @property
    def variables(self) -> list[cp.Variable]:
        return [
            *(self.loss, self.rocof_inertia, self.nadir_inertia),
            *(self.secured, self.inertia, self.response, self.shortfall),
        ]
