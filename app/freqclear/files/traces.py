"""A simulation's trace as JSON, CSV or a picture."""

import io
import threading
import warnings
from typing import Literal

from clearing.report.charts import simulation_charts
from clearing.report.tables import Table
from clearing.simulation import Simulation
from freqclear.files import export

TraceFormat = Literal["json", "csv", "png", "svg"]

MEDIA_TYPES: dict[TraceFormat, str] = {
    "json": "application/json",
    "csv": export.MEDIA_TYPES["csv"],
    "png": "image/png",
    "svg": "image/svg+xml",
}

# matplotlib's font cache is shared, and is not safe across threads.
_DRAWING = threading.Lock()


def render_simulation(simulation: Simulation, form: TraceFormat) -> bytes:
    if form == "json":
        return f"{simulation.model_dump_json()}\n".encode()
    if form == "csv":
        header = ["time_s", "frequency_hz", *(f"{name}_mw" for name in simulation.power_mw)]
        traces = simulation.time_s, simulation.frequency_hz, *simulation.power_mw.values()
        rows = [list(row) for row in zip(*traces, strict=True)]
        return export.render_table(Table("trace", header, rows), "csv")

    from clearing.report.plots import draw_charts  # matplotlib is slow to import.

    picture = io.BytesIO()
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw_charts(simulation_charts(simulation)).savefig(picture, format=form, dpi=110)
    return picture.getvalue()
