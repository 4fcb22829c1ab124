"""Charts as matplotlib figures."""

from collections.abc import Callable, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clearing.report.charts import Chart, Series

_LABEL_WIDTH, _NOTE_WIDTH = 30, 120
_STEPS = {"drawstyle": "steps-post"}
_DASHED = {"linestyle": "--", "linewidth": 1}
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "step": _STEPS,
    "target": {"color": "black", **_STEPS, **_DASHED},
    "limit": {"color": "firebrick", **_DASHED},
    "dots": {"color": "black", "linestyle": "", "marker": "o", "markersize": 4, "clip_on": False},
}


def draw_charts(charts: Sequence[Chart], new_figure: Callable[..., Figure] = Figure) -> Figure:
    """Draw charts that share a horizontal axis, one under the other.

    Pass `pyplot.figure` as `new_figure` for a figure that `pyplot.show()` and notebooks display.
    """
    figure = new_figure(figsize=(9, 0.7 + 2.7 * len(charts)), layout="constrained")
    panels = figure.subplots(len(charts), sharex=True, squeeze=False)[:, 0]
    for axes, chart in zip(panels, charts, strict=True):
        _draw_chart(axes, chart)
    bottom, last = panels[-1], charts[-1]
    bottom.set_xlabel(last.x_label)
    if last.time_zone:
        locator = dates.AutoDateLocator(last.time_zone)
        formatter = dates.ConciseDateFormatter(locator, last.time_zone, show_offset=False)
        bottom.xaxis.set(major_locator=locator, major_formatter=formatter)
        bottom.set_xlim(*_to_dates(np.array([last.x_names[0][0], last.x_names[-1][0]])))
    return figure


def _draw_chart(axes: Axes, chart: Chart) -> None:
    # A user's name may hold dollar signs, so no text is parsed as mathematics.
    note = fill(chart.note, _NOTE_WIDTH)
    axes.set_title(chart.title, loc="left", pad=18 + 10 * note.count("\n"), parse_math=False)
    placed: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    axes.annotate(note, (0, 1), (0, 5), **placed, size=8, color="dimgrey", parse_math=False)
    axes.set_ylabel(chart.y_label)
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="y", useOffset=False, style="plain")

    drawn: list[Artist] = []
    above: Any = 0.0
    below: Any = 0.0
    for index, series in enumerate(_merge_identical_steps(chart.series)):
        x, y = np.array(series.points, dtype=float).T
        x = _to_dates(x) if chart.time_zone else x
        style: dict[str, Any] = {"color": f"C{index}", "gid": series.label}
        if series.style in _LINE_STYLES:
            drawn += axes.plot(x, y, **style | _LINE_STYLES[series.style])
        elif series.style == "band":
            style |= {"color": "firebrick", "alpha": 0.12}
            drawn.append(axes.fill_between(x, y, step="post", linewidth=0, **style))
        else:
            base = np.where(y < 0, below, above)  # Negative power is stacked under the axis.
            above, below = above + np.maximum(y, 0), below + np.minimum(y, 0)
            style |= {"step": "post" if series.style == "blocks" else None, "alpha": 0.85}
            # The legend lists the layers from top to bottom, as they are drawn.
            drawn.insert(0, axes.fill_between(x, base, base + y, linewidth=0, **style))
        if chart.from_zero:
            axes.update_datalim([(x[0], 0)])

    if drawn and (len(chart.series) > 1 or chart.always_has_legend):
        labels = [fill(str(each.get_gid()), _LABEL_WIDTH, max_lines=3) for each in drawn]
        legend = axes.legend(drawn, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        for text in legend.get_texts():
            text.set_parse_math(False)


def _merge_identical_steps(all_series: Sequence[Series]) -> list[Series]:
    """Give steps that would hide each other one line, under all of their names."""
    merged: dict[object, Series] = {}
    for index, series in enumerate(all_series):
        key = tuple(series.points) if series.style == "step" else index
        label = f"{merged[key].label}; {series.label}" if key in merged else series.label
        merged[key] = series.model_copy(update={"label": label})
    return list(merged.values())


def _to_dates(timestamps: Any) -> Any:
    """Convert POSIX timestamps to matplotlib's days."""
    return dates.date2num((timestamps * 1e6).round().astype("datetime64[us]"))
