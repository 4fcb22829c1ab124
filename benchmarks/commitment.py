"""Days of unit commitment, cleared by freqclear and by a tight MILP on HiGHS."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import fleets
from benchmarks.books import COLUMNS, measure_command
from benchmarks.measuring import FREQCLEAR, OPTIONS, print_header, print_row, run

GAP = "0.005"
FLEETS = 70, 600
# A loss of 400 MW in every hour, which binds on the smaller fleet.
_SECURITY = "--loss-mw", "400", "--inertia-constant-s", "4", "--response-share", "0.1"


def compare() -> None:
    print_header("day", "contender", *COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        for path in _instances(Path(folder)):
            print_row([path.stem, "freqclear", *_clear(path, Path(folder), "--mip-gap", GAP)])
            milp = sys.executable, "-m", "benchmarks.tight_milp", GAP, str(OPTIONS.baseline_limit_s)
            # The baseline is given time to stop at its own limit, and to report its gap.
            print_row(
                ["", "tight MILP", *measure_command([*milp, path], 2 * OPTIONS.baseline_limit_s)]
            )
        small = _written(Path(folder), FLEETS[0])
        secured = _clear(small, Path(folder), "--mip-gap", "0.01", *_SECURITY)
        print_row([f"{small.stem}, secured", "freqclear", *secured])


def _instances(folder: Path) -> Iterator[Path]:
    if OPTIONS.pglib_uc:
        return iter(sorted(OPTIONS.pglib_uc.glob("*.json")))
    return (_written(folder, units) for units in FLEETS)


def _written(folder: Path, units: int) -> Path:
    path = folder / f"fleet-{units}.json"
    path.write_text(json.dumps(fleets.instance(units)))
    return path


def _clear(instance: Path, folder: Path, *flags: str) -> list[str]:
    market = folder / "market.json"
    market.write_bytes(run([FREQCLEAR, "import", "pglib-uc", instance, *flags]).output or b"")
    return measure_command([FREQCLEAR, "clear", "--json", market])
