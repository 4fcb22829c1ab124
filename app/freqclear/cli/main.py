"""The `freqclear` command."""

import re
from functools import partial
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from freqclear.cli import assess, audit, market_power, markets, results, service, simulate, study
from freqclear.cli.io import inputs_read

_PYTHON_TYPE = re.compile(r"<(?:list\[)?([^\] >]+).*")
_TYPE_WORDS = {"bool": "", "float": "NUMBER", "int": "NUMBER", "path": "PATH", "str": "TEXT"}


class _PlainHelpGroup(TyperGroup):
    """Shows TEXT or NUMBER in help, and nothing beside a flag, where Typer shows Python's types.

    Typer has no setting for this, and a metavar does not hide an argument's type.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _reword_types(self, ctx)
        return super().parse_args(ctx, args)


def _reword_types(command: Any, context: Any) -> None:
    for parameter in command.get_params(context):
        vars(parameter)["display_type"] = partial(_type_in_words, parameter)
    for subcommand in getattr(command, "commands", {}).values():
        _reword_types(subcommand, context)


def _type_in_words(parameter: Any, context: Any) -> str:
    """Reword `<list[str]>`, `<int range>`, or a choice such as `<up|down>`."""
    name = _PYTHON_TYPE.sub(r"\1", type(parameter).display_type(parameter, context))
    return _TYPE_WORDS.get(name.lower(), name)


main = typer.Typer(
    cls=_PlainHelpGroup,
    help="Clear auctions for inertia, frequency response and a smaller largest loss.",
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (markets, results, market_power, assess, service, audit, simulate, study):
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
