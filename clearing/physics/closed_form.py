"""The swing equation in closed form and exact arithmetic. It referees the solvers.

After a loss P, frequency has fallen from its start by `f0 / (2 H)` times the energy missing so far.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import groupby
from operator import itemgetter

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
        return time_s, None if fall_hz is None else exact(self.grid.start_deviation_hz) + fall_hz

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
        return deviation_hz is not None and deviation_hz <= exact(
            self.grid.limit_hz(self.direction)
        )

    def has_nadir_to_spare(self) -> bool:
        _, deviation_hz = self.nadir()
        limit_hz = self.grid.limit_hz(self.direction)
        return deviation_hz is not None and deviation_hz <= limit_hz * (1 - BINDING_WITHIN)
