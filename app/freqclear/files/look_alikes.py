"""Files that people take for a table. Each is refused by its name, with what to do about it."""

import re
from collections.abc import Collection

from freqclear.files.errors import FileError

_SAVE = "save it as .xlsx or CSV"
_UNPACK = "unpack it first, as only zip and gzip are opened"

_BY_PART = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "Index/Document.iwa": "an Apple Numbers file",
    "Index.zip": "an Apple Numbers file",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
}
_BY_FIRST_BYTES = {
    rb"\xd0\xcf\x11\xe0": f"an old .xls workbook or has a password; {_SAVE}, with no password",
    rb"%PDF-": f"a PDF; find the table that it came from, and {_SAVE}",
    rb"\x89PNG|\xff\xd8\xff": f"a picture; find the table that it came from, and {_SAVE}",
    rb"PAR1[\x15\0]": f"a Parquet file; {_SAVE}",
    rb"ARROW1\0": f"an Arrow or Feather file; {_SAVE}",
    rb"SQLite format 3\0": f"an SQLite database; export the table, and {_SAVE}",
    rb"7z\xbc\xaf": f"a 7z archive; {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive; {_UNPACK}",
    rb"BZh\d1AY&SY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"(?s:.{257})ustar ? ?\0": f"a tar archive; {_UNPACK}",
    # Many websites name these .xls, and Excel opens them.
    rb"(?i:(\xef\xbb\xbf)?\s*(<(\?xml|!doctype|html|head|meta|table)\b|mime-version:))": (
        f"a web page or XML, whatever its name; open it in a spreadsheet and {_SAVE}"
    ),
    rb"\{\\rtf": f"a Rich Text document; {_SAVE}",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON, where CSV or xlsx is expected",
}


def refuse_other_package(part_names: Collection[str]) -> None:
    """For a zip file."""
    for part, kind in _BY_PART.items():
        if part in part_names:
            raise FileError.of(f"the file is {kind}; {_SAVE}")


def refuse_other_format(data: bytes) -> None:
    """For what would otherwise be read as CSV."""
    for mark, advice in _BY_FIRST_BYTES.items():
        if re.match(mark, data):
            raise FileError.of(f"the file is {advice}")
