"""Bytes to text: gzip and zip, encodings, and formats that are mistaken for tables."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from freqclear.files.errors import (
    MAX_FILE_BYTES,
    MAX_XLSX_PARTS,
    FileError,
    Notify,
    OverLimitError,
    abbreviate_list,
    ignore_notice,
    quoted,
)

Source = str | os.PathLike[str] | bytes
"""A file: its path, or its content as bytes."""

ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_ZIP_ENTRY_SIGNATURE = b"PK\x01\x02"
_ZIP_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, OverflowError),
    RuntimeError,  # zipfile's answer to a feature that it lacks
)
_ENCRYPTED = 0x1
# zipfile stops at the declared size, but only inflates these two methods piece by piece.
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DATA_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xlsm", ".json", ".gz", ".zip"}
# A zip of zips is as deep as publishers go, and a sender may gzip that.
_MOST_LAYERS = 3
_PIECE_BYTES = 2**20

_ENCODINGS = re.compile(
    r"utf-(8|16|32).*|cp\d+|iso8859-\d+|mac-.+|koi8-.|ascii|tis-620"
    r"|shift_jis|euc_(jp|kr)|gbk|gb2312|gb18030|big5(hkscs)?"
)
# Unicode, and the commoner code pages in which Excel saves CSV. A table has few words, and with
# all of its candidates chardet often takes Western names for Baltic, Thai, Mac or DOS text.
_LIKELY_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "koi8-r"),
    *("cp932", "euc_jis_2004", "gb18030", "big5hkscs", "cp949"),
)
_NAME_THE_ENCODING = "save it as UTF-8, or set the option encoding, such as cp1250 or cp1252"
_NON_ASCII_CELL = re.compile(r'[^\n\r\t,;|"]{0,30}[^\0-\x7f][^\n\r\t,;|"]{0,30}')


# Formats that people mistake for a table. Each is refused by name, with what to do about it.
_SAVE_AS = "save it as .xlsx or CSV"
_UNPACK_FIRST = "unpack it first, as only zip and gzip are opened"

_OTHER_PACKAGES = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "Index/Document.iwa": "an Apple Numbers file",
    "Index.zip": "an Apple Numbers file",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": f"an old .xls workbook or has a password; {_SAVE_AS}, with no password",
    rb"%PDF-": f"a PDF; find the table that it came from, and {_SAVE_AS}",
    rb"\x89PNG|\xff\xd8\xff": f"a picture; find the table that it came from, and {_SAVE_AS}",
    rb"PAR1[\x15\0]": f"a Parquet file; {_SAVE_AS}",
    rb"ARROW1\0": f"an Arrow or Feather file; {_SAVE_AS}",
    rb"SQLite format 3\0": f"an SQLite database; export the table, and {_SAVE_AS}",
    rb"7z\xbc\xaf": f"a 7z archive; {_UNPACK_FIRST}",
    rb"Rar!\x1a": f"a RAR archive; {_UNPACK_FIRST}",
    rb"BZh\d1AY&SY": f"compressed with bzip2; {_UNPACK_FIRST}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK_FIRST}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK_FIRST}",
    rb"(?s:.{257})ustar ? ?\0": f"a tar archive; {_UNPACK_FIRST}",
    # Many websites name these .xls, and Excel opens them.
    rb"(?i:(\xef\xbb\xbf)?\s*(<(\?xml|!doctype|html|head|meta|table)\b|mime-version:))": (
        f"a web page or XML, whatever its name; open it in a spreadsheet and {_SAVE_AS}"
    ),
    rb"\{\\rtf": f"a Rich Text document; {_SAVE_AS}",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON, where CSV or xlsx is expected",
}


def read_source(source: Source, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Return a file's bytes. Just enough is read from a path to tell that it is over the limit."""
    if isinstance(source, bytes):
        return source
    with Path(source).open("rb") as file:
        return file.read(max_bytes + 1)


def unpack(data: bytes, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Undo any layers of gzip and zip, each within the size limit. A workbook stays as it is."""
    for _ in range(_MOST_LAYERS + 1):
        if len(data) > max_bytes:
            limit = f"{max_bytes >> 20} MiB"
            raise OverLimitError.of(f"the file is over the limit of {limit}, unpacked")
        if data.startswith(b"\x1f\x8b"):
            data = gunzip(data, max_bytes + 1)
        elif data.startswith(ZIP_SIGNATURES):
            if (member := _unzip(data, max_bytes + 1)) is None:
                return data
            data = member
        else:
            return data
    raise FileError.of(f"the file is packed more than {_MOST_LAYERS} times over; unpack it first")


def gunzip(data: bytes, max_bytes: int) -> bytes:
    """Undo one layer of gzip, and cut the content off after `max_bytes`."""
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(max_bytes)
    except (OSError, EOFError, zlib.error):
        raise FileError.of("the gzip file is damaged or cut short") from None


def open_zip(data: bytes) -> zipfile.ZipFile:
    """Open a zip file or a workbook, if it can be read within the limits."""
    if data.count(_ZIP_ENTRY_SIGNATURE) > MAX_XLSX_PARTS:
        raise FileError.of(f"the file is over the limit of {MAX_XLSX_PARTS:,} parts")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(member.flag_bits & _ENCRYPTED for member in archive.infolist()):
        raise FileError.of("the zip file has a password; unzip it first")
    if any(member.compress_type not in _BOUNDED_METHODS for member in archive.infolist()):
        raise FileError.of("the zip file is not compressed with Deflate; unzip it first")
    return archive


def _unzip(data: bytes, max_bytes: int) -> bytes | None:
    """Read the one data file in a zip, up to `max_bytes`. Return None for a workbook."""
    try:
        archive = open_zip(data)
        _refuse_other_package(archive.namelist())
        if "_rels/.rels" in archive.NameToInfo:
            return None
        with archive.open(_only_data_file(archive)) as member:
            return member.read(max_bytes)
    except FileError:
        raise
    except _ZIP_ERRORS:
        raise FileError.of("the zip file or workbook is damaged or cut short") from None


def _only_data_file(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """Find the data file, passing over a licence, a read-me, and the files that macOS adds."""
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
            names = abbreviate_list([quoted(member.filename) for member in several])
            raise FileError.of(f"the zip file holds several files; unzip it and use one of {names}")


def _refuse_other_package(part_names: Collection[str]) -> None:
    """Refuse a zip file that is another program's document."""
    for part, kind in _OTHER_PACKAGES.items():
        if part in part_names:
            raise FileError.of(f"the file is {kind}; {_SAVE_AS}")


def refuse_other_format(data: bytes) -> None:
    """Refuse a file in a known format that would otherwise be read as CSV."""
    for signature, advice in _OTHER_FORMATS.items():
        if re.match(signature, data):
            raise FileError.of(f"the file is {advice}")


def decode(data: bytes, encoding: str | None = None, notify: Notify = ignore_notice) -> str:
    """Decode text, in the `encoding` that its sender named or else in the one that chardet finds.

    A code page is a guess, so `notify` is told of it. Raises `FileError` if the bytes are not text.
    """
    used = encoding or _detect_encoding(data)
    try:
        text = data.decode(used).lstrip("\ufeff")
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FileError.of(f"the text is not valid {used}; {_NAME_THE_ENCODING}", row) from None
    is_guess = not encoding and not used.lower().startswith("utf")
    if is_guess and (cell := _first_non_ascii_cell(text)):
        notify(
            f"the file is not UTF-8, and was read as {used}, which gives {quoted(cell)}; "
            f"if that is wrong, {_NAME_THE_ENCODING}"
        )
    return text


def to_utf8(data: bytes, encoding: str | None = None, notify: Notify = ignore_notice) -> bytes:
    """Recode text as `decode` reads it, but never hold a long file at four bytes a character."""
    if encoding is None and data.isascii() and b"\0" not in data:
        return data
    if len(data) <= _PIECE_BYTES:
        return decode(data, encoding, notify).encode()
    used = encoding or _detect_encoding(data)
    pieces = (data[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES))
    try:
        recoded = b"".join(map(str.encode, codecs.iterdecode(pieces, used)))
    except UnicodeError:
        raise FileError.of(f"the text is not valid {used}; {_NAME_THE_ENCODING}") from None
    return recoded.removeprefix(codecs.BOM_UTF8)


def _detect_encoding(data: bytes) -> str:
    import chardet  # chardet is slow to import, and many commands read no file.

    found = chardet.detect(data, max_bytes=len(data) or 1, include_encodings=_LIKELY_ENCODINGS)
    if found["encoding"] is None:
        raise FileError.of(f"the file is not text or xlsx; if it is text, {_NAME_THE_ENCODING}")
    return found["encoding"]


def _first_non_ascii_cell(text: str) -> str | None:
    first = None if text.isascii() else re.search(r"[^\0-\x7f]", text)
    cell = first and _NON_ASCII_CELL.search(text, max(0, first.start() - 30))
    return cell[0] if cell else None


def is_encoding(name: str) -> bool:
    """Whether this names a text encoding. Python's codecs include others, such as rot13."""
    try:
        return _ENCODINGS.fullmatch(codecs.lookup(name).name) is not None
    except (LookupError, ValueError):
        return False
