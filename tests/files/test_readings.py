"""Recorded frequency and meter readings, as people and loggers save them."""

import datetime as dt
import gzip
import io
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from freqclear import FileError, ReadOptions, read_frequency, read_meter
from freqclear.files import long_csv
from tests.files.reading import day

NOON = dt.datetime(2027, 7, 5, 12, tzinfo=dt.UTC)
NOON_US = int(NOON.timestamp()) * 10**6
TERMS, AUTUMN, SPRING = day(), day("2027-10-31"), day("2027-03-28")
HEADER = "time,power_mw,baseline_mw\n"
CLEAN = [(0, 1.5, -10), (50_000, -0.25, -10), (1_000_000, 1234.5, 0)]


def read(reader, data, terms=TERMS, **options):
    """Return rows of microseconds from noon and the readings, and the notices."""
    notices = []
    data = data.encode() if isinstance(data, str) else data
    found = reader(data, terms, ReadOptions(**options), notify=notices.append)
    time_us, *columns = vars(found).values()
    return list(zip((time_us - NOON_US).tolist(), *map(list, columns), strict=True)), notices


def refusal(reader, data, terms=TERMS, **options):
    with pytest.raises(FileError) as caught:
        read(reader, data, terms, **options)
    return str(caught.value)


def table(header, row, *times, power=("1.5", "-0.25", "1234.5"), baseline=("-10", "-10", "0")):
    times = times or ("12:00:00", "12:00:00.05", "12:00:01.000")
    return "\n".join([header, *map(row.format, times, power, baseline)]) + "\n"


PLAIN = table(HEADER.strip(), "2027-07-05T{}Z,{},{}")
LOCAL = "13:00", "13:00:00.050", "13:00:01"
COMMAS = "1,5", "-0,25", "1.234,5"
KILOWATTS = {"power": ("1500", "-250", "1234500"), "baseline": ("-10000", "-1e4", "0")}
FORMS = {
    "plain": PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    "utf-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": PLAIN.replace("\n", "\r"),
    "quoted": table('"Timestamp", "Power", "Baseline"', '"2027-07-05 {}+00:00", "{}", "{}" '),
    "german": table(
        "sep=;\nZähler Süd\nTime (UTC);Power (MW);Baseline (MW);",
        "05.07.2027 {};{};{};",
        *("12:00:00", "12:00:00,05", "12:00:01,0"),
        power=COMMAS,
    ).encode("cp1252"),
    "kw in headers": table("time,power_kw,Baseline [kW]", "2027-07-05T{}Z,{},{}", **KILOWATTS),
    "thousands": table(
        "time,power_kw,baseline_kw",
        '2027-07-05T{}Z,"{}","{}"',
        power=("1,500.0", "-250", "1,234,500"),
        baseline=("-10,000", "-10,000.0", "0"),
    ),
    "kw in a row": table("time,power,baseline\n,kW,kW", "2027-07-05T{}Z,{},{}", **KILOWATTS),
    "kw in a footnote": table("time,power,baseline", "2027-07-05T{}Z,{},{}", **KILOWATTS)
    + "All values in kW\n",
    "market's zone": table(HEADER.strip(), "2027-07-05 {},{},{}", *LOCAL),
    "american": table(HEADER.strip(), "7/5/2027 {} PM,{},{}", "1:00:00", "1:00:00.05", "1:00:01"),
    "date and time": table("Date,Time,Power,Baseline", "05/07/2027,{},{},{}", *LOCAL),
    "unix seconds": table(
        HEADER.strip(), "{},{},{}", *(f"{NOON.timestamp() + x}" for x in (0, 0.05, 1))
    ),
    "unix ms": table(
        "Time (ms),power,baseline", "{},{},{}", *(NOON_US // 1000 + x for x in (0, 50, 1000))
    ),
    "unix ns": table(
        "epoch,power,baseline", "{},{},{}", *(NOON_US * 1000 + x * 10**6 for x in (0, 50, 1000))
    ),
    "no colons": table(HEADER.strip(), "20270705T{}Z,{},{}", "120000", "120000.05", "120001"),
    "colon before ms": table(
        HEADER.strip(), "05/07/2027 {},{},{}", "13:00:00:000", "13:00:00:050", "13:00:01:000"
    ),
    "zone over the date": table("Date (UTC),Time,Power,Baseline", "05/07/2027,{},{},{}"),
    "times under date": table("Date,P (MW),Baseline", "2027-07-05 {}Z,{},{}"),
    "pandas index": table(",p_mw,baseline_mw", "2027-07-05 {}+00:00,{},{}"),
    "other columns": table(
        "site,time,frequency_hz,power_mw,baseline_mw", "north,2027-07-05T{}Z,49,{},{}"
    ),
    "newest first": HEADER + "\n".join(PLAIN.splitlines()[:0:-1]),
    "joined files": PLAIN + "\n,,\n" + PLAIN,
    "other days": PLAIN + "2027-07-09T12:00:00Z,1e7,0\n",
}


@pytest.mark.parametrize("name", FORMS)
def test_a_meters_file_reads_as_a_clean_one(name):
    assert read(read_meter, FORMS[name])[0] == CLEAN


def test_a_workbooks_times_keep_their_milliseconds():
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Time (UTC)", "Power (kW)", "Baseline (MW)"])
    for time_us, power, baseline in CLEAN:
        time = NOON.replace(tzinfo=None) + dt.timedelta(microseconds=time_us)
        book.active.append([time, power * 1000, baseline])
    book.save(data)
    assert read(read_meter, data.getvalue()) == (CLEAN, [])


def test_options_name_columns_and_choose_rows():
    text = "Site,When,P\n" + "".join(
        f"{site},2027-07-05 12:00:0{n},{mw}\n" for n in (0, 1) for site, mw in ("a4", "b8")
    )
    options = {"column": ["time=When", "power_mw=P"], "constant": ["baseline_mw=0"]}
    options |= {"where": ["Site=b"], "scale": ["power_mw=-1/2"], "time_zone": "UTC"}
    assert read(read_meter, text, **options) == ([(0, -4, 0), (10**6, -4, 0)], [])


@pytest.mark.parametrize(
    "text",
    [
        "time,frequency_hz\n2027-07-05T12:00:00Z,49.995\n2027-07-05T12:00:01Z,50.005",
        "time;f (Hz)\n2027-07-05T12:00:00Z;49,995\n2027-07-05T12:00:01Z;50,005",
        "time;Frequency\n2027-07-05T12:00:00Z;49.995\n2027-07-05T12:00:01Z;50.005",
        "time,Frequency (mHz)\n2027-07-05T12:00:00Z,49995\n2027-07-05T12:00:01Z,50005",
        "t,f_hz\n2027-07-05T12:00:00Z,49.995\n2027-07-05T12:00:01Z,50.005",
        "dtm,f\n2027-07-05 12:00:00,49.995\n2027-07-05 12:00:01,50.005",
    ],
)
def test_a_record_of_frequency(text):
    assert read(read_frequency, text) == ([(0, 49.995), (10**6, 50.005)], [])


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2027-07-05T12:00:02Z,NaN,0", "row 5, column 'power_mw': 'NaN' is not a number"),
        ("2027-07-05T12:00:02Z,1,inf", "row 5, column 'baseline_mw': 'inf' is not a number"),
        ("2027-07-05T12:00:02Z,1e999,0", "row 5, column 'power_mw'"),
        ("2027-07-05T12:00:02Z,1_0,0", "row 5, column 'power_mw'"),
        ("2027-07-05T12:00:02Z,1-2,0", "row 5, column 'power_mw': '1-2' is not a number"),
        ("2027-07-05T12:00:02Z,1,5,0", "row 5: the row has 4 cells but the header has 3"),
        ('2027-07-05T12:00:02Z,"1,23.4",0', "row 5, column 'power_mw': '1,23.4' is not a number"),
        ("2027-07-05T12:00:02Z,1", "row 5: the row has 2 cells"),
        ('2027-07-05T12:00:02Z,"1"x,0', "row 5: a quotation mark"),
        ("2027-07-05T12:00:01Z,7,0", "row 5, column 'time': row 4 has the same time"),
        ("2027-07-32T12:00:02.5Z,1,0", "row 5, column 'time': '2027-07-32T12:00:02.5Z' is not a"),
        ("2027-07-05T12:00:61Z,1,0", "row 5, column 'time'"),
        ("46573.5,1,0", "format the cell as a date"),
        ("00:02.1,1,0", "row 5, column 'time': '00:02.1' has lost its hour in a spreadsheet"),
        ("1.81479E+12,1,0", "row 5, column 'time': '1.81479E+12' has been rounded"),
        ("12:00:02.1,1,0", "row 5, column 'time': '12:00:02.1' has no date"),
        (",1,0", "row 5, column 'time': a value is required"),
        ("2027-07-05T12:00:02Z,1\0,0", "row 5: the file holds a zero byte"),
    ],
)
def test_a_bad_row_is_named(row, words):
    assert words in refusal(read_meter, PLAIN + row)


def test_a_file_that_cannot_serve_is_refused_with_the_cause():
    record = "time,frequency_hz\n2027-07-05T12:00:00Z,{}\n2027-07-05T12:00:{}Z,50"
    no_zone = TERMS.model_copy(update={"time_zone": None})
    assert "60 Hz is not the frequency of a 50 Hz" in refusal(
        read_frequency, record.format(60, "01")
    )
    assert "no two readings are within 2 s" in refusal(read_frequency, record.format(50, 15))
    assert "has no time zone" in refusal(read_meter, FORMS["market's zone"], no_zone)
    assert "no reading is in the market's time" in refusal(read_meter, PLAIN, AUTUMN)
    assert "'baseline_mw': the column is missing" in refusal(read_meter, "time,power_mw\n1,2")
    assert "'kWh' is not a unit" in refusal(read_meter, PLAIN.replace("power_mw", "power (kWh)"))
    ambiguous = "time;power;baseline\n2027-07-05T12:00:00Z;1,500;2,000"
    assert "set the option decimal" in refusal(read_meter, ambiguous)


def test_a_unit_in_only_one_header_leaves_the_other_in_doubt():
    text = table("time,Power (kW),Baseline", "2027-07-05T{}Z,{},{}", **KILOWATTS)
    assert "row 1, column 'Baseline': it states no unit" in refusal(read_meter, text)
    assert read(read_meter, text, scale=["baseline_mw=1/1000"])[0] == CLEAN


@pytest.mark.parametrize("hz", [60.01, -0.01, 49_990])
def test_a_record_of_something_else_is_not_put_down_to_gaps(hz):
    text = "time,f\n" + "".join(f"2027-07-05T12:00:0{n}Z,{hz}\n" for n in range(3))
    said = refusal(read_frequency, text)
    assert f"row 2, column 'f': {hz} Hz is not the frequency of a 50 Hz grid, nor is any" in said
    assert "gaps" not in said


@pytest.mark.parametrize(("figure", "cut"), [("-10", 1), ("-1.{:02}", 1), ("-1.{}5", 4)])
def test_a_file_that_stops_inside_its_last_figure_is_refused(figure, cut):
    whole = HEADER + "\n".join(f"2027-07-05T12:00:{n:02}Z,1,{figure.format(n)}" for n in range(30))
    assert len(read(read_meter, whole)[0]) == len(read(read_meter, whole[:-cut] + "\n")[0]) == 30
    said = refusal(read_meter, whole[:-cut])
    assert "row 31, column 'baseline_mw': the file seems to be cut short" in said


def test_an_empty_cell_is_a_gap_and_a_bad_reading_only_if_that_is_allowed():
    cells = ["50", "", "0", "NaN", "999", "49.9"]
    text = "time,frequency_hz\n" + "".join(
        f"2027-07-05T12:00:0{n}Z,{cell}\n" for n, cell in enumerate(cells)
    )
    assert "row 4, column 'frequency_hz': 0 Hz" in refusal(read_frequency, text.replace("NaN", ""))
    rows, notices = read(read_frequency, text + "2027-07-05T12:00:06Z,50", gaps="allow")
    assert rows == [(0, 50), (5 * 10**6, 49.9), (6 * 10**6, 50)]
    assert notices == [
        "rows with no reading were skipped: 4, starting at row 3",
        "gaps of over 2 s, in which delivery is not judged: 1; the longest is 5 s, from "
        "2027-07-05 12:00:00 UTC",
    ]


def test_local_times_through_a_change_of_the_clocks():
    first = dt.datetime(2027, 10, 30, 23, 50, tzinfo=dt.UTC)
    times = [first + dt.timedelta(minutes=10 * n) for n in range(15)]
    rows = [
        f"{time.astimezone(ZoneInfo('Europe/London')):%Y-%m-%d %H:%M:%S},{n},0\n"
        for n, time in enumerate(times)
    ]
    expected = [((x - NOON).total_seconds() * 1e6, n, 0) for n, x in enumerate(times)]
    for ordered in rows, rows[::-1]:
        found, notices = read(read_meter, HEADER + "".join(ordered), AUTUMN)
        assert found == expected
        assert "read as Europe/London" in notices[0]
    for unclear in sorted(rows), rows[:6]:
        assert "ambiguous" in refusal(read_meter, HEADER + "".join(unclear), AUTUMN)
    skipped = HEADER + "2027-03-28 01:30:00.5,1,0"
    assert "'2027-03-28 01:30:00.5' is skipped" in refusal(read_meter, skipped, SPRING)


@pytest.fixture(scope="module")
def long_lines():
    """Enough rows for several blocks, of which the sample holds few."""
    times = np.datetime64("2027-07-05T12:00:00.000") + 50 * np.arange(12_000)
    return [f"{time}Z;{n % 8 / 4};0;MW\n".replace(".", ",") for n, time in enumerate(times)]


def long_file(lines, at=0, *inserted):
    return "".join(["time;power;baseline;unit\n", *lines[:at], *inserted, *lines[at:]])


def test_a_long_file_is_read_as_carefully_in_its_middle(long_lines):
    expected = [(50_000 * n, n % 8 / 4, 0) for n in range(12_000)]
    clutter = "\n", "# restarted\n", "time;power;baseline;unit\n", long_lines[7]
    assert read(read_meter, long_file(long_lines, 7001, *clutter)) == (expected, [])
    windows = ("Zähler Süd\n" + long_file(long_lines * 2)).replace("\n", "\r\n").encode("utf-16")
    assert read(read_meter, windows) == (expected, [])
    for row, words in [
        ("2027-07-05T13:00:00Z;x;0;MW\n", "row 7003, column 'power': 'x' is not a number"),
        ("2027-07-05T13:00:00Z;1;0\n", "row 7003: the row has 3 cells"),
        ('2027-07-05T13:00:00Z;"1"x;0;MW\n', "row 7003: a quotation mark"),
        ("2027-07-05T13:00:00Z;1;0;kW\n", "row 7003, column 'unit', says 'unit: kW'"),
        ("# All values in kW\n", "row 7003 says '# All values in kW'"),
        ("time;power (kW);baseline;unit\n", "row 7003"),
    ]:
        assert words in refusal(read_meter, long_file(long_lines, 7001, row))
    chatter = (f"# restart number {n} of the logger, {'and so on ' * 30}\n" for n in range(1000))
    assert "limit of 200,000 characters" in refusal(
        read_meter, long_file(long_lines, 7001, *chatter)
    )
    every_row = refusal(read_meter, long_file(long_lines).replace(";0;", ";x;")).splitlines()
    assert every_row[20:] == ["only the first 20 problems are listed"]


@pytest.mark.slow
def test_a_long_file_may_have_cells_of_several_lines(long_lines):
    text = long_file(long_lines).replace("unit", "state").replace("MW", '"on\nline"')
    assert read(read_meter, text)[0] == [(50_000 * n, n % 8 / 4, 0) for n in range(12_000)]


def test_a_file_past_a_limit_is_refused_before_it_is_parsed(monkeypatch):
    monkeypatch.setattr(long_csv, "parse_csv", None)
    assert "limit of 4,500,000 rows" in refusal(read_meter, HEADER + "\n" * 4_500_001)
    assert "row 2: the row is over the limit" in refusal(read_meter, HEADER + "," * 2**20)


@pytest.mark.slow
def test_a_small_gzip_file_cannot_unpack_past_the_limit():
    assert "limit of 200 MiB" in refusal(read_meter, gzip.compress(b"0" * 2**20) * 201)
