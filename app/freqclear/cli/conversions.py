"""Commands that print a market: from a benchmark's instance, or from the result before it."""

from pathlib import Path
from typing import Annotated

import typer

from freqclear.cli.failures import CommandError, reporting_failures
from freqclear.cli.help import Commands
from freqclear.cli.markets import MarketPath, ResultPath, print_market
from freqclear.cli.sources import Source

commands = typer.Typer()
formats = typer.Typer(cls=Commands, no_args_is_help=True)
commands.add_typer(formats, name="import", help="Print a file of another format as a market.")

_SECURITY = "What security costs"


@formats.command("pglib-uc")
@reporting_failures()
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
    from freqclear.cli.loading import from_flags
    from freqclear.files.json_text import read_json
    from freqclear.files.pglib_uc import Additions, Instance, market_document
    from freqclear.files.validation import validate

    added, source = from_flags(Additions, flags), Source.read(file)
    with source.reading() as data:
        instance = validate(Instance, read_json(data, notify=source.notify))
        market = validate(Market, market_document(instance, added))
    print_market(market)


@commands.command()
@reporting_failures()
def carry(
    market: MarketPath,
    result: ResultPath,
    following: Annotated[Path, typer.Argument(metavar="NEXT.json", help="The next market.")],
) -> None:
    """Print the next market, with its plant in the state that a result leaves it in."""
    from pydantic import ValidationError

    import clearing
    from freqclear.cli.loading import load_market, load_result
    from freqclear.files.validation import problems_of

    loaded = load_market(market), load_result(result), load_market(following)
    try:
        print_market(clearing.carry(*loaded))
    except ValidationError as error:
        problems = (f"{following}, once carried: {each}" for each in problems_of(error, None))
        raise CommandError("\n".join(problems)) from None
    except ValueError as error:
        raise CommandError(str(error)) from None
