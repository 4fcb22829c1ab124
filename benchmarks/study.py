"""Steps of the GB 2030 study, on the synthetic year with relaxed commitment."""

from pathlib import Path
from time import perf_counter

import psutil

from benchmarks.measuring import print_header, print_row
from clearing.study.rolling import RollingCommitment
from clearing.study.weather import Weather
from freqclear.cli.study import load_study

STUDY = Path(__file__).parent.parent / "examples" / "studies" / "new-services.json"


def measure() -> None:
    systems, weather = load_study(STUDY)[1], Weather.synthetic(1)
    print_header("services", "steps", "mean step ms", "MB after a week", "MB after the year")
    for name, label in (("case 3", "four"), ("ten services", "ten")):
        started, memory_mb = perf_counter(), []
        for _ in RollingCommitment(systems[name], weather).run(range(len(weather))):
            memory_mb.append(psutil.Process().memory_info().rss / 2**20)
        step_ms = 1000 * (perf_counter() - started) / len(weather)
        figures = f"{step_ms:.1f}", f"{memory_mb[168]:.0f}", f"{memory_mb[-1]:.0f}"
        print_row([label, f"{len(weather):,}", *figures])
