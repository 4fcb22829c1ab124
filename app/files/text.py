"""Bytes to text: gzip, byte-order marks and code pages."""

import codecs
import gzip
import io
import re
import zlib

from app.files.errors import FileError, OverLimitError, quoted
from app.files.limits import MAX_FILE_BYTES

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# What other alphabets, and damaged UTF-8, look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    "[¡-ÿ]{3}|[ÐÝÞðýþŸŠŽšž]|[ìòùÈÌÒÙ][A-Za-zÀ-ÿ]|ø[íá]|[ÂÃÄÅ][€-™¡-¿]|â[€‚]"  # noqa: RUF001
    "|[£¥¹³¼¾¿¯ªºŒ][a-zÀ-ÿ]|[a-zÀ-ÿ][¥¹³¼¾¿¯ªº]|[A-Z][£¥][A-Z]|œ(?![ui])"
)


def unpack(data: bytes, most_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file that may be gzipped, within the size limit."""
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
        except (OSError, EOFError, zlib.error):
            raise FileError.of("the gzip file is damaged or cut short") from None
    if len(data) > most_bytes:
        raise OverLimitError.of(f"the file is over the limit of {most_bytes >> 20} MiB, unpacked")
    return data


def decode(data: bytes, encoding: str | None = None) -> str:
    """A byte-order mark outranks `encoding`. With neither, try UTF-8, then Windows-1252."""
    known = _marked_encoding(data) or encoding
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if known is None:
            return _decode_western(data)
        row = data[: error.start].decode(known, "replace").count("\n") + 1
        raise FileError.of(f"the text is not valid {known}", row) from None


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


def _decode_western(data: bytes) -> str:
    text = data.decode("cp1252", "replace")
    doubt = re.search("\ufffd", text) or _NOT_WESTERN.search(text)
    if doubt is None or "\0" in text:
        return text
    before = re.split(r'[\n\r\t,;"]', text[max(0, doubt.start() - 20) : doubt.start()])[-1]
    after = re.split(r'[\n\r\t,;"]', text[doubt.start() : doubt.start() + 20])[0]
    raise FileError.of(
        f"the file is not UTF-8, and the encoding of {quoted(before + after)} is in doubt; save it "
        "as UTF-8, or set the option encoding to its code page, such as cp1250, cp1251 or cp1252",
        text.count("\n", 0, doubt.start()) + 1,
    )
