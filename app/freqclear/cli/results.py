"""Commands that read a result: verify, export, price and compare."""

import json
from collections.abc import MutableSequence
from pathlib import Path
from typing import Annotated

import typer

from freqclear.cli.io import (
    AsJson,
    CommandError,
    MarketPath,
    ResultPath,
    TablePath,
    render_for_path,
    report_errors,
    write_output,
)
from freqclear.processes import tune_for_large_books

commands = typer.Typer()

_MOST_PROBLEMS = 100


@commands.command()
@report_errors()
def verify(market: MarketPath, result: ResultPath) -> None:
    """Check a result against its market, with no solver. Exit code 1 means that it is wrong."""
    tune_for_large_books()
    import clearing
    from freqclear.cli.loading import load_market, load_result

    if problems := clearing.verify(load_market(market), load_result(result)):
        raise CommandError.from_findings(problems, _MOST_PROBLEMS)
    typer.echo("The result holds: bounds and links, security, payments and prices.")


@commands.command()
@report_errors()
def export(
    result: ResultPath,
    part: Annotated[
        str, typer.Argument(help="A table, such as awards, prices, statement or settlement.")
    ],
    provider: Annotated[str | None, typer.Option(help="Whose awards or statement.")] = None,
    output: TablePath = None,
) -> None:
    """Write one table of a result, such as its awards or a statement, as CSV or xlsx."""
    from clearing import settlement, statement
    from clearing.report.tables import RESULT_TABLES, SECURITY, settlement_table, statement_table
    from freqclear.cli.loading import load_result

    if part not in (names := [*RESULT_TABLES, "statement", "settlement"]):
        raise CommandError(f"there is no table {part!r}; choose one of {', '.join(names)}")
    whole = own = load_result(result)
    if provider is not None:
        own = whole.model_copy(
            update={
                name: [row for row in rows if getattr(row, "provider", provider) == provider]
                for name, rows in whole
                if isinstance(rows, MutableSequence)
            }
        )
        if not own.awards:
            raise CommandError(f"--provider: the result has no provider {provider!r}")
    if definition := RESULT_TABLES.get(part):
        # A period's outcome depends on every provider's awards.
        table = definition.file_table(whole if definition is SECURITY else own)
    elif part == "settlement":
        table = settlement_table(settlement(own.awards, own.make_whole))
    elif provider is None:
        raise CommandError("a statement needs --provider")
    else:
        table = statement_table(statement(provider, own.awards, own.make_whole))
    write_output(render_for_path(table, output), output)


@commands.command()
@report_errors()
def price(
    result: ResultPath,
    delivery_time_s: Annotated[float, typer.Option(help="The ramp's length, after the delay.")],
    delay_s: Annotated[float, typer.Option(help="From the fault to the ramp's start.")] = 0.0,
    as_json: AsJson = False,
) -> None:
    """Price response of any speed from a result, whether or not it was offered."""
    from clearing.documents.products import Shape
    from clearing.report.tables import Table
    from freqclear.cli.loading import load_result, validate_flags
    from freqclear.cli.terminal import print_table

    flags = {"delay_s": delay_s, "delivery_time_s": delivery_time_s}
    ramp = validate_flags(Shape, flags).model_dump()
    rows = [
        {"period": each.period, **ramp, "price": each.response_price(**ramp)}
        for each in load_result(result).prices
    ]
    if as_json:
        write_output(f"{json.dumps(rows)}\n".encode())
    else:
        print_table(Table.from_rows("Price per MW and hour", rows), most=None)


@commands.command()
@report_errors()
def compare(
    baseline: Annotated[
        Path, typer.Argument(metavar="BEFORE.json", help="A result from clear --json.")
    ],
    other: Annotated[
        Path, typer.Argument(metavar="AFTER.json", help="Another, with the same periods.")
    ],
    as_json: AsJson = False,
) -> None:
    """Put two results side by side: cost, payments, volumes by product, and the nadir."""
    import clearing
    from clearing.report.summary import summarise_comparison
    from freqclear.cli.loading import load_result
    from freqclear.cli.terminal import print_table

    results = load_result(baseline), load_result(other)
    try:
        comparison = clearing.compare(*results)
    except ValueError as error:
        raise CommandError(f"{baseline} and {other} cannot be compared: {error}") from None
    if as_json:
        write_output(f"{comparison.model_dump_json()}\n".encode())
    else:
        for table in summarise_comparison(comparison, *results):
            print_table(table)
