"""Bytes to text: gzip and zip, byte-order marks and code pages."""

import codecs
import gzip
import io
import zlib

from freqclear.files.archives import ZIP_MARKS, unzip
from freqclear.files.code_pages import decode_western
from freqclear.files.errors import FileError, OverLimitError
from freqclear.files.limits import MAX_FILE_BYTES
from freqclear.files.notices import Notify, ignore_notice

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# A zip of zips is as deep as publishers go, and a sender may gzip that.
_MOST_LAYERS = 3


def unpack(data: bytes, most_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file that may be gzipped or zipped. Each layer is within the size limit."""
    for _ in range(_MOST_LAYERS + 1):
        if len(data) > most_bytes:
            limit = f"{most_bytes >> 20} MiB"
            raise OverLimitError.of(f"the file is over the limit of {limit}, unpacked")
        if data.startswith(b"\x1f\x8b"):
            data = _gunzip(data, most_bytes + 1)
        elif data.startswith(ZIP_MARKS) and (member := unzip(data, most_bytes + 1)) is not None:
            data = member
        else:
            return data
    raise FileError.of(f"the file is packed more than {_MOST_LAYERS} times over; unpack it first")


def _gunzip(data: bytes, most_bytes: int) -> bytes:
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes)
    except (OSError, EOFError, zlib.error):
        raise FileError.of("the gzip file is damaged or cut short") from None


def decode(data: bytes, encoding: str | None = None, notify: Notify = ignore_notice) -> str:
    """A byte-order mark outranks `encoding`. With neither, try UTF-8, then Windows-1252."""
    known = _marked_encoding(data) or encoding
    if known and not codecs.lookup(known).name.startswith("utf") and _is_utf8(data):
        notify(f"the file looks like UTF-8, but was read as {known}; check the option encoding")
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if known is None:
            return decode_western(data, notify)
        row = data[: error.start].decode(known, "replace").count("\n") + 1
        raise FileError.of(f"the text is not valid {known}", row) from None


def _is_utf8(data: bytes) -> bool:
    """Text in a code page is almost never valid UTF-8 too, unless it is all ASCII."""
    try:
        return not data.decode().isascii()
    except UnicodeDecodeError:
        return False


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None
