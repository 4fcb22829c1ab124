"""How a command fails: a message on standard error, and an exit code."""

import errno
import os
import sys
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
        with _naming_lacks():
            yield
    except CommandError as error:
        for line in str(error).split("\n"):
            # A file's text must not reach the terminal as control codes.
            typer.echo(f"error: {line if line.isprintable() else repr(line)[1:-1]}", err=True)
        raise typer.Exit(error.exit_code) from None


@contextmanager
def _naming_lacks() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise CommandError("ran out of memory", exit_code=1) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        # Python would otherwise try again as it exits to write what standard output still holds.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        file = error.filename or "the output"
        raise CommandError(f"cannot write {file}: the disk is full", exit_code=1) from None
