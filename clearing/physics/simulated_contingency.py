"""A contingency with controllers or damping, which is judged by simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import ceil, isfinite
from typing import Self

import numpy as np

from clearing.documents.fields import as_fraction
from clearing.documents.products import Product
from clearing.documents.result import Limit
from clearing.physics.contingency import ZERO, Contingency
from clearing.physics.first_swing import Controllers, Nadir, Portfolio, checked_nadir
from clearing.physics.steady_state import steady_share
from clearing.physics.whole_event import Event, Excursions, events_to_secure

MARGIN = 5e-4
"""A clearing aims this fraction inside the limit, for the error of any other integrator."""

# A swing binds within this fraction of its limit, as a clearing keeps inertia in hand for it.
_SWING_BINDS_WITHIN = 0.05
# The search for the loss whose whole event holds stops at this fraction of it.
_COARSE_STEP = Fraction(1, 10_000)


@dataclass(frozen=True)
class SimulatedContingency(Contingency):
    response_mw: Sequence[tuple[Product, Fraction]]  # as awarded
    damping_mw_per_hz: float
    other_losses_mw: Sequence[Fraction] = ()
    """The period's smaller named losses. Relays that suit the largest may overshoot on those."""

    @cached_property
    def steady_mw(self) -> Fraction:
        grid = self.grid
        room_hz = as_fraction(grid.steady_limit_hz(self.direction)) - as_fraction(
            grid.start_deviation_hz
        )
        shares = (
            mw * steady_share(product, self.grid, self.direction, is_simulated=True)
            for product, mw in self.response_mw
        )
        return sum(shares, as_fraction(self.damping_mw_per_hz) * room_hz)

    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        peak, _ = self._peak
        if self._events and (later := self._events[0].checked.later).deviation_hz > peak[1]:
            peak = later
        if not isfinite(peak.deviation_hz):
            return None, None
        return as_fraction(peak.time_s), as_fraction(peak.deviation_hz)

    def keeps_nadir(self) -> bool:
        peak, doubt_hz = self._peak
        return peak.deviation_hz + doubt_hz <= self.grid.limit_hz(self.direction)

    def _nadir_binds(self, larger_loss_mw: Fraction) -> bool:
        # The margin is far wider than the effect of a slightly larger loss, so one run will do.
        peak, doubt_hz = self._peak
        return peak.deviation_hz + doubt_hz >= self.grid.limit_hz(self.direction) * (1 - 2 * MARGIN)

    def is_secure(self) -> bool:
        return super().is_secure() and all(each.holds for each in self._events)

    def secured_part(self, step_mw: Fraction) -> Self:
        """A smaller loss may overshoot more, so the limits on the loss's own side come first."""
        if self.is_secure():
            return self
        coarse_mw = step_mw * ceil(self.loss_mw * _COARSE_STEP / step_mw)
        part = self._largest_that(Contingency.is_secure, step_mw)
        part = part._largest_that(
            lambda one: all(each.holds_loss for each in one._events), coarse_mw
        )
        return part._largest_that(SimulatedContingency.is_secure, coarse_mw)

    def swings_hz(self) -> tuple[float, float] | None:
        if not self._events:
            return None
        reach = Excursions(*np.max([each.checked.reach for each in self._events], axis=0))
        return max(0.0, reach.overshoot), max(reach.late, reach.late_overshoot)

    def binding_limits(self, full_loss_mw: Fraction) -> list[Limit]:
        limits, near = super().binding_limits(full_loss_mw), 1 - _SWING_BINDS_WITHIN
        for event in self._events:
            (reach, _, late_range_hz, _), allowed = event.checked, event.allowed
            is_at_steady_limit = reach.late > near * allowed.late
            still_moves = late_range_hz > _SWING_BINDS_WITHIN * allowed.late
            binds: dict[Limit, bool] = {
                "nadir": reach.later > near * allowed.later,
                "steady_state": reach.late > allowed.late * (1 - 2 * MARGIN) and not still_moves,
                "overshoot": reach.overshoot > near * allowed.overshoot,
                "late_swing": reach.late_overshoot > near * allowed.late_overshoot
                or (is_at_steady_limit and still_moves),
            }
            limits += [limit for limit in binds if binds[limit] and limit not in limits]
        return limits

    @cached_property
    def _peak(self) -> tuple[Nadir, float]:
        if self.loss_mw == ZERO or self.nadir_inertia_mws == ZERO:
            return Nadir(0.0, np.inf if self.loss_mw else self.grid.start_deviation_hz), 0.0
        limit_hz = self.grid.limit_hz(self.direction)
        return checked_nadir(self._portfolio, limit_hz, float(self.loss_mw))

    @cached_property
    def _events(self) -> list[Event]:
        if self.loss_mw == ZERO or self.nadir_inertia_mws == ZERO:
            return []
        smaller_mw = (mw for mw in self.other_losses_mw if ZERO < mw < self.loss_mw)
        losses_mw = map(float, (self.loss_mw, *smaller_mw))
        return list(
            events_to_secure(
                self._portfolio, losses_mw, Excursions.allowed(self.grid, self.direction)
            )
        )

    @cached_property
    def _portfolio(self) -> Portfolio:
        counted = [(each, float(mw) * each.counted_share) for each, mw in self.response_mw]
        ramps = [(mw, *product.times) for product, mw in counted if product.is_ramp]
        return Portfolio(
            start_hz=self.grid.start_deviation_hz,
            nominal_hz=self.grid.nominal_frequency_hz,
            inertia_mws=float(self.nadir_inertia_mws),
            damping_mw_per_hz=self.damping_mw_per_hz,
            controllers=Controllers(
                [product for product, _ in counted if not product.is_ramp], self.direction
            ),
            controller_mw=np.array([mw for product, mw in counted if not product.is_ramp], float),
            ramps=np.array(ramps).reshape(-1, 3),
        )
