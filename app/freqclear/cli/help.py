"""Help that names what a flag takes in a user's words, where Typer gives Python's types."""

import re
from functools import partial
from typing import Any

from typer.core import TyperGroup

_TYPE = re.compile(r"<(?:list\[)?([^\] >]+).*")
_WORDS = {"bool": "", "float": "NUMBER", "int": "NUMBER", "path": "PATH", "str": "TEXT"}


class Commands(TyperGroup):
    """Typer has no setting for this, and a metavar does not hide an argument's type."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for command in (self, *self.commands.values()):
            for parameter in command.get_params(ctx):
                vars(parameter)["display_type"] = partial(_in_words, parameter)
        return super().parse_args(ctx, args)


def _in_words(parameter: Any, context: Any) -> str:
    """From `<list[str]>`, `<int range>`, or a choice such as `<awards|prices>`."""
    name = _TYPE.sub(r"\1", type(parameter).display_type(parameter, context))
    return _WORDS.get(name.lower(), name)
