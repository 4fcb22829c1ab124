"""The `compare` command."""

from pathlib import Path
from typing import Annotated

import typer

from freqclear.cli.failures import CommandError, reporting_failures
from freqclear.cli.markets import AsJson
from freqclear.cli.sources import write

commands = typer.Typer()


@commands.command()
@reporting_failures()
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
    from freqclear.cli.comparison_tables import print_comparison
    from freqclear.cli.loading import load_result

    results = load_result(baseline), load_result(other)
    try:
        comparison = clearing.compare(*results)
    except ValueError as error:
        raise CommandError(f"{baseline} and {other} cannot be compared: {error}") from None
    if as_json:
        write(f"{comparison.model_dump_json()}\n".encode())
    else:
        print_comparison(comparison, *results)
