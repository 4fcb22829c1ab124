"""Rounding to a last decimal, without letting a solver's noise cost a whole step."""

import numpy as np

from clearing.model.arrays import Floats

# Solver noise, as a fraction of an award's last decimal.
NOISE_IN_STEPS = 0.01


def up(volume: Floats, steps_per_unit: Floats | float) -> Floats:
    return np.ceil(volume * steps_per_unit - NOISE_IN_STEPS) / steps_per_unit


def down(volume: Floats, steps_per_unit: Floats | float, noise: float = NOISE_IN_STEPS) -> Floats:
    return np.floor(volume * steps_per_unit + noise) / steps_per_unit
