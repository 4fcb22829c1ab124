"""One loss and the response to it, judged against the RoCoF, steady-state and nadir limits.

For ramps with no damping, the swing equation has a closed form, which `RampContingency` works out
in exact fractions. That makes it an independent check on the solvers. With a loss P:

    RoCoF        = P f0 / (2 H)
    deviation(t) = start + f0 / (2 H) x the integral from 0 to t of (P - response)

A rise is the mirror image of a fall, so its peak is called a nadir here too.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import groupby
from operator import itemgetter
from statistics import NormalDist
from typing import Self

from clearing.caching import cached_property
from clearing.documents.fields import as_fraction
from clearing.documents.periods import Forecast
from clearing.documents.products import Direction, Product
from clearing.documents.result import Limit
from clearing.documents.terms import Grid

ZERO = Fraction(0)
# A limit binds within this fraction. Rounding the awards leaves far less than this to spare.
_BINDING_WITHIN = 1e-6

ExactTimes = tuple[Fraction, Fraction]  # delay_s, delivery_time_s


def inertia_per_loss_s(grid: Grid) -> float:
    """Return `f0 / (2 r)`: the MW.s of inertia that the RoCoF limit needs for each MW of loss."""
    return grid.nominal_frequency_hz / (2 * grid.max_rocof_hz_per_s)


def usable_inertia_share(grid: Grid, direction: Direction) -> float:
    """Return `2 df / f0`: the share of inertia's energy that is released by the nadir limit."""
    return 2 * (grid.limit_hz(direction) - grid.start_deviation_hz) / grid.nominal_frequency_hz


def given_inertia_mws(forecast: Forecast, confidence: float) -> Fraction:
    """Return the inertia that is there without buying any, with at least this probability.

    This is the chance constraint: `H = stated + max(0, mean - z std)`, for the normal quantile z.
    """
    margin_mws = NormalDist().inv_cdf(confidence) * forecast.demand_inertia_std_mws
    in_demand_mws = as_fraction(forecast.demand_inertia_mws) - as_fraction(margin_mws)
    return as_fraction(forecast.inertia_mws) + max(ZERO, in_demand_mws)


@dataclass(frozen=True)
class Contingency(ABC):
    """A loss and the inertia that survives it. Each limit counts inertia at its own confidence."""

    grid: Grid
    direction: Direction
    loss_mw: Fraction
    rocof_inertia_mws: Fraction
    nadir_inertia_mws: Fraction

    @property
    @abstractmethod
    def steady_mw(self) -> Fraction:
        """The largest loss with which frequency settles within its limit."""

    @abstractmethod
    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        """Return the nadir's time in s and deviation in Hz. They are None if it has no bottom."""

    @abstractmethod
    def keeps_nadir(self) -> bool: ...

    @abstractmethod
    def _nadir_binds(self, larger_loss_mw: Fraction) -> bool:
        """Return whether the nadir is as near to its limit as an optimum's would be."""

    def rocof_hz_per_s(self) -> Fraction | None:
        return self._over_momentum(self.loss_mw, self.rocof_inertia_mws)

    def keeps_rocof(self) -> bool:
        rocof = self.rocof_hz_per_s()
        return rocof is not None and rocof <= as_fraction(self.grid.max_rocof_hz_per_s)

    def is_secure(self) -> bool:
        return self.keeps_rocof() and self.loss_mw <= self.steady_mw and self.keeps_nadir()

    def secured_part(self, step_mw: Fraction) -> Self:
        """Return this contingency, with its loss cut to a secure multiple of a step if need be."""
        return self._largest_that(type(self).is_secure, step_mw)

    def swings_hz(self) -> tuple[float, float] | None:
        """Return the overshoot and the furthest late swing, from nominal. Ramps have neither."""
        return None

    def binding_limits(self, full_loss_mw: Fraction) -> list[Limit]:
        """Return the limits that a slightly larger loss would break."""
        larger = replace(self, loss_mw=self.loss_mw + full_loss_mw * as_fraction(_BINDING_WITHIN))
        binds: dict[Limit, bool] = {
            "rocof": not larger.keeps_rocof(),
            "nadir": self._nadir_binds(larger.loss_mw),
            "steady_state": larger.loss_mw > self.steady_mw,
        }
        return [limit for limit in binds if binds[limit]]

    def _largest_that(self, holds: Callable[[Self], bool], step_mw: Fraction) -> Self:
        """Return this contingency if it holds, or else the largest multiple of a step that does."""
        if holds(self):
            return self

        def is_too_much(steps: int) -> bool:
            return not holds(replace(self, loss_mw=steps * step_mw))

        choices = range(int(self.loss_mw / step_mw) + 1)
        return replace(self, loss_mw=(bisect_left(choices, True, key=is_too_much) - 1) * step_mw)

    def _over_momentum(self, amount: Fraction, inertia_mws: Fraction) -> Fraction | None:
        """Divide by `2 H / f0`, which turns MW into Hz/s and MW.s into Hz. None is infinite."""
        if amount == 0:
            return ZERO
        if inertia_mws == 0:
            return None
        return amount * as_fraction(self.grid.nominal_frequency_hz) / (2 * inertia_mws)


@dataclass(frozen=True)
class RampContingency(Contingency):
    """A contingency that only ramps answer, with no damping."""

    response_mw: Mapping[ExactTimes, Fraction]  # after `counted_share`

    @classmethod
    def of_products(
        cls,
        basis: tuple[Grid, Direction, Fraction, Fraction, Fraction],
        response_mw: Iterable[tuple[Product, Fraction]],
    ) -> Self:
        """Build one from the fields of a `Contingency`, and MW before their products' shares."""
        counted_mw: dict[ExactTimes, Fraction] = defaultdict(Fraction)
        for product, mw in response_mw:
            times = as_fraction(product.delay_s), as_fraction(product.delivery_time_s)
            counted_mw[times] += mw * as_fraction(product.counted_share)
        return cls(*basis, counted_mw)

    @property
    def steady_mw(self) -> Fraction:
        return sum(self.response_mw.values(), ZERO)

    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        return self._nadir

    def keeps_nadir(self) -> bool:
        _, deviation_hz = self._nadir
        limit_hz = as_fraction(self.grid.limit_hz(self.direction))
        return deviation_hz is not None and deviation_hz <= limit_hz

    def _nadir_binds(self, larger_loss_mw: Fraction) -> bool:
        # A loss above all the response has no nadir, so the margin to the limit is tested too.
        _, deviation_hz = replace(self, loss_mw=min(larger_loss_mw, self.steady_mw)).nadir()
        limit_hz = self.grid.limit_hz(self.direction)
        return deviation_hz is None or deviation_hz > limit_hz * (1 - _BINDING_WITHIN)

    @cached_property
    def _nadir(self) -> tuple[Fraction | None, Fraction | None]:
        """Integrate the unmet power from corner to corner, until the response meets the loss."""
        if self.steady_mw < self.loss_mw:
            return None, None
        time_s, unmet_mw, mw_per_s, missing_mws = ZERO, self.loss_mw, ZERO, ZERO
        for corner_s, corners in groupby(self._corners(), key=itemgetter(0)):
            if unmet_mw <= 0:
                break
            span_s = corner_s - time_s
            if (gained_mw := mw_per_s * span_s) > unmet_mw:
                time_s += unmet_mw / mw_per_s
                missing_mws += unmet_mw**2 / (2 * mw_per_s)
                break
            missing_mws += span_s * (unmet_mw - gained_mw / 2)
            time_s, unmet_mw = corner_s, unmet_mw - gained_mw
            for _, step_mw, steeper_mw_per_s in corners:
                unmet_mw, mw_per_s = unmet_mw - step_mw, mw_per_s + steeper_mw_per_s
        fall_hz = self._over_momentum(missing_mws, self.nadir_inertia_mws)
        start_hz = as_fraction(self.grid.start_deviation_hz)
        return time_s, None if fall_hz is None else start_hz + fall_hz

    def _corners(self) -> list[tuple[Fraction, Fraction, Fraction]]:
        """Return each time at which the response jumps or bends, with the MW and MW/s it gains."""
        corners = []
        for (delay_s, ramp_s), mw in self.response_mw.items():
            if ramp_s:
                mw_per_s = mw / ramp_s
                corners += [(delay_s, ZERO, mw_per_s), (delay_s + ramp_s, ZERO, -mw_per_s)]
            else:
                corners.append((delay_s, mw, ZERO))
        return sorted(corners, key=itemgetter(0))
