"""Large order books, cleared by freqclear and by the two baselines."""

import gzip
import json
import sys
import tempfile
from pathlib import Path
from random import Random
from statistics import median
from typing import Any

from benchmarks.measuring import FREQCLEAR, print_header, print_row, run

BOOKS = "speeds-30", "half-hours-9600", "linked-8000", "linked-20000", "linked-80000"
REPEATS = 5
ENOUGH_S = 60
"""A contender is not run again once it has had this long."""
INTERVALS_LIMIT_S = 120


def compare(folder: Path) -> None:
    print_header("book", "contender", "runs", "process s", "solver s", "peak MB", "cost", "gap")
    for name in BOOKS:
        path = folder / f"{name}.json.gz"
        print_row([name, "freqclear", *_measure(path)])
        print_row(["", "script", *_measure(path, script=True)])
        market = json.loads(gzip.decompress(path.read_bytes()))
        rules = {"formulation": "intervals", "time_limit_s": INTERVALS_LIMIT_S}
        market["rules"] = market.get("rules", {}) | rules
        print_row(["", "intervals", *measure_market(market)])


def vary_speeds() -> None:
    print_header("speeds", "runs", "process s", "solver s", "peak MB", "cost", "gap")
    for speeds in (3, 30, 300):
        print_row([str(speeds), *measure_market(_with_speeds(speeds))])


def _with_speeds(count: int) -> dict[str, Any]:
    """2,000 offers, a third of them all-or-nothing, and dearer the faster they are."""
    chance, offers = Random(1), []
    for number in range(2000):
        place = number % count / (count - 1)
        delay_s, ramp_s, mw = 0.2 + 0.8 * place, 0.5 + 9.5 * place, chance.randint(5, 50)
        price = round(chance.uniform(1, 3) * 12 / (1 + 4 * place), 2)
        offers.append(
            {"id": str(number), "provider": f"co{number % 50}", "kind": "response", "price": price}
            | {"max_mw": mw, "min_mw": mw * (chance.random() < 1 / 3)}
            | {"delay_s": round(delay_s, 4), "delivery_time_s": round(ramp_s, 4)}
        )
    hour = {"id": "p1", "start": "2027-01-11T00:00Z", "end": "2027-01-11T01:00Z"}
    return {
        "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 0.5, "max_deviation_hz": 0.8},
        "periods": [hour | {"losses_mw": {"unit": 1800}, "inertia_mws": 120_000}],
        "offers": offers,
    }


def measure_market(market: dict[str, Any]) -> list[str]:
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(market, file)
        file.flush()
        return _measure(Path(file.name), most_s=1.5 * INTERVALS_LIMIT_S)


def _measure(path: Path, *, script: bool = False, most_s: float = 900) -> list[str]:
    command = (
        [sys.executable, "-m", "benchmarks.script"] if script else [FREQCLEAR, "clear", "--json"]
    )
    seconds: list[float] = []
    solver_s, peak_mb = [], 0.0
    while len(seconds) < REPEATS and sum(seconds) < ENOUGH_S:
        done = run([*command, path], most_s)
        if done.output is None:
            return ["1", f"no answer in {done.seconds:.0f}", "", "", "", ""]
        result = json.loads(done.output[done.output.index(b'{"') :])  # HiGHS may print first.
        assert all(row["secure"] for row in result.get("security", ()))
        seconds.append(done.seconds)
        solver_s.append(result["solver"].get("seconds", 0))
        peak_mb = max(peak_mb, done.peak_mb)
    return [
        *(str(len(seconds)), f"{median(seconds):.2f}", "" if script else f"{median(solver_s):.3g}"),
        *(f"{peak_mb:,.0f}", f"{result['cost']:,.2f}", f"{result['solver']['gap']:.3%}"),
    ]
