"""Zip files, code pages, and files that only look like a table."""

import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import pytest

from freqclear.files.decoding import decode, unpack
from freqclear.files.errors import FileError, OverLimitError
from freqclear.files.json_documents import read_json
from tests.files.reading import SAMPLES, offer, offers, zipped

BOOK = "id,kind,max_mws,price\n{},inertia,1,7\n"
CSV = BOOK.format("a").encode()


@pytest.mark.parametrize(
    "data",
    [
        zipped({"BIDS.CSV": CSV}),
        zipped({"bids": CSV}, zipfile.ZIP_STORED),
        zipped({"d/": "", "d/a.csv": CSV, "__MACOSX/d/._a.csv": "x", "README.txt": "x"}),
        gzip.compress(zipped({"day.zip": zipped({"a.csv": CSV})})),
    ],
    ids=range(4),
)
def test_a_zip_with_one_table_is_opened(data):
    assert offer(data).price == 7


def test_a_workbook_and_json_may_be_zipped():
    assert offer(zipped({"a.xlsx": (SAMPLES / "format-kw.xlsx").read_bytes()})).max_mw == 0.5
    assert read_json(zipped({"market.json": "[1]"})) == [1]


@pytest.mark.parametrize("layers", [1, 2])
def test_a_zip_is_not_unpacked_past_the_limit(layers):
    data = bytes(20 * 2**20)
    for _ in range(layers):
        data = zipped({"a.zip": data})
    tracemalloc.start()
    with pytest.raises(OverLimitError, match="over the limit of 1 MiB, unpacked"):
        unpack(data, 2**20)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 5 * 2**20


def with_password(data):
    flags = data.index(b"PK\x01\x02") + 8
    return data[:flags] + b"\x01" + data[flags + 1 :]


def tar():
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return out.getvalue()


REFUSALS = {
    "several files; unzip it and use one of 'a.csv', 'b.csv'": zipped({"a.csv": CSV, "b.csv": CSV}),
    "the zip file is empty": zipped({}),
    "has a password": with_password(zipped({"a.csv": CSV})),
    "not compressed with Deflate": zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2),
    "damaged or cut short": zipped({"a.csv": CSV})[:-30],
    "packed more than 3 times": gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))),
    "over the limit of 2,000 parts": zipped({f"{n}": "" for n in range(2001)}),
    r"\(.xlsb\); save it as .xlsx": zipped({"_rels/.rels": "", "xl/workbook.bin": ""}),
    "Numbers file; save it as .xlsx": zipped({"Index/Document.iwa": "", "preview.jpg": ""}),
    "Word document": zipped({"_rels/.rels": "", "word/document.xml": ""}),
    "old .xls workbook": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "web page or XML.*save it as .xlsx": b"<html><table><tr><td>id</td></tr></table></html>",
    "XML, whatever its name": b'<?xml version="1.0"?>\n<Workbook/>',
    "a PDF": b"%PDF-1.7\n",
    "Parquet": b"PAR1\x15\x04",
    "JSON, where CSV or xlsx is expected": b'[{"id": "a"}]',
    "bzip2; unpack it": bz2.compress(CSV),
    "xz; unpack it": lzma.compress(CSV),
    "tar archive": tar(),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_another_format_is_refused_by_its_name(words):
    with pytest.raises(FileError, match=words):
        offers(REFUSALS[words])


NAMES = {
    "cp1252": "Tromsø Ærø Peñarroya Västerås Cœur Châteaugrün O’Neill 20°C Café Müller £5 €5",  # noqa: RUF001
    "cp1250": "Přelouč Mělník Bełchatów",
    "cp1251": "Мосэнерго",
    "cp932": "東京電力 ソーラー",
    "gbk": "国家电网",
    "cp949": "한국전력",
    **dict.fromkeys(
        ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
        "Café 東京 +AGE- ~{ab~}",  # The last two are text in UTF-7 and HZ as well.
    ),
}


@pytest.mark.parametrize(
    ("encoding", "name"), [(code, name) for code in NAMES for name in NAMES[code].split()]
)
def test_an_encoding_is_detected_and_a_code_page_is_told(encoding, name):
    (found,), notices = offers(BOOK.format(name).encode(encoding))
    assert found.id == name
    if encoding.startswith("utf"):
        assert notices == []
    else:
        assert f"which gives {name!r}; if that is wrong" in notices[0]


@pytest.mark.parametrize(("encoding", "name"), [("cp1257", "Rīga"), ("cp850", "Café")])
def test_the_option_reads_a_code_page_that_is_not_detected(encoding, name):
    data = BOOK.format(name).encode(encoding)
    assert "set the option encoding" in offers(data)[1][0]
    assert offer(data, encoding=encoding).id == name


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_pound_sign_is_read_however_late_it_comes(encoding):
    text = "id,provider,kind,price\n" + "unit,Acme,response,5\n" * 15_000 + "a,b,response,£5\n"
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("guess", [None, "cp1250", "cp1251"])
@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("id,kind,max_mws,Price ({})\nŁ1,inertia,1,7", []),
        ("id,kind,max_mws,price\nŁ1,inertia,1,{}7", []),
        ("id,kind,max_mws,Fee {}\nŁ1,inertia,1,7", ["price=Fee {}"]),
        ("Prices in {}\nid,kind,max_mws,price\nŁ1,inertia,1,7", []),
    ],
)
def test_a_currency_sign_counts_whichever_code_page_is_guessed(table, column, guess):
    def read(sign):
        shown = sign.encode("cp1252").decode(guess or "cp1252")
        return offer(table.format(shown), column=[each.format(sign) for each in column])

    assert (read("£").id, read("£").price) == ("Ł1", 7)
    with pytest.raises(FileError, match="€"):
        read("€")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("台電儲能", "big5"), ("Электростанция", "koi8-r")],
)
def test_code_pages_of_other_systems_are_recognised(name, encoding):
    assert decode(BOOK.format(name).encode(encoding)) == BOOK.format(name)


def test_text_that_is_not_in_the_named_encoding_is_refused():
    with pytest.raises(FileError, match="row 2: the text is not valid utf-8"):
        offers(BOOK.format("Café").encode("cp1252"), encoding="utf-8")


def test_bytes_that_are_no_text_are_refused():
    with pytest.raises(FileError, match="not text or xlsx"):
        offers(bytes(range(256)))
