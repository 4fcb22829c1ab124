"""The `verify` command."""

import typer

from freqclear.cli.failures import CommandError, reporting_failures
from freqclear.cli.markets import MarketPath, ResultPath
from freqclear.processes import tune_for_large_books

commands = typer.Typer()

MOST_PROBLEMS = 100


@commands.command()
@reporting_failures()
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
