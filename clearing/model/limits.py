"""The frequency limits that are linear, and the totals that the nadir limit is written in."""

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, Floats, Indices, Matrix, picking, summing
from clearing.book import Book, Product
from clearing.model.plant import Plant
from clearing.model.services import Services
from clearing.model.units import TYPICAL_LOSS, Units, between, given


class Limits:
    """`response` has an entry for each shape on offer in each period: each service.

    Against a unit's trip counts the period's total, less what that unit gave. So the rows of a
    fault are few and short, however many other units there are.
    """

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
        self.response = cp.Variable(len(self.service_period))
        self.lost_response = cp.Variable(int((self.lost_service != NONE).sum()))
        self.shortfall = between(np.zeros(periods), np.inf)
        self.cost = (book.terms.rules.shortfall_price * units.cost_weights(book)) @ self.shortfall
        self.constraints: list[cp.Constraint] = []
        self.variables = [
            *(self.loss, self.rocof_inertia, self.nadir_inertia),
            *(self.secured, self.inertia, self.response, self.lost_response, self.shortfall),
        ]

        response, inertia, relief = self._from_services(services)
        of_lots = self._by_service(book.lots.period, book.lots.shape)
        self.most_response: Floats = of_lots @ services.most_effect
        lost_inertia, lost_response = 0, 0
        if plant:
            fleet, tripped = book.fleet, picking(faults.slot, len(book.fleet))
            by_service = self._by_service(fleet.period, fleet.shape)
            self.most_response = self.most_response + by_service @ plant.most_response
            response += by_service @ plant.response
            inertia += summing(fleet.period, periods) @ plant.inertia
            relief -= tripped[self.loss_fault] @ plant.unit.output
            lost_inertia = tripped @ plant.unit.inertia
            loses = np.flatnonzero(self.lost_service != NONE)
            self.constraints.append(self.lost_response == tripped[loses] @ plant.unit.response)
            lost_response = summing(loses, len(faults)) @ self.lost_response

        all_response = summing(self.service_period, periods) @ self.response
        covered = self.secured + picking(faults.period, periods) @ self.shortfall
        self.constraints += [
            self.response == response,
            self.inertia == self._for_each_fault(inertia) - lost_inertia + self.nadir_inertia,
            picking(self.loss_fault, len(faults)) @ covered + relief >= self.loss,
            self.inertia - self.nadir_inertia + self.rocof_inertia
            >= self.inertia_per_loss_s * self.secured,
            self._for_each_fault(all_response) - lost_response >= self.secured,
        ]

    def _for_each_fault(self, by_period: cp.Expression) -> cp.Expression:
        """Where a period has several faults, a variable saves writing its sum out for each."""
        faults, periods = self._book.faults, len(self._book.periods)
        if len(faults) == periods:
            return by_period
        total = cp.Variable(periods)
        self.variables.append(total)
        self.constraints.append(total == by_period)
        return picking(faults.period, periods) @ total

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
        book, fleet = self._book, self._book.fleet
        keys = [self._key(each.period, each.shape) for each in (book.lots, fleet)]
        self._keys = np.setdiff1d(np.concatenate(keys), [NONE])
        self.service_period, self.service_shape = np.divmod(self._keys, max(1, len(book.shapes)))
        # The service of the unit that trips in each fault.
        self.lost_service: Indices = np.append(self._service(fleet.period, fleet.shape), NONE)[
            book.faults.slot
        ]

    def _from_services(self, services: Services) -> tuple[cp.Expression, ...]:
        lots, losses = self._book.lots, len(self._book.losses)
        by_service = self._by_service(lots.period, lots.shape)
        by_period = summing(
            np.where(lots.product == Product.inertia, lots.period, NONE), len(self._book.periods)
        )
        named = np.pad(self.named, (0, self.loss.size - len(self.named)), constant_values=NONE)
        by_loss = picking(named, losses) @ summing(lots.loss, losses)
        return tuple(matrix @ services.effect for matrix in (by_service, by_period, by_loss))

    def _key(self, period: Indices, shape: Indices) -> Indices:
        return np.where(shape == NONE, NONE, period * len(self._book.shapes) + shape)

    def _service(self, period: Indices, shape: Indices) -> Indices:
        return np.where(shape == NONE, NONE, np.searchsorted(self._keys, self._key(period, shape)))

    def _by_service(self, period: Indices, shape: Indices) -> Matrix:
        return summing(self._service(period, shape), len(self._keys))
