"""Large order books, cleared by freqclear, by its last release and by an expert's script."""

import compileall
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks import synthetic
from benchmarks.measuring import OPTIONS, Target, print_header, print_row, run, speed_target
from benchmarks.synthetic import Document

COLUMNS = "runs", "process s", "CPU s", "peak MB", "cost", "gap"
REPEATS = 5
ENOUGH_S = 15
"""A contender is not run again once it has had this long."""

Command = Sequence[str | Path]

CLEAR_AND_VERIFY = sys.executable, "-m", "benchmarks.solver_process", "json"
_SCRIPT = sys.executable, "-m", "benchmarks.script"
_ROOT = Path(__file__).parent.parent
_LIBRARY_USER = sys.executable, _ROOT / "benchmarks" / "library_user.py"
_RELEASE_0_2_0 = "15caff9"
# For each book, how many times quicker it should be than release 0.2.0 and than the script.
_TARGETS = {"linked-80000": (3, 10), "linked-20000": (2, 1), "half-hours-9600": (2, 1)}


class Outcome(NamedTuple):
    """The medians of a few whole processes."""

    runs: int
    seconds: float
    cpu_s: float
    peak_mb: float
    cost: float
    gap: float


def compare() -> list[Target]:
    print_header("book", "contender", *COLUMNS, "in solvers")
    with _release_0_2_0() as release:
        return [x for name in OPTIONS.books or synthetic.BOOKS for x in _compare(name, release)]


def _compare(name: str, release: Command | None) -> Iterator[Target]:
    make = partial(synthetic.book, name, OPTIONS.folder)
    with written_book(make) as path, written_book(make, formulation="intervals") as as_intervals:
        ours: dict[str, Command] = {
            "freqclear": [*CLEAR_AND_VERIFY, path],
            "library": [*_LIBRARY_USER, path],
        }
        baselines: dict[str, Command] = {"script": [*_SCRIPT, path]}
        if release:
            baselines["library, 0.2.0"] = [*release, path]
        if name == "speeds-30":  # `intervals` finishes no other book in minutes.
            baselines["intervals"] = [*CLEAR_AND_VERIFY, as_intervals]
        found = measure_commands(ours, baselines)
        share = float(run([sys.executable, "-m", "benchmarks.solver_share", path]).output or "nan")
    for contender, outcome in found.items():
        is_first = contender == "freqclear"
        print_row([name * is_first, contender, *cells(outcome), f"{share:.0%}" * is_first])
    if name not in _TARGETS or not (own := found["freqclear"]) or not (new := found["library"]):
        return
    than_release, than_script = _TARGETS[name]
    if old := found.get("library, 0.2.0"):
        yield speed_target(name, than_release, "0.2.0, as a library", new.seconds, old.seconds)
        if name == "linked-80000":
            measured = (
                f"{new.peak_mb / old.peak_mb:.2f}: {new.peak_mb:.0f} MB, {old.peak_mb:.0f} MB"
            )
            yield Target(name, "half its memory", measured, 2 * new.peak_mb <= old.peak_mb)
    if script := found.get("script"):
        yield speed_target(name, than_script, "the script", own.seconds, script.seconds)


@contextmanager
def _release_0_2_0() -> Iterator[Command | None]:
    """Give the command of a user of that release, or None if git does not have it."""
    with tempfile.TemporaryDirectory() as folder:
        git = "git", "-C", _ROOT, "archive", _RELEASE_0_2_0, "clearing"
        archive = subprocess.run(git, capture_output=True, check=False).stdout
        if archive:
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            compileall.compile_dir(folder, quiet=2)
        yield ["env", f"PYTHONPATH={folder}", *_LIBRARY_USER] if archive else None


def vary_speeds() -> None:
    print_header("speeds", *COLUMNS)
    for speeds in (3, 30, 300):
        with written_book(partial(synthetic.market, 2000, 1, speeds)) as path:
            found = measure_commands({"freqclear": [*CLEAR_AND_VERIFY, path]})
        print_row([str(speeds), *cells(found["freqclear"])])


@contextmanager
def written_book(make: Callable[[], Document], **rules: object) -> Iterator[Path]:
    """Write a book from another process, as a child's peak memory starts at its parent's."""
    with tempfile.NamedTemporaryFile(suffix=".json") as file:
        with ProcessPoolExecutor(1) as writer:
            writer.submit(_write, make, rules, Path(file.name)).result()
        yield Path(file.name)


def _write(make: Callable[[], Document], rules: Document, path: Path) -> None:
    market = make()
    path.write_text(json.dumps(market | {"rules": market.get("rules", {}) | rules}))


def measure_commands(
    ours: Mapping[str, Command], baselines: Mapping[str, Command] | None = None, grace_s: float = 0
) -> dict[str, Outcome | None]:
    """Run commands that print a result, a few times and in turn, so that they share any noise.

    One that gives no answer has None. Baselines stop at their limit, and with none are left out.
    """
    limits_s = dict.fromkeys(ours, 900.0)
    if OPTIONS.baseline_limit_s:
        limits_s |= dict.fromkeys(baselines or (), OPTIONS.baseline_limit_s + grace_s)
    commands, runs = {**ours, **(baselines or {})}, {x: list[Outcome | None]() for x in limits_s}
    for name in list(limits_s) * REPEATS:
        if all(runs[name]) and sum(each.seconds for each in runs[name] if each) < ENOUGH_S:
            runs[name].append(_run_once(commands[name], limits_s[name]))
    return {
        name: Outcome(len(own), *map(median, [*zip(*filter(None, own), strict=True)][1:]))
        if all(own)
        else None
        for name, own in runs.items()
    }


def cells(outcome: Outcome | None) -> list[str]:
    """Return the cells for `COLUMNS`."""
    if outcome is None:
        return ["1", "no answer", *[""] * (len(COLUMNS) - 2)]
    return list(map(format, outcome, ("d", ".2f", ".2f", ",.0f", ",.0f", ".3%")))


def _run_once(command: Command, timeout_s: float) -> Outcome | None:
    done = run(command, timeout_s)
    if done.output is None:
        return None
    assert b'"secure":false' not in done.output
    cost, gap = _figure("cost", done.output), _figure("gap", done.output)
    return Outcome(1, done.seconds, done.cpu_s, done.peak_mb, cost, gap)


def _figure(name: str, result: bytes) -> float:
    """Find the first figure of this name, without the memory that parsing the JSON would take."""
    found = re.search(rf'"{name}": ?([-+.\de]+)'.encode(), result)
    assert found, name
    return float(found[1])
