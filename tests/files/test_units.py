"""Units, percentages and currencies count wherever they are shown."""

import re

import pytest

from freqclear.files.errors import FileError
from tests.files.reading import day, forecasts, inertia, offer, offers, series, workbook

STORE = {"id": "a", "kind": "storage", "max_mw": 1, "price": 1, "energy_mwh": 1}


def with_header(field, header, value, **options):
    cells = {header if name == field else name: x for name, x in (STORE | {field: value}).items()}
    text = "\n".join(";".join(map(str, row)) for row in (cells, cells.values()))
    return getattr(offer(text, **options), field)


def with_format(field, code, value, header=None, **options):
    cells = STORE | {field: value}
    place = "ABCDEF"[list(cells).index(field)] + "2"
    headers = [header if header and name == field else name for name in cells]
    data = workbook(headers, list(cells.values()), formats={place: code})
    return getattr(offer(data, **options), field)


@pytest.mark.parametrize(
    ("field", "header", "value", "expected"),
    [
        *(("efficiency", f"Efficiency{x}", 90, 0.9) for x in (" %", "%", " [%]", "_pct", ", %")),
        ("efficiency", "Efficiency in percent", 90, 0.9),
        ("efficiency", "Efficiency (%)", "90%", 0.9),
        *(("efficiency", f"Efficiency ({x})", 0.9, 0.9) for x in ("-", "p.u.")),
        *(("price", f"Price{x}", 5, 5) for x in (" (£)", " £", " [GBP/MW/h]", "_gbp_per_mwh")),
        *(("price", f"Price{x}", 5, 5) for x in (" (£ per MWh)", "/MWh", "GBP", " (*)")),
        *(("max_mw", x, 500, 0.5) for x in ("Max kW", "MaxKW", "maxkW", "Max, kW", "max_mw (kW)")),
        ("energy_mwh", "Energy (GWh)", 2, 2000),
    ],
)
def test_a_headers_unit_is_converted(field, header, value, expected):
    assert with_header(field, header, value) == expected


@pytest.mark.parametrize("header", ["kW", "kW offered", "Capacity (kW) offered", "capacityKW"])
def test_a_unit_counts_anywhere_in_a_mapped_header(header):
    assert with_header("max_mw", header, 500, column=[f"max_mw={header}"]) == 0.5
    assert with_header("max_mw", header, 500, constant=[f"max_mw={{{header}}}"]) == 0.5


@pytest.mark.parametrize(
    "header",
    [
        *("Price [$]", "Price €", "Price€", "€ Price", "€", "Price (€/MW/h)", "Price € (per MW)"),
        *("price_eur", "SpotPriceEUR", "EUR price", "price_eur_per_mwh", "Price (kr)", "Price ¥"),
    ],
)
def test_another_currency_in_a_header_is_refused(header):
    with pytest.raises(FileError, match="is not the market's currency, GBP"):
        with_header("price", header, 5, column=[f"price={header}"])


@pytest.mark.parametrize(
    ("field", "header"),
    [
        *(
            ("price", x)
            for x in ("Price (%)", "Price (¢)", "Price p/kWh", "Price £/kW", "Price (£/h)")
        ),
        *(("price", x) for x in ("Price in pence", "price_per_kw", "Price (GBp)", "kW price")),
        *(("max_mw", x) for x in ("Max MW (%)", "Max MW (€)", "% offered")),
        ("efficiency", "Efficiency (€)"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(field, header):
    with pytest.raises(FileError, match=f"is not a unit of {field}"):
        with_header(field, header, 1, column=[f"{field}={header}"])


def test_only_a_rate_of_exchange_converts_a_currency():
    text = "id,kind,max_mws,Price (€)\na,inertia,1,10\nb,inertia,1,£10"
    with pytest.raises(FileError, match="set the option exchange_rate to EUR=RATE"):
        offers(text, scale=["price=1/4"])
    found, notices = offers(text, scale=["price=1/4"], exchange_rate="EUR=0.8")
    assert ([each.price for each in found], notices) == ([2, 2.5], [])
    assert with_header("price", "price", 10, exchange_rate="EUR=0.8") == 8


def mapped(field, header, value):
    """The figure of a 250 MW generator, from a column that the option names."""
    cells = {"kind": "generator", "price": 1, "max_mw": 250} | {field: value}
    headers = [header if name == field else name for name in cells]
    text = "\n".join(";".join(map(str, row)) for row in (headers, cells.values()))
    return getattr(offer(text, column=[f"{field}={header}"]), field)


# Each header has the figure 3.
CONVERTED = {
    ("ramp_mw_per_h", 180): (
        "Ramp MW/minute|Ramp per minute|Ramp (MW per minute)|ramp_mw_per_min|RampMWperMin"
        "|MW/min ramp|Ramp per-minute|Ramp MW a minute|ramp_mw_min|Ramp per minute (MW)"
        "|Ramp megawatts per minute|Rampe MW pro min"
    ),
    ("ramp_mw_per_h", 36): "Ramp MW/5min|Ramp (MW/5 min)|Ramp MW per 5 minutes|Ramp per 5-minute",
    ("ramp_mw_per_h", 6): "Ramp (MW per half hour)|Ramp MW/30min",
    ("ramp_mw_per_h", 10.8): "Ramp (kW/s)|Ramp kilowatts per second",
    ("ramp_mw_per_h", 3): "Ramp|Ramp up/down|Min ramp|Ramp (MW/h)|ramp_mw_h|Day ahead ramp",
    ("min_up_h", 72): "Min up days|Min up (days)|Days on|min_up_d|MinUpDays",
    ("min_up_h", 0.05): "Min up minutes|Up time (min)|min_up_min|Minutes on",
    ("min_up_h", 1.5): "Min up half hours",
    ("min_up_h", 3): "Min up time|Minimum run|Hours on|Day ahead min up",
    ("min_mw", 0.003): "Min kilowatts|Kilowatt minimum|minkw|PMINKW|Band 1 kW|kW2|Min (kWe)",
    ("min_mw", 3): "Pmin|Min load|GW1 minimum|MW hour ahead|Min MW per unit|SEL 50%",
    ("max_mw", 3000): "Gigawatts|Capacity thousand MW|Capacity ('000 MW)|Capacity 2027 GW",
    ("start_cost", 750): (
        "Start cost (£/MW)|Start cost per MW|Start cost per MW (GBP)|start_cost_gbp_mw"
        "|Start cost (£/(MW))|Start cost (£/MW/start)|Start cost, pounds per megawatt"
    ),
    ("start_cost", 750_000): "Start cost (£/kW)|Start cost (k£/MW)",
    ("start_cost", 3000): "Start cost (£k)|Start cost kGBP|Start cost (£'000s)|£ thousand a start",
    ("start_cost", 3): "Start cost (£/start)|Cost per start|Start-up cost (£)|Hot/cold start",
    ("no_load_cost", 750): "No load (£/MW/h)|No load per MW (£/h)",
    ("no_load_cost", 180): "No load (£/min)",
    ("price", 3000): "Price (£/kWh)|kWh price|Price per kWh (£)|Price £k|Price (£/kW/h)",
    ("price", 6): "Price (£/MW/30min)|Price per MW per half hour",
    ("price", 3): "Day ahead price|Price (£/MW)|Price per MW (£/MWh)|Bid/offer price|£/MW/s/h",
}
UNFIT = {
    "ramp_mw_per_h": (
        "Ramp (%/min)|ramp_pu|Ramp MW|Ramp per period|5 min ramp|Ramp MW/interval|Ramp MW/DI"
        "|Percentage ramp|ramp_min"
    ),
    "min_up_h": "Min up periods|Min up (intervals)|up_time_min|Min up 15 min steps|Min up months",
    "min_mw": (
        "p_min_pu|Min Percentage|Percentage of max|Min p.u.|Min per unit|Min fraction|Min MVA"
        "|Min MWh|Energy MWh min load|Min thousands|Min x1000|Min in 100 MW|Min W|kW minimum (MW)"
        "|Min per cent|Min thousands (MW)"
    ),
    "start_cost": (
        "start_cost_k|Start cost (£/h)|Start cost (£/MWh)|Start cost per day|Start cost per tonne"
    ),
    "no_load_cost": "No load (£/MWh)|No load (£/MW)|No load (£/start)|Daily no load",
    "price": (
        "price_ct|Price (£/start)|Price (£/MW/day)|Price £/kW-year"
        "|Price per block (£/MW)|Annual fee"
    ),
}


@pytest.mark.parametrize(("field", "expected"), CONVERTED)
def test_any_unit_word_rate_multiple_or_basis_is_converted(field, expected):
    headers = CONVERTED[field, expected].split("|")
    assert {x: mapped(field, x, 3) for x in headers} == dict.fromkeys(headers, expected)


@pytest.mark.parametrize(
    ("field", "header"), [(field, x) for field in UNFIT for x in UNFIT[field].split("|")]
)
def test_or_else_refused_with_the_option_that_settles_it(field, header):
    with pytest.raises(FileError, match=f"column '{re.escape(header)}': .* scale to {field}="):
        mapped(field, header, 3)


def test_a_cost_per_mw_is_for_the_rows_own_size():
    header = "kind,price,Max (GW),Start cost (£/MW),cold_starts.1.off_h,cold_starts.1.cost"
    found, _ = offers(f"{header}\ngenerator,1,0.1,£9,8,20 £/MW\ngenerator,1,0.3,9,8,5000")
    costs = [(each.start_cost, each.cold_starts[0].cost) for each in found]
    assert costs == [(900, 2000), (2700, 5000)]


def test_a_unit_in_words_needs_no_option():
    found = offer("kind,price,Max kilowatts,Ramp (MW/minute),Min up days\ngenerator,1,500,3,2")
    assert (found.max_mw, found.ramp_mw_per_h, found.min_up_h) == (0.5, 180, 48)


@pytest.mark.parametrize(
    ("field", "code", "value", "expected"),
    [
        *(("max_mw", x, 500, 0.5) for x in ('0.0" kW"', "0\\ \\k\\W", "0 kW", 'General" kW"')),
        *(("max_mw", x, 500, 500) for x in ("0.0 MW", "#,##0.00", "0.00E+00", "[Red]0;(0)", "@")),
        ("max_mw", '0.0,"GW"', 1500, 1500),
        ("max_mw", '#,##0,"k"', 12_000, 12_000),
        ("max_mw", '[>=1000]0.0," GW";0" MW"', 1500, 1500),
        ("max_mw", '[>=1000]0.0," GW";0" MW"', 500, 500),
        ("energy_mwh", '0" kWh"', 500, 0.5),
        *(("efficiency", x, 0.9, 0.9) for x in ("0%", "0.0%")),
        *(("efficiency", x, 90, 0.9) for x in ('0"%"', "0\\%")),
        *(("price", x, 8, 8) for x in ('"£"#,##0.00', "[$£-809]0.00", '£0.00"/MWh"', "[$-809]0")),
        ("price", '_-"£"* #,##0.00_-;\\-"£"* #,##0.00_-;_-"£"* "-"??_-;_-@_-', 0, 0),
        ("price", '"£"0.00_);[Red]\\("£"0.00\\)', -8, -8),
        ("price", '£#,##0,"k"', 12_000, 12_000),
        ("id", '"No. "000', 7, "7"),
    ],
)
def test_a_cell_is_read_as_its_format_shows_it(field, code, value, expected):
    assert with_format(field, code, value) == expected


@pytest.mark.parametrize(
    ("field", "code", "value", "words"),
    [
        *(("price", x, 8, "currency") for x in ("0.00 €", '"$"0.00', "[$EUR] 0", "0 [$kr.-406]")),
        ("price", '0;-0" €"', -8, "currency"),
        ("price", '0.0"p"', 8, "'p' is not a unit of price"),
        ("price", "0%", 0.08, "'%' is not a unit of price"),
        ("max_mw", '0" MWh"', 8, "'MWh' is not a unit of max_mw"),
    ],
)
def test_a_format_that_does_not_fit_is_refused(field, code, value, words):
    with pytest.raises(FileError, match=f"row 2, column '{field}': .*{words}"):
        with_format(field, code, value)


def test_a_unit_that_is_shown_twice_counts_once():
    assert with_format("efficiency", "0%", 0.9, "Efficiency (%)") == 0.9
    assert with_format("max_mw", '0" kW"', 500, "Max (kW)") == 0.5
    assert with_format("max_mw", '0" kW"', 500, scale=["max_mw=0.001"]) == 0.5
    with pytest.raises(FileError, match="cannot take a scale"):
        with_format("max_mw", '0" kW"', 500, scale=["max_mw=2"])


def test_the_markets_own_currency_is_accepted():
    assert with_header("price", "Price (€)", 5, terms=day(currency="EUR")) == 5
    assert with_format("price", '#,##0 "Ft"', 5, terms=day(currency="HUF")) == 5


def test_units_count_in_forecasts_and_series_too():
    data = workbook(
        ["start", "inertia_mws"], ["2027-07-05 00:00", 150], formats={"B2": '0" GVA.s"'}
    )
    assert inertia(data) == {"p1": 150_000}
    with pytest.raises(FileError, match="'%' is not a unit of demand_mw"):
        forecasts("period,Demand MW (%)\np1,90")
    data = workbook(["start", "Wind"], ["2027-07-05 01:00", 1.5], formats={"B2": '0.0" GW"'})
    assert series(data, "Wind") == [("05 00:00", 1500)]
    assert series("start,GW of wind\n2027-07-05 01:00,2", "GW of wind") == [("05 00:00", 2000)]


@pytest.mark.parametrize(
    ("cell", "expected"), [("yes", True), ("FALSE", False), ("on", True), ("1", 1), ("3", 3)]
)
def test_initially_on_is_a_flag_or_a_count(cell, expected):
    found = offer(f"id,kind,max_mw,price,units,initially_on\na,generator,100,10,5,{cell}")
    assert repr(found.initially_on) == repr(expected)


def test_a_row_of_units_must_agree_with_the_header():
    text = "id,kind,Max (kW),price,energy_mwh,efficiency\n,,{},,,%\na,storage,500,1,1,90"
    for unit in ("kW", "-"):
        found = offer(text.format(unit))
        assert (found.max_mw, found.efficiency) == (0.5, 0.9)
    with pytest.raises(FileError, match="the row under it gives another unit, 'MW'"):
        offer(text.format("MW"))


@pytest.mark.parametrize("label", [" gbp ", "GBP.", "£", "pounds"])
def test_the_markets_currency_is_known_however_it_is_typed(label):
    with pytest.raises(FileError, match="'€' is not the market's currency"):
        with_header("price", "Price (€)", 5, terms=day(currency=label))


@pytest.mark.parametrize(
    ("header", "expected"),
    [("Max w/o pumps", 500), ("TSD", 500), ("KWMAX", 0.5), ("Pmax kWdc", 0.5), ("max_gw_1", 5e5)],
)
def test_a_unit_may_run_into_a_word_and_a_word_may_look_like_a_unit(header, expected):
    assert with_header("max_mw", header, 500, column=[f"max_mw={header}"]) == expected


@pytest.mark.parametrize("header", ["PRICEEUR", "Price EURMWh", "Price SAR/MWh", "Price MNOK"])
def test_a_currency_may_run_into_a_word(header):
    with pytest.raises(FileError, match="is not the market's currency"):
        with_header("price", header, 1, column=[f"price={header}"])
