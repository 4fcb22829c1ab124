"""Commands that read a market: clear, merge, carry, import and template."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_origin

import typer

from freqclear.cli.io import (
    AsJson,
    CommandError,
    InputFile,
    MarketPath,
    ResultPath,
    TablePath,
    render_for_path,
    report_errors,
    write_output,
)
from freqclear.files.options import ReadOptions
from freqclear.files.saving import comparable_contents, has_content
from freqclear.processes import (
    ChildDiedError,
    clearing_process_count,
    run_in_child,
    tune_for_large_books,
)

if TYPE_CHECKING:
    from clearing import Market, Result
    from clearing.documents.terms import SecurityRule
    from freqclear.cli.loading import MarketFiles

commands = typer.Typer()
formats = typer.Typer(no_args_is_help=True)
commands.add_typer(formats, name="import", help="Print a file of another format as a market.")

_TABLES_PANEL, _SECURITY_PANEL = "Reading tables", "What security costs"

OnProgress = Callable[[str, float, float | None], None]
"""Takes a clearing's stage, the fraction done and the gap."""
OfferPaths = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="CSV or xlsx with more offers. Repeatable."),
]
ForecastPaths = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="CSV or xlsx with forecasts. Repeatable.")
]
RequirementPaths = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="CSV or xlsx with requirements. Repeatable."),
]
Provider = Annotated[
    str | None,
    typer.Option(help="The provider of rows that name none.", rich_help_panel=_TABLES_PANEL),
]


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each of `ReadOptions`, which the HTTP API takes too.

    The flags that were given reach the command as its `options` parameter.
    """

    @wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in ReadOptions.model_fields}
        command(**arguments, options={name: value for name, value in flags.items() if value})

    own = [
        each for each in inspect.signature(command).parameters.values() if each.name != "options"
    ]
    parameters = [*own, *map(_table_flag, ReadOptions.model_fields)]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _table_flag(name: str) -> inspect.Parameter:
    field = ReadOptions.model_fields[name]
    kind: Any = list[str] if get_origin(field.annotation) is list else str
    option = typer.Option(help=field.description, rich_help_panel=_TABLES_PANEL, show_default=False)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


@commands.command()
@with_table_flags
@report_errors()
def clear(
    market: MarketPath,
    *,
    offers: OfferPaths = None,
    forecasts: ForecastPaths = None,
    requirements: RequirementPaths = None,
    as_json: AsJson = False,
    provider: Provider = None,
    options: dict[str, Any],
) -> None:
    """Clear a market, and print its awards, prices and security."""
    tune_for_large_books()
    files = _read_files(market, offers, forecasts, requirements, provider, options)
    try:
        with _progress_bar() as report:
            outcome = run_in_child(partial(_clear, files, as_json), report, (CommandError,))
    except ChildDiedError as error:
        raise CommandError(str(error), exit_code=1) from None
    if isinstance(outcome, bytes):
        write_output(outcome)
    else:
        from freqclear.cli.terminal import print_note, print_result

        result, currency, security, exposure = outcome
        print_result(result, currency, security)
        print_note("")
        print_note(exposure)


def _clear(
    files: "MarketFiles", as_json: bool, report: OnProgress
) -> "bytes | tuple[Result, str, SecurityRule, str]":
    """Load and clear in a child process, and return the JSON or what the terminal shows.

    SCIP holds the GIL, is slow to stop and may print from C. With it in a child, the bar keeps
    moving, Ctrl-C acts at once, and nothing that it prints reaches standard output.
    """
    import clearing

    report("reading", 0.0, None)
    market = files.load()
    try:
        result = clearing.clear(
            market,
            on_progress=lambda p: report(p.stage, p.fraction_done, p.gap),
            processes=clearing_process_count(),
        )
    except clearing.ClearingError as error:
        raise CommandError(str(error), exit_code=1) from None
    if as_json:
        return f"{result.model_dump_json()}\n".encode()
    from clearing.report.market_power import describe_exposure

    return result, market.currency, market.rules.security, describe_exposure(market)


@contextmanager
def _progress_bar() -> Iterator[OnProgress]:
    """Show the stage and the gap on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, fraction_done, gap: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

    bar = Progress(
        SpinnerColumn(),
        "{task.description:<9}",
        BarColumn(),
        TimeElapsedColumn(),
        "{task.fields[gap]}",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=1, gap="")
    with ExitStack() as stack:

        def report(stage: str, fraction_done: float, gap: float | None) -> None:
            shown = "" if gap is None else f"gap {gap:.3%}"
            bar.update(task, description=stage, completed=fraction_done, gap=shown)
            # The bar has a thread, so it must start after the child is forked.
            if not bar.live.is_started:
                stack.enter_context(bar)

        yield report


@commands.command()
@with_table_flags
@report_errors()
def merge(
    market: MarketPath,
    *,
    offers: OfferPaths = None,
    forecasts: ForecastPaths = None,
    requirements: RequirementPaths = None,
    provider: Provider = None,
    options: dict[str, Any],
) -> None:
    """Check a market with its spreadsheets, and print it as one document."""
    _print_market(_read_files(market, offers, forecasts, requirements, provider, options).load())


def _print_market(market: "Market") -> None:
    write_output(f"{market.model_dump_json(indent=1, exclude_defaults=True)}\n".encode())


def _read_files(
    market: Path,
    offers: list[Path] | None,
    forecasts: list[Path] | None,
    requirements: list[Path] | None,
    provider: str | None,
    options: dict[str, Any],
) -> "MarketFiles":
    from freqclear.cli.loading import MarketFiles

    def read(paths: list[Path] | None) -> list[InputFile]:
        return list(map(InputFile.read, paths or ()))

    tables = read(offers), read(forecasts), read(requirements)
    return MarketFiles(InputFile.read(market), *tables, provider, options)


@commands.command()
@report_errors()
def template(
    output: TablePath = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a filled-in file.")] = False,
) -> None:
    """Write a spreadsheet of offers to fill in."""
    from freqclear.files.export import template_table

    blank = render_for_path(template_table(), output)
    if output and output.suffix and has_content(output) and not force:
        present = InputFile.read(output).data
        if comparable_contents(present, output.suffix) != comparable_contents(blank, output.suffix):
            raise CommandError(
                f"{output} already exists and is not a blank template; "
                "name another file, or add --force to replace it"
            )
    write_output(blank, output, replace=True)


@formats.command("pglib-uc")
@report_errors()
def pglib_uc(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An instance. - is standard input.")],
    start: Annotated[
        str, typer.Option(help="When its first hour starts, with a zone.")
    ] = "2020-01-01T00:00Z",
    mip_gap: Annotated[float, typer.Option(help="The gap at which the search may stop.")] = 0.005,
    loss_mw: Annotated[
        float, typer.Option(help="A loss to secure in every hour.", rich_help_panel=_SECURITY_PANEL)
    ] = 0.0,
    aggregate: Annotated[
        bool,
        typer.Option(
            "--aggregate",
            help="Each unit stands for a fleet, so a larger unit's trip is not secured.",
            rich_help_panel=_SECURITY_PANEL,
        ),
    ] = False,
    inertia_constant_s: Annotated[
        float, typer.Option(help="Of every thermal unit.", rich_help_panel=_SECURITY_PANEL)
    ] = 0.0,
    response_share: Annotated[
        float,
        typer.Option(
            help="The part of its rating that each can give.", rich_help_panel=_SECURITY_PANEL
        ),
    ] = 0.0,
    delivery_time_s: Annotated[
        float, typer.Option(help="Of that response.", rich_help_panel=_SECURITY_PANEL)
    ] = 10.0,
    max_rocof_hz_per_s: Annotated[
        float, typer.Option(help="The limit on the rate of fall.", rich_help_panel=_SECURITY_PANEL)
    ] = 1.0,
    max_deviation_hz: Annotated[
        float, typer.Option(help="The deepest fall from 60 Hz.", rich_help_panel=_SECURITY_PANEL)
    ] = 0.6,
) -> None:
    """Print an instance of the pglib-uc benchmark as a market."""
    flags = {name: value for name, value in locals().items() if name != "file"}
    from clearing import Market
    from freqclear.cli.loading import validate_flags
    from freqclear.files.json_documents import read_json, validate
    from freqclear.files.pglib_uc import Additions, PglibInstance, pglib_market_document

    added, source = validate_flags(Additions, flags), InputFile.read(file)
    with source.reading() as data:
        instance = validate(PglibInstance, read_json(data, notify=source.notify))
        market = validate(Market, pglib_market_document(instance, added))
    _print_market(market)


@commands.command()
@report_errors()
def carry(
    market: MarketPath,
    result: ResultPath,
    following: Annotated[Path, typer.Argument(metavar="NEXT.json", help="The next market.")],
) -> None:
    """Print the next market, with its plant in the state that a result leaves it in."""
    from pydantic import ValidationError

    import clearing
    from freqclear.cli.loading import load_market, load_result
    from freqclear.files.json_documents import validation_problems

    loaded = load_market(market), load_result(result), load_market(following)
    try:
        _print_market(clearing.carry(*loaded))
    except ValidationError as error:
        problems = (
            f"{following}, once carried: {each}" for each in validation_problems(error, None)
        )
        raise CommandError("\n".join(problems)) from None
    except ValueError as error:
        raise CommandError(str(error)) from None
