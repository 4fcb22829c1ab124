"""When a row is: zones, ends, ranges, spacing and clock changes."""

from datetime import datetime

import pytest

from clearing import Market
from freqclear.files.errors import FileError
from tests.clearing.markets import market, period
from tests.files.reading import day, forecasts, inertia, offer, offers, series, workbook

OFFER = "id,kind,max_mws,price,{}\na,inertia,1,1,{}"
WINTER, AUTUMN, SPRING = day("2027-01-11"), day("2026-10-25"), day("2027-03-28")


def rows(header, *times, date="2027-07-05", figure="inertia_mws"):
    """The nth row has the figure n."""
    lines = (f"{date} {time},{n}\n" for n, time in enumerate(times, start=1))
    return f"{header},{figure}\n{''.join(lines)}"


# The period is 1 + twice the hour on a London clock, which in July is UTC+1.
@pytest.mark.parametrize(
    ("header", "number"),
    [
        *((x, 27) for x in ("Start (GMT)", "Start GMT", "start_utc", "StartUTC", "Start [Z]")),
        *((x, 27) for x in ("HourUTC", "startTimeUtc", "DATETIMEUTC", "UTC time", "GMTStart")),
        *((x, 25) for x in ("Start (BST)", "Start (GMT/BST)", "Start (GMT+1)", "Start (local)")),
        *((x, 25) for x in ("Start CET (UTC+1)", "Start (yyyy-mm-dd hh:mm)", "West start")),
        *((x, 25) for x in ("Facet", "Best", "Latest start", "Start (Europe/London)")),
        *((x, 23) for x in ("Start (UTC+2)", "Start UTC+02:00", "Start (+02:00)", "start_cest")),
        *((x, 23) for x in ("MTU (CET/CEST)", "Start (Europe/Paris)", "Start (UTC + 2)")),
        ("Start (UTC+5:30)", 16),
        ("Start (AEST)", 7),
        ("Start (UTC-5)", 37),
        ("start_est", 37),
        ("Start (EPT)", 35),
        *((x, 37) for x in ("EST Hour Start", "EST_START", "Start Eastern Standard Time")),
        *((x, 23) for x in ("Start (Paris time)", "Start (Berlin)", "ParisTime", "CEST start")),
        *((x, 25) for x in ("Start (UK time)", "Est. start", "Start (inclusive)", "Start time")),
    ],
)
def test_a_zone_in_a_header_outranks_the_option(header, number):
    column = [f"start={header}"]
    assert offer(OFFER.format(header, "2027-07-05 12:00"), column=column).periods == [f"p{number}"]
    assert inertia(rows(header, "12:00"), column=column) == {f"p{number}": 1}


@pytest.mark.parametrize(
    ("headers", "cells", "periods"),
    [
        ("start_cest", "2027-07-05 12:00", ["p23"]),
        ("Period Start GMT", "2027-07-05 12:00", ["p27"]),
        ("Start (GMT)", "2027-07-05 12:00+02:00", ["p23"]),
        ("Start (GMT),End", "2027-07-05 12:00,2027-07-05 13:00", ["p27", "p28"]),
        ("Start (local),End (UTC)", "2027-07-05 12:00,2027-07-05 12:00", ["p25", "p26"]),
        ("Date (UTC),Settlement period", "2027-07-05,1", ["p3"]),
        ("start\n,,,,UTC", "2027-07-05 12:00", ["p27"]),
        ("start", "2027-07-05 12:00 (CEST)", ["p23"]),
        ("start", "2027-07-05 12:00 CET", ["p25"]),
        ("start", "2027-07-05 07:00-05:00", ["p27"]),
        ("end", "2027-07-05 24:00", ["p48"]),
        ("start", "05.07.2027 00:00 - 05.07.2027 01:00", ["p1", "p2"]),
        ("end", "05/07/2027 00:00:00 - 05/07/2027 01:00:00", ["p1", "p2"]),
        ("start", "05.07.2027 23:00 \N{EN DASH} 00:00", ["p47", "p48"]),
        ("start", "5 Jul 2027 12:00 to 13:00 UTC", ["p27", "p28"]),
        ("start", "2027-07-05T12:00Z/2027-07-05T13:00Z", ["p27", "p28"]),
        ("start", "2027-07-05 12:00-2027-07-05 13:00", ["p25", "p26"]),
        ("start", "05/07/2027 12:00 (CEST) - 05/07/2027 13:00 (CEST)", ["p23", "p24"]),
    ],
)
def test_more_ways_to_say_when(headers, cells, periods):
    assert offer(OFFER.format(headers, cells)).periods == periods


@pytest.mark.parametrize(
    ("headers", "cells", "words"),
    [
        ("Start (IST)", "2027-07-05 12:00", "IST is unknown or stands for several zones"),
        ("Start (Europe/Pariss)", "2027-07-05 12:00", "is not a time zone"),
        ("start", "2027-07-05 00:00-00:30", "put spaces round the dash"),
        ("start,end", ",2027-07-05 12:00", "a value is required where there is an end"),
        ("start,end", "2027-07-05 12:00,2027-07-05 12:00", "must be after start"),
        ("start,end", "2027-07-05 12:00 - 13:00,2027-07-05 14:00", "disagree"),
        ("start,date,settlement_period", "2027-07-05 12:00,2027-07-05,1", "disagree"),
        ("end", "2027-07-05 00:00", "outside the market"),
        ("end", "2027-07-05 00:10", "no period of the market ends at"),
        ("start", "2027-07-04 23:00 - 01:00", "no period of the market starts at"),
    ],
)
def test_an_offers_time_is_refused_with_its_cause(headers, cells, words):
    with pytest.raises(FileError, match=words):
        offers(OFFER.format(headers, cells))


def test_cet_over_a_column_keeps_summer_time_and_says_so():
    (july,), (notice,) = offers(OFFER.format("Start (CET)", "2027-07-05 12:00"))
    assert july.periods == ["p23"]
    assert "CET was read with summer time" in notice
    assert offer(OFFER.format("Start (CET)", "2027-01-11 12:00"), WINTER).periods == ["p23"]
    for zone, name in ("Etc/GMT-1", "p25"), ("Europe/Paris", "p23"):
        found = offer(OFFER.format("Start (CET)", "2027-07-05 12:00"), time_zone=zone)
        assert found.periods == [name]


def test_an_unknown_zone_is_settled_by_the_option():
    text = OFFER.format("Start (IST)", "2027-07-05 12:00")
    assert offer(text, time_zone="Asia/Kolkata").periods == ["p16"]
    # Like EST, CST is winter time all year.
    text = OFFER.format("CST hour", "2027-07-05 12:00")
    assert offer(text, column=["start=CST hour"], time_zone="America/Chicago").periods == ["p39"]


def test_a_zone_counts_in_a_cells_format_and_in_a_constants_header():
    cells = [["id", "kind", "max_mws", "price", "start"]]
    cells.append(["a", "inertia", 1, 1, datetime.fromisoformat("2027-07-05T00:00")])
    for code in ('yyyy-mm-dd hh:mm "UTC"', "yyyy\\-mm\\-dd\\Thh:mm:ss\\Z"):
        assert offer(workbook(*cells, formats={"E2": code})).periods == ["p3"]
    text = OFFER.format("Day,Hour (UTC)", "2027-07-05,12:00")
    assert offer(text, constant=["start={Day} {Hour}"]).periods == ["p27"]


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("start", ["00:00", "01:00"], [1, 1, 2, 2]),
        ("start", ["03:00", "01:30", "00:00"], [3, 3, 3, 2, 2, 2, 1, 1, 1]),
        ("end", ["01:00", "02:00", "03:00"], [1, 1, 2, 2, 3, 3]),
        ("start", ["00:00", "01:00", "02:00", "04:00"], [1, 1, 2, 2, 3, 3, 0, 0, 4, 4]),
        # These are not evenly spaced, so each row is one period.
        ("start", ["00:00", "01:00", "02:30"], [1, 0, 2, 0, 0, 3]),
        ("start", ["00:00", "02:00"], [1, 0, 0, 0, 2]),
    ],
)
def test_an_evenly_spaced_row_holds_until_the_next(header, times, expected):
    wanted = {f"p{number}": value for number, value in enumerate(expected, start=1) if value}
    assert inertia(rows(header, *times)) == wanted


def test_a_row_from_before_the_market_reaches_into_it():
    # Four-hour blocks from 23:00. The one in which the clocks go back lasts five hours.
    text = rows("start", "03:00", "07:00", "11:00", "15:00", "19:00", "23:00", date="2026-10-25")
    periods, notices = forecasts(text + "2026-10-24 23:00,9\n2026-10-24 19:00,8", AUTUMN)
    blocks = [n for n in (9, 1, 2, 3, 4, 5) for _ in range(8)]
    assert ([each.inertia_mws for each in periods], notices) == ([*blocks, 6, 6], [])
    assert inertia("start,inertia_mws\n2027-07-04 23:00 - 01:00,7") == {"p1": 7, "p2": 7}


def test_a_daily_row_holds_all_day():
    text = "start,inertia_mws\n" + "".join(f"0{n}/07/2027,{n}\n" for n in range(1, 10))
    assert list(inertia(text).values()) == [5] * 48


def test_rows_in_a_gap_between_periods_are_skipped():
    terms = Market(**market(periods=[period(1), period(3)]))
    text = rows("start", "00:00", "01:00", "02:00", date="2027-01-11")
    assert inertia(text, terms) == {"p1": 1, "p3": 3}


def test_rows_shorter_than_a_period_are_refused():
    with pytest.raises(FileError, match=r"row 3.*no period of the market starts at .* 23:15 UTC"):
        inertia(rows("start", "00:00", "00:15", "00:30"))


HOURS = ["00:00", "01:00", "01:00", "02:00"]
RANGES = ["00:00 - 01:00", "01:00 - 02:00", "01:00 - 02:00", "02:00 - 03:00"]


@pytest.mark.parametrize(
    ("times", "order"), [(HOURS, 1), (HOURS[::-1], -1), (RANGES, 1), (RANGES[::-1], -1)]
)
def test_the_order_of_rows_tells_the_repeated_hours_apart(times, order):
    figures = inertia(rows("start", *times, date="2026-10-25"), AUTUMN)
    assert list(figures.items()) == [
        (f"p{n}", value) for n, value in enumerate([1, 1, 2, 2, 3, 3, 4, 4][::order], start=1)
    ]


def test_a_repeated_hour_that_order_cannot_settle_is_refused():
    with pytest.raises(FileError, match=r"row 3.*a clock change repeats or skips it"):
        inertia(rows("start", "00:00", "01:00", "02:00", date="2026-10-25"), AUTUMN)
    with pytest.raises(FileError, match="a clock change repeats or skips it"):
        offers(OFFER.format("start", "2026-10-25 01:00\nb,inertia,1,1,2026-10-25 01:00"), AUTUMN)


def test_the_hour_that_the_clocks_skip_may_have_only_an_empty_row():
    text = rows("start", "00:00 - 01:00", "01:00 - 02:00", "02:00 - 03:00", date="2027-03-28")
    assert inertia(text.replace(",2\n", ",\n"), SPRING) == {"p1": 1, "p2": 1, "p3": 3, "p4": 3}
    with pytest.raises(FileError, match=r"row 3.*a clock change repeats or skips it"):
        inertia(text, SPRING)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Start (UTC+2)", ["02:00", "02:30"]),
        ("end_utc", ["00:30", "01:00"]),
        ("start", ["01:00 - 01:30", "01:30 - 02:00"]),
    ],
)
def test_a_series_is_stamped_by_its_starts_in_utc(header, times):
    assert series(rows(header, *times, figure="Wind"), "Wind") == [("05 00:00", 1), ("05 00:30", 2)]


def test_a_series_in_local_time_crosses_a_clock_change():
    found = series(rows("start", *HOURS, date="2026-10-25", figure="Wind"), "Wind")
    assert found == [("24 23:00", 1), ("25 00:00", 2), ("25 01:00", 3), ("25 02:00", 4)]


def test_a_header_can_give_the_order_of_day_and_month():
    text = "Start (mm/dd/yyyy hh:mm),Wind\n01/02/2027 00:00,1"
    assert series(text, "Wind") == [("02 00:00", 1)]


def chicago(date, minutes=60):
    return day(date, time_zone="America/Chicago", length_minutes=minutes)


LONG_DAY = chicago("2027-11-07")
CENTRAL = {"time_zone": "America/Chicago"}
LATER_HOURS = [f"{hour:02}:00" for hour in range(4, 25)]


@pytest.mark.parametrize(
    ("terms", "first_hours"),
    [
        (chicago("2027-03-14"), ["01:00", "02:00"]),
        (chicago("2027-03-14"), ["01:00", "03:00"]),
        (LONG_DAY, ["01:00", "02:00", "02:00", "03:00"]),
        (LONG_DAY, ["01:00", "02:00", "02:00 DST", "03:00"]),
        (LONG_DAY, ["01:00", "01:00", "02:00", "03:00"]),
        (LONG_DAY, ["01:00 DST", "01:00", "02:00", "03:00"]),
    ],
)
def test_hours_that_are_named_by_their_end_fill_a_short_or_a_long_day(terms, first_hours):
    date = f"{terms.periods[0].start:%m/%d/%Y}"
    header, *lines = rows("end", *first_hours, *LATER_HOURS, date=date).splitlines()
    for ordered in (lines, lines[::-1]):
        figures = inertia("\n".join([header, *ordered]), terms, **CENTRAL)
        assert list(figures.values()) == list(range(1, len(terms.periods) + 1))


def test_quarter_hours_that_are_named_by_their_end_fill_the_repeated_hour():
    ends = ["01:15", "01:30", "01:45", "02:00"]
    text = rows("end", "01:00", *ends, *ends, "02:15", date="2027-11-07")
    figures = inertia(text, chicago("2027-11-07", 15), **CENTRAL)
    assert figures == {f"p{n + 3}": n for n in range(1, 11)}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("NNYN", [1, 2, 3, 4]),
        ("NYNN", [1, 3, 2, 4]),
        ("YYNN", [1, 2, 3, 4]),
        ("NNNN", [1, 2, 3, 4]),
    ],
)
def test_a_flag_marks_the_repeated_hour_or_else_all_of_summer_time(flags, expected):
    hours = zip(("01:00", "02:00", "02:00", "03:00"), flags, strict=True)
    lines = "".join(f"\n11/07/2027,{hour},{n},{flag}" for n, (hour, flag) in enumerate(hours, 1))
    options = {"constant": ["end={DeliveryDate} {HourEnding}"], "date_order": "mdy", **CENTRAL}
    text = "DeliveryDate,HourEnding,{},DSTFlag" + lines
    assert list(inertia(text.format("inertia_mws"), LONG_DAY, **options).values()) == expected
    found = series(text.format("Wind"), "Wind", **options)
    assert sorted(found) == [(f"07 0{5 + n}:00", value) for n, value in enumerate(expected)]


def test_offers_can_be_for_either_of_the_repeated_hours():
    cells = "2027-11-07 02:00,Y\nb,inertia,1,1,2027-11-07 02:00,N\nc,inertia,1,1,2027-11-07 01:00,N"
    found, _ = offers(OFFER.format("end,Repeated Hour Flag", cells), LONG_DAY, **CENTRAL)
    assert [each.periods for each in found] == [["p3"], ["p2"], ["p1"]]


@pytest.mark.parametrize(
    ("times", "words"),
    [(["01:00", "02:00", "03:00"], "is ambiguous"), (["12:00 DST"], "no summer time then")],
)
def test_a_long_day_that_is_in_doubt_is_refused(times, words):
    with pytest.raises(FileError, match=f"row 2, column 'end': .*{words}"):
        inertia(rows("end", *times, date="2027-11-07"), LONG_DAY, **CENTRAL)


def timed_offers(times, header="start", provider="a", kind="inertia"):
    lines = "".join(f"\n{provider},{kind},1,1,2027-07-05 {time}" for time in times)
    return f"provider,kind,max_mws,price,{header}{lines}"


def hours(*numbers):
    return [f"{number:02}:00" for number in numbers]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("start", hours(*range(24))),
        ("end", hours(*range(1, 25))),
        ("start", hours(*range(0, 24, 4))),
    ],
)
def test_offers_that_fill_the_market_hold_until_the_next(header, times):
    other = timed_offers(
        ["00:00", "00:30"] if header == "start" else ["00:30", "01:00"], provider="b"
    )
    found, _ = offers(timed_offers(times * 2, header) + other[other.index("\n") :])
    size = 48 // len(times)
    blocks = [[f"p{n + 1}" for n in range(first, first + size)] for first in range(0, 48, size)]
    assert [each.periods for each in found] == [*blocks, *blocks, ["p1"], ["p2"]]


@pytest.mark.parametrize("times", [hours(8, 9), hours(8, 9, 10), hours(8, 9, 12, 17, 21)])
def test_other_hourly_offers_must_say_how_long_they_hold(times):
    text = timed_offers(times)
    with pytest.raises(FileError, match=r"row 2, column 'start': .* set the option row_minutes"):
        offers(text)
    assert offers(text, row_minutes=60)[0][0].periods == ["p17", "p18"]
    assert offers(text, row_minutes=30)[0][0].periods == ["p17"]


def test_a_lone_row_in_an_hourly_file_holds_for_its_hour():
    found, _ = offers(timed_offers(hours(*range(24))) + "\nb,inertia,1,1,2027-07-05 17:00")
    assert found[-1].periods == ["p35", "p36"]


def test_an_hourly_product_beside_a_half_hourly_one_is_refused():
    lines = [f"response,a,1,1,2027-07-05 {time}" for time in ("00:00", "00:30", "01:00")]
    lines += [f"response,b,1,1,2027-07-05 {time}" for time in hours(0, 1, 2)]
    with pytest.raises(FileError, match="row 5, column 'start': the rows are 60 minutes apart"):
        offers("\n".join(["kind,product,max_mw,price,start", *lines]))


def test_hourly_forecasts_with_many_gaps_must_say_how_long_they_hold():
    text = rows("start", *hours(0, 1, 5, 12))
    with pytest.raises(FileError, match="set the option row_minutes"):
        inertia(text)
    assert list(inertia(text, row_minutes=60).values()) == [1, 1, 2, 2, 3, 3, 4, 4]


def test_numbered_hours_are_not_taken_for_half_hours():
    text, column = "date,Hour,inertia_mws\n2027-07-05,2,1", ["settlement_period=Hour"]
    with pytest.raises(FileError, match=r"column 'Hour': .* set the option settlement_minutes"):
        inertia(text, column=column)
    assert inertia(text, column=column, settlement_minutes=60) == {"p3": 1, "p4": 1}


def test_hourly_offers_on_the_long_day_are_refused_for_the_repeated_hour():
    rows = (f"\ninertia,1,1,2027-10-31 {hour:02}:00" for hour in (0, 1, *range(1, 24)))
    with pytest.raises(FileError, match=r"row 3, .* a clock change repeats .*\nrow 4, .*offset"):
        offers("kind,max_mws,price,start" + "".join(rows), day("2027-10-31"))
