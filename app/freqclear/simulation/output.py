"""A simulation as JSON, CSV or a picture."""

from typing import Literal

from clearing.simulation import Simulation
from freqclear.files import export

Format = Literal["json", "csv", "png", "svg"]

MEDIA_TYPES: dict[Format, str] = {
    "json": "application/json",
    "csv": export.MEDIA_TYPES["csv"],
    "png": "image/png",
    "svg": "image/svg+xml",
}


def render(simulation: Simulation, form: Format) -> bytes:
    if form == "json":
        return f"{simulation.model_dump_json()}\n".encode()
    if form == "csv":
        return _csv(simulation)
    from freqclear.simulation.plot import plot  # matplotlib is slow to import

    return plot(simulation, form)


def _csv(simulation: Simulation) -> bytes:
    header = ["time_s", "frequency_hz", *(f"{name}_mw" for name in simulation.power_mw)]
    traces = simulation.time_s, simulation.frequency_hz, *simulation.power_mw.values()
    rows = [list(row) for row in zip(*traces, strict=True)]
    return export.render(export.Table("trace", header, rows), "csv")
