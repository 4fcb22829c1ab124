"""The swing equation in closed form and exact arithmetic. It referees the solvers.

After a loss P, frequency has fallen by `f0 / (2 H)` times the energy that is missing so far.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from clearing.documents.fields import exact
from clearing.physics.fault import BINDING_WITHIN, ZERO, Fault

ExactTimes = tuple[Fraction, Fraction]  # delay_s, delivery_time_s


@dataclass(frozen=True)
class RampFault(Fault):
    """Only ramps stand against it, and no damping."""

    response_mw: Mapping[ExactTimes, Fraction]  # as counted

    @property
    def steady_mw(self) -> Fraction:
        return sum(self.response_mw.values(), ZERO)

    def power_mw(self, time_s: Fraction) -> Fraction:
        """The response being delivered. A step counts from the instant of its delay."""
        total = ZERO
        for (delay_s, ramp_s), mw in self.response_mw.items():
            if time_s >= delay_s + ramp_s:
                total += mw
            elif time_s > delay_s:
                total += mw * (time_s - delay_s) / ramp_s
        return total

    def missing_energy_mws(self, time_s: Fraction) -> Fraction:
        """`P t - sum R E(t)`: what the rotating masses have given up."""
        total = self.loss_mw * time_s
        for (delay_s, ramp_s), mw in self.response_mw.items():
            if time_s >= delay_s + ramp_s:
                total -= mw * (time_s - delay_s - ramp_s / 2)
            elif time_s > delay_s:
                total -= mw * (time_s - delay_s) ** 2 / (2 * ramp_s)
        return total

    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        """The time and the depth of the nadir. It comes when the response first meets the loss."""
        if self.steady_mw < self.loss_mw:
            return None, None
        corners = sorted({ZERO}.union(*((d, d + ramp_s) for d, ramp_s in self.response_mw)))
        reached = bisect_left(corners, self.loss_mw, key=self.power_mw)
        if reached == 0:
            return ZERO, ZERO
        start_s, end_s = corners[reached - 1], corners[reached]
        lacking_mw = self.loss_mw - self.power_mw(start_s)
        slope = sum(
            (
                mw / ramp_s
                for (delay_s, ramp_s), mw in self.response_mw.items()
                if delay_s <= start_s < delay_s + ramp_s
            ),
            ZERO,
        )
        # A step may close the gap before the ramps do.
        further_s = min(end_s - start_s, lacking_mw / slope) if slope else end_s - start_s
        energy_mws = self.missing_energy_mws(start_s)
        energy_mws += further_s * (lacking_mw - slope * further_s / 2)
        return start_s + further_s, self._in_hz(energy_mws, self.nadir_inertia_mws)

    def keeps_nadir(self) -> bool:
        _, deviation_hz = self.nadir()
        return deviation_hz is not None and deviation_hz <= exact(
            self.grid.limit_hz(self.direction)
        )

    def has_nadir_to_spare(self) -> bool:
        _, deviation_hz = self.nadir()
        limit_hz = self.grid.limit_hz(self.direction)
        return deviation_hz is not None and deviation_hz <= limit_hz * (1 - BINDING_WITHIN)
