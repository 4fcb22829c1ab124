"""How a command fails: a message on standard error, and an exit code."""

from collections.abc import Iterator
from contextlib import contextmanager

import typer


class CommandError(Exception):
    """Exit code 2 is bad input, and 1 is a valid market with no result."""

    def __init__(self, message: str, exit_code: int = 2) -> None:
        super().__init__(message)
        self.exit_code = exit_code


@contextmanager
def reporting_failures() -> Iterator[None]:
    try:
        yield
    except CommandError as error:
        for line in str(error).split("\n"):
            # A file's text must not reach the terminal as control codes.
            typer.echo(f"error: {line if line.isprintable() else repr(line)[1:-1]}", err=True)
        raise typer.Exit(error.exit_code) from None
