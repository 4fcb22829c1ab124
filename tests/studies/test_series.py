import json

import pytest

from freqclear.cli.study_files import load_weather
from freqclear.files.errors import FileError
from freqclear.studies.documents import Columns
from freqclear.studies.series import hourly
from tests.paths import ROOT, shared

ROWS = "00:00Z,10", "00:30Z,20", "00:30Z,20", "01:00Z,", "01:30Z,40", "01:30Z,99"
TEXT = "start,ND\n" + "".join(f"2018-01-01 {row}\n" for row in (*ROWS, "02:00Z,50", "02:30Z,60"))
COLUMNS = Columns(file="demand.csv", columns=["ND"])


def test_gaps_and_repeats_are_reported():
    series = hourly(TEXT.encode(), COLUMNS, longest_gap_h=1)
    assert series.values.tolist() == [15, 35, 55]
    assert [note.removeprefix("demand.csv: ") for note in series.notes] == [
        "1 rows have an empty value and are left out (rows 5).",
        "1 rows repeat an earlier row and are left out (rows 4).",
        "1 rows repeat an earlier time with another value and are left out (rows 7).",
        "1 gaps are interpolated (0.5 h from 2018-01-01 01:00 UTC).",
    ]


def test_a_long_gap_is_refused():
    with pytest.raises(FileError, match=r"over longest_gap_h \(0\): 0.5 h from 2018-01-01 01:00"):
        hourly(TEXT.encode(), COLUMNS, longest_gap_h=0)


@pytest.mark.parametrize(
    ("year", "hours", "words"), [(2018, 364 * 24, "rows have no time"), (2023, 365 * 24, "8,760")]
)
def test_real_series_load_as_they_are(year, hours, words):
    sources = ROOT / "examples" / "studies" / f"series-{year}.json"
    weather, notes = load_weather(sources, shared("data"), seed=0)
    assert len(weather) == hours
    assert words in " ".join(notes)
    assert 25_000 < weather.demand_mw.mean() < 35_000
    if wanted := json.loads(sources.read_text())["wind"].get("capacity_factor"):
        assert weather.wind_share.mean() == pytest.approx(wanted, abs=1e-3)
