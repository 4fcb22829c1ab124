"""Commands that run the simulator: simulate and fastest-ramp."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freqclear.cli.io import AsJson, CommandError, InputFile, report_errors, write_output

if TYPE_CHECKING:
    from clearing import Result
    from clearing.documents.result import Security
    from clearing.simulation import Scenario, Simulation

commands = typer.Typer()


class Direction(StrEnum):
    UP = "up"
    DOWN = "down"


@commands.command()
@report_errors()
def simulate(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE.json",
            help="A scenario, or a result from clear --json. - is standard input.",
        ),
    ],
    period: Annotated[
        str | None, typer.Option(help="A result's period. By default, the one that goes furthest.")
    ] = None,
    direction: Annotated[
        Direction | None,
        typer.Option(help="Of the response: up against a fall, or down against a rise."),
    ] = None,
    loss_mw: Annotated[float | None, typer.Option(help="Another size of loss.")] = None,
    inertia_mws: Annotated[float | None, typer.Option(help="Another inertia.")] = None,
    damping_mw_per_hz: Annotated[float | None, typer.Option(help="Load damping.")] = None,
    start_frequency_hz: Annotated[float | None, typer.Option(help="Before the fault.")] = None,
    duration_s: Annotated[float | None, typer.Option(help="How long to run.")] = None,
    samples: Annotated[int | None, typer.Option(help="How many times the trace has.")] = None,
    as_json: AsJson = False,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", help="A .json, .csv, .png or .svg file. Repeatable."),
    ] = None,
) -> None:
    """Simulate frequency after a loss, for a cleared period or a portfolio given by hand."""
    from clearing import simulation
    from freqclear.files.traces import MEDIA_TYPES, render_simulation

    formats = {f".{form}": form for form in MEDIA_TYPES}
    for path in output or ():
        if path.suffix.lower() not in formats:
            raise CommandError(f"--output: {path} must end in one of {', '.join(formats)}")
    flags = {
        "direction": direction and direction.value,
        "loss_mw": loss_mw,
        "inertia_mws": inertia_mws,
        "damping_mw_per_hz": damping_mw_per_hz,
        "start_frequency_hz": start_frequency_hz,
        "duration_s": duration_s,
        "samples": samples,
    }
    with _report_simulation_errors():
        changes = {name: value for name, value in flags.items() if value is not None}
        title, scenario = _load_scenario(file, period, changes)
        run = simulation.simulate(scenario)
    for path in output or ():
        write_output(render_simulation(run, formats[path.suffix.lower()]), path)
    write_output(
        render_simulation(run, "json") if as_json else _describe_run(title, scenario, run).encode()
    )


@commands.command()
@report_errors()
def fastest_ramp(
    file: Annotated[
        Path, typer.Argument(metavar="SEARCH.json", help="A controller and a range of faults.")
    ],
    as_json: AsJson = False,
) -> None:
    """Find the fastest ramp that a droop controller never falls behind, up to the nadir."""
    from clearing import simulation
    from freqclear.files.json_documents import read_json, validate

    with InputFile.read(file).reading() as data:
        search = validate(simulation.RampSearch, read_json(data))
    with _report_simulation_errors():
        ramp = simulation.fastest_ramp(search)
    lines = [
        f"Offer max_mw {ramp.max_mw:g} with delay_s {ramp.delay_s:.3f} and "
        f"delivery_time_s {ramp.delivery_time_s:.3f}.",
        f"The tightest of {ramp.cases} cases loses {ramp.tightest_loss_mw:,g} MW at "
        f"{ramp.tightest_inertia_mws:,g} MW.s.",
        f"At least {ramp.share_at_nadir:.1%} of the offer is delivered by the nadir.",
    ]
    if not ramp.arrested:
        lines.append("Warning: some falls were never stopped. Add the grid's other_services.")
    write_output((ramp.model_dump_json() if as_json else "\n".join(lines)).encode() + b"\n")


@contextmanager
def _report_simulation_errors() -> Iterator[None]:
    from clearing.simulation import SimulationError

    try:
        yield
    except SimulationError as error:
        raise CommandError(str(error), exit_code=1) from None


def _load_scenario(
    file: Path, period: str | None, changes: dict[str, Any]
) -> tuple[str, "Scenario"]:
    """Return a title and the scenario, from a scenario's file or from one period of a result."""
    from clearing import Result
    from clearing.simulation import Scenario, period_scenario
    from freqclear.cli.loading import MAX_RESULT_BYTES, validate_flags
    from freqclear.files.errors import FileError
    from freqclear.files.json_documents import validate

    # The flags are checked alone, so that an error names the flag.
    validate_flags(Scenario, {"loss_mw": 0, "inertia_mws": 1} | changes)
    with InputFile.read(file, MAX_RESULT_BYTES).reading() as data:
        match _parse_json(data):
            case {"periods": _}:
                raise FileError.of(
                    "this is a market, so clear it first: "
                    "freqclear clear MARKET.json --json | freqclear simulate -"
                )
            case {"security": [_, *_]} as document:
                result = validate(Result, document)
                row = _find_period(result, period, changes)
                return f"Period {row.period!r}: ", period_scenario(row, result.grid, **changes)
            case document if period is None:
                merged = document | changes if isinstance(document, dict) else document
                return "", validate(Scenario, merged)
    raise CommandError("--period is for a result, and this file is not one")


def _parse_json(data: bytes) -> object:
    """Parse a result of any size. Leave other files to `read_json`, which has clearer errors."""
    from pydantic_core import from_json

    from freqclear.cli.loading import MAX_RESULT_BYTES
    from freqclear.files.decoding import decode, unpack
    from freqclear.files.json_documents import read_json

    with suppress(ValueError):
        document = from_json(decode(unpack(data, MAX_RESULT_BYTES)))
        if isinstance(document, dict) and "security" in document:
            return document
    return read_json(data)


def _find_period(result: "Result", period: str | None, changes: dict[str, Any]) -> "Security":
    from clearing.report.security import worst_period

    rows = {row.period: row for row in result.security}
    if period is None:
        return worst_period(result.security, changes.get("direction", "up"))
    if period not in rows:
        known = ", ".join(map(repr, list(rows)[:5])) + (", ..." if len(rows) > 5 else "")
        raise CommandError(f"--period: the result has no period {period!r}, only {known}")
    return rows[period]


def _describe_run(title: str, scenario: "Scenario", run: "Simulation") -> str:
    lost, turn, side, going = {
        "up": ("lost", "Nadir", "under", "falling"),
        "down": ("of demand lost", "Peak ", "over", "rising"),
    }[run.direction]
    later = "".join(
        f", then {each.loss_mw:,g} MW at {each.time_s:g} s" for each in scenario.later_losses
    )
    lines = [
        f"{title}{scenario.loss_mw:,g} MW {lost} at {scenario.inertia_mws:,g} MW.s, "
        f"from {scenario.start_hz:g} Hz{later}",
        f"RoCoF  {run.rocof_hz_per_s:.3f} Hz/s",
        f"{turn}  {run.nadir_hz:.3f} Hz, {run.nadir_deviation_hz:.3f} Hz {side} nominal, "
        f"at {run.nadir_time_s:.2f} s{'' if run.arrested else f', and still {going}'}",
    ]
    if run.overshoot_hz is not None and run.late_deviation_hz is not None:
        lines.append(
            f"Swings {run.overshoot_hz:.3f} Hz past nominal the other way, "
            f"and {run.late_deviation_hz:.3f} Hz from it after two minutes"
        )
    limits = [] if run.limit_hz is None else [f"{run.limit_hz:g} Hz"]
    if run.overshoot_hz is not None and (
        other_hz := scenario.max_overshoot_hz or scenario.max_deviation_hz
    ):
        limits.append(f"{scenario.nominal_frequency_hz - scenario.sign * other_hz:g} Hz")
    if scenario.max_steady_deviation_hz is not None:
        limits.append(f"settling within {scenario.max_steady_deviation_hz:g} Hz")
    if limits:
        names = {
            "nadir": f"the {turn.strip().lower()}",
            "overshoot": "the overshoot",
            "late_swing": "the late swings",
            "steady_state": "where it settles",
        }
        broken = f"BROKEN by {', '.join(names[each] for each in run.broken_limits)}"
        verdict = {True: "kept", False: broken, None: "not known: raise --duration-s"}
        lines.append(f"Limit  {' and '.join(limits)}, {verdict[run.within_limit]}")
    return "\n".join(lines) + "\n"
