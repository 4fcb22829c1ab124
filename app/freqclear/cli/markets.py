"""Commands that read a market: clear, merge, carry, import and template."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_origin

import typer

from freqclear.cli.help import Commands
from freqclear.cli.io import CommandError, InputFile, report_errors, write_output
from freqclear.files.options import ReadOptions
from freqclear.processes import (
    ChildDiedError,
    clearing_process_count,
    run_in_child,
    tune_for_large_books,
)

# MERGED: The flags for reading tables, made from the options that the HTTP API takes.


PANEL = "Reading tables"


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `options` parameter by a flag for each. It gets those that were given."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in ReadOptions.model_fields}
        command(**arguments, options={name: value for name, value in flags.items() if value})

    own = [
        each for each in inspect.signature(command).parameters.values() if each.name != "options"
    ]
    parameters = [*own, *map(_flag, ReadOptions.model_fields)]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _flag(name: str) -> inspect.Parameter:
    field = ReadOptions.model_fields[name]
    kind: Any = list[str] if get_origin(field.annotation) is list else str
    option = typer.Option(help=field.description, rich_help_panel=PANEL, show_default=False)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


# MERGED: Commands that work on files alone, with no service.


if TYPE_CHECKING:
    from clearing import Market, Result
    from clearing.documents.terms import SecurityRule
    from clearing.report.tables import Table
    from freqclear.cli.loading import MarketFiles
    from freqclear.cli.progress import Report

    Printed = tuple[Result, str, SecurityRule]

commands = typer.Typer()

MarketPath = Annotated[
    Path,
    typer.Argument(metavar="MARKET.json", help="May be gzipped or zipped. - is standard input."),
]
ResultPath = Annotated[
    Path, typer.Argument(metavar="RESULT.json", help="From clear --json. - is standard input.")
]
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
    str | None, typer.Option(help="The provider of rows that name none.", rich_help_panel=PANEL)
]
TablePath = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="A .csv or .xlsx file. CSV on standard output by default."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]


class Part(StrEnum):
    AWARDS = "awards"
    PRICES = "prices"
    SECURITY = "security"
    REQUIREMENTS = "requirements"
    STATEMENT = "statement"
    SETTLEMENT = "settlement"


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
    from freqclear.cli.progress import progress_bar

    tune_for_large_books()
    files = _read(market, offers, forecasts, requirements, provider, options)
    try:
        with progress_bar() as report:
            outcome = run_in_child(partial(_clear, files, as_json), report, (CommandError,))
    except ChildDiedError as error:
        raise CommandError(str(error), exit_code=1) from None
    if isinstance(outcome, bytes):
        write_output(outcome)
    else:
        from freqclear.cli.terminal import print_result

        print_result(*outcome)


def _clear(files: "MarketFiles", as_json: bool, report: "Report") -> "bytes | Printed":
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
    return result, market.currency, market.rules.security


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
    print_market(_read(market, offers, forecasts, requirements, provider, options).load())


def print_market(market: "Market") -> None:
    write_output(f"{market.model_dump_json(indent=1, exclude_defaults=True)}\n".encode())


def _read(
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
def export(
    result: ResultPath,
    part: Annotated[Part, typer.Argument(help="What to write.")],
    provider: Annotated[str | None, typer.Option(help="Whose awards or statement.")] = None,
    output: TablePath = None,
) -> None:
    """Write one part of a result, such as its awards or a statement, as CSV or xlsx."""
    from clearing import settlement, statement
    from clearing.report.security import security_outcomes
    from freqclear.cli.loading import load_result
    from freqclear.files import export as tables

    loaded = load_result(result)
    awards = [award for award in loaded.awards if provider in (None, award.provider)]
    if provider is not None and not awards:
        raise CommandError(f"--provider: the result has no provider {provider!r}")
    owed = [row for row in loaded.make_whole if provider in (None, row.provider)]
    if part is Part.AWARDS:
        table = tables.awards_table(awards, owed, tables.amounts_in_cents(awards, owed))
    elif part is Part.PRICES:
        table = tables.prices_table(loaded.prices)
    elif part is Part.SECURITY:
        table = tables.security_table(
            loaded.security, security_outcomes(loaded.security, loaded.awards)
        )
    elif part is Part.REQUIREMENTS:
        table = tables.outcomes_table(loaded.requirements)
    elif part is Part.SETTLEMENT:
        table = tables.settlement_table(settlement(awards, owed))
    elif provider is None:
        raise CommandError("a statement needs --provider")
    else:
        table = tables.statement_table(statement(provider, awards, owed))
    write_output(_rendered(table, output), output)


@commands.command()
@report_errors()
def template(
    output: TablePath = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a filled-in file.")] = False,
) -> None:
    """Write a spreadsheet of offers to fill in."""
    from freqclear.files.export import template_table
    from freqclear.files.saving import comparable_contents, has_content

    blank = _rendered(template_table(), output)
    if output and output.suffix and has_content(output) and not force:
        present = InputFile.read(output).data
        if comparable_contents(present, output.suffix) != comparable_contents(blank, output.suffix):
            raise CommandError(
                f"{output} already exists and is not a blank template; "
                "name another file, or add --force to replace it"
            )
    write_output(blank, output, replace=True)


def _rendered(table: "Table", path: Path | None) -> bytes:
    from freqclear.files.export import render_table

    suffix = ".csv" if path is None or str(path) == "-" else path.suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise CommandError(f"--output: {path} must end in .csv or .xlsx")
    return render_table(table, "xlsx" if suffix == ".xlsx" else "csv")


@commands.command()
@report_errors()
def price(
    result: ResultPath,
    delivery_time_s: Annotated[float, typer.Option(help="The ramp's length, after the delay.")],
    delay_s: Annotated[float, typer.Option(help="From the fault to the ramp's start.")] = 0.0,
    as_json: AsJson = False,
) -> None:
    """Price response of any speed from a result, whether or not it was offered."""
    import json

    from clearing.documents.products import Shape
    from clearing.report.tables import Table
    from freqclear.cli.loading import load_result, validate_flags
    from freqclear.cli.terminal import print_table

    shape = validate_flags(
        Shape, {"delay_s": delay_s, "delivery_time_s": delivery_time_s}
    ).model_dump()
    rows = [
        {"period": each.period, **shape, "price": each.response_price(**shape)}
        for each in load_result(result).prices
    ]
    if as_json:
        write_output(f"{json.dumps(rows)}\n".encode())
    else:
        cells = [list(row.values()) for row in rows]
        print_table(Table("Price per MW and hour", ["period", *shape, "price"], cells), most=None)


# MERGED: Commands that print a market: from a benchmark's instance, or from the result before it.

formats = typer.Typer(cls=Commands, no_args_is_help=True)
commands.add_typer(formats, name="import", help="Print a file of another format as a market.")

_SECURITY = "What security costs"


@formats.command("pglib-uc")
@report_errors()
def pglib_uc(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An instance. - is standard input.")],
    start: Annotated[
        str, typer.Option(help="When its first hour starts, with a zone.")
    ] = "2020-01-01T00:00Z",
    mip_gap: Annotated[float, typer.Option(help="The gap at which the search may stop.")] = 0.005,
    loss_mw: Annotated[
        float, typer.Option(help="A loss to secure in every hour.", rich_help_panel=_SECURITY)
    ] = 0.0,
    aggregate: Annotated[
        bool,
        typer.Option(
            "--aggregate",
            help="Each unit stands for a fleet, so a larger unit's trip is not secured.",
            rich_help_panel=_SECURITY,
        ),
    ] = False,
    inertia_constant_s: Annotated[
        float, typer.Option(help="Of every thermal unit.", rich_help_panel=_SECURITY)
    ] = 0.0,
    response_share: Annotated[
        float,
        typer.Option(help="The part of its rating that each can give.", rich_help_panel=_SECURITY),
    ] = 0.0,
    delivery_time_s: Annotated[
        float, typer.Option(help="Of that response.", rich_help_panel=_SECURITY)
    ] = 10.0,
    max_rocof_hz_per_s: Annotated[
        float, typer.Option(help="The limit on the rate of fall.", rich_help_panel=_SECURITY)
    ] = 1.0,
    max_deviation_hz: Annotated[
        float, typer.Option(help="The deepest fall from 60 Hz.", rich_help_panel=_SECURITY)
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
    print_market(market)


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
        print_market(clearing.carry(*loaded))
    except ValidationError as error:
        problems = (
            f"{following}, once carried: {each}" for each in validation_problems(error, None)
        )
        raise CommandError("\n".join(problems)) from None
    except ValueError as error:
        raise CommandError(str(error)) from None
