"""One loss and the response to it, judged against the RoCoF, steady-state and nadir limits."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from statistics import NormalDist
from typing import Self

from clearing.documents.fields import as_fraction
from clearing.documents.periods import Forecast
from clearing.documents.products import Direction
from clearing.documents.result import Limit
from clearing.documents.terms import Grid

# MERGED: A loss and what stands against it, however its swing is worked out.


ZERO = Fraction(0)
# Rounding leaves far less than this to spare on a limit that the optimum meets exactly.
BINDING_WITHIN = 1e-6


def given_inertia_mws(forecast: Forecast, confidence: float) -> Fraction:
    """The inertia that is there without buying any, with at least this chance."""
    doubt_mws = NormalDist().inv_cdf(confidence) * forecast.demand_inertia_std_mws
    in_demand_mws = as_fraction(forecast.demand_inertia_mws) - as_fraction(doubt_mws)
    return as_fraction(forecast.inertia_mws) + max(ZERO, in_demand_mws)


@dataclass(frozen=True)
class Contingency(ABC):
    """A rise is the mirror image of a fall, so its peak is called a nadir here too."""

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
        """Its time and its depth. None if the fall never stops."""

    @abstractmethod
    def keeps_nadir(self) -> bool: ...

    @abstractmethod
    def has_nadir_to_spare(self) -> bool:
        """Whether the nadir is further from its limit than an optimum's would be."""

    def rocof_hz_per_s(self) -> Fraction | None:
        return self._in_hz(self.loss_mw, self.rocof_inertia_mws)

    def keeps_rocof(self) -> bool:
        rocof = self.rocof_hz_per_s()
        return rocof is not None and rocof <= as_fraction(self.grid.max_rocof_hz_per_s)

    def is_secure(self) -> bool:
        return self.keeps_rocof() and self.loss_mw <= self.steady_mw and self.keeps_nadir()

    def secured_part(self, step_mw: Fraction) -> Self:
        """This fault, or else its largest secure multiple of `step_mw`."""
        return self._largest(type(self).is_secure, step_mw)

    def swings_hz(self) -> tuple[float, float] | None:
        """The overshoot and the furthest late swing, from nominal. None for ramps alone."""
        return None

    def _largest(self, holds: Callable[[Self], bool], step_mw: Fraction) -> Self:
        """This fault if it holds, or else the largest multiple of `step_mw` that does."""
        if holds(self):
            return self

        def is_too_much(steps: int) -> bool:
            return not holds(replace(self, loss_mw=steps * step_mw))

        choices = range(int(self.loss_mw / step_mw) + 1)
        return replace(self, loss_mw=(bisect_left(choices, True, key=is_too_much) - 1) * step_mw)

    def binding(self, full_loss_mw: Fraction) -> list[Limit]:
        """The limits that a slightly larger loss would break."""
        larger = replace(self, loss_mw=self.loss_mw + full_loss_mw * as_fraction(BINDING_WITHIN))
        broken: dict[Limit, bool] = {
            "rocof": not larger.keeps_rocof(),
            "nadir": not self._for_nadir(larger).has_nadir_to_spare(),
            "steady_state": larger.loss_mw > self.steady_mw,
        }
        return [limit for limit, is_broken in broken.items() if is_broken]

    def _for_nadir(self, larger: Self) -> Self:
        """With all the response in use the nadir has no larger loss to test, so test its margin."""
        return replace(larger, loss_mw=min(larger.loss_mw, self.steady_mw))

    def _in_hz(self, amount: Fraction, inertia_mws: Fraction) -> Fraction | None:
        if amount == 0:
            return ZERO
        if inertia_mws == 0:
            return None
        return amount * as_fraction(self.grid.nominal_frequency_hz) / (2 * inertia_mws)


# MERGED: The swing equation in closed form and exact arithmetic. It referees the solvers.
# MERGED:
# MERGED: After a loss P, frequency has fallen from its start by `f0 / (2 H)` times the energy missing so far.


ExactTimes = tuple[Fraction, Fraction]  # delay_s, delivery_time_s


@dataclass(frozen=True)
class RampContingency(Contingency):
    """Only ramps stand against it, and no damping."""

    response_mw: Mapping[ExactTimes, Fraction]  # as counted

    @property
    def steady_mw(self) -> Fraction:
        return sum(self.response_mw.values(), ZERO)

    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        """The time and the depth of the nadir. It comes when the response first meets the loss."""
        return self._nadir

    @cached_property
    def _nadir(self) -> tuple[Fraction | None, Fraction | None]:
        """Follows the power that is lacking, and its integral, from one corner to the next."""
        if self.steady_mw < self.loss_mw:
            return None, None
        time_s, lacking_mw, mw_per_s, missing_mws = ZERO, self.loss_mw, ZERO, ZERO
        for corner_s, corners in groupby(self._corners(), key=itemgetter(0)):
            if lacking_mw <= 0:
                break
            further_s = corner_s - time_s
            if (gained_mw := mw_per_s * further_s) > lacking_mw:
                time_s += lacking_mw / mw_per_s
                missing_mws += lacking_mw**2 / (2 * mw_per_s)
                break
            missing_mws += further_s * (lacking_mw - gained_mw / 2)
            time_s, lacking_mw = corner_s, lacking_mw - gained_mw
            for _, step_mw, steeper_mw_per_s in corners:
                lacking_mw, mw_per_s = lacking_mw - step_mw, mw_per_s + steeper_mw_per_s
        fall_hz = self._in_hz(missing_mws, self.nadir_inertia_mws)
        return time_s, None if fall_hz is None else as_fraction(
            self.grid.start_deviation_hz
        ) + fall_hz

    def _corners(self) -> list[tuple[Fraction, Fraction, Fraction]]:
        """In order, each time at which the response jumps or bends, with its jump and its bend."""
        corners = []
        for (delay_s, ramp_s), mw in self.response_mw.items():
            if ramp_s:
                mw_per_s = mw / ramp_s
                corners += [(delay_s, ZERO, mw_per_s), (delay_s + ramp_s, ZERO, -mw_per_s)]
            else:
                corners.append((delay_s, mw, ZERO))
        return sorted(corners, key=itemgetter(0))

    def keeps_nadir(self) -> bool:
        _, deviation_hz = self.nadir()
        return deviation_hz is not None and deviation_hz <= as_fraction(
            self.grid.limit_hz(self.direction)
        )

    def has_nadir_to_spare(self) -> bool:
        _, deviation_hz = self.nadir()
        limit_hz = self.grid.limit_hz(self.direction)
        return deviation_hz is not None and deviation_hz <= limit_hz * (1 - BINDING_WITHIN)
