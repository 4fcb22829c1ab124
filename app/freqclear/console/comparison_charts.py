"""A result's nadir beside that of its baseline."""

from collections.abc import Sequence

from clearing.documents.comparison import Comparison
from clearing.documents.periods import Period
from freqclear.console.charts import Chart, Series, over_time
from freqclear.console.price_charts import steps


def nadirs(periods: Sequence[Period], comparison: Comparison, limit_hz: float) -> Chart:
    before = [row.nadir_hz.before for row in comparison.periods]
    after = [row.nadir_hz.after for row in comparison.periods]
    ends = periods[0].start, periods[-1].end
    series = [
        Series(label="before", style="step", points=list(steps(periods, before))),
        Series(label="after", style="step", points=list(steps(periods, after))),
        Series(label="limit", style="limit", points=[(x.timestamp(), limit_hz) for x in ends]),
    ]
    note = "The lowest frequency after each period's worst loss."
    if None in before + after:
        note += " A line has a gap where the fall never stops."
    return over_time(periods, "Nadir", note, "Hz", series).model_copy(update={"from_zero": False})
