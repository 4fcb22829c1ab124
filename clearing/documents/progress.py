"""What a caller hears from a clearing: its progress, or its failure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

Stage = Literal["building", "relaxing", "searching", "pricing", "settling"]


@dataclass(frozen=True)
class Progress:
    stage: Stage
    fraction_done: float
    gap: float | None = None


Listener = Callable[[Progress], None]


class ClearingError(RuntimeError):
    """A valid market for which no result could be computed."""
