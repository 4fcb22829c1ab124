"""A bound on the work of a simulation, which its inputs alone do not show."""

DEFAULT_MAX_WORK = 5_000_000


class SimulationError(ValueError):
    """The input is well formed but has no answer, or none within the work allowed."""


class Work:
    """Counts evaluations of the swing equation and look-ups of past frequency."""

    def __init__(self, allowed: int) -> None:
        self._allowed = allowed
        self._done = 0

    def spend(self, evaluations: int) -> None:
        self._done += evaluations
        if self._done > self._allowed:
            raise SimulationError(
                f"the simulation needs more than {self._allowed:,} evaluations: shorten "
                "duration_s, use fewer services, or set a droop's very short delay_s to 0"
            )
