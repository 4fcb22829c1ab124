"""Commands that read a result: verify, export, price and compare."""

from pathlib import Path
from typing import Annotated

import typer

from freqclear.cli.io import CommandError, report_errors, write_output
from freqclear.cli.markets import AsJson, MarketPath, ResultPath
from freqclear.processes import tune_for_large_books

# MERGED: The `verify` command.


commands = typer.Typer()

MOST_PROBLEMS = 100


@commands.command()
@report_errors()
def verify(market: MarketPath, result: ResultPath) -> None:
    """Check a result against its market, with no solver. Exit code 1 means that it is wrong."""
    tune_for_large_books()
    import clearing
    from freqclear.cli.loading import load_market, load_result

    problems = clearing.verify(load_market(market), load_result(result))
    if len(problems) > MOST_PROBLEMS:
        problems[MOST_PROBLEMS:] = [f"and {len(problems) - MOST_PROBLEMS:,} more"]
    if problems:
        raise CommandError("\n".join(problems), exit_code=1)
    typer.echo("The result holds: bounds and links, security, payments and prices.")


# MERGED: The `compare` command.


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
    from freqclear.cli.loading import load_result
    from freqclear.cli.terminal import print_comparison

    results = load_result(baseline), load_result(other)
    try:
        comparison = clearing.compare(*results)
    except ValueError as error:
        raise CommandError(f"{baseline} and {other} cannot be compared: {error}") from None
    if as_json:
        write_output(f"{comparison.model_dump_json()}\n".encode())
    else:
        print_comparison(comparison, *results)
