"""How long a row holds, where it gives only its start or only its end."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from freqclear.files.spans import Span

_CLOCK_CHANGE = dt.timedelta(hours=1)
_LONGEST_STEP = dt.timedelta(days=1) + _CLOCK_CHANGE
# Two rows show a spacing only if it is short. Further apart, they are two single changes.
_LONGEST_STEP_OF_TWO_ROWS = dt.timedelta(hours=1)
_ROWS_THAT_SHOW_A_STEP = 3
_NEARBY = 2 * _LONGEST_STEP


def lasting(spans: dict[int, Span], length: dt.timedelta) -> dict[int, Span]:
    """The rows that give one edge, with the other at this distance."""
    return {
        row: replace(span, start=span.start or edge - length, end=span.end or edge + length)
        for row, span in spans.items()
        if len(span.edges) == 1 and not span.doubt
        for edge in span.edges
    }


def apparent_step(spans: Collection[Span]) -> dt.timedelta | None:
    """How long rows that give one edge may last, as hourly rows do even with many missing."""
    stamps = sorted({x.edges[0] for x in spans if len(x.edges) == 1 and not x.doubt})
    gaps = {int((later - earlier).total_seconds()) for earlier, later in pairwise(stamps)}
    grid = dt.timedelta(seconds=math.gcd(*gaps))
    is_short_grid = grid <= _LONGEST_STEP_OF_TWO_ROWS and grid.total_seconds() in gaps
    return _even_step(stamps) or (grid if is_short_grid else None)


def held(spans: dict[int, Span], opens: dt.datetime, closes: dt.datetime) -> dict[int, Span]:
    """The rows that reach to their neighbour, which they do if they are evenly spaced.

    The spacing is judged between `opens` and `closes`, or nearby if few rows are there.
    A missing row leaves a gap.
    """
    placed = {row: span for row, span in spans.items() if not span.doubt}
    if len({span.field for span in placed.values()}) != 1:
        return {}
    if any(span.start and span.end for span in placed.values()):
        return {}
    stamps = sorted({span.edges[0] for span in placed.values()})
    telling = [stamp for stamp in stamps if opens <= stamp <= closes]
    if len(telling) < _ROWS_THAT_SHOW_A_STEP:
        telling = [stamp for stamp in stamps if opens - _NEARBY <= stamp <= closes + _NEARBY]
    step = _even_step(telling)
    if step is None:
        return {}
    neighbours = [(a, b) for a, b in pairwise(stamps) if b - a < step or _is_one_step(b - a, step)]
    following, preceding = dict(neighbours), {later: earlier for earlier, later in neighbours}

    def stretch(span: Span) -> Span:
        stamp = span.edges[0]
        if span.start:
            return replace(span, end=following.get(stamp, stamp + step))
        return replace(span, start=preceding.get(stamp, stamp - step))

    return {row: stretch(span) for row, span in placed.items()}


def usual_step(stamps: Sequence[dt.datetime]) -> dt.timedelta | None:
    """The commonest gap between distinct times in order."""
    gaps = Counter(later - earlier for earlier, later in pairwise(stamps))
    return min(gaps, key=lambda gap: (-gaps[gap], gap), default=None)


def _even_step(stamps: Sequence[dt.datetime]) -> dt.timedelta | None:
    """The usual step, if most gaps are one step and the others are whole steps."""
    step = usual_step(stamps)
    if step is None:
        return None
    gaps = [b - a for a, b in pairwise(stamps) if b - a <= _LONGEST_STEP]
    longer = [gap for gap in gaps if not _is_one_step(gap, step)]
    if any(gap % step for gap in longer) or 2 * len(longer) >= len(gaps):
        return None
    return step if gaps.count(step) > 1 or step <= _LONGEST_STEP_OF_TWO_ROWS else None


def _is_one_step(gap: dt.timedelta, step: dt.timedelta) -> bool:
    """Four-hour blocks by the local clock are three or five hours long at a clock change."""
    return gap == step or (step > 2 * _CLOCK_CHANGE and abs(gap - step) == _CLOCK_CHANGE)
