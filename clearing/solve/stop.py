"""What an integer solver is told, and what it answers."""

from typing import NamedTuple

from clearing.model.arrays import Floats


class Stop(NamedTuple):
    """When a solver may stop."""

    seconds: float
    absolute_gap: float
    nodes: int | None = None


class Found(NamedTuple):
    x: Floats
    left_open: float  # how much cheaper the optimum may be
