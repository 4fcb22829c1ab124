"""Rounding to a last decimal or a volume step, so that a solver's noise costs no whole step."""

from collections.abc import Callable

import numpy as np

from clearing.model.arrays import Floats

# Solver noise, as a fraction of an award's last decimal.
NOISE_IN_STEPS = 0.01
# The same as a fraction of a volume step. It is what a float adds to a decimal, as to 3 x 0.1.
_FLOAT_NOISE, _CLEAN_DECIMALS = 1e-9, 9
_LAST_DIGITS = 1e-14


def round_up(
    volume: Floats, steps_per_unit: Floats | float, noise: float = NOISE_IN_STEPS
) -> Floats:
    return np.ceil(volume * steps_per_unit - noise) / steps_per_unit


def round_down(
    volume: Floats, steps_per_unit: Floats | float, noise: float = NOISE_IN_STEPS
) -> Floats:
    return np.floor(volume * steps_per_unit + noise) / steps_per_unit


def ceil_to_step(volume: Floats, step: Floats) -> Floats:
    """A multiple of the step, where that is above 0."""
    return _to_multiple(volume, step, lambda steps: np.ceil(steps - _FLOAT_NOISE))


def floor_to_step(volume: Floats, step: Floats) -> Floats:
    return _to_multiple(volume, step, lambda steps: np.floor(steps + _FLOAT_NOISE))


def multiple_at_most(limit: Floats, step: Floats) -> Floats:
    """The same, but never above an offer's own limit, even by its last digit."""
    multiple = floor_to_step(limit, step)
    return np.where(multiple > limit, round_to_step(multiple - step, step), multiple)


def multiple_at_least(limit: Floats, step: Floats) -> Floats:
    return 0.0 - multiple_at_most(-limit, step)


def round_to_step(volume: Floats, step: Floats) -> Floats:
    return _to_multiple(volume, step, np.round)


def _to_multiple(volume: Floats, step: Floats, whole: Callable[[Floats], Floats]) -> Floats:
    size = np.where(step > 0, step, 1.0)
    multiple = whole(volume / size) * size
    # A step that is tiny, or a third of something, has more decimals of its own.
    clean = np.round(multiple, _CLEAN_DECIMALS)
    multiple = np.where(np.isclose(clean, multiple, rtol=_LAST_DIGITS, atol=0), clean, multiple)
    return np.where(step > 0, multiple + 0.0, volume)
