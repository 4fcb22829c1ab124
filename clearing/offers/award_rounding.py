"""Round awards to their last decimal or to a volume step, ignoring numerical noise.

Without that allowance, a solver's 100.00000001 MW would be rounded up by a whole step. The
functions that take a `step` leave a volume as it is where its step is 0.
"""

from collections.abc import Callable

import numpy as np

from clearing.model.arrays import Floats

# Solver noise, as a fraction of an award's last decimal.
NOISE_IN_STEPS = 0.01
# Floating-point noise, such as that of 3 x 0.1, as a fraction of a volume step.
_FLOAT_NOISE = 1e-9
# A multiple is cut to so many decimals if that changes it by less than this fraction.
_CLEAN_DECIMALS, _LAST_DIGITS = 9, 1e-14


def round_up(volume: Floats, per_unit: Floats | float, noise: float = NOISE_IN_STEPS) -> Floats:
    """Round up to a multiple of `1 / per_unit`."""
    return np.ceil(volume * per_unit - noise) / per_unit


def round_down(volume: Floats, per_unit: Floats | float, noise: float = NOISE_IN_STEPS) -> Floats:
    """Round down to a multiple of `1 / per_unit`."""
    return np.floor(volume * per_unit + noise) / per_unit


def round_to_step(volume: Floats, step: Floats) -> Floats:
    return _to_multiple(volume, step, np.round)


def ceil_to_step(volume: Floats, step: Floats) -> Floats:
    return _to_multiple(volume, step, lambda steps: np.ceil(steps - _FLOAT_NOISE))


def floor_to_step(volume: Floats, step: Floats) -> Floats:
    return _to_multiple(volume, step, lambda steps: np.floor(steps + _FLOAT_NOISE))


def multiple_at_most(limit: Floats, step: Floats) -> Floats:
    """Return the largest multiple that does not exceed an offer's limit, even in its last digit."""
    multiple = floor_to_step(limit, step)
    return np.where(multiple > limit, round_to_step(multiple - step, step), multiple)


def multiple_at_least(limit: Floats, step: Floats) -> Floats:
    """Return the smallest multiple that is not under an offer's limit, even in its last digit."""
    return 0.0 - multiple_at_most(-limit, step)


def _to_multiple(volume: Floats, step: Floats, to_integer: Callable[[Floats], Floats]) -> Floats:
    if not step.any():
        return volume
    size = np.where(step > 0, step, 1.0)
    multiple = to_integer(volume / size) * size
    # A step that is tiny, or a third of something, has more decimals that must be kept.
    clean = np.round(multiple, _CLEAN_DECIMALS)
    multiple = np.where(np.isclose(clean, multiple, rtol=_LAST_DIGITS, atol=0), clean, multiple)
    return np.where(step > 0, multiple + 0.0, volume)
