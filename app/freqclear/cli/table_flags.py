"""The flags for reading tables, made from the options that the HTTP API takes."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, get_origin

import typer

from freqclear.files.options import ReadOptions

PANEL = "Reading tables"


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `options` parameter by a flag for each. It gets those that were given."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in ReadOptions.model_fields}
        command(**arguments, options={name: value for name, value in flags.items() if value})

    own = [
        each for each in inspect.signature(command).parameters.values() if each.name != "options"
    ]
    parameters = [*own, *map(_flag, ReadOptions.model_fields)]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _flag(name: str) -> inspect.Parameter:
    field = ReadOptions.model_fields[name]
    kind: Any = list[str] if get_origin(field.annotation) is list else str
    option = typer.Option(help=field.description, rich_help_panel=PANEL, show_default=False)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )
