"""Steps of the GB 2030 study, on the synthetic year with relaxed commitment."""

from pathlib import Path
from statistics import mean
from time import perf_counter

import psutil

from benchmarks.measuring import print_header, print_row
from clearing import ClearingError
from clearing.study.rolling import Operator
from clearing.study.weather import Weather
from freqclear.cli.study_files import load_study

STUDY = Path(__file__).parent.parent / "examples" / "studies" / "new-services.json"
INTERVALS_HOURS = 24, 48, 72
INTERVALS_LIMIT_S = 60


def measure() -> None:
    systems, weather = load_study(STUDY)[1], Weather.synthetic(1)
    print_header("services", "steps", "mean step ms", "MB after a week", "MB after the year")
    for name, label in (("case 3", "four"), ("ten services", "ten")):
        started, memory_mb = perf_counter(), []
        for _ in Operator(systems[name], weather).run(range(len(weather))):
            memory_mb.append(psutil.Process().memory_info().rss / 2**20)
        step_ms = 1000 * (perf_counter() - started) / len(weather)
        figures = f"{step_ms:.1f}", f"{memory_mb[168]:.0f}", f"{memory_mb[-1]:.0f}"
        print_row([label, f"{len(weather):,}", *figures])

    ten = systems["ten services"]
    rules = {"formulation": "intervals", "time_limit_s": INTERVALS_LIMIT_S}
    papers = Operator(ten.model_copy(update={"rules": ten.rules.model_copy(update=rules)}), weather)
    ours, times_s = Operator(ten, weather), []
    print_header("ten services, hour", "convex ms", "intervals s")
    for now in range(max(INTERVALS_HOURS) + 1):
        program, started = ours.program(now), perf_counter()
        plan = ours.solve(program)
        times_s.append(perf_counter() - started)
        if now in INTERVALS_HOURS:
            started, ending = perf_counter(), ""
            try:
                papers.solve(papers.program(now))
            except ClearingError:
                ending = ", with no answer"
            print_row(
                [str(now), f"{1000 * times_s[-1]:.0f}", f"{perf_counter() - started:.0f}{ending}"]
            )
        for operator in (ours, papers):
            operator.carry_out(now, plan)
    print_row(["mean of all", f"{1000 * mean(times_s):.0f}", ""])
