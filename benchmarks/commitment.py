"""Days of unit commitment, cleared by freqclear and by a tight MILP on HiGHS."""

import gzip
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import fleets
from benchmarks.books import CLEAR_AND_VERIFY, COLUMNS, Outcome, cells, measure_commands
from benchmarks.measuring import (
    FREQCLEAR,
    OPTIONS,
    Options,
    Target,
    print_header,
    print_row,
    run,
    speed_target,
)

FLEETS = 70, 600
_USUAL_GAP, _TIGHT_GAP, _SECURED_GAP = 0.005, 0.001, 0.01
_MAX_UNITS_AT_TIGHT_GAP = 100
# A loss of 400 MW in every hour, which binds on the smaller synthetic fleet.
_SECURITY = "--loss-mw", "400", "--inertia-constant-s", "4", "--response-share", "0.1"
_SECURED_WITHIN_S = 60
# The baseline stops itself at the limit, and has this much longer to report its gap.
_GRACE_S = 60


def compare() -> list[Target]:
    print_header("day", "gap allowed", "contender", *COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        paths, market = list(_instances(Path(folder))), Path(folder, "market.json")
        small = [x for x in paths if _count_units(x) <= _MAX_UNITS_AT_TIGHT_GAP]
        for path in paths:
            _race(path, market, _USUAL_GAP)
        targets = [each for path in small for each in _judge_tight_gap(path, market)]
        return [*targets, _judge_secured(market)]


def _judge_tight_gap(instance: Path, market: Path) -> Iterator[Target]:
    found = _race(instance, market, _TIGHT_GAP)
    if (ours := found["freqclear"]) and (theirs := found.get("tight MILP")):
        case = f"{instance.stem}, at a gap of {_TIGHT_GAP:.1%}"
        target = speed_target(case, 1, "the tight MILP", ours.seconds, theirs.seconds)
        measured = f"{target.measured}, with gaps of {ours.gap:.3%} and {theirs.gap:.3%}"
        yield target._replace(measured=measured, is_met=target.is_met and ours.gap <= _TIGHT_GAP)


def _judge_secured(market: Path) -> Target:
    """RTS-GMLC needs faster response than the importer adds, so its day is a file of its own."""
    if path := OPTIONS.secured_day:
        case = path.name.removesuffix(".json.gz")
        _write_market(gzip.decompress(path.read_bytes()), market, _SECURED_GAP)
    else:
        instance = _written(market.parent, FLEETS[0])
        case = f"{instance.stem}, secured against 400 MW"
        _import(instance, market, _SECURED_GAP, *_SECURITY)
    ours = measure_commands({"freqclear": [*CLEAR_AND_VERIFY, market]})["freqclear"]
    print_row([case, f"{_SECURED_GAP:.1%}", "freqclear", *cells(ours)])
    measured = f"{ours.gap:.2%} in {ours.seconds:.0f} s" if ours else "no answer"
    is_met = bool(ours and ours.gap <= _SECURED_GAP and ours.seconds <= _SECURED_WITHIN_S)
    return Target(case, f"a proven {_SECURED_GAP:.0%} in {_SECURED_WITHIN_S} s", measured, is_met)


def _race(instance: Path, market: Path, gap: float) -> dict[str, Outcome | None]:
    """Clear a day by both contenders, and print their rows."""
    _import(instance, market, gap)
    milp = sys.executable, "-m", "benchmarks.tight_milp", str(gap), str(OPTIONS.baseline_limit_s)
    found = measure_commands(
        {"freqclear": [*CLEAR_AND_VERIFY, market]}, {"tight MILP": [*milp, instance]}, _GRACE_S
    )
    for name, outcome in found.items():
        print_row([instance.stem, f"{gap:.1%}", name, *cells(outcome)])
    return found


def _instances(folder: Path) -> Iterator[Path]:
    if OPTIONS.pglib_uc:
        return iter(sorted(OPTIONS.pglib_uc.glob("*.json")))
    return (_written(folder, units) for units in FLEETS)


def _written(folder: Path, units: int) -> Path:
    path = folder / f"fleet-{units}.json"
    path.write_text(json.dumps(fleets.instance(units)))
    return path


def _count_units(instance: Path) -> int:
    return len(json.loads(instance.read_bytes())["thermal_generators"])


def _import(instance: Path, market: Path, gap: float, *flags: str) -> None:
    imported = run([FREQCLEAR, "import", "pglib-uc", instance, *flags])
    _write_market(imported.output or b"", market, gap)


def _write_market(text: bytes, market: Path, gap: float) -> None:
    """Write a market with this gap, and with the baselines' time limit."""
    document, limit_s = json.loads(text), OPTIONS.baseline_limit_s or Options.baseline_limit_s
    document["rules"] = document.get("rules", {}) | {"mip_gap": gap, "time_limit_s": limit_s}
    market.write_text(json.dumps(document))
