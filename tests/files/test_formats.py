"""Zip files, code pages, and files that only look like a table."""

import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import pytest

from freqclear.files.errors import FileError, OverLimitError
from freqclear.files.json_text import read_json
from freqclear.files.text import decode, unpack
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


JAPANESE = "東京 北 柏 関西 中部 九州 北電 東北 日立 三菱 沖縄 1号"
FOREIGN = {
    "cp1250": "Přelouč Plzeň Mělník Řeporyje Počerady Bełchatów Łódź Győr Mátra Brăila Krško",
    "cp1251": "ГЭС Юг Я1 Київ",
    "cp1253": "ΔΕΗ Ρω",
    "cp1254": "Çeşme Niğde İzmir",
    "cp1257": "Kruonė Rīga Ķegums Elektrėnai Pļaviņas",
    "cp932": f"{JAPANESE} A北 ｱ1 ソーラー",
    "gbk": "华能 京 A厂",
    "cp949": "한전 울",
    "cp850": "Café Müller Tromsø",
    "mac-roman": "Café Müller Tromsø",
}


@pytest.mark.parametrize(
    ("encoding", "name"), [(code, name) for code in FOREIGN for name in FOREIGN[code].split()]
)
def test_no_name_is_garbled_in_silence(encoding, name):
    data = BOOK.format(name).encode(encoding)
    assert offer(data, encoding=encoding).id == name
    try:
        (found,), told = offers(data)
    except FileError as error:
        told = [str(error)]
    else:
        if found.id == name:
            return
    assert "the option encoding" in told[0]


@pytest.mark.parametrize("name", JAPANESE.split())
def test_a_short_japanese_name_is_refused(name):
    with pytest.raises(FileError, match="set the option encoding"):
        offers(BOOK.format(name).encode("cp932"))


@pytest.mark.parametrize(
    "name",
    [
        *("Tromsø", "Ærø", "Genève", "São João", "Peñarroya", "Västerås", "Cœur", "Forlì", "créé"),
        "Châteaugrün",
        *("Nº 1", "O’Neill", "“Big” unit", "A–B", "20°C", "Acme™", "£5–£6", "«Été»"),  # noqa: RUF001
    ],
)
def test_western_text_needs_no_option(name):
    assert offers(BOOK.format(name).encode("cp1252"))[0][0].id == name


@pytest.mark.parametrize("name", ["Café", "Müller Straße", "£5", "North \N{EN DASH} South"])
def test_the_commonest_letters_need_no_notice(name):
    assert offer(BOOK.format(name).encode("cp1252")).id == name


def test_a_code_page_given_for_utf8_text_is_told():
    assert "looks like UTF-8" in offers(BOOK.format("Café"), encoding="cp1250")[1][0]
    assert offer(BOOK.format("Café"), encoding="utf8").id == "Café"


def test_a_foreign_name_is_noticed_however_late_it_comes():
    data = ("Café\n" * 6000 + "Plzeň").encode("cp1250")
    notices = []
    decode(data, notify=notices.append)
    assert "which gives 'Plzeò'" in notices[0]
