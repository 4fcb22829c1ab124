"""Small files, and readers that keep their notices."""

import io
import json
import zipfile
from pathlib import Path

import openpyxl

from clearing import Market
from freqclear.files.forecasts import read_forecasts, read_series
from freqclear.files.offers import read_offer_rows
from freqclear.files.options import ReadOptions

SAMPLES = Path(__file__).with_name("samples")
PLACEHOLDER_MWS = 200_000


def day(date="2027-07-05", currency="GBP", **periods):
    """Half-hours in London. In July, p1 starts at 23:00 UTC and p27 at 12:00 UTC."""
    document = json.loads((SAMPLES / "day.json").read_text())
    document["periods"] |= {"date": date, **periods}
    return Market(**document | {"currency": currency})


DAY = day()


def _bytes(data):
    return data.encode() if isinstance(data, str) else data


def _options(options):
    return ReadOptions(**{"time_zone": "Europe/London"} | options)


def offers(data, terms=DAY, **options):
    notices = []
    rows = read_offer_rows(_bytes(data), terms, _options(options), "co", notify=notices.append)
    return [offer for _, offer in rows], notices


def offer(data, terms=DAY, **options):
    """The first offer of a file that has nothing to be told of."""
    found, notices = offers(data, terms, **options)
    assert notices == []
    return found[0]


def forecasts(data, terms=DAY, **options):
    notices = []
    return read_forecasts(_bytes(data), terms, _options(options), notify=notices.append), notices


def inertia(data, terms=DAY, **options):
    """By period, where the file changed it."""
    periods, _ = forecasts(data, terms, **options)
    return {p.id: p.inertia_mws for p in periods if p.inertia_mws != PLACEHOLDER_MWS}


def series(data, header, **options):
    """Each row's start in UTC, as text, and its value."""
    readings = read_series(_bytes(data), [header], _options(options))
    return [(f"{each.time:%d %H:%M}", *each.values_mw) for each in readings]


def workbook(*rows, formats=None, change=lambda sheet: None):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for place, code in (formats or {}).items():
        book.active[place].number_format = code
    change(book.active)
    book.save(out)
    return out.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def edited(sample, *changes):
    """A workbook, or the sample of that name, with each (old, new) replaced in its XML."""
    file = io.BytesIO(sample) if isinstance(sample, bytes) else SAMPLES / sample
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in changes:
        assert any(old in text for text in parts.values()), old
        parts = {name: text.replace(old, new) for name, text in parts.items()}
    return zipped(parts)
