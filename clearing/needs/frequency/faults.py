"""What must be secured: each period's largest named loss, and the trip of each credible unit."""

from typing import NamedTuple

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, firsts, largest_by, picked
from clearing.model.horizon import Horizon
from clearing.model.sales import Sales
from clearing.physics.closed_form import given_inertia_mws


class NamedLoss(NamedTuple):
    period: int
    name: str
    mw: float


class Faults:
    """By period, with the named losses' fault before the trips."""

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        self.horizon, self.sales, grid = horizon, sales, horizon.terms.grid
        self.inertia_per_loss_s = grid.nominal_frequency_hz / (2 * grid.max_rocof_hz_per_s)
        """`f0 / (2 r)`: the inertia that each MW of loss needs."""
        self.energy_per_inertia = 2 * grid.max_deviation_hz / grid.nominal_frequency_hz
        """`2 df / f0`: the share of its energy that inertia may give up."""
        self.given_for_rocof_mws, self.given_for_nadir_mws = (
            np.array([float(given_inertia_mws(period, confidence)) for period in horizon.periods])
            for confidence in (grid.rocof_confidence, grid.nadir_confidence)
        )
        # A loss of 0 would bind with any dual at all, so it gets no row.
        self.named = [
            NamedLoss(index, name, mw)
            for index, period in enumerate(horizon.periods)
            for name, mw in sorted(period.losses_mw.items())
            if mw > 0
        ]

        of_trips = sales.period[firsts(sales.outage)]
        has_trip = np.isin(np.arange(len(horizon)), of_trips)
        of_named = np.flatnonzero((horizon.named_loss_mw > 0) | ~has_trip)
        order = np.argsort(np.append(of_named, of_trips), kind="stable")
        self.period: Indices = np.append(of_named, of_trips)[order]
        self.outage: Indices = np.maximum(order - len(of_named), NONE)
        self.of_outage: Indices = np.argsort(order)[len(of_named) :]
        self.of_sale: Indices = picked(self.of_outage, sales.outage, NONE)
        """The fault in which each sale is lost."""

    def __len__(self) -> int:
        return len(self.period)

    def in_period(self, period: int) -> slice:
        return slice(*np.searchsorted(self.period, [period, period + 1]))

    def largest_loss_mw(self) -> Floats:
        """The most that any fault can be, in each period."""
        sales = self.sales
        credible_mw = sales.rating_mw * (sales.outage != NONE)
        trip_mw = largest_by(sales.period, credible_mw, len(self.horizon))
        return np.maximum(self.horizon.named_loss_mw, trip_mw)
