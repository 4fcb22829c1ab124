"""Time whole processes, and print the measurements as Markdown tables."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Timer
from time import perf_counter
from typing import NamedTuple

FREQCLEAR = str(Path(sys.executable).with_name("freqclear"))


@dataclass
class Options:
    """What the command line chose."""

    books: Sequence[str] = ()
    folder: Path | None = None
    pglib_uc: Path | None = None
    secured_day: Path | None = None
    seeds: Sequence[int] = (1, 2, 3, 4, 5)
    baseline_limit_s: float = 120
    """With 0, no baseline is run."""


OPTIONS = Options()


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_s: float
    peak_mb: float
    output: bytes | None
    """None if it failed, or was stopped."""


def run(command: Sequence[str | Path], timeout_s: float = 900) -> Run:
    """Run and measure a command. Its peak memory is that of its largest process."""
    with tempfile.TemporaryFile() as output:
        started = perf_counter()
        process = subprocess.Popen(command, stdout=output)
        stopper = Timer(timeout_s, os.kill, (process.pid, signal.SIGKILL))
        stopper.start()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = perf_counter() - started
        stopper.cancel()
        output.seek(0)
        printed = None if process.returncode else output.read()
        return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, printed)


class Target(NamedTuple):
    """One row of the table of targets, which is printed last."""

    case: str
    target: str
    measured: str
    is_met: bool


def speed_target(case: str, times: float, baseline: str, ours_s: float, theirs_s: float) -> Target:
    """Judge the target of being so many times as quick as a baseline."""
    target = f"no slower than {baseline}" if times == 1 else f"{times}x {baseline}"
    measured = f"{theirs_s / ours_s:.2f}x: {ours_s:.3g} s, {theirs_s:.3g} s"
    return Target(case, target, measured, theirs_s >= times * ours_s)


def print_header(*columns: str) -> None:
    print()
    print_row(columns)
    print("|---" * len(columns) + "|")


def print_row(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
