"""A fault with controllers or damping, whose nadir is simulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import isfinite
from typing import Self

import numpy as np

from clearing.documents.fields import exact
from clearing.documents.products import Product
from clearing.physics.controllers import Controllers, Peak, Portfolio, checked_peak
from clearing.physics.fault import ZERO, Fault
from clearing.physics.steady import steady_share

MARGIN = 5e-4
"""A clearing aims this fraction inside the limit, for the error of any other integrator."""


@dataclass(frozen=True)
class SimulatedFault(Fault):
    response_mw: Sequence[tuple[Product, Fraction]]  # as awarded
    damping_mw_per_hz: float

    @cached_property
    def steady_mw(self) -> Fraction:
        deviation_hz = self.grid.steady_limit_hz(self.direction)
        shares = (
            mw * steady_share(product, self.grid, self.direction, is_simulated=True)
            for product, mw in self.response_mw
        )
        return sum(shares, exact(self.damping_mw_per_hz) * exact(deviation_hz))

    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        peak, _ = self._peak
        if not isfinite(peak.deviation_hz):
            return None, None
        return exact(peak.time_s), exact(peak.deviation_hz)

    def keeps_nadir(self) -> bool:
        peak, doubt_hz = self._peak
        return peak.deviation_hz + doubt_hz <= self.grid.limit_hz(self.direction)

    def has_nadir_to_spare(self) -> bool:
        peak, doubt_hz = self._peak
        return peak.deviation_hz + doubt_hz < self.grid.limit_hz(self.direction) * (1 - 2 * MARGIN)

    def _for_nadir(self, larger: Self) -> Self:
        """Its margin is far wider than a slightly larger loss, so no second run is needed."""
        return self

    @cached_property
    def _peak(self) -> tuple[Peak, float]:
        if self.loss_mw == ZERO or self.nadir_inertia_mws == ZERO:
            return Peak(0.0, np.inf if self.loss_mw else 0.0), 0.0
        counted = [(each, float(mw) * each.counted_share) for each, mw in self.response_mw]
        ramps = [(mw, *product.times) for product, mw in counted if product.is_ramp]
        portfolio = Portfolio(
            nominal_hz=self.grid.nominal_frequency_hz,
            inertia_mws=float(self.nadir_inertia_mws),
            damping_mw_per_hz=self.damping_mw_per_hz,
            controllers=Controllers(
                [product for product, _ in counted if not product.is_ramp], self.direction
            ),
            controller_mw=np.array([mw for product, mw in counted if not product.is_ramp], float),
            ramps=np.array(ramps).reshape(-1, 3),
        )
        return checked_peak(portfolio, self.grid.limit_hz(self.direction), float(self.loss_mw))
