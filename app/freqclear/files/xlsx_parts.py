"""The XML parts of a workbook, streamed within limits.

openpyxl builds each row and string as a tree of any size, and cannot tell an empty cell from a
formula that was never calculated. So workbooks are only written with it.
"""

from collections.abc import Callable, Iterator
from xml.parsers import expat

from freqclear.files.archives import open_zip
from freqclear.files.errors import FileError, OverLimitError
from freqclear.files.limits import MAX_CELL_LENGTH, MAX_XLSX_BYTES, MAX_XLSX_TAGS

Attributes = dict[str, str]

_CHUNK_BYTES = 2**18
_MAX_DEPTH = 64
_MAX_LISTED = 100_000


class Package:
    def __init__(self, data: bytes) -> None:
        self._zip = open_zip(data)
        self._bytes_left = MAX_XLSX_BYTES
        self._tags_left = MAX_XLSX_TAGS
        self._check_bytes(sum(part.file_size for part in self._zip.infolist()))

    def __contains__(self, name: str) -> bool:
        return name in self._zip.NameToInfo

    def parse(
        self,
        name: str,
        on_start: Callable[[str, Attributes], None],
        on_end: Callable[[str, str], None] = lambda tag, text: None,
    ) -> None:
        """Report each element's attributes as it starts, and its text as it ends."""
        self._admit(name)
        depth, text = 0, ""

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal depth, text
            depth, text = depth + 1, ""
            if depth > _MAX_DEPTH:
                raise FileError.of("the workbook's XML is nested too deeply")
            on_start(tag.rpartition(":")[2] if ":" in tag else tag, attributes)

        def characters(more: str) -> None:
            nonlocal text
            text += more
            check_length(text)

        def end(tag: str) -> None:
            nonlocal depth, text
            on_end(tag.rpartition(":")[2] if ":" in tag else tag, text)
            depth, text = depth - 1, ""

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = start
        parser.CharacterDataHandler = characters
        parser.EndElementHandler = end
        parser.StartDoctypeDeclHandler = _refuse_doctype
        for count, chunk in enumerate(self._chunks(name)):
            parser.Parse(chunk)
            if parser.CurrentByteIndex < (count - 4) * _CHUNK_BYTES:
                raise FileError.of("the workbook's XML has a tag that is too long")
        parser.Parse(b"", True)

    def elements(self, name: str, *tags: str) -> list[tuple[str, Attributes]]:
        """The elements with these tags, in order, for the parts that are small."""
        found: list[tuple[str, Attributes]] = []

        def keep(tag: str, attributes: Attributes) -> None:
            if tag in tags:
                found.append((tag, attributes))
            if len(found) > _MAX_LISTED or len(attributes) > _MAX_DEPTH:
                raise FileError.of(f"the workbook has over {_MAX_LISTED:,} styles or sheets")

        self.parse(name, keep)
        return found

    def _admit(self, name: str) -> None:
        """Count before parsing, which is fifty times slower."""
        size = self._zip.getinfo(name).file_size
        self._check_bytes(size)
        self._bytes_left -= size
        self._tags_left -= sum(chunk.count(b"<") for chunk in self._chunks(name))
        if self._tags_left < 0:
            raise FileError.of(f"the workbook is over the limit of {MAX_XLSX_TAGS:,} XML tags")

    def _check_bytes(self, size: int) -> None:
        if size > self._bytes_left:
            limit = f"{MAX_XLSX_BYTES >> 20} MiB"
            raise OverLimitError.of(f"the workbook is over the limit of {limit}, unpacked")

    def _chunks(self, name: str) -> Iterator[bytes]:
        with self._zip.open(name) as part:
            while chunk := part.read(_CHUNK_BYTES):
                yield chunk


def check_length(text: str) -> None:
    if len(text) > MAX_CELL_LENGTH:
        raise FileError.of(f"a cell is over the limit of {MAX_CELL_LENGTH:,} characters")


def _refuse_doctype(*_: object) -> None:
    raise FileError.of("the workbook's XML declares a DOCTYPE, which spreadsheets never write")
