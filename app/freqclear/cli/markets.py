"""Commands that work on files alone, with no service."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freqclear.cli.failures import CommandError, reporting_failures
from freqclear.cli.sources import Source, write
from freqclear.cli.table_flags import PANEL, with_table_flags
from freqclear.processes import processes_for_a_clearing, tune_for_large_books

if TYPE_CHECKING:
    from clearing import Market, Result
    from clearing.documents.terms import SecurityRule
    from freqclear.cli.child import Report
    from freqclear.cli.loading import MarketFiles
    from freqclear.files.export import Table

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
@reporting_failures()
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
    from freqclear.cli.child import run_in_child
    from freqclear.cli.progress import progress_bar

    tune_for_large_books()
    files = _read(market, offers, forecasts, requirements, provider, options)
    with progress_bar() as report:
        outcome = run_in_child(partial(_clear, files, as_json), report)
    if isinstance(outcome, bytes):
        write(outcome)
    else:
        from freqclear.cli.tables import print_result

        print_result(*outcome)


def _clear(files: "MarketFiles", as_json: bool, report: "Report") -> "bytes | Printed":
    import clearing

    report("reading", 0.0, None)
    market = files.load()
    try:
        result = clearing.clear(
            market,
            on_progress=lambda p: report(p.stage, p.fraction_done, p.gap),
            processes=processes_for_a_clearing(),
        )
    except clearing.ClearingError as error:
        raise CommandError(str(error), exit_code=1) from None
    if as_json:
        return f"{result.model_dump_json()}\n".encode()
    return result, market.currency, market.rules.security


@commands.command()
@with_table_flags
@reporting_failures()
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
    write(f"{market.model_dump_json(indent=1, exclude_defaults=True)}\n".encode())


def _read(
    market: Path,
    offers: list[Path] | None,
    forecasts: list[Path] | None,
    requirements: list[Path] | None,
    provider: str | None,
    options: dict[str, Any],
) -> "MarketFiles":
    from freqclear.cli.loading import MarketFiles

    def read(paths: list[Path] | None) -> list[Source]:
        return list(map(Source.read, paths or ()))

    tables = read(offers), read(forecasts), read(requirements)
    return MarketFiles(Source.read(market), *tables, provider, options)


@commands.command()
@reporting_failures()
def export(
    result: ResultPath,
    part: Annotated[Part, typer.Argument(help="What to write.")],
    provider: Annotated[str | None, typer.Option(help="Whose awards or statement.")] = None,
    output: TablePath = None,
) -> None:
    """Write one part of a result, such as its awards or a statement, as CSV or xlsx."""
    from clearing import settlement, statement
    from freqclear.cli.loading import load_result
    from freqclear.faults import outcomes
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
        table = tables.security_table(loaded.security, outcomes(loaded.security, loaded.awards))
    elif part is Part.REQUIREMENTS:
        table = tables.outcomes_table(loaded.requirements)
    elif part is Part.SETTLEMENT:
        table = tables.settlement_table(settlement(awards, owed))
    elif provider is None:
        raise CommandError("a statement needs --provider")
    else:
        table = tables.statement_table(statement(provider, awards, owed))
    write(_rendered(table, output), output)


@commands.command()
@reporting_failures()
def template(
    output: TablePath = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a filled-in file.")] = False,
) -> None:
    """Write a spreadsheet of offers to fill in."""
    from freqclear.files.export import template_table
    from freqclear.files.saving import contents, has_content

    blank = _rendered(template_table(), output)
    if output and output.suffix and has_content(output) and not force:
        present = Source.read(output).data
        if contents(present, output.suffix) != contents(blank, output.suffix):
            raise CommandError(
                f"{output} already exists and is not a blank template; "
                "name another file, or add --force to replace it"
            )
    write(blank, output, replace=True)


def _rendered(table: "Table", path: Path | None) -> bytes:
    from freqclear.files.export import render

    suffix = ".csv" if path is None or str(path) == "-" else path.suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise CommandError(f"--output: {path} must end in .csv or .xlsx")
    return render(table, "xlsx" if suffix == ".xlsx" else "csv")


@commands.command()
@reporting_failures()
def price(
    result: ResultPath,
    delivery_time_s: Annotated[float, typer.Option(help="The ramp's length, after the delay.")],
    delay_s: Annotated[float, typer.Option(help="From the fault to the ramp's start.")] = 0.0,
    as_json: AsJson = False,
) -> None:
    """Price response of any speed from a result, whether or not it was offered."""
    import json

    from clearing.documents.offers import Shape
    from freqclear.cli.loading import from_flags, load_result
    from freqclear.cli.tables import print_table
    from freqclear.files.export import Table

    shape = from_flags(Shape, {"delay_s": delay_s, "delivery_time_s": delivery_time_s}).model_dump()
    rows = [
        {"period": each.period, **shape, "price": each.response_price(**shape)}
        for each in load_result(result).prices
    ]
    if as_json:
        write(f"{json.dumps(rows)}\n".encode())
    else:
        cells = [list(row.values()) for row in rows]
        print_table(Table("Price per MW and hour", ["period", *shape, "price"], cells), most=None)
