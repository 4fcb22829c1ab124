"""Bytes to text: gzip and zip, and encodings."""

import codecs
import gzip
import io
import re
import zlib

from freqclear.files.archives import ZIP_MARKS, unzip
from freqclear.files.errors import FileError, OverLimitError, quoted
from freqclear.files.limits import MAX_FILE_BYTES
from freqclear.files.notices import Notify, ignore_notice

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
_CELL_PAST_ASCII = re.compile(r'[^\n\r\t,;|"]{0,30}[^\0-\x7f][^\n\r\t,;|"]{0,30}')

# A zip of zips is as deep as publishers go, and a sender may gzip that.
_MOST_LAYERS = 3


def unpack(data: bytes, most_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file that may be gzipped or zipped. Each layer is within the size limit."""
    for _ in range(_MOST_LAYERS + 1):
        if len(data) > most_bytes:
            limit = f"{most_bytes >> 20} MiB"
            raise OverLimitError.of(f"the file is over the limit of {limit}, unpacked")
        if data.startswith(b"\x1f\x8b"):
            data = gunzip(data, most_bytes + 1)
        elif data.startswith(ZIP_MARKS) and (member := unzip(data, most_bytes + 1)) is not None:
            data = member
        else:
            return data
    raise FileError.of(f"the file is packed more than {_MOST_LAYERS} times over; unpack it first")


def gunzip(data: bytes, most_bytes: int) -> bytes:
    """One layer, cut off after `most_bytes`."""
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes)
    except (OSError, EOFError, zlib.error):
        raise FileError.of("the gzip file is damaged or cut short") from None


def is_encoding(name: str) -> bool:
    """Whether it names an encoding of text files. Python's codecs include others, such as rot13."""
    try:
        return _ENCODINGS.fullmatch(codecs.lookup(name).name) is not None
    except (LookupError, ValueError):
        return False


def decode(data: bytes, encoding: str | None = None, notify: Notify = ignore_notice) -> str:
    """The text, in the `encoding` that its sender named, or else in the one that chardet finds.

    A code page is a guess, so `notify` is told of it. Raises `FileError` if the bytes are no text.
    """
    used = encoding or _detected_encoding(data)
    try:
        text = data.decode(used).lstrip("\ufeff")
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FileError.of(f"the text is not valid {used}; {_NAME_THE_ENCODING}", row) from None
    if not encoding and not used.lower().startswith("utf") and (cell := _cell_past_ascii(text)):
        notify(
            f"the file is not UTF-8, and was read as {used}, which gives {quoted(cell)}; "
            f"if that is wrong, {_NAME_THE_ENCODING}"
        )
    return text


def _detected_encoding(data: bytes) -> str:
    import chardet  # It is slow to import, and many commands read no file.

    found = chardet.detect(data, max_bytes=len(data) or 1, include_encodings=_LIKELY_ENCODINGS)
    if found["encoding"] is None:
        raise FileError.of(f"the file is not text or xlsx; if it is text, {_NAME_THE_ENCODING}")
    return found["encoding"]


def _cell_past_ascii(text: str) -> str | None:
    first = None if text.isascii() else re.search(r"[^\0-\x7f]", text)
    cell = first and _CELL_PAST_ASCII.search(text, max(0, first.start() - 30))
    return cell[0] if cell else None
