"""The `study` command."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from freqclear.cli.io import CommandError, report_errors, write_output

if TYPE_CHECKING:
    from clearing.study.weeks import Totals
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
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
) -> None:
    """Operate a system and its variants hour by hour, under uncertain wind. Run again to resume."""
    from freqclear.cli.study_files import load_study, load_weather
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

    plan = StudyPlan.of(document, systems, weather, weeks, variant or ())
    report = plan.report(_run(plan, output / "weeks", workers, dask), notes)
    as_bytes = f"{report.model_dump_json(indent=1)}\n".encode()
    write_output(as_bytes, output / f"{path.stem}.report.json")
    write_output(
        render_table(reports.full_table(report), "csv"), output / f"{path.stem}.report.csv"
    )
    write_output(reports.plot_report(report), output / f"{path.stem}.report.png")
    if as_json:
        write_output(as_bytes)
    else:
        print_table(reports.summary_table(report), most=None)
        typer.echo(f"\nThe table and its plot are in {output}")


def _run(
    plan: "StudyPlan", folder: Path, workers: int | None, dask: str | None
) -> "dict[str, Totals]":
    from concurrent.futures import BrokenExecutor
    from importlib.util import find_spec

    from clearing import ClearingError
    from freqclear.processes import process_pool
    from freqclear.studies.runner import dask_cluster, run_weeks

    if dask and not find_spec("distributed"):
        raise CommandError("--dask needs the extra: pip install 'freqclear[dask]'")
    chunks = plan.chunks()
    try:
        with dask_cluster(dask) if dask else process_pool(workers) as executor:  # noqa: SIM117
            with _progress(len(chunks)) as on_done:
                return run_weeks(chunks, folder, executor, on_done)
    except (ClearingError, BrokenExecutor, OSError) as error:
        raise CommandError(f"{error}. The finished weeks are kept.", exit_code=1) from None


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    """A bar in a terminal, and a line for each week in a log."""
    if not sys.stderr.isatty():
        yield lambda done: typer.echo(f"{done} of {total} weeks done", err=True)
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), speed_estimate_period=600) as bar:
        task = bar.add_task("weeks", total=total)
        yield lambda done: bar.update(task, completed=done)
