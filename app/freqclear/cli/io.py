"""What the commands share: common arguments, reading files, writing output and reporting errors."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from freqclear.files.errors import MAX_FILE_BYTES, FileError
from freqclear.files.saving import has_content, save, save_output

if TYPE_CHECKING:
    from clearing.report.tables import Table

MarketPath = Annotated[
    Path,
    typer.Argument(metavar="MARKET.json", help="May be gzipped or zipped. - is standard input."),
]
ResultPath = Annotated[
    Path, typer.Argument(metavar="RESULT.json", help="From clear --json. - is standard input.")
]
TablePath = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="A .csv or .xlsx file. CSV on standard output by default."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead.")]

_ERASE_PROGRESS_BAR = "\r\x1b[K"

inputs_read: list[os.stat_result] = []
"""The files that the running command has read, so that it never writes over one."""


class CommandError(Exception):
    """A failure to report without a traceback.

    Exit code 2 means that the input is not valid. Exit code 1 means that valid input gave no
    result, or failed a check.
    """

    def __init__(self, message: str, exit_code: int = 2) -> None:
        super().__init__(message)
        self.exit_code = exit_code

    @classmethod
    def from_findings(cls, findings: Sequence[str], most: int) -> "CommandError":
        """Report a failed check, with a line for each of its first findings."""
        more = [f"and {len(findings) - most:,} more"] if len(findings) > most else []
        return cls("\n".join([*findings[:most], *more]), exit_code=1)


@contextmanager
def report_errors() -> Iterator[None]:
    """Turn a `CommandError`, a lack of memory or a full disk into a message and an exit code."""
    try:
        yield
        return
    except CommandError as error:
        message, exit_code = str(error), error.exit_code
    except MemoryError:
        message, exit_code = "ran out of memory", 1
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        # As it exits, Python would otherwise try again to write what standard output still holds.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        message, exit_code = f"cannot write {error.filename or 'the output'}: the disk is full", 1
    for line in message.split("\n"):
        typer.echo(f"error: {printable(line)}", err=True)
    raise typer.Exit(exit_code)


def printable(text: str) -> str:
    """Escape control codes, so that a file's text cannot command the terminal."""
    return text if text.isprintable() else repr(text)[1:-1]


@dataclass(frozen=True)
class InputFile:
    """A file's bytes, with the name by which messages call it."""

    name: str
    data: bytes

    @classmethod
    def read(cls, path: Path, most_bytes: int = MAX_FILE_BYTES) -> "InputFile":
        """Read a file, or standard input for `-`. One byte past the limit lets a parser refuse."""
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
        """Warn about this file at once, on standard error."""
        line = printable(f"warning: {self.name}: {notice}")
        print(_ERASE_PROGRESS_BAR * sys.stderr.isatty() + line, file=sys.stderr, flush=True)

    @contextmanager
    def reading(self) -> Iterator[bytes]:
        """Give the bytes, and put the file's name before each problem that the block raises."""
        try:
            yield self.data
        except FileError as error:
            raise self.refusal(error.problems) from None


def write_output(data: bytes, path: Path | None = None, *, replace: bool = False) -> None:
    """Write bytes to a file, or else to standard output.

    One of the command's own inputs is refused, and a file that is not an earlier output is kept
    under another name. `replace` is for a caller that has checked the file itself.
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


def render_for_path(table: "Table", path: Path | None) -> bytes:
    """Render a table as CSV or xlsx, by the suffix of the file that it will be written to."""
    from freqclear.files.export import render_table

    suffix = ".csv" if path is None or str(path) == "-" else path.suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise CommandError(f"--output: {path} must end in .csv or .xlsx")
    return render_table(table, "xlsx" if suffix == ".xlsx" else "csv")


def _note_input(file: BinaryIO) -> None:
    with suppress(OSError):  # Standard input may have no descriptor.
        inputs_read.append(os.fstat(file.fileno()))
