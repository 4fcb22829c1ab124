"""A simulation's trace as JSON, CSV or a picture."""

import io
import threading
import warnings
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clearing.report import tables
from clearing.report.labels import service_label
from clearing.simulation import Simulation
from freqclear.files import export

# MERGED: A simulation as JSON, CSV or a picture.


TraceFormat = Literal["json", "csv", "png", "svg"]

MEDIA_TYPES: dict[TraceFormat, str] = {
    "json": "application/json",
    "csv": export.MEDIA_TYPES["csv"],
    "png": "image/png",
    "svg": "image/svg+xml",
}


def render_simulation(simulation: Simulation, form: TraceFormat) -> bytes:
    if form == "json":
        return f"{simulation.model_dump_json()}\n".encode()
    if form == "csv":
        return _csv(simulation)
    pass  # matplotlib is slow to import

    return _plot(simulation, form)


def _csv(simulation: Simulation) -> bytes:
    header = ["time_s", "frequency_hz", *(f"{name}_mw" for name in simulation.power_mw)]
    traces = simulation.time_s, simulation.frequency_hz, *simulation.power_mw.values()
    rows = [list(row) for row in zip(*traces, strict=True)]
    return export.render_table(tables.Table("trace", header, rows), "csv")


# MERGED: A picture of frequency, over the services' stacked power.


MOST_LAYERS = 10
LONGEST_LABEL = 30

# matplotlib's font cache is shared, and is not safe across threads.
_DRAWING = threading.Lock()


def _plot(simulation: Simulation, form: Literal["png", "svg"]) -> bytes:
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(8, 6 if simulation.power_mw else 3.5), layout="constrained")
        axes = figure.subplots(1 + bool(simulation.power_mw), sharex=True, squeeze=False)[:, 0]
        _draw_frequency(axes[0], simulation)
        if simulation.power_mw:
            _draw_power(axes[1], simulation)
        for each in axes:
            each.grid(alpha=0.3)
            each.margins(x=0)
            each.spines[["top", "right"]].set_visible(False)
        axes[-1].set_xlabel("time since the fault (s)")
        picture = io.BytesIO()
        figure.savefig(picture, format=form, dpi=110)
    return picture.getvalue()


def _draw_frequency(axes: Axes, run: Simulation) -> None:
    axes.plot(run.time_s, run.frequency_hz)
    turn, going = ("nadir", "falling") if run.direction == "up" else ("peak", "rising")
    worst = turn if run.arrested else f"still {going} at"
    axes.plot(run.nadir_time_s, run.nadir_hz, "ko", label=f"{worst} {run.nadir_hz:.3f} Hz")
    if run.limit_hz is not None:
        axes.axhline(run.limit_hz, color="firebrick", ls="--", label=f"limit {run.limit_hz:g} Hz")
    axes.set_ylabel("frequency (Hz)")
    axes.ticklabel_format(useOffset=False)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _draw_power(axes: Axes, run: Simulation) -> None:
    names, powers = list(run.power_mw), list(run.power_mw.values())
    if len(names) > MOST_LAYERS:
        kept = MOST_LAYERS - 1
        names[kept:] = [f"{len(names) - kept} more"]
        powers[kept:] = [np.sum(powers[kept:], axis=0).tolist()]
    layers = axes.stackplot(run.time_s, powers, alpha=0.8)
    axes.set_ylabel("response (MW)")
    labels = [service_label(name)[:LONGEST_LABEL] for name in names]
    legend = axes.legend(
        layers[::-1], labels[::-1], frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a name may hold dollar signs
