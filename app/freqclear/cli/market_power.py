"""The command that reports a market's power."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from freqclear.cli.io import AsJson, CommandError, MarketPath, report_errors, write_output
from freqclear.processes import ChildDiedError, run_in_child, tune_for_large_books

if TYPE_CHECKING:
    from clearing import Market, MarketPower, Result

commands = typer.Typer()


@commands.command()
@report_errors()
def power(
    market: MarketPath,
    result: Annotated[
        Path | None,
        typer.Argument(metavar="[RESULT.json]", help="Its result, for what is won and paid."),
    ] = None,
    time_limit_s: Annotated[
        float, typer.Option(min=0, help="What is not proven by then is undecided.")
    ] = 60.0,
    as_json: AsJson = False,
) -> None:
    """Show each provider's share, who is pivotal, and what a short day would pay."""
    tune_for_large_books()
    from clearing.report.market_power import describe_exposure, summarise_power
    from freqclear.cli.loading import load_market, load_result
    from freqclear.cli.terminal import print_note, print_table

    loaded = load_market(market)
    work = partial(_analyse, loaded, load_result(result) if result else None, time_limit_s)
    try:
        report = run_in_child(work, lambda: None, (CommandError,))
    except ChildDiedError as error:
        raise CommandError(str(error), exit_code=1) from None
    if as_json:
        write_output(f"{report.model_dump_json()}\n".encode())
        return
    print_note(describe_exposure(loaded))
    for words, ids in (
        ("Short even with every offer", report.short_periods),
        ("Undecided within the time limit", report.undecided_periods),
    ):
        if ids:
            print_note(f"{words}: {', '.join(ids)}")
    for table in summarise_power(report):
        print_table(table)


def _analyse(
    market: "Market", result: "Result | None", time_limit_s: float, _: Callable[..., None]
) -> "MarketPower":
    """Run in a child process, as a clearing does, so that Ctrl-C acts at once."""
    import clearing

    try:
        return clearing.market_power(market, result, time_limit_s=time_limit_s)
    except ValueError as error:
        raise CommandError(str(error)) from None
