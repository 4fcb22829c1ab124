"""A contingency with controllers or damping, which is judged by simulation.

It is apart from `contingency.py` because it loads numba, which ramps alone never need.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import ceil, isfinite
from typing import Self

import numpy as np

from clearing.caching import cached_property
from clearing.documents.fields import as_fraction
from clearing.documents.products import Product
from clearing.documents.result import Limit
from clearing.physics.contingency import ZERO, Contingency
from clearing.physics.first_swing import Nadir, checked_nadir
from clearing.physics.integrator import Controllers, Portfolio
from clearing.physics.steady_state import steady_share
from clearing.physics.whole_event import Event, Excursions, events_to_secure

MARGIN = 5e-4
"""A clearing aims this fraction inside the limit, for the error of any other integrator."""

# A swing binds within this fraction of its limit, as a clearing keeps inertia in hand for it.
_SWING_BINDS_WITHIN = 0.05
# The search for the loss whose whole event holds is only as fine as this fraction of that loss.
_COARSE_STEP = Fraction(1, 10_000)


@dataclass(frozen=True)
class SimulatedContingency(Contingency):
    """It is secure if its first swing and every whole event keep their limits."""

    response_mw: Sequence[tuple[Product, Fraction]]  # as awarded, before `counted_share`
    damping_mw_per_hz: float
    other_losses_mw: Sequence[Fraction] = ()
    """The period's smaller named losses. Relays that suit the largest may overshoot on those."""

    @cached_property
    def steady_mw(self) -> Fraction:
        grid = self.grid
        steady_hz = as_fraction(grid.steady_limit_hz(self.direction))
        fall_hz = steady_hz - as_fraction(grid.start_deviation_hz)
        shares = (
            mw * steady_share(product, grid, self.direction, is_simulated=True)
            for product, mw in self.response_mw
        )
        return sum(shares, as_fraction(self.damping_mw_per_hz) * fall_hz)

    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        nadir, _ = self._first_nadir
        if (
            self._events
            and (later := self._events[0].checked.later).deviation_hz > nadir.deviation_hz
        ):
            nadir = later
        if not isfinite(nadir.deviation_hz):
            return None, None
        return as_fraction(nadir.time_s), as_fraction(nadir.deviation_hz)

    def keeps_nadir(self) -> bool:
        nadir, error_hz = self._first_nadir
        return nadir.deviation_hz + error_hz <= self.grid.limit_hz(self.direction)

    def _nadir_binds(self, larger_loss_mw: Fraction) -> bool:
        # The margin is far wider than the effect of a slightly larger loss, so one run will do.
        nadir, error_hz = self._first_nadir
        return nadir.deviation_hz + error_hz >= self.grid.limit_hz(self.direction) * (
            1 - 2 * MARGIN
        )

    def is_secure(self) -> bool:
        return super().is_secure() and all(each.holds for each in self._events)

    def secured_part(self, step_mw: Fraction) -> Self:
        """A smaller loss may overshoot more, so the limits on the loss's own side come first."""
        if self.is_secure():
            return self
        coarse_mw = step_mw * ceil(self.loss_mw * _COARSE_STEP / step_mw)
        part = self._largest_that(Contingency.is_secure, step_mw)
        part = part._largest_that(SimulatedContingency._holds_on_loss_side, coarse_mw)
        return part._largest_that(SimulatedContingency.is_secure, coarse_mw)

    def swings_hz(self) -> tuple[float, float] | None:
        if not self._events:
            return None
        excursions = Excursions(*np.max([each.checked.excursions for each in self._events], axis=0))
        return max(0.0, excursions.overshoot), max(excursions.late, excursions.late_overshoot)

    def binding_limits(self, full_loss_mw: Fraction) -> list[Limit]:
        limits, near = super().binding_limits(full_loss_mw), 1 - _SWING_BINDS_WITHIN
        for event in self._events:
            (excursions, _, late_range_hz, _), allowed = event.checked, event.allowed
            is_at_steady_limit = excursions.late > near * allowed.late
            still_moves = late_range_hz > _SWING_BINDS_WITHIN * allowed.late
            binds: dict[Limit, bool] = {
                "nadir": excursions.later > near * allowed.later,
                "steady_state": excursions.late > allowed.late * (1 - 2 * MARGIN)
                and not still_moves,
                "overshoot": excursions.overshoot > near * allowed.overshoot,
                "late_swing": excursions.late_overshoot > near * allowed.late_overshoot
                or (is_at_steady_limit and still_moves),
            }
            limits += [limit for limit in binds if binds[limit] and limit not in limits]
        return limits

    def _holds_on_loss_side(self) -> bool:
        return all(each.holds_on_loss_side for each in self._events)

    @cached_property
    def _first_nadir(self) -> tuple[Nadir, float]:
        """The nadir of the first swing, and a bound on its error in Hz."""
        if self.loss_mw == ZERO or self.nadir_inertia_mws == ZERO:
            return Nadir(0.0, np.inf if self.loss_mw else self.grid.start_deviation_hz), 0.0
        limit_hz = self.grid.limit_hz(self.direction)
        return checked_nadir(self._portfolio, limit_hz, float(self.loss_mw))

    @cached_property
    def _events(self) -> list[Event]:
        """Empty unless a droop, a relay or a product that stops is awarded."""
        if self.loss_mw == ZERO or self.nadir_inertia_mws == ZERO:
            return []
        smaller_mw = (mw for mw in self.other_losses_mw if ZERO < mw < self.loss_mw)
        losses_mw = map(float, (self.loss_mw, *smaller_mw))
        allowed = Excursions.allowed(self.grid, self.direction)
        return list(events_to_secure(self._portfolio, losses_mw, allowed))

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
