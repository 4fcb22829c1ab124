"""Whatever a reader is given, it gives valid documents or a FileError."""

import io
import json
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clearing import Market
from freqclear.files.errors import FileError
from freqclear.files.export import render_table, template_table
from freqclear.files.forecasts import read_forecasts
from freqclear.files.json_documents import read_json, validate
from freqclear.files.offers import read_offer_rows
from freqclear.files.options import ReadOptions
from freqclear.studies.documents import Columns
from freqclear.studies.series import read_hourly
from tests.clearing.markets import market, period, response
from tests.files.reading import zipped

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

DOCUMENT = market(response("r", 1, 1), periods=[period(1), period(2)])
TERMS = Market(**DOCUMENT)
WORKBOOK = render_table(template_table(), "xlsx")
TABLES = [
    "id,kind,price,max_mw,delivery_time_s,periods,block|a,response,1,2,3,p1,no|b,response,1,2,3,,",
    "id,kind,price,max_mws,start,end|a,inertia,1,2,2027-01-11 00:00,2027-01-11 01:00",
    "end,inertia_mws|2027-01-11 01:00,5|2027-01-11 02:00,6|2026-10-25 01:30,7|2026-10-25 01:30,8",
    "Start (CET),inertia_mws|11.01.2027 01:00 - 02:00,5|11.01.2027 02:00 - 11.01.2027 03:00,6",
    "date,settlement_period,inertia_mws|2027-01-11,1,5|2027-01-11,2,6|2027-01-11,3,7",
]
WORDS = [
    *(
        "",
        "nan",
        "1e999",
        "9" * 400,
        "1,2",
        "1.234,5",
        "-0",
        "(3)",
        "5 %",
        "£",
        "\N{SUPERSCRIPT TWO}",
        '"',
        "\0",
    ),
    *("end", "Start (UTC+99)", "End (US/x)", "Price €", "2027-01-11 23:00 - 00:00", "1900-01-01"),
    *("p2-p1", "31/02/2027", "01/02/03", "2999-12-31 24:00-14", "0001-01-01", "response.max_mw"),
    *("response", "storage", "units", "losses_mw.", "available_mw.p1", "Max (GW)", "start", "date"),
]
cells = st.sampled_from(WORDS) | st.text(max_size=6)
options = st.builds(
    ReadOptions,
    time_zone=st.sampled_from(["UTC", "Europe/London", None]),
    decimal=st.sampled_from([None, "comma"]),
    settlement_minutes=st.just(60),
    where=st.sampled_from([[], [], ["price!=9"], ["date=2027-01-11"]]),
)


@st.composite
def tables(draw):
    rows = [row.split(",") for row in draw(st.sampled_from(TABLES)).split("|")]
    for row in draw(st.lists(st.sampled_from(rows), max_size=3)):
        row[draw(st.integers(0, len(row) - 1))] = draw(cells)
    text = "\n".join(map(draw(st.sampled_from(",;\t")).join, rows))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@st.composite
def damaged(draw, data):
    at = draw(st.integers(0, len(data)))
    patch = draw(st.binary(max_size=4) | cells.map(lambda text: text.encode(errors="replace")))
    return data[:at] + patch + data[at + draw(st.integers(0, 8)) :]


@st.composite
def workbooks(draw):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(WORKBOOK)) as old, zipfile.ZipFile(packed, "w") as new:
        victim = draw(st.sampled_from(old.namelist()))
        for name in old.namelist():
            new.writestr(name, draw(damaged(old.read(name))) if name == victim else old.read(name))
    return packed.getvalue()


def assert_read_or_refused(read):
    try:
        read()
    except FileError as error:
        problems = error.problems
    else:
        return
    assert problems
    assert all(each.message for each in problems)


@seeded
@given(tables() | tables() | st.binary(), options)
@pytest.mark.slow
def test_csv(data, options):
    series = Columns(file="f", columns=["inertia_mws"], options=options)
    assert_read_or_refused(lambda: read_offer_rows(data, TERMS, options, "co"))
    assert_read_or_refused(lambda: read_forecasts(data, TERMS, options))
    assert_read_or_refused(lambda: read_hourly(data, series, 6))


@pytest.mark.filterwarnings("ignore::UserWarning:openpyxl.reader.workbook")
@seeded
@given(workbooks() | damaged(WORKBOOK) | damaged(zipped({"a.csv": TABLES[0].replace("|", "\n")})))
def test_xlsx(data):
    assert_read_or_refused(lambda: read_offer_rows(data, TERMS, ReadOptions(), "co"))


@seeded
@given(damaged(json.dumps(DOCUMENT).encode()) | st.binary())
def test_json(data):
    assert_read_or_refused(lambda: validate(Market, read_json(data)))
