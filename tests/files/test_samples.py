"""Ordinary files, each with a trap, read against 5 July 2027 in London and in pounds."""

import pytest

from clearing import Market
from freqclear.files.errors import FileError
from freqclear.files.forecasts import read_forecasts
from freqclear.files.options import ReadOptions
from tests.files.reading import SAMPLES, forecasts, offer, offers


def sample(name):
    return (SAMPLES / name).read_bytes()


LONG_DAY = Market.model_validate_json(sample("long-day.json"))


@pytest.mark.parametrize("name", ["hourly.csv", "other-day-dst.csv"])
def test_a_forecast_covers_the_whole_day(name):
    periods, notices = forecasts(sample(name))
    assert ([each.inertia_mws for each in periods], notices) == ([100_000] * 48, [])


def test_the_last_hour_of_a_long_day_is_told():
    periods, notices = forecasts(sample("48-rows.csv"), LONG_DAY)
    assert [each.inertia_mws for each in periods] == [100_000] * 48 + [200_000] * 2
    assert notices == ["no row covers these periods, which keep their figures: p49, p50"]


def test_a_caller_that_collects_no_notices_has_them_logged(caplog):
    read_forecasts(sample("48-rows.csv"), LONG_DAY, ReadOptions(time_zone="Europe/London"))
    assert "p49, p50" in caplog.text


@pytest.mark.parametrize(
    ("name", "where"), [("end-only.csv", []), ("footer.csv", ["I=D"]), ("time-range.csv", [])]
)
def test_one_row_sets_the_first_period(name, where):
    periods, notices = forecasts(sample(name), where=where)
    assert [each.demand_mw for each in periods] == [500] + [100] * 47
    assert notices == ["no row covers these periods, which keep their figures: p2 to p48"]


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("header-zone.csv", "periods", ["p27"]),
        ("header-percent.csv", "efficiency", 0.9),
        ("initially-on.csv", "initially_on", True),
        ("format-kw.xlsx", "max_mw", 0.5),
    ],
)
def test_an_offer_is_read_as_it_is_shown(name, field, value):
    assert repr(getattr(offer(sample(name)), field)) == repr(value)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("header-euro.csv", "'€' is not the market's currency, GBP"),
        ("format-euro.xlsx", "row 2, column 'Price .*': '€' is not the market's currency, GBP"),
        ("hidden-row.xlsx", "row 3: the row is hidden; .* the option hidden_rows"),
        ("placeholder-formula.xlsx", "row 2, column 'Price .*': .* open it and save it first"),
        ("plain.ods", r"\(.ods\); save it as .xlsx"),
    ],
)
def test_a_file_is_refused_with_its_cause(name, words):
    with pytest.raises(FileError, match=words):
        offers(sample(name))


def test_czech_needs_no_option():
    assert offers(sample("czech.csv"))[0][0].id == "Přelouč"
