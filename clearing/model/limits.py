"""The frequency limits that are linear, and the totals that the nadir limit is written in."""

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, Floats, Indices, Matrix, picking, summing
from clearing.book import Book, Product
from clearing.model.plant import Plant
from clearing.model.services import Services
from clearing.model.units import TYPICAL_LOSS, Units, between, given


class Limits:
    """`response` has an entry for each shape on offer against each fault: each service."""

    def __init__(self, book: Book, units: Units, services: Services, plant: Plant | None) -> None:
        self._book = book
        grid, faults, periods = book.terms.grid, book.faults, len(book.periods)
        self.inertia_per_loss_s = grid.nominal_frequency_hz / (2 * grid.max_rocof_hz_per_s)
        self.energy_per_inertia = 2 * grid.max_deviation_hz / grid.nominal_frequency_hz
        self.delay_s, self.ramp_s = np.array(book.shapes).reshape(-1, 2).T
        self.rocof_inertia, self.nadir_inertia = (
            given(book.given_inertia_mws(confidence)[faults.period] / units.mw)
            for confidence in (grid.rocof_confidence, grid.nadir_confidence)
        )
        self._list_losses(units)
        self._list_services()

        # No lower bounds: their duals would take a share of the prices.
        self.secured = cp.Variable(len(faults))
        self.inertia = cp.Variable(len(faults))  # at the nadir limit's confidence
        self.response = cp.Variable(len(self.service_fault))
        self.shortfall = between(np.zeros(periods), np.inf)
        self.cost = (book.terms.rules.shortfall_price * units.cost_weights(book)) @ self.shortfall

        response, inertia, relief = self._from_services(services)
        if plant:
            more = self._from_plant(plant)
            response, inertia, relief = response + more[0], inertia + more[1], relief + more[2]
        covered = self.secured + picking(faults.period, periods) @ self.shortfall
        self.constraints = [
            self.response == response,
            self.inertia == inertia + self.nadir_inertia,
            picking(self.loss_fault, len(faults)) @ covered + relief >= self.loss,
            self.inertia - self.nadir_inertia + self.rocof_inertia
            >= self.inertia_per_loss_s * self.secured,
            summing(self.service_fault, len(faults)) @ self.response >= self.secured,
        ]
        self.variables = [
            *(self.loss, self.rocof_inertia, self.nadir_inertia),
            *(self.secured, self.inertia, self.response, self.shortfall),
        ]

    def _list_losses(self, units: Units) -> None:
        """The named losses, then the units' trips, whose given part is 0."""
        book, faults = self._book, self._book.faults
        # A loss of 0 would bind with any dual at all, so it gets no row.
        self.named = np.flatnonzero([loss.mw > 0 for loss in book.losses])
        named = [book.losses[index] for index in self.named]
        trips = np.flatnonzero(faults.slot != NONE)
        of_named = np.searchsorted(faults.period, [loss.period for loss in named])
        self.loss_fault: Indices = np.append(of_named, trips).astype(np.intp)
        named_mw = np.array([loss.mw for loss in named])
        self.loss = given(np.pad(named_mw, (0, len(trips))) / units.mw)
        self.loss_size: Floats = np.append(named_mw / units.mw, np.full(len(trips), TYPICAL_LOSS))

    def _list_services(self) -> None:
        book = self._book
        offered = np.zeros((len(book.periods), len(book.shapes) + 1), dtype=bool)
        for each in (book.lots, book.fleet):
            offered[each.period, each.shape] = True  # NONE falls in the last column
        self.service_fault, self.service_shape = np.nonzero(offered[book.faults.period, :-1])

    def _from_services(self, services: Services) -> tuple[cp.Expression, ...]:
        lots = self._book.lots
        by_service = self._by_service(lots.period, lots.shape)
        self.most_response: Floats = by_service @ services.most_effect
        by_fault = self._by_fault(np.where(lots.product == Product.inertia, lots.period, NONE))
        named = np.pad(self.named, (0, self.loss.size - len(self.named)), constant_values=NONE)
        losses = len(self._book.losses)
        by_loss = picking(named, losses) @ summing(lots.loss, losses)
        return tuple(matrix @ services.effect for matrix in (by_service, by_fault, by_loss))

    def _from_plant(self, plant: Plant) -> tuple[cp.Expression, ...]:
        """All that the plant gives, less what the tripped unit did."""
        fleet, tripped = self._book.fleet, self._book.faults.slot
        by_service = self._by_service(fleet.period, fleet.shape)
        self.most_response = self.most_response + by_service @ plant.most_response
        own = tripped[self.service_fault]
        own = np.where(fleet.shape[own] == self.service_shape, own, NONE)
        return (
            by_service @ plant.response - picking(own, len(fleet)) @ plant.unit.response,
            self._by_fault(fleet.period) @ plant.inertia
            - picking(tripped, len(fleet)) @ plant.unit.inertia,
            -picking(tripped[self.loss_fault], len(fleet)) @ plant.unit.output,
        )

    def _by_fault(self, period: Indices) -> Matrix:
        periods = len(self._book.periods)
        return picking(self._book.faults.period, periods) @ summing(period, periods)

    def _by_service(self, period: Indices, shape: Indices) -> Matrix:
        book, shapes = self._book, len(self._book.shapes)
        pairs = len(book.periods) * shapes
        of_service = book.faults.period[self.service_fault] * shapes + self.service_shape
        of_each = np.where(shape == NONE, NONE, period * shapes + shape)
        return picking(of_service, pairs) @ summing(of_each, pairs)
