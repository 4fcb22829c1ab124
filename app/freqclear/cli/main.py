"""The `freqclear` command."""

import typer

from freqclear.cli import audit, markets, service, simulate, study, verify

main = typer.Typer(
    help="Clear auctions for inertia, frequency response and a smaller largest loss.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
main.add_typer(markets.commands)
main.add_typer(verify.commands)
main.add_typer(service.commands)
main.add_typer(audit.commands)
main.add_typer(simulate.commands)
main.add_typer(study.commands)
