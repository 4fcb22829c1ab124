"""The readers as a Python user calls them: with a path, and with no options."""

import json
from datetime import UTC, datetime

import pytest
from pydantic import ValidationError

import clearing
from freqclear.files.errors import FileError
from freqclear.files.forecasts import read_forecasts, read_series
from freqclear.files.offers import read_offers
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements
from tests.clearing.markets import market


@pytest.fixture
def write(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text)
        return path

    return write


def test_a_market_is_filled_from_paths_and_cleared(write):
    book = clearing.Market(**market() | {"products": {"fast": {"delivery_time_s": 1}}})
    book.periods = read_forecasts(write("period,inertia (GW.s)\np1,300\n"), book)
    book.requirements = read_requirements(str(write("id,products,min_mw\nfloor,fast,1500\n")), book)
    offers = write("kind,product,max_mw,price\nresponse,fast,2 GW,3\n")
    book.offers += read_offers(offers, book, provider="co")
    assert book.periods[0].inertia_mws == 300_000
    assert clearing.clear(book).cost == pytest.approx(1500 * 3)


def test_offers_that_conflict_are_refused_by_row(write):
    path = write("id,kind,max_mws,price\na,inertia,5,1\na,inertia,6,1\n")
    with pytest.raises(FileError) as refusal:
        read_offers(path, clearing.Market(**market()), provider="co")
    assert [(each.row, each.field) for each in refusal.value.problems] == [(3, "id")]


def test_a_series_takes_one_header(write):
    readings = read_series(write("start,Wind (GW)\n2027-01-11 01:00+01:00,1.5\n"), "Wind")
    assert readings == [(2, datetime(2027, 1, 11, tzinfo=UTC), (1500,))]


@pytest.mark.parametrize("header", ["Wind (Hz)", "Wind"])
def test_a_series_goes_by_its_header_in_errors_and_options(write, header):
    path = write("start,Wind (Hz)\n2027-01-11 00:00Z,1.5\n")
    with pytest.raises(FileError, match="'Hz' is not a unit of power") as refusal:
        read_series(path, header)
    assert f"set the option scale to {header}=FACTOR" in str(refusal.value)
    (reading,) = read_series(path, header, ReadOptions(scale=[f"{header}=1000"]))
    assert reading.values_mw == (1500,)


@pytest.mark.parametrize(("own_zone", "period"), [(None, "p13"), ("UTC", "p15")])
def test_local_times_are_on_the_clock_of_the_markets_day(write, own_zone, period):
    day = {"date": "2027-07-05", "time_zone": "Europe/Paris", "length_minutes": 60}
    forecast = {"losses_mw": {"nuclear": 1000}, "inertia_mws": 200_000}
    document = market() | {"periods": day | forecast, "time_zone": own_zone}
    book = clearing.Market(**document)
    assert book == clearing.Market.model_validate_json(json.dumps(document))
    periods = read_forecasts(write("start,inertia_mws\n2027-07-05 12:00,77\n"), book)
    assert [each.id for each in periods if each.inertia_mws == 77] == [period]


def test_a_misspelt_option_is_refused():
    with pytest.raises(ValidationError, match="timezone"):
        ReadOptions(timezone="UTC")
