"""The swing equation in closed form and exact arithmetic. It referees the solvers.

After a loss P, frequency has fallen by `f0 / (2 H)` times the energy that is missing so far.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from statistics import NormalDist

from clearing.documents.fields import exact
from clearing.documents.periods import Forecast
from clearing.documents.result import Limit
from clearing.documents.terms import Grid

ZERO = Fraction(0)
# Rounding leaves far less than this to spare on a limit that the optimum meets exactly.
BINDING_WITHIN = 1e-6

ExactTimes = tuple[Fraction, Fraction]  # delay_s, delivery_time_s


def given_inertia_mws(forecast: Forecast, confidence: float) -> Fraction:
    """The inertia that is there without buying any, with at least this chance."""
    doubt_mws = NormalDist().inv_cdf(confidence) * forecast.demand_inertia_std_mws
    in_demand_mws = exact(forecast.demand_inertia_mws) - exact(doubt_mws)
    return exact(forecast.inertia_mws) + max(ZERO, in_demand_mws)


@dataclass(frozen=True)
class Fault:
    """A loss, and what stands against it."""

    grid: Grid
    loss_mw: Fraction
    rocof_inertia_mws: Fraction
    nadir_inertia_mws: Fraction
    response_mw: Mapping[ExactTimes, Fraction]

    @property
    def total_response_mw(self) -> Fraction:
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

    def rocof_hz_per_s(self) -> Fraction | None:
        return self._in_hz(self.loss_mw, self.rocof_inertia_mws)

    def nadir(self) -> tuple[Fraction | None, Fraction | None]:
        """The time and the depth of the nadir. It comes when the response first meets the loss."""
        if self.total_response_mw < self.loss_mw:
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

    def is_secure(self) -> bool:
        rocof = self.rocof_hz_per_s()
        if rocof is None or rocof > exact(self.grid.max_rocof_hz_per_s):
            return False
        deviation_hz = self.nadir()[1]
        return deviation_hz is not None and deviation_hz <= exact(self.grid.max_deviation_hz)

    def secured_part(self, step_mw: Fraction) -> "Fault":
        """This fault, or else its largest secure multiple of `step_mw`."""
        if self.is_secure():
            return self

        def part(steps: int) -> Fault:
            return replace(self, loss_mw=steps * step_mw)

        choices = range(int(self.loss_mw / step_mw) + 1)
        return part(bisect_left(choices, True, key=lambda n: not part(n).is_secure()) - 1)

    def binding(self, full_loss_mw: Fraction) -> list[Limit]:
        """The limits that a slightly larger loss would break."""
        extra_mw = full_loss_mw * exact(BINDING_WITHIN)
        larger = replace(self, loss_mw=self.loss_mw + extra_mw)
        rocof = larger.rocof_hz_per_s()
        # With all the response in use the nadir has no larger loss to test, so test its margin.
        met = replace(larger, loss_mw=min(larger.loss_mw, self.total_response_mw))
        deviation_hz = met.nadir()[1]
        broken: dict[Limit, bool] = {
            "rocof": rocof is None or rocof > self.grid.max_rocof_hz_per_s,
            "nadir": deviation_hz is None
            or deviation_hz > self.grid.max_deviation_hz * (1 - BINDING_WITHIN),
            "steady_state": larger.loss_mw > self.total_response_mw,
        }
        return [limit for limit, is_broken in broken.items() if is_broken]

    def _in_hz(self, amount: Fraction, inertia_mws: Fraction) -> Fraction | None:
        if amount == 0:
            return ZERO
        if inertia_mws == 0:
            return None
        return amount * exact(self.grid.nominal_frequency_hz) / (2 * inertia_mws)
