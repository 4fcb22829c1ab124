"""Rows that are left out are not judged, and periods that are left out are told."""

import pytest

from freqclear.files.errors import FileError
from tests.files.reading import forecasts, inertia, offers, series, zipped

FIRST = "start,inertia_mws\n2027-07-05 00:00,1\n"


@pytest.mark.parametrize(
    "row",
    [
        *(f"2027-06-01 00:00,{cell}" for cell in ("n/e", "#N/A", "-5", "5 kg", '"1,234"', "1,2,3")),
        *("2027-06-01 00:00", "2027-06-01 00:07,1", "2026-10-25 01:30,1", "2027-03-28 01:30,1"),
        "2027-06-01 01:00 - 2027-06-01 00:00,1",
        *(
            f"2027-11-07 {time},1"
            for time in ("02:00 DST", "02:00*", "2A:00", "25:00", "02:00 XYZ")
        ),
    ],
)
def test_a_row_outside_the_market_is_not_judged(row):
    assert inertia(f"{FIRST}{row}\n{row}") == {"p1": 1}


@pytest.mark.parametrize("row", ["2027-06-01,49,5", "2027-06-01,,5", "2027-06-01,x,5"])
def test_nor_is_another_days_settlement_period(row):
    text = f"date,settlement_period,inertia_mws\n2027-07-05,1,1\n{row}"
    assert inertia(text) == {"p1": 1}
    with pytest.raises(FileError, match="row 3, column 'settlement_period'"):
        inertia(text.replace("06-01", "07-05"))


def test_many_bad_rows_outside_do_not_hide_the_day():
    bad = "".join(f"2026-06-01 00:00,x{n}\n" for n in range(1500))
    assert inertia(FIRST.replace("\n", f"\n{bad}", 1)) == {"p1": 1}


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2027-07-05 00:30,n/e", "is not a number"),
        ("2027-07-05 00:30,1,2", "the row has 3 cells"),
        ("2027-07-05 00:30*,1", "row 3, column 'start': '2027-07-05 00:30.' is not a date"),
        ("2027-07-35 00:30,1", "is not a date"),
        ("2027-07-04 23:30,1", "1 rows lie outside the market's time, yet 47"),
    ],
)
def test_a_row_that_could_be_meant_is_judged(row, words):
    with pytest.raises(FileError, match=words):
        inertia(FIRST + row)


def test_an_empty_cell_is_told():
    text = "period,Inertia (GVA.s),demand_mw\np1-p46,1,5\np47,,5\np48,1,"
    periods, notices = forecasts(text)
    assert (periods[46].inertia_mws, periods[47].demand_mw) == (200_000, 100)
    assert notices == [
        "column 'Inertia (GVA.s)' is empty for these periods, which keep their figure: p47",
        "column 'demand_mw' is empty for these periods, which keep their figure: p48",
    ]


def report(other_rows):
    """As AEMO lays one out: comments, then several tables, each stamped by its intervals' ends."""
    lines = [
        "C,NEMP.WORLD,TRADINGIS,AEMO,PUBLIC,2027/07/05,09:30:04,0000000412345678,TRADINGIS,1",
        "I,TRADING,PRICE,3,SETTLEMENTDATE,RUNNO,REGIONID,RRP",
        *['D,TRADING,PRICE,3,"2027/07/05 09:30:00",1,SA1,-67.1'] * other_rows,
        "I,TRADING,REGIONSUM,4,SETTLEMENTDATE,REGIONID,TOTALDEMAND",
        'D,TRADING,REGIONSUM,4,"2027/07/05 09:30:00",SA1,1500.5',
        'D,TRADING,REGIONSUM,4,"2027/07/05 09:30:00",VIC1,unknown',
        'D,TRADING,REGIONSUM,4,"2027/07/05 10:00:00",SA1,1600',
        'C,"END OF REPORT",7',
    ]
    return zipped({"PUBLIC_TRADINGIS.CSV": "\r\n".join(lines)})


@pytest.mark.parametrize("other_rows", [1, 200])
def test_a_filter_picks_one_table_of_a_zipped_report(other_rows):
    where = ["I=D", "REGIONSUM=REGIONSUM", "REGIONID=SA1"]
    options = {"where": where, "time_zone": "Australia/Brisbane"}
    end = "end=SETTLEMENTDATE"
    periods, _ = forecasts(report(other_rows), column=[end, "demand_mw=TOTALDEMAND"], **options)
    # 09:30 at UTC+10 is 00:30 in London.
    assert [each.demand_mw for each in periods[:3]] == [1500.5, 1600, 100]
    found = series(report(other_rows), "TOTALDEMAND", column=[end], **options)
    assert found == [("04 23:00", 1500.5), ("04 23:30", 1600)]


BOOK = "id,kind,max_mws,price,Day,Zone\na,inertia,1,1,2027-07-05,N\n"


@pytest.mark.parametrize(
    "row", ["END", "Total,,5,,,", "b,inertia,1,200,1,2027-07-05,S", "b,inertia,1,1,2027-13-45,S"]
)
def test_a_row_that_a_filter_leaves_out_is_not_judged(row):
    for where in (["Day=2027-07-05", "Zone=N"], ["Zone=N", "Day=2027-07-05"]):
        found, _ = offers(BOOK + row, where=where)
        assert [each.id for each in found] == ["a"]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("b,inertia,1,200,1,2027-07-05,N", "row 3: the row has 7 cells"),
        ("b,inertia,1,1,2027-13-45,N", "row 3, column 'Day': '2027-13-45' is not a date"),
    ],
)
def test_a_filter_does_not_lose_a_row_that_it_may_want(row, words):
    with pytest.raises(FileError, match=words):
        offers(BOOK + row, where=["Day=2027-07-05", "Zone=N"])
