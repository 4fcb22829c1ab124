"""Offers as people save them give the same offers as a clean file, or a message that says why."""

import gzip
from datetime import datetime

import pytest

from clearing import Market
from freqclear.files.errors import FileError
from freqclear.files.json_documents import read_json
from freqclear.files.offers import read_offer_rows
from freqclear.files.options import ReadOptions
from tests.clearing.markets import market, period, response
from tests.files.reading import offers, workbook

TERMS = Market(**market(periods=[period(n) for n in (1, 2, 3)]), currency="GBP")
HEADER = "id,kind,max_mw,price,delay_s,delivery_time_s\n"
CLEAN = HEADER + "Café,response,1200.5,7.25,0.5,1\n"
(EXPECTED,) = Market(**market(response("Café", 1200.5, 7.25, 1, delay_s=0.5))).offers


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return [offer for _, offer in read_offer_rows(data, TERMS, ReadOptions(**options), "co")]


FORMS = {
    **{
        name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "decimal commas": HEADER.replace(",", ";") + "Café;response;1.200,5;7,25 £;0,5;1",
    "thousands": HEADER + 'Café,response,"1,200.5",£7.25,0.5,1',
    "spaces": HEADER.replace(",", ";") + " Café ; Response ;1\N{NO-BREAK SPACE}200,5;7,25;0,5;1",
    "title": "Offers for Monday,,,,,\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n"),
    "units": "ID,Kind,Max (kW),Price [£/MW/h],Delay (ms),DELIVERY TIME (s),Notes\n"
    "Café,response,1200500,7.25,500,1,call first",
    "fenced": f"```csv\n{CLEAN}```",
    "units row": HEADER + ",,MW,GBP,s,s\nCafé,response,1200.5,7.25,0.5,1",
    "full delivery": HEADER.replace("delivery_time", "full_delivery")
    + "Café,response,1200.5,7.25,0.5,1.5",
    "xlsx": workbook(
        ["Monday"], [], HEADER.strip().split(","), ["Café", "response", 1200.5, "7.25", 0.5, 1]
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_offer(name):
    assert read(FORMS[name]) == [EXPECTED]


@pytest.mark.parametrize(
    ("headers", "cells", "periods"),
    [
        ("periods", "p1-p2", ["p1", "p2"]),
        ("Period", '"P1, p3"', ["p1", "p3"]),
        ("start,end", "2027-01-11T01:00Z,2027-01-11 04:00+01:00", ["p2", "p3"]),
        *(("start", f'"{day} 01:00"', ["p2"]) for day in ("11/01/2027", "1/11/2027", "11.01.27")),
        *(("start", f'"{day} 1:00 AM"', ["p2"]) for day in ("11-Jan-27", "Jan 11, 2027")),
        ("Settlement Date,Settlement Period", "20270111,3", ["p3"]),
    ],
)
def test_ways_to_say_when(headers, cells, periods):
    text = f"{HEADER.strip()},{headers}\na,response,1,1,0,1,{cells}"
    assert read(text, time_zone="Europe/London", settlement_minutes=60)[0].periods == periods


def test_a_workbooks_own_dates():
    start = datetime.fromisoformat("2027-01-11T02:00")
    data = workbook(["id", "kind", "max_mws", "price", "start"], [7, "inertia", 1, 1, start])
    (offer,) = read(data, time_zone="Europe/Paris")
    assert (offer.id, offer.periods) == ("7", ["p2"])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (HEADER + 'a,response,"1,200",7,0,1', "row 2, column 'max_mw': '1,200' is ambiguous"),
        (HEADER + "a,response,1,€7,0,1", "row 2, column 'price': '€' is not the market's"),
        (HEADER + "a,response,1,7,25,0,1", "row 2: the row has 7 cells but the header has 6"),
        (HEADER + "a,response,#N/A,7,0,1", "spreadsheet error #N/A"),
        (HEADER + "a,response,nan,7,0,1", "'nan' is not a number"),
        (HEADER + "a,response,1,7,0,1\nTotal,,1,,,", "row 3: the row looks like a total"),
        (CLEAN.replace("delay_s", "dealy_s"), "did you mean delay_s"),
        (CLEAN.replace("max_mw", "Max (MWh)"), "MWh"),
        (CLEAN.replace("delay_s", "start").replace(",0.5,", ",2027-01-11 01:00,"), "no time zone"),
        (CLEAN.replace("delay_s", "start").replace(",0.5,", ",46398.5,"), "format the cell as a"),
        (workbook(HEADER.strip().split(","), ["a", "response", "=1+1", 1, 0, 1]), "no saved value"),
        (HEADER, "no rows follow the header"),
        (b"", "empty"),
    ],
    ids=range(13),
)
def test_doubt_is_refused_with_its_cause(data, words):
    with pytest.raises(FileError, match=words):
        read(data)


def test_an_option_settles_the_doubt():
    text = HEADER + 'Поток,response,"1,200",7,0,1'
    for decimal, mw in (("point", 1200), ("comma", 1.2)):
        (offer,) = read(text.encode("cp1251"), decimal=decimal, encoding="cp1251")
        assert (offer.id, offer.max_mw) == ("Поток", mw)


def test_every_bad_row_is_reported_at_once():
    rows = "a,response,-1,7,0,1", "b,response,1,7,0,1", "c,reserve,1,x,0,1", "b,response,1,7,0,1"
    with pytest.raises(FileError) as refusal:
        read(HEADER + "\n".join(rows))
    places = [(each.row, each.column) for each in refusal.value.problems]
    assert places == [(2, "max_mw"), (4, "kind"), (4, "price"), (5, "id")]


def test_a_mapping_reads_another_layout():
    text = "Site,Zone,Size,Fee,Colour\nCafé,N,1.2005,29,red\nOther,S,1,1,blue"
    mapping = {
        "column": ["max_mw=Size", "price=Fee"],
        "constant": ["id={Site}", "kind=response", "delay_s=0.5", "full_delivery_s=1.5"],
        "scale": ["max_mw=1000", "price=1/4"],
    }
    assert read(text, **mapping, where=["Zone!=S"]) == [EXPECTED]


@pytest.mark.parametrize("header", ["zone", "Zones"])
def test_another_layout_keeps_its_own_zones_where_the_market_has_none(header):
    text = CLEAN.replace("price", "Fee").replace("\n", f",{header}\n", 1).strip() + ",7"
    assert read(text, column=["price=Fee"], ignore=[header]) == [EXPECTED]
    assert read(text.replace("Fee", "price"), where=[f"{header}=7"]) == [EXPECTED]


def test_a_zone_in_another_layout_is_read_only_if_the_market_has_zones():
    text = CLEAN.replace("price", "Fee").replace("\n", ",Zone,Together\n", 1).strip() + ",N,a"
    zonal = TERMS.model_copy(update={"zones": ["N"]})
    (offer,), (notice,) = offers(text, TERMS, column=["price=Fee"], ignore=["Together"])
    assert (offer.zone, offer.together) == (None, None)
    assert "'Zone' is not read" in notice
    (offer,), notices = offers(text, zonal, column=["price=Fee"])
    assert (offer.zone, offer.together) == ("N", "a")
    assert [each.partition(";")[0] for each in notices] == [
        "column 'Zone' is read as zone",
        "column 'Together' is read as together",
    ]


PLANT = "id,kind,max_mw,Fee,initially_on,{}\na,generator,50,3,yes,7"


@pytest.mark.parametrize(
    ("header", "field"),
    [("INITIALMW", "initial_mw"), ("Initial MW", "initial_mw"), ("units", "units")],
)
def test_another_layouts_column_is_never_read_as_an_optional_field_in_silence(header, field):
    text = PLANT.format(header).replace("yes", "no" if field == "units" else "yes")
    (offer,), (notice,) = offers(text, TERMS, column=["price=Fee"])
    assert getattr(offer, field) == 7
    assert f"{header!r} is read as {field}" in notice
    assert offers(text, TERMS, column=["price=Fee", f"{field}={header}"]) == ([offer], [])
    (plain,), notices = offers(text, TERMS, column=["price=Fee"], ignore=[header])
    assert (getattr(plain, field) != 7, notices) == (True, [])
    assert offers(text.replace("Fee", "price"), TERMS) == ([offer], [])


def test_a_column_that_only_picks_rows_is_not_read_in_silence():
    text = PLANT.format("Initial MW").replace("Fee", "price")
    _, (notice,) = offers(text, TERMS, where=["Initial MW=7"])
    assert "'Initial MW' is read as initial_mw" in notice


@pytest.mark.parametrize("header", ["Final MW", "Shutdown", "Initial Price", "Ramp Up MW"])
def test_another_layout_may_have_headers_that_resemble_fields_of_plant(header):
    found, (notice,) = offers(PLANT.format(header), TERMS, column=["price=Fee"])
    assert found == read(PLANT.format(header), column=["price=Fee"], ignore=[header])
    assert f"{header!r} is not read" in notice


def test_a_misspelt_minimum_is_refused_in_another_layout_too():
    with pytest.raises(FileError, match="did you mean min_mw"):
        read(PLANT.format("minn_mw"), column=["price=Fee"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_json_in_any_encoding(encoding):
    assert read_json('{"name": "Café"}'.encode(encoding)) == {"name": "Café"}


def test_json_with_a_repeated_field_is_refused():
    with pytest.raises(FileError, match="'price' is given twice in the object with id 'a'"):
        read_json(b'{"id": "a", "price": 1, "price": 2}')
