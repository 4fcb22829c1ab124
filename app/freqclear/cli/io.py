"""How a command reads files, writes output and reports errors."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import typer

from freqclear.files.errors import MAX_FILE_BYTES, FileError
from freqclear.files.saving import has_content, save, save_output

# MERGED: How a command fails: a message on standard error, and an exit code.


class CommandError(Exception):
    """Exit code 2 is bad input, and 1 is a valid market with no result."""

    def __init__(self, message: str, exit_code: int = 2) -> None:
        super().__init__(message)
        self.exit_code = exit_code


@contextmanager
def report_errors() -> Iterator[None]:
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


# MERGED: The files that a command reads and writes.


_ERASE_PROGRESS_BAR = "\r\x1b[K"

inputs_read: list[os.stat_result] = []
"""The files that the running command has read, by whatever name or link."""


@dataclass(frozen=True)
class InputFile:
    name: str
    data: bytes

    @classmethod
    def read(cls, path: Path, most_bytes: int = MAX_FILE_BYTES) -> "InputFile":
        """`-` is standard input. One byte past the limit is enough for a reader to refuse."""
        try:
            if str(path) == "-":
                _note_input(sys.stdin.buffer)
                return cls("standard input", sys.stdin.buffer.read(most_bytes + 1))
            with path.open("rb") as file:
                _note_input(file)
                return cls(str(path), file.read(most_bytes + 1))
        except OSError as error:
            raise CommandError(f"{path}: {error.strerror}") from None

    def refusal(self, problems: Iterable[object]) -> CommandError:
        return CommandError("\n".join(f"{self.name}: {problem}" for problem in problems))

    def notify(self, notice: str) -> None:
        """Tell the user at once, on standard error."""
        line = f"warning: {self.name}: {notice}"
        # A file's text must not reach the terminal as control codes.
        printable = line if line.isprintable() else repr(line)[1:-1]
        print(_ERASE_PROGRESS_BAR * sys.stderr.isatty() + printable, file=sys.stderr, flush=True)

    @contextmanager
    def reading(self) -> Iterator[bytes]:
        """Puts the file's name before each of a reader's problems."""
        try:
            yield self.data
        except FileError as error:
            raise self.refusal(error.problems) from None


def write_output(data: bytes, path: Path | None = None, *, replace: bool = False) -> None:
    """To a file, or else to standard output, whatever its encoding.

    It refuses to write over one of the command's inputs, and keeps a copy of a file that is not
    an earlier output. `replace` is for a caller that has checked the file itself.
    """
    if path is None or str(path) == "-":
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
        return
    try:
        if replace:
            save(data, path)
        elif has_content(path) and any(os.path.samestat(path.stat(), x) for x in inputs_read):
            raise CommandError(f"{path} is an input of this command, so name another output")
        elif kept := save_output(data, path):
            typer.echo(f"warning: {path} held something else, which is now in {kept}", err=True)
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror}") from None


def _note_input(file: BinaryIO) -> None:
    with suppress(OSError):  # Standard input may have no descriptor.
        inputs_read.append(os.fstat(file.fileno()))
