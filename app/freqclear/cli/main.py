"""The `freqclear` command."""

from typing import Annotated

import typer

from freqclear.cli import audit, markets, results, service, simulate, study
from freqclear.cli.io import inputs_read

main = typer.Typer(
    help="Clear auctions for inertia, frequency response and a smaller largest loss.",
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (markets, results, service, audit, simulate, study):
    main.add_typer(module.commands)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        typer.echo(f"freqclear {version('freqclear')}")
        raise typer.Exit


@main.callback()
def _options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, help="Show the version and exit."),
    ] = False,
) -> None:
    inputs_read.clear()  # One process may run several commands.
