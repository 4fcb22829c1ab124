"""A unit, a zone or a currency counts wherever a file states it, and other words change nothing."""

import io
import zipfile

import pytest
from openpyxl.comments import Comment
from openpyxl.xml.constants import DRAWING_NS, PKG_REL_NS

from freqclear.files.errors import FileError
from tests.files.reading import day, forecasts, inertia, offer, offers, series, workbook, zipped
from tests.files.test_requirements import read as requirements

HEADER = "id,kind,max_mw,price,delay_s,delivery_time_s"
ROW = "a,response,500,4,0,2"
CELLS = HEADER.split(","), ["a", "response", 500, 4, 0, 2]
FORECAST = "start,losses_mw.unit,demand_mw\n2027-07-05 12:00,2,30"


def figures(data, **options):
    (found, *_), _ = offers(data, **options)
    return found.max_mw, found.price, found.delivery_time_s


def forecast(data, **options):
    """The one period that the file changed, with its loss and its demand."""
    periods, _ = forecasts(data, time_zone=options.pop("time_zone", None), terms=LONDON, **options)
    (changed,) = (each for each in periods if each.demand_mw != 100)
    return changed.id, changed.losses_mw["unit"], changed.demand_mw


LONDON = day().model_copy(update={"time_zone": "Europe/London"})


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        *(
            (x, (0.5, 4, 2))
            for x in (
                *("Volumes in kW", "Offers (kW)", "Offers [KW]", "Unit: kW", "Units,kW", "kW"),
                *("ALL VALUES IN KW", "Capacity in kilowatts", "Offers kW", "Maximum in kW"),
                *("Volumes in kW, not MW", "Converted from MW to kW", ",,kW,GBP,s,s", ",,kW"),
                *("Offers for 3 January, Paris office. Volumes are kW; prices in £/MW/h",),
                *("Offered capacity / kW", "Volume (kW),,Price (£)"),
            )
        ),
        ("Times in ms", (500, 4, 0.002)),
        ("Durations in minutes", (500, 4, 120)),
        ("Units: kW, GBP and ms", (0.5, 4, 0.002)),
        ("Prices in £/kWh", (500, 4000, 2)),
        ("Prices per kW and hour", (500, 4000, 2)),
        ("Prices in thousands of pounds", (500, 4000, 2)),
        ("Prices in £ per MW per 4 hours", (500, 1, 2)),
    ],
)
def test_a_title_gives_the_unit(title, expected):
    assert figures(f"{title}\n{HEADER}\n{ROW}") == expected


@pytest.mark.parametrize(
    "title",
    [
        *("Offers for 3 January, Paris office", "Days ahead", "Offers of GW1", "GW1", "GW-2 bids"),
        *("GW Energy Ltd", "Offers from Euro Power", "Prepared by KW", "Angebote KW 28", "KW28"),
        *("Our 500 kW battery", "2 GW tender", "4 x 100 MW units", "Capped at €4000", "Day 2"),
        *("Offers in 1 MW steps", "Offers (half hours)", "Delivery in 2 days", "Try 2", "COP 26"),
        *("Market share", "95% confidence", "Offers per provider", "Pounds Lane battery", "West"),
        *("Volumes in MW, inertia in MW.s, energy in MWh, prices in £/MW/h", "Offers (MW)"),
        *("Energy offers (MW)", "Prices per hour", "Prices per MW", "Prices in GBP (£1 = €1.17)"),
        *("Prices converted from EUR", "Second round, min. 1 MW", "Efficiency in %", "Week 28"),
        *("Real time offers (day ahead)", "Delivery: Monday", "Offers, part (c)", "Plan B/C"),
        *("German time series", "Asia/Pacific desk", "Tel +4420", "Thousand Oaks battery"),
        *("w/o losses", "Offers w/ ladder", "c/o Acme", "P/L", "Made in MS Excel", "Draft - MS"),
        *("Offers - GW Power Ltd", "Author: GW", "BM Unit: KW-1", "GMT Energy", "ECMWF 00 UTC run"),
        *("Revenue in £k", "Installed capacity (GW): 1.2", "Time resolution (minutes): 60"),
        *("Duration in hours", "Times in half hours", "Volumes in MW per EFA block"),
        *("Prices in pounds and pence", "Last modified 09:30 GMT", "Winter time table"),
        *("Time zone: GMT Standard Time", "Delivery in 10 min", "Response in 10s", "Week 28 KW"),
        "Delivery times are as agreed with the Paris office",
    ],
)
def test_an_innocent_title_changes_nothing(title):
    found = offer(f"{title}\n{HEADER}\n{ROW}")
    assert (found.max_mw, found.price, found.delivery_time_s) == (500, 4, 2)
    assert forecast(f"{title}\n{FORECAST}") == ("p25", 2, 30)


@pytest.mark.parametrize(
    ("title", "field"),
    [
        *((x, "max_mw") for x in ("kW offers", "Volumes in %", "Volumes in MWh", "Volumes (pu)")),
        *((x, "max_mw") for x in ("Volumes in kW or GW", "Figures in thousands", "Demand in GW")),
        *((x, "max_mw") for x in ("Volumes x1000", "Volumes in 100 MW", "Offers ('000s)")),
        *((x, "price") for x in ("Prices in pence", "Prices in £/kW", "Prices per day")),
        *((x, "price") for x in ("Prices in p/kWh", "Prices in £/MW/year", "Price per block")),
        *((x, "max_mw") for x in ("Offers 05/07/2027 kW", "Offers for Q3 kW")),
        *((x, "max_mw") for x in ("Leistung in kW", "Total (GW)", "GW-scale storage", "GW")),
        *((x, "max_mw") for x in ("Volumes in 1000s", "Volumes in 10³ MW", "Volumes *1000")),
        *((x, "max_mw") for x in ("Volumes in per unit", "Volumes as a percentage of capacity")),
        *((x, "max_mw") for x in ("Volumes in 0.001 MW", "Offers July 5 kW", "It was in kW")),
        *((x, "max_mw") for x in ("Offers - GW Monday", "kW Flex Portfolio", "Ref: 12 (kW)")),
        ("Prices in pennies", "price"),
        ("Delivery in minutes", "delay_s"),
        ("Delay in cycles", "delay_s"),
    ],
)
def test_a_unit_that_is_in_doubt_or_does_not_fit_is_refused_until_a_scale_is_set(title, field):
    text = f"{title}\n{HEADER}\n{ROW}"
    with pytest.raises(FileError, match=f"'{field}': row 1 says .*option scale to {field}="):
        offers(text)
    assert figures(text, scale=[f"{x}=1" for x in HEADER.split(",")[2:]]) == (500, 4, 2)


@pytest.mark.parametrize(
    "title",
    ["Prices in EUR", "Currency:,EUR", "Offers (€/MW/h)", "All in euros", "Euro prices", "Bids €"],
)
def test_another_currency_is_refused_until_it_has_a_rate(title):
    text = f"{title}\n{HEADER}\n{ROW}"
    for options in ({}, {"scale": ["price=1/4"]}, {"exchange_rate": "USD=0.8"}):
        with pytest.raises(FileError, match=r"row 1 says .* exchange_rate to EUR=RATE"):
            offers(text, **options)
    assert figures(text, exchange_rate="eur=0.5") == (500, 2, 2)
    assert figures(text, terms=day(currency="EUR")) == (500, 4, 2)


@pytest.mark.parametrize(
    "words",
    [
        "in Danish krone",
        "in forints",
        "in rand",
        "in NGN",
        "in ₽",
        "in TEUR",
        "in MSEK",
        "ex. VAT in EUR",
    ],
)
def test_less_common_currencies_are_refused_too(words):
    with pytest.raises(FileError, match=r"row 1 says .* is not the market's currency"):
        offers(f"Prices {words}\n{HEADER}\n{ROW}")


def test_seconds_are_for_a_response_and_hours_for_a_plant():
    table = (
        "kind,price,max_mw,min_up_h,response.max_mw,response.delivery_time_s\ngenerator,1,9,4,5,2"
    )
    for title in "Times in seconds", "Times in hours":
        unit = offer(f"{title}\n{table}")
        assert (unit.min_up_h, unit.response.delivery_time_s) == (4, 2)


def with_text_box(text):
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/drawing"
    with zipfile.ZipFile(io.BytesIO(workbook(*CELLS))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/worksheets/_rels/sheet1.xml.rels"] = (
        f'<Relationships xmlns="{PKG_REL_NS}">'
        f'<Relationship Id="r" Type="{kind}" Target="../drawings/d.xml"/></Relationships>'
    )
    parts["xl/drawings/d.xml"] = f'<box xmlns="{DRAWING_NS}"><p><r><t>{text}</t></r></p></box>'
    return zipped(parts)


def with_footer(sheet):
    sheet.oddFooter.left.text = "&BVolumes in kW"


def commented(place, text):
    return workbook(
        *CELLS, change=lambda sheet: setattr(sheet[place], "comment", Comment(text, ""))
    )


def with_notes(sheet):
    sheet.parent.create_sheet("Read me").append(["All volumes are in kW."])


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (f"{HEADER}\n# volumes in kW, as agreed\n{ROW}", {}),
        (f"#unit=kW\n{HEADER}\n{ROW}", {}),
        (f"{HEADER}\n{ROW}\n\nAll volumes in kW", {}),
        (f"{HEADER}\n{ROW}\nSource: our desk,,,,,\n* Volumes in kW,,,,,", {}),
        (f"{HEADER}\n{ROW}\nC,Volumes in kW", {"where": ["id=a"]}),
        (f"{HEADER},Unit\n{ROW},kW", {}),
        (f"{HEADER},UoM,Site\n{ROW},kW,GW1", {"column": ["price=price"]}),
        (f"{HEADER},Notes\n{ROW},volume in kW", {}),
        (workbook(*CELLS, [], ["Note: volumes in kW"]), {}),
        (workbook(*CELLS, change=lambda sheet: setattr(sheet, "title", "offers_kW")), {}),
        (workbook(*CELLS, change=with_notes), {}),
        (workbook(*CELLS, change=with_notes), {"sheet": "Sheet"}),
        (commented("C1", "Ann:\nin kW"), {}),
        (commented("C2", "kW"), {}),
        (commented("A1", "Volumes in kW"), {}),
        (workbook([*CELLS[0], None, "in kW"], CELLS[1]), {}),
        (f"{HEADER},All volumes in kW\n{ROW},", {}),
        (workbook(*CELLS, change=with_footer), {}),
        (with_text_box("Volumes in kW"), {}),
    ],
    ids=range(19),
)
def test_a_unit_counts_wherever_it_is_stated(data, options):
    (found,), (notice,) = offers(data, **options)
    assert (found.max_mw, found.price) == (0.5, 4)
    assert notice.startswith("column 'max_mw': it is read in kW, as ")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (f"{HEADER}\n{ROW}\n# the rest in kW\nb{ROW}", "row 3 says .* some rows only"),
        (f"{HEADER},Unit\n{ROW},MW\nb{ROW},kW", "row 3, column 'Unit', says .* some rows only"),
        (f"{HEADER},Note\n{ROW},\nb{ROW},price in EUR", "row 3, column 'Note', says .*currency"),
        (f"{HEADER},Currency\n{ROW},EUR", "column 'Currency', says .* exchange_rate"),
        (f"Volumes in kW\n{HEADER.replace('max_mw', 'Max (MW)')}\n{ROW}", "the header says 'MW'"),
        ("Offers in kW\nkind,max_mw,price,energy_mwh\nstorage,1,1,1", "'energy_mwh': .* in doubt"),
        (f"{HEADER}\n{ROW}\nb response 500 4 0 2", "row 3: the row has 1 cells"),
        (commented("D1", "EUR"), "the comment in row 1, column 'price' says 'EUR'"),
        (f"{HEADER},min_mw\n{ROW},1\n# the rest in kW\nb{ROW},1", "row 3 says .* some rows only"),
        (f"{HEADER},Currency code\n{ROW},EUR", "column 'Currency code', says .* exchange_rate"),
    ],
    ids=range(10),
)
def test_what_cannot_be_used_is_refused(data, words):
    with pytest.raises(FileError, match=words):
        offers(data)


def test_a_header_may_be_an_exception_to_its_title():
    in_kw = HEADER.replace("max_mw", "Max (kW)")
    assert figures(f"Offers (MW)\n{in_kw}\n{ROW}") == (0.5, 4, 2)
    in_mw = HEADER.replace("max_mw", "Max (MW)")
    assert figures(f"All in kW unless stated\n{in_mw}\n{ROW}") == (500, 4, 2)


def test_a_row_of_units_may_describe_the_other_columns():
    assert figures(f"{HEADER}\nUnits,text,kW,GBP,s,s\n{ROW}", where=["id=a"]) == (0.5, 4, 2)


def test_notes_that_state_nothing_are_skipped():
    notes = "call the Paris office", "was 300 kW last week", "EUR desk", "sent 09:00 CET", "GW1"
    notes += "floor is £5/MW/h", "cycles per day: 2", "capacity in MWh is 100"
    text = f"{HEADER},Notes" + "".join(f"\n{n}{ROW},{note}" for n, note in enumerate(notes))
    found, notices = offers(text)
    assert ({(each.max_mw, each.price) for each in found}, notices) == ({(500, 4)}, [])


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("Largest loss (GW)", ("p25", 2000, 30)),
        ("Demand per hour (GW)", ("p25", 2, 30_000)),
        ("Times without DST", ("p27", 2, 30)),
        ("Demand in GW", ("p25", 2, 30_000)),
        ("Demand and losses in gigawatts", ("p25", 2000, 30_000)),
        ("Forecast (GW)", ("p25", 2000, 30_000)),
        ("All in GW; losses in MW", ("p25", 2, 30_000)),
        ("Inertia in GVA.s", ("p25", 2, 30)),
        # Noon on the file's clock is period 1 + twice the hour on London's, which is UTC+1.
        *((x, ("p27", 2, 30)) for x in ("All times UTC", "Forecast (GMT)", "Time zone:,UTC")),
        ("UTC Forecast", ("p27", 2, 30)),
        *((x, ("p27", 2, 30)) for x in ("Greenwich Mean Time", "Times are in local standard time")),
        *((x, ("p23", 2, 30)) for x in ("Times in CET", "Paris time", "Time zone: Berlin")),
        *((x, ("p23", 2, 30)) for x in ("Central European Summer Time", "tz=Europe/Oslo", "UTC+2")),
        *((x, ("p23", 2, 30)) for x in ("German local time", "Times: Amsterdam")),
        *(
            (x, ("p23", 2, 30))
            for x in ("Times are local to Paris", "Heure de Paris", "Norway time")
        ),
        *((x, ("p23", 2, 30)) for x in ("Time zone - Paris", "European time")),
        ("Times in MSK", ("p21", 2, 30)),
        ("Times are not adjusted for daylight saving", ("p27", 2, 30)),
        *((x, ("p37", 2, 30)) for x in ("Hours in EST", "Eastern Standard Time")),
        *((x, ("p35", 2, 30)) for x in ("New York time", "Eastern Prevailing Time")),
        *((x, ("p25", 2, 30)) for x in ("UK time", "All times local", "Earliest Start Time")),
        *((x, ("p25", 2, 30)) for x in ("Exported 2027-07-04 09:30 UTC", "Gate closes 14:30 CET")),
        *((x, ("p25", 2, 30)) for x in ("WEST zone", "Best estimate", "PST Holdings", "Est. 1999")),
    ],
)
def test_a_title_holds_for_the_forecasts_that_it_names(title, expected):
    assert forecast(f"{title}\n{FORECAST}") == expected


@pytest.mark.parametrize(
    "text",
    [
        *(f"{x}\n{FORECAST}" for x in ("Time zone: Atlantis", "Eastern time", "Times in CST")),
        *(f"{x}\n{FORECAST}" for x in ("00:00 to 24:00 UTC", "CET forecast", "UTC or CEST times")),
        *(f"{x}\n{FORECAST}" for x in ("Times are UTC plus 2", "Romance Standard Time")),
        f"Time zone: (UTC+01:00) Paris\n{FORECAST}",
        FORECAST.replace("start", "Start (ship's time)"),
        "Paris time\n" + FORECAST.replace("start", "Start (UTC)"),
    ],
)
def test_a_zone_that_is_in_doubt_is_refused_until_the_option_settles_it(text):
    with pytest.raises(FileError, match=r"column .[sS]tart.*set the option time_zone"):
        forecast(text)
    if "CST" not in text:
        assert forecast(text, time_zone="Europe/Paris")[0] == "p23"


def test_a_zone_counts_in_a_sheets_name_a_comment_and_a_column():
    rows = ["start", "inertia_mws"], ["2027-07-05 12:00", 1]
    for change in (
        lambda sheet: setattr(sheet, "title", "Inertia UTC"),
        lambda sheet: setattr(sheet["A1"], "comment", Comment("GMT", "")),
    ):
        assert inertia(workbook(*rows, change=change)) == {"p27": 1}
    text = "start,inertia_mws,Time Zone\n2027-07-05 12:00,1,UTC"
    assert inertia(text) == {"p27": 1}
    with pytest.raises(FileError, match=r"row 2, column 'Time Zone', says .* some rows only"):
        inertia(f"{text}\n2027-07-05 12:30,1,BST")


@pytest.mark.parametrize(
    ("header", "period"),
    [("start_paris", "p23"), ("UTCTIME", "p27"), ("Start HKT", "p11"), ("Start (planned)", "p25")],
)
def test_a_place_or_a_joined_word_in_a_header_gives_its_zone(header, period):
    assert forecast(FORECAST.replace("start", header), column=[f"start={header}"])[0] == period


@pytest.mark.parametrize(
    ("header", "cell"), [("UTC offset", "+02:00"), ("UTC offset", "+2"), ("Time zone", "Paris")]
)
def test_a_column_of_zones_may_hold_offsets_or_places(header, cell):
    assert inertia(f"start,inertia_mws,{header}\n2027-07-05 12:00,1,{cell}") == {"p23": 1}


def test_an_abbreviation_alone_is_in_doubt_but_for_utc():
    with pytest.raises(FileError, match="row 1 says 'EST', which may be the times' zone"):
        forecast(f"EST\n{FORECAST}")
    assert forecast(f"UTC\n{FORECAST}")[0] == "p27"


def test_a_title_about_something_else_converts_nothing():
    with pytest.raises(FileError, match=r"row 1 says 'Wind in GW', which leaves .* in doubt"):
        forecast(f"Wind in GW\n{FORECAST}")


def test_a_title_does_not_move_settlement_periods():
    text = "All times UTC\ndate,settlement_period,losses_mw.unit,demand_mw\n2027-07-05,1,2,30"
    with pytest.raises(FileError, match="set the option time_zone"):
        forecast(text)
    assert forecast(text, time_zone="Europe/London") == ("p1", 2, 30)


def test_remarks_count_in_requirements_series_and_responses():
    table = "Requirements in GW, prices in £/kWh|id,products,min_mw,step_mw,step_price|r,fast,1,2,3"
    (found,), _ = requirements(table)
    assert (found["min_mw"], found["steps"]) == (1000, [{"max_mw": 2000, "price": 3000}])
    text = "Wind in GW (UTC)\nstart,Wind,Solar\n2027-07-05 01:00,2,3"
    assert series(text, "Wind") == [("05 01:00", 2000)]
    with pytest.raises(FileError, match=r"row 1 says .* in doubt"):
        series(text, "Solar")
    header = "kind,price,max_mw,response.1.max_mw,response.1.delivery_time_s"
    (unit,), _ = offers(f"Volumes in kW; times in ms\n{header}\ngenerator,1,9000,500,200")
    assert (unit.max_mw, unit.response[0].max_mw, unit.response[0].delivery_time_s) == (9, 0.5, 0.2)
