"""The `study` command."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freqclear.cli.io import AsJson, CommandError, InputFile, report_errors, write_output
from freqclear.files.errors import FileError
from freqclear.processes import process_pool

if TYPE_CHECKING:
    from clearing.study.system import System
    from clearing.study.weather import Weather
    from clearing.study.weeks import Totals
    from freqclear.studies.documents import Study
    from freqclear.studies.runner import StudyPlan

commands = typer.Typer()


@commands.command()
@report_errors()
def study(
    path: Annotated[Path, typer.Argument(metavar="STUDY.json")],
    *,
    series: Annotated[
        Path | None,
        typer.Option(metavar="SERIES.json", help="Real demand and wind. Synthetic by default."),
    ] = None,
    data: Annotated[Path | None, typer.Option(help="The folder of the series' files.")] = None,
    weeks: Annotated[int | None, typer.Option(min=1, help="Run a sample of so many.")] = None,
    variant: Annotated[
        list[str] | None, typer.Option(help="Run only this one and its baseline. Repeatable.")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for results and finished weeks.")
    ] = Path("study-results"),
    workers: Annotated[int | None, typer.Option(min=1, help="All cores by default.")] = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Operate a system and its variants hour by hour, under uncertain wind. Run again to resume."""
    from freqclear.cli.terminal import print_table
    from freqclear.files.export import render_table
    from freqclear.studies import report as reports
    from freqclear.studies.runner import StudyPlan

    document, systems = load_study(path)
    if unknown := set(variant or ()) - systems.keys():
        raise CommandError(f"--variant: the study has no variant {min(unknown)!r}")
    weather, notes = load_weather(series, data, document.seed)
    for note in notes:
        typer.echo(note, err=True)

    plan = StudyPlan(document, systems, weather, weeks, variant or ())
    report = plan.report(_run_plan(plan, output / "weeks", workers, dask), notes)
    as_bytes = f"{report.model_dump_json(indent=1)}\n".encode()
    write_output(as_bytes, output / f"{path.stem}.report.json")
    as_csv = render_table(reports.full_table(report), "csv")
    write_output(as_csv, output / f"{path.stem}.report.csv")
    write_output(reports.plot_report(report), output / f"{path.stem}.report.png")
    if as_json:
        write_output(as_bytes)
    else:
        print_table(reports.summary_table(report), most=None)
        typer.echo(f"\nThe table and its plot are in {output}")


def load_study(path: Path) -> "tuple[Study, dict[str, System]]":
    """Read a study, and build each variant's system by applying its changes to its baseline."""
    from clearing.study.system import System
    from freqclear.files.json_documents import read_json, validate
    from freqclear.studies.documents import BASE, Study, apply_merge_patch

    source = InputFile.read(path)
    with source.reading() as data:
        study = validate(Study, read_json(data))
    base: object = study.system
    if isinstance(base, str):
        with InputFile.read(path.parent / base).reading() as data:
            base = read_json(data)

    documents: dict[str, Any] = {BASE: apply_merge_patch(base, study.changes)}
    for name, variant in study.variants.items():
        documents[name] = apply_merge_patch(documents[variant.baseline or BASE], variant.changes)
    systems = {}
    for name, document in documents.items():
        try:
            systems[name] = validate(System, document)
        except FileError as error:
            raise source.refusal(f"system {name!r}: {x}" for x in error.problems) from None
    return study, systems


def load_weather(path: Path | None, folder: Path | None, seed: int) -> "tuple[Weather, list[str]]":
    """Return the demand and wind, with notes on their source and on any gaps in them."""
    from clearing.study.weather import Weather
    from freqclear.files.json_documents import read_json, validate
    from freqclear.studies.documents import Sources
    from freqclear.studies.series import align_weather, read_hourly

    if path is None:
        if folder:
            raise CommandError("--data needs --series")
        return Weather.synthetic(seed), [f"The year is synthetic, from seed {seed}."]
    document = InputFile.read(path)
    with document.reading() as data:
        sources = validate(Sources, read_json(data))
    series = []
    for columns in (sources.demand, sources.wind):
        with InputFile.read((folder or path.parent) / columns.file).reading() as data:
            series.append(read_hourly(data, columns, sources.longest_gap_h))
    with document.reading():
        demand, wind = series
        return align_weather(demand, wind, sources.wind.capacity_factor)


def _run_plan(
    plan: "StudyPlan", folder: Path, workers: int | None, dask: str | None
) -> "dict[str, Totals]":
    from concurrent.futures import BrokenExecutor
    from importlib.util import find_spec

    from clearing import ClearingError
    from freqclear.studies.runner import dask_cluster, run_weeks

    if dask and not find_spec("distributed"):
        raise CommandError("--dask needs the extra: pip install 'freqclear[dask]'")
    runs = plan.runs()
    try:
        pool = dask_cluster(dask) if dask else process_pool(workers)
        with pool as executor, _progress_bar(len(runs)) as on_done:
            return run_weeks(runs, folder, executor, on_done)
    except (ClearingError, BrokenExecutor, OSError) as error:
        raise CommandError(f"{error}. The finished weeks are kept.", exit_code=1) from None


@contextmanager
def _progress_bar(total: int) -> Iterator[Callable[[int], None]]:
    """Show the finished weeks as a bar in a terminal, or else as a line for each."""
    if not sys.stderr.isatty():
        yield lambda done: typer.echo(f"{done} of {total} weeks done", err=True)
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), speed_estimate_period=600) as bar:
        task = bar.add_task("weeks", total=total)
        yield lambda done: bar.update(task, completed=done)
