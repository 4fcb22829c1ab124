"""Several of a market's products or zones in one cell, perhaps with weights."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

from clearing.documents.names import name_key, trimmed
from freqclear.files.cells import CellError
from freqclear.files.errors import quoted
from freqclear.files.numbers import NumberReader
from freqclear.files.schedule import in_quotes
from freqclear.files.units import Measure


def read_names(text: str, known: Collection[str], what: str) -> list[str]:
    """Such as `north, south`. Names that hold separators are quoted as in CSV."""
    for pieces in _splittings(text):
        names = [_find(piece, known) for piece in pieces]
        if names and all(names):
            return list(filter(None, names))
    unknown = next((piece for piece in _separated(text) if not _find(piece, known)), text)
    raise CellError(f"the market has no {what} {quoted(unknown)}")


def read_products(text: str, known: Collection[str]) -> list[str] | dict[str, float]:
    """Names, or names with weights, as in `fast=2, slow`. A weight that is left out is 1."""
    try:
        return read_names(text, known, "product")
    except CellError:
        if "=" not in text:
            raise
    read_weight, weights = NumberReader(Measure("weight"), decimal="point"), dict[str, float]()
    for piece in _as_csv(text) if '"' in text else _separated(text):
        written, _, weight = (piece, "", "1") if _find(piece, known) else piece.rpartition("=")
        if (name := _find(written, known) or _find(written.strip(), known)) is None:
            hint = "; write each weight with a decimal point" if piece.isdigit() else ""
            raise CellError(f"the market has no product {quoted(written or piece)}{hint}")
        if name in weights:
            raise CellError(f"product {quoted(name)} is listed twice")
        weights[name] = read_weight(weight.strip())
    return weights


def written_names(names: Sequence[str], known: Collection[str]) -> str:
    """The text that `read_names` reads as these."""
    with suppress(CellError):
        if read_names(trimmed(text := ", ".join(names)), known, "name") == list(names):
            return text
    return in_quotes(names)


def _splittings(text: str) -> Iterator[list[str]]:
    yield [text]
    yield _as_csv(text)
    yield _separated(text)
    yield text.split()


def _as_csv(text: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([text], skipinitialspace=True), [])
    return [text]


def _separated(text: str) -> list[str]:
    pieces = (piece.strip().strip("'\"") for piece in re.split(r"[,;|\n]", text.strip("[]")))
    return list(filter(None, pieces))


def _find(piece: str, known: Collection[str]) -> str | None:
    """In any case, spacing or Unicode form, unless two names differ only in those."""
    if piece in known:
        return piece
    alike = [name for name in known if name_key(name) == name_key(piece)]
    return alike[0] if len(alike) == 1 else None
