"""What the plots share: panels, legends and steps over time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from math import nan
from textwrap import fill
from typing import Any, Self

import numpy as np
from matplotlib import dates, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from clearing.documents.result import PeriodPrices

Values = Sequence[float | None]

# matplotlib has ten colours, and a longer legend is taller than its panel.
MOST_SERIES = 10
LIMIT_STYLE: dict[str, Any] = {"color": "firebrick", "linestyle": "--", "linewidth": 1}
_LABEL_WIDTH = 30


class Panels:
    """One under the other, on one horizontal axis."""

    def __init__(self, count: int, x_label: str) -> None:
        # Through pyplot, so that `pyplot.show()` and notebooks display it.
        self.figure: Figure = pyplot.figure(figsize=(9, 0.7 + 2.5 * count), layout="constrained")
        self.axes: list[Axes] = list(self.figure.subplots(count, sharex=True, squeeze=False)[:, 0])
        self.axes[-1].set_xlabel(x_label)
        for axes in self.axes:
            axes.grid(alpha=0.3)
            axes.set_axisbelow(True)
            axes.margins(x=0)
            axes.spines[["top", "right"]].set_visible(False)
            axes.ticklabel_format(axis="y", useOffset=False, style="plain")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for axes in self.axes:
            drawn = [*axes.collections[::-1], *axes.lines]
            if named := [each for each in drawn if each.get_gid()]:
                labels = [fill(str(each.get_gid()), _LABEL_WIDTH, max_lines=3) for each in named]
                axes.legend(named, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def label(axes: Axes, title: str, unit: str) -> None:
    axes.set_title(title, loc="left")
    axes.set_ylabel(unit)


def stack(axes: Axes, x: Any, layers: Mapping[str, Any]) -> None:
    """The first at the bottom. What is negative, such as charging, hangs under the axis."""
    names, rows = list(layers), [np.asarray(each, dtype=float) for each in layers.values()]
    if len(names) > MOST_SERIES:
        kept = MOST_SERIES - 1
        names[kept:], rows[kept:] = [f"{len(names) - kept} more"], [np.sum(rows[kept:], axis=0)]
    above, below = np.zeros(len(x)), np.zeros(len(x))
    for name, row in zip(names, rows, strict=True):
        base = np.where(row < 0, below, above)
        axes.fill_between(x, base, base + row, alpha=0.85, linewidth=0, gid=name)
        above, below = above + np.maximum(row, 0), below + np.minimum(row, 0)


class Timeline:
    """A figure holds for its whole period, so it is drawn as a step. A gap stays empty."""

    def __init__(self, periods: Sequence[PeriodPrices], zone: tzinfo | None) -> None:
        spans = [(each.start, each.end) for each in periods if each.start and each.end]
        self._ids = [each.period for each in periods]
        # A result of release 0.1.0 has no times, so its periods are only counted.
        self._zone = (zone or spans[0][0].tzinfo) if spans else None
        edges = (
            [dates.date2num(span) for span in spans]
            if spans
            else [(index, index + 1) for index in range(len(periods))]
        )
        points: list[tuple[float, int]] = []
        for index, (start, end) in enumerate(edges):
            if points and start > points[-1][0]:
                points.append((points[-1][0], -1))
            points += [(start, index), (end, index)]
        self.x = [x for x, _ in points]
        self._indexes = [index for _, index in points]

    def panels(self, count: int) -> Panels:
        panels = Panels(count, f"time ({self._zone})" if self._zone else "periods, in order")
        if self._zone:
            locator = dates.AutoDateLocator(self._zone)
            panels.axes[-1].xaxis.set_major_locator(locator)
            formatter = dates.ConciseDateFormatter(locator, self._zone, show_offset=False)
            panels.axes[-1].xaxis.set_major_formatter(formatter)
        panels.axes[-1].set_xlim(self.x[0], self.x[-1])
        return panels

    def steps(self, values: Values) -> NDArray[np.float64]:
        """One value for each period, as one for each of `x`."""
        return np.array([*values, nan], dtype=float)[self._indexes]

    def lines(self, axes: Axes, series: Mapping[str, Values]) -> None:
        """Series that would hide each other, such as zones with one price, share a line."""
        names: dict[tuple[float | None, ...], list[str]] = defaultdict(list)
        for name, values in series.items():
            names[tuple(values)].append(name)
        for values, alike in names.items():
            axes.plot(self.x, self.steps(values), gid=", ".join(alike))
