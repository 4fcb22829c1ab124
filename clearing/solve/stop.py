"""When a search must stop, and what a solver answers."""

from time import monotonic
from typing import NamedTuple, Self

from clearing.model.arrays import Floats

# A tiny time limit asks for the first answer, not for a failure.
_LEAST_FOR_AN_ANSWER_S = 5.0


class Stop(NamedTuple):
    """When a solver may stop."""

    seconds: float
    absolute_gap: float
    nodes: int | None = None


class Found(NamedTuple):
    x: Floats
    left_open: float  # how much cheaper the optimum may be


class Deadlines(NamedTuple):
    """By the monotonic clock."""

    search: float
    first_answer: float
    """The linear steps towards a first secure answer may go on until this."""

    @classmethod
    def within(cls, seconds: float, share: float = 1.0) -> Self:
        """The search has only this `share` of the time, but a first answer may take it all."""
        now = monotonic()
        return cls(now + share * seconds, now + max(seconds, _LEAST_FOR_AN_ANSWER_S))
