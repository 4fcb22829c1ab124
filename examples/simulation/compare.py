"""Plot the example scenarios beside the paper's trace and a real trip.

    python examples/simulation/compare.py PAPER.tex FREQUENCY.csv docs/images

PAPER.tex is the source of the paper. FREQUENCY.csv is NESO's one-second frequency for
22 December 2023, with the columns dtm and f. Neither is part of this repository.
"""

import csv
import json
import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

from freqclear import Scenario, simulate

HERE = Path(__file__).parent
TRIP = "2023-12-22 13:09:51"
SECOND_LOSS_S = 9


def run(name, **changes):
    document = json.loads((HERE / f"{name}.json").read_text())
    return simulate(Scenario.model_validate(document | changes))


def paper_trace(path):
    """Seconds and Hz, from the first table that the paper plots."""
    table = re.search(r"table\[row sep=crcr\]\{%(.*?)\}", path.read_text(), re.DOTALL)[1]
    rows = [row.split() for row in table.split(r"\\") if row.strip()]
    return [float(time) for time, _ in rows], [50 + float(hz) for _, hz in rows]


def recorded_trace(path):
    """Seconds and Hz, from the trip until just before the second loss."""
    rows = list(csv.DictReader(path.read_text().splitlines()))
    first = [row["dtm"] for row in rows].index(TRIP)
    return list(range(SECOND_LOSS_S)), [float(r["f"]) for r in rows[first : first + SECOND_LOSS_S]]


def draw(path, theirs, label, runs, *, until_s, limit_hz=None):
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*theirs, "k.-", label=f"{label}: {min(theirs[1]):.3f} Hz")
    for name, each in runs.items():
        print(f"{name}: {each.nadir_hz:.4f} Hz at {each.nadir_time_s:.2f} s")
        axes.plot(each.time_s, each.frequency_hz, label=f"{name}: {each.nadir_hz:.3f} Hz")
    if limit_hz:
        axes.axhline(limit_hz, color="firebrick", ls="--")
    axes.set(xlabel="time since the fault (s)", ylabel="frequency (Hz)", xlim=(0, until_s))
    axes.set_ylim(top=theirs[1][0] + 0.05)
    axes.grid(alpha=0.3)
    axes.legend(title="lowest frequency", loc="upper center")
    figure.savefig(path, dpi=100)


def main(paper, frequency, images):
    runs = {
        "droop, 150 MW/Hz": run("paper-droop"),
        "ramps, 150 MW/Hz": run("paper-ramps", damping_mw_per_hz=150, duration_s=17),
        "ramps, no damping": run("paper-ramps", duration_s=17),
    }
    theirs = paper_trace(paper)
    draw(images / "simulator-paper.png", theirs, "the paper", runs, until_s=17, limit_hz=49.2)

    runs = {f"droop, {d} MW/Hz": run("gb-trip-droop", damping_mw_per_hz=d) for d in (300, 600)}
    runs["ramps from 0.5 s"] = run("gb-trip-ramps", duration_s=3)
    theirs = recorded_trace(frequency)
    draw(images / "simulator-trip.png", theirs, "recorded", runs, until_s=SECOND_LOSS_S)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
