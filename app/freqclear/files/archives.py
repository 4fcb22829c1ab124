"""Zip files, opened within limits. A workbook is one too."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from freqclear.files.cells import check_size
from freqclear.files.errors import FileError, OverLimitError, quoted
from freqclear.files.limits import (
    MAX_SHEET_ROWS,
    MAX_XLSX_BYTES,
    MAX_XLSX_BYTES_OUTSIDE_ROWS,
    MAX_XLSX_PARTS,
    MAX_XLSX_TAGS,
    MAX_XLSX_TAGS_OUTSIDE_ROWS,
)
from freqclear.files.look_alikes import refuse_other_package
from freqclear.files.notices import listed

ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, OverflowError),
    RuntimeError,  # zipfile's answer to a feature that it lacks
)

_ENTRY_MARK = b"PK\x01\x02"
_ENCRYPTED = 0x1
# zipfile stops at the declared size, but only inflates these two methods piece by piece.
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DATA_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xlsm", ".json", ".gz", ".zip"}

_CHUNK_BYTES = 2**20
_UNREAD_PART = re.compile(
    r"xl/(calcChain|pivotCache/|externalLinks/|media/|embeddings/)|.*\.(bin|vml)$"
)
_FILLED_ROW_END = b"</c></row>"
# A shared string counts as a row here.
_ROW_START = re.compile(rb"<(?:\w+:)?(?:row|si)[ >]")
_ROW_ENDS = b"/row>", b":row>", b"/si>", b":si>"
_ROW_END = re.compile(rb"</(?:\w+:)?(?:row|si)>")


def open_zip(data: bytes) -> zipfile.ZipFile:
    if data.count(_ENTRY_MARK) > MAX_XLSX_PARTS:
        raise FileError.of(f"the file is over the limit of {MAX_XLSX_PARTS:,} parts")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(member.flag_bits & _ENCRYPTED for member in archive.infolist()):
        raise FileError.of("the zip file has a password; unzip it first")
    if any(member.compress_type not in _BOUNDED_METHODS for member in archive.infolist()):
        raise FileError.of("the zip file is not compressed with Deflate; unzip it first")
    return archive


def check_workbook_size(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that is past a limit, by counting, which is far quicker than parsing.

    openpyxl lets go of each row and shared string once it is read, but holds all else as a tree.
    """
    if sum(part.file_size for part in archive.infolist()) > MAX_XLSX_BYTES:
        limit = f"{MAX_XLSX_BYTES >> 20} MiB"
        raise OverLimitError.of(f"the workbook is over the limit of {limit}, unpacked")
    tags = cells = held_tags = held_bytes = 0
    # A chart holds a copy of its figures. openpyxl reads it only if it is a sheet of its own.
    reads_charts = any("chartsheets/" in name for name in archive.namelist())
    for part in archive.infolist():
        is_chart = part.filename.startswith("xl/charts/")
        if _UNREAD_PART.match(part.filename) or (is_chart and not reads_charts):
            continue
        rows = filled_rows = 0
        for block in _blocks(archive, part):
            tags += block.count(b"<")
            cells += block.count(b"</c>")
            rows += block.count(b"<row") + block.count(b":row ")
            filled_rows += block.count(_FILLED_ROW_END)
            check_size(rows=rows if rows > MAX_SHEET_ROWS else filled_rows, cells=cells)
            if tags > MAX_XLSX_TAGS:
                raise FileError.of(f"the workbook is over the limit of {MAX_XLSX_TAGS:,} XML tags")
            held_tags += _tags_outside_rows(block)
            held_bytes += 0 if _ROW_START.search(block) else len(block)
            if held_tags > MAX_XLSX_TAGS_OUTSIDE_ROWS or held_bytes > MAX_XLSX_BYTES_OUTSIDE_ROWS:
                raise OverLimitError.of(
                    f"the workbook is over the limit of {MAX_XLSX_BYTES_OUTSIDE_ROWS >> 20} MiB of "
                    f"styles, drawings and the like, or {MAX_XLSX_TAGS_OUTSIDE_ROWS:,} XML tags of "
                    "them; copy the table to a new workbook, or save it as CSV"
                )


def _blocks(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """The part in blocks that end with a row or a string, unless one is longer than a block."""
    rest = b""
    with archive.open(part) as content:
        while chunk := content.read(_CHUNK_BYTES):
            cut = max(chunk.rfind(end) + len(end) if end in chunk else 0 for end in _ROW_ENDS)
            yield rest + chunk[: cut or None]
            rest = chunk[cut:] if cut else b""
    yield rest


def _tags_outside_rows(block: bytes) -> int:
    """Opening tags, each of which openpyxl makes an object for."""
    *ended, rest = _ROW_END.split(block)
    outside = (each for piece in ended for each in _ROW_START.split(piece)[:-1] or [piece])
    return sum(x.count(b"<") - x.count(b"</") for x in (*outside, *_ROW_START.split(rest)))


def unzip(data: bytes, most_bytes: int) -> bytes | None:
    """The one file in a zip, cut off after so many bytes. None if the zip is a workbook."""
    try:
        archive = open_zip(data)
        refuse_other_package(archive.namelist())
        if "_rels/.rels" in archive.NameToInfo:
            return None
        with archive.open(_only_file(archive)) as member:
            return member.read(most_bytes)
    except FileError:
        raise
    except _DAMAGE:
        raise FileError.of("the zip file or workbook is damaged or cut short") from None


def _only_file(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """A licence or a read-me may lie beside it, and so may what macOS adds to a zip."""
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [
        each for each in files if PurePosixPath(each.filename).suffix.lower() in _DATA_SUFFIXES
    ]
    match tables or files:
        case []:
            raise FileError.of("the zip file is empty")
        case [only]:
            return only
        case several:
            names = listed([quoted(member.filename) for member in several])
            raise FileError.of(f"the zip file holds several files; unzip it and use one of {names}")
