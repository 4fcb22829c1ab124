"""Large order books, cleared by freqclear and by the two baselines."""

import json
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks import synthetic
from benchmarks.measuring import FREQCLEAR, OPTIONS, print_header, print_row, run
from benchmarks.synthetic import Document

COLUMNS = "runs", "process s", "CPU s", "solver s", "peak MB", "cost", "gap"
REPEATS = 5
ENOUGH_S = 15
"""A contender is not run again once it has had this long."""

_CLEAR = FREQCLEAR, "clear", "--json"
_SCRIPT = sys.executable, "-m", "benchmarks.script"
_CLEAR_AND_VERIFY = sys.executable, "-m", "benchmarks.solver_process", "json"


def compare() -> None:
    print_header("book", "contender", *COLUMNS)
    for name in OPTIONS.books or synthetic.BOOKS:
        make = partial(synthetic.book, name, OPTIONS.folder)
        with _written(make) as path:
            print_row([name, "freqclear", *measure_command([*_CLEAR, path])])
            print_row(["", "with verify", *measure_command([*_CLEAR_AND_VERIFY, path])])
            print_row(["", "script", *measure_command([*_SCRIPT, path], OPTIONS.baseline_limit_s)])
        if name == "speeds-30":  # `intervals` finishes no other book in minutes.
            with _written(make, formulation="intervals") as path:
                print_row(
                    ["", "intervals", *measure_command([*_CLEAR, path], OPTIONS.baseline_limit_s)]
                )


def vary_speeds() -> None:
    print_header("speeds", *COLUMNS)
    for speeds in (3, 30, 300):
        print_row([str(speeds), *measure_market(partial(synthetic.market, 2000, 1, speeds))])


def measure_market(make: Callable[[], Document]) -> list[str]:
    """Clear the market that `make` gives, and return the cells for `COLUMNS`."""
    with _written(make) as path:
        return measure_command([*_CLEAR, path])


@contextmanager
def _written(make: Callable[[], Document], **rules: object) -> Iterator[Path]:
    """Write a book from another process, as a child's peak memory starts at its parent's."""
    with tempfile.NamedTemporaryFile(suffix=".json") as file:
        with ProcessPoolExecutor(1) as writer:
            writer.submit(_write, make, rules, Path(file.name)).result()
        yield Path(file.name)


def _write(make: Callable[[], Document], rules: Document, path: Path) -> None:
    market = make()
    path.write_text(json.dumps(market | {"rules": market.get("rules", {}) | rules}))


def measure_command(command: Sequence[str | Path], timeout_s: float = 900) -> list[str]:
    """Run a command that prints a result a few times, and return the cells for `COLUMNS`."""
    if not timeout_s:
        return ["0", "skipped", *[""] * (len(COLUMNS) - 2)]
    times: list[tuple[float, float, float]] = []
    while len(times) < REPEATS and sum(seconds for seconds, *_ in times) < ENOUGH_S:
        done = run(command, timeout_s)
        if done.output is None:
            return ["1", f"no answer in {done.seconds:.0f}", *[""] * (len(COLUMNS) - 2)]
        assert b'"secure":false' not in done.output
        times.append((done.seconds, done.cpu_s, _figure("seconds", done.output)))
        cost, gap, peak_mb = _figure("cost", done.output), _figure("gap", done.output), done.peak_mb
    process_s, cpu_s, solver_s = map(median, zip(*times, strict=True))
    return [
        *(str(len(times)), f"{process_s:.2f}", f"{cpu_s:.2f}", f"{solver_s:.3g}"),
        *(f"{peak_mb:,.0f}", f"{cost:,.2f}", f"{gap:.3%}"),
    ]


def _figure(name: str, result: bytes) -> float:
    """Find the first figure of this name, without the memory that parsing the JSON would take."""
    found = re.search(rf'"{name}": ?([-+.\de]+)'.encode(), result)
    assert found, name
    return float(found[1])
