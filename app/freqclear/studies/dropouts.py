"""Dropouts: rows in which a failed meter reads 0, as opposed to a calm or a night."""

import numpy as np

from clearing.model.arrays import Floats, Mask

# A column that reads 0 more often than this, such as solar output or pumping, means it.
_RARE_SHARE = 0.1
# Wind that dies away passes below this share of its median. A meter that fails does not.
_NEARLY_CALM = 0.2
# A row is a mean over its time, so the one beside a dropout may have lost a part of its own.
# It is taken to have, if it reads less than this share of the row beyond it.
_WHOLE_ROW = 0.9


def dropouts(column: Floats) -> Mask:
    """The rows of each sudden fall to 0 and back, with those beside it that fell part way."""
    is_zero, dropped = column == 0, np.zeros(len(column), dtype=bool)
    if is_zero.mean() > _RARE_SHARE:
        return dropped
    size = abs(column)
    calm = _NEARLY_CALM * np.median(size)
    runs = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2)
    for first, end in runs.tolist():
        # The two rows on each side, the nearer one first.
        before, after = size[:first][::-1][:2], size[end:][:2]
        if all(side.max() > calm for side in (before, after) if len(side)):
            dropped[first - _is_partial(before) : end + _is_partial(after)] = True
    return dropped


def _is_partial(side: Floats) -> bool:
    return len(side) == 2 and bool(side[0] < _WHOLE_ROW * side[1])
