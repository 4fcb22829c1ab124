import json

import pytest

from freqclear.cli.study import load_weather
from freqclear.files.errors import FileError
from freqclear.studies.documents import Columns
from freqclear.studies.series import read_hourly
from tests.paths import ROOT, shared

ROWS = "00:00Z,10", "00:30Z,20", "00:30Z,20", "01:00Z,", "01:30Z,40", "01:30Z,99"
TEXT = "start,ND\n" + "".join(f"2018-01-01 {row}\n" for row in (*ROWS, "02:00Z,50", "02:30Z,60"))
COLUMNS = Columns(file="demand.csv", columns=["ND"])


def test_gaps_and_repeats_are_reported():
    series = read_hourly(TEXT.encode(), COLUMNS, longest_gap_h=1)
    assert series.values.tolist() == [15, 35, 55]
    assert [note.removeprefix("demand.csv: ") for note in series.notes] == [
        "1 rows have an empty value and are left out (rows 5).",
        "1 rows repeat an earlier row and are left out (rows 4).",
        "1 rows repeat an earlier time with another value and are left out (rows 7).",
        "1 gaps are interpolated (0.5 h from 2018-01-01 01:00 UTC).",
    ]


def test_a_long_gap_is_refused():
    with pytest.raises(FileError, match=r"over longest_gap_h \(0\): 0.5 h from 2018-01-01 01:00"):
        read_hourly(TEXT.encode(), COLUMNS, longest_gap_h=0)


def hours_of(*columns, longest_gap_h=6, **fields):
    """Each column is its first hours, and then stays at its last value for the rest of two days."""
    rows = [
        f"2018-01-0{1 + hour // 24} {hour % 24}:00Z,"
        + ",".join(str(each[min(hour, len(each) - 1)]) for each in columns)
        for hour in range(48)
    ]
    names = ["wind", "solar"][: len(columns)]
    text = "\n".join([",".join(["start", *names]), *rows])
    return read_hourly(text.encode(), Columns(file="f", columns=names, **fields), longest_gap_h)


@pytest.mark.parametrize(
    ("given", "mended", "rows"),
    [
        ([100, 100, 0, 0, 130], [100, 100, 110, 120, 130], "4 to 5"),
        ([100, 60, 0, 10, 140], [100, 110, 120, 130, 140], "3 to 5"),  # It began within a row.
        ([0, 0, 110, 120], [110, 120], "2 to 3"),
    ],
)
def test_a_dropout_is_a_gap(given, mended, rows):
    series = hours_of(given)
    assert series.values[: len(mended)].tolist() == mended
    assert f"are in a dropout to 0 and are left out (rows {rows})" in series.notes[0]
    assert hours_of(given, keep_zeros=True).values[: len(given)].tolist() == given


def test_a_dropout_in_one_column_is_not_hidden_by_the_sum():
    assert hours_of([100, 0, 100], [7]).values.tolist() == [107] * 48


@pytest.mark.parametrize(
    "given", [[100, 50, 15, 5, 0, 0, 10, 60, 100], [100, *[0] * 8, 100]], ids=["calm", "night"]
)
def test_zeros_that_come_slowly_or_often_are_real(given):
    series = hours_of(given)
    assert (series.values[: len(given)].tolist(), series.notes) == (given, [])


def test_a_long_dropout_is_refused_with_the_way_to_keep_it():
    with pytest.raises(FileError, match=r"3 h from 2018-01-01 01:00.*rows 3 to 5.*keep_zeros"):
        hours_of([100, 0, 0, 0, 100], longest_gap_h=2)


@pytest.mark.parametrize(
    ("year", "hours", "words"), [(2018, 364 * 24, "rows have no time"), (2023, 365 * 24, "8,760")]
)
@pytest.mark.slow
def test_real_series_load_as_they_are(year, hours, words):
    sources = ROOT / "examples" / "studies" / f"series-{year}.json"
    weather, notes = load_weather(sources, shared("data"), seed=0)
    assert len(weather) == hours
    assert words in " ".join(notes)
    assert weather.wind_share.min() > 0
    assert 25_000 < weather.demand_mw.mean() < 35_000
    if wanted := json.loads(sources.read_text())["wind"].get("capacity_factor"):
        assert weather.wind_share.mean() == pytest.approx(wanted, abs=1e-3)
