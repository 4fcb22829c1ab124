"""Zip files, opened within limits. A workbook is one too."""

import io
import re
import zipfile
import zlib
from pathlib import PurePosixPath

from freqclear.files.cells import check_size
from freqclear.files.errors import FileError, OverLimitError, quoted
from freqclear.files.limits import (
    MAX_XLSX_BYTES,
    MAX_XLSX_BYTES_OUTSIDE_ROWS,
    MAX_XLSX_PARTS,
    MAX_XLSX_TAGS,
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

_CHUNK_BYTES = 2**18
_UNREAD_PART = re.compile(r"xl/(calcChain|pivotCache/|externalLinks/|media/|embeddings/)|.*\.bin$")
_FILLED_ROW_END = b"</c></row>"
_ROW_OR_STRING = re.compile(rb"[<:](row|si)[ >]")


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
    tags = cells = bytes_outside_rows = 0
    for part in archive.infolist():
        if _UNREAD_PART.match(part.filename):
            continue
        rows, tail = 0, b""
        with archive.open(part) as content:
            while chunk := content.read(_CHUNK_BYTES):
                tags += chunk.count(b"<")
                cells += chunk.count(b"</c>")
                rows += (tail + chunk).count(_FILLED_ROW_END)
                tail = chunk[1 - len(_FILLED_ROW_END) :]
                bytes_outside_rows += 0 if _ROW_OR_STRING.search(chunk) else len(chunk)
        check_size(rows=rows, cells=cells)
    if tags > MAX_XLSX_TAGS:
        raise FileError.of(f"the workbook is over the limit of {MAX_XLSX_TAGS:,} XML tags")
    if bytes_outside_rows > MAX_XLSX_BYTES_OUTSIDE_ROWS:
        raise OverLimitError.of(
            f"the workbook is over the limit of {MAX_XLSX_BYTES_OUTSIDE_ROWS >> 20} MiB of styles, "
            "drawings and the like; copy the table to a new workbook, or save it as CSV"
        )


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
