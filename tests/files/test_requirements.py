"""Requirements from spreadsheets, and back."""

import pytest

from clearing.documents.terms import Terms
from freqclear.files.errors import FileError
from freqclear.files.export import render_table
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements, requirements_table
from tests.clearing.markets import GRID, period
from tests.files.reading import day, workbook

NAMES = {"products": {"fast": {}, "slow": {}}, "zones": ["north", "south"]}
FIRM = {"id": "firm", "products": ["fast"], "min_mw": 100, "steps": [{"max_mw": 5, "price": 2}]}


def terms(*requirements, **changes):
    """Four hours from midnight UTC on 11 January 2027."""
    periods = [period(number) for number in (1, 2, 3, 4)]
    document = {"grid": GRID, "currency": "GBP", "periods": periods, "requirements": requirements}
    return Terms.model_validate(document | NAMES | changes)


def read(table, market=None, *, replace_all=False, **options):
    """The rows of a text are separated by |."""
    data = table.replace("|", "\n").encode() if isinstance(table, str) else table
    notices, options = [], ReadOptions(**{"time_zone": "UTC"} | options)
    found = read_requirements(
        data, market or terms(), options, replace_all=replace_all, notify=notices.append
    )
    return [each.model_dump(exclude_defaults=True) for each in found], notices


def step(max_mw, price):
    return {"max_mw": max_mw, "price": price}


def test_a_requirement_may_be_called_total_on_the_last_row():
    table = "id,products,min_mw,step_mw,step_price|total,fast,900,,|total,,,100,8"
    (found,), _ = read(table)
    assert (found["id"], found["min_mw"], found["steps"]) == ("total", 900, [step(100, 8)])
    with pytest.raises(FileError, match="row 3: the row has 4 cells"):
        read(table.replace(",,,", ",,"))
    with pytest.raises(FileError, match="'Total' would be a new requirement"):
        read(table.replace("total,,,", "Total,,,"))


def test_rows_give_bounds_by_period_and_steps():
    found, notices = read(
        "Requirement,Products,Zone,Periods,Minimum (GW),Max MW,Step (MW),Step price (£/MW/h)"
        '|total,"fast, slow",All,p1-p3,1.5,,,|total,,,p4,1.2,,,|total,,,,,,50,8|total,,,,,,25,3'
        "|cap,FAST,north,p2,,300,,"
    )
    assert notices == []
    assert found == [
        {
            "id": "total",
            "products": ["fast", "slow"],
            "min_mw": {"p1": 1500, "p2": 1500, "p3": 1500, "p4": 1200},
            "steps": [step(50, 8), step(25, 3)],
        },
        {"id": "cap", "products": ["fast"], "zones": ["north"], "periods": ["p2"], "max_mw": 300},
    ]


@pytest.mark.parametrize(
    "table",
    [
        'id,products,min_mw|share,"fast=0.7, slow=-0.3",0',
        'id;products;min_mw|share;"fast = 70%; slow = -0.3";0',
        "id,products.fast,Weight slow,min_mw|share,0.7,-0.3,0",
    ],
)
def test_weights_go_in_the_cell_or_in_columns(table):
    assert read(table)[0] == [{"id": "share", "products": {"fast": 0.7, "slow": -0.3}, "min_mw": 0}]


def test_a_zone_is_found_in_either_unicode_form():
    (found,), _ = read("id,products,zones,min_mw|r,fast,Su\u0308d,1", terms(zones=["Süd"]))
    assert found["zones"] == ["Süd"]


def test_figures_in_megawatt_seconds_mean_inertia():
    rows = ["id", "zones", "Min (GVA.s)", "step_mws", "step_price"], ["floor", "north", 2, 500, 0.5]
    (found,), _ = read(workbook(*rows))
    assert (found["kind"], found["min_mws"]) == ("inertia", 2000)
    assert found["steps"] == [{"max_mws": 500, "price": 0.5}]


def test_each_requirement_has_its_own_spacing_and_other_days_are_skipped():
    hours = [f"hourly,fast,2027-01-11 0{hour}:00,{hour + 1}" for hour in range(4)]
    blocks = [f"blocks,slow,2027-01-11 0{hour}:00,{hour + 10}" for hour in (0, 2, 4)]
    table = "|".join(
        ["id,products,start,min_mw", *hours, *blocks, "blocks,slow,2027-06-01 00:00,x"]
    )
    (hourly, in_blocks), notices = read(table)
    assert list(hourly["min_mw"].values()) == [1, 2, 3, 4]
    assert (list(in_blocks["min_mw"].values()), notices) == ([10, 10, 12, 12], [])


def test_a_file_changes_only_the_figures_that_it_gives():
    other = {"id": "other", "products": ["slow"], "max_mw": 7}
    market, table = terms(FIRM, other), "id,start,min_mw|firm,2027-01-11 01:00,120"
    found, (notice,) = read(table, market)
    assert found == [FIRM | {"min_mw": {"p1": 100, "p2": 120, "p3": 100, "p4": 100}}, other]
    assert notice.endswith("so it keeps its figures, in: p1, p3, p4")
    assert read("id,step_mw,step_price|firm,9,1", market)[0][0] == FIRM | {"steps": [step(9, 1)]}
    with pytest.raises(FileError, match=r"row 2: .*products is required"):
        read(table, market, replace_all=True)


def test_a_missing_row_is_told():
    (found,), (notice,) = read("id,products,start,min_mw|new,fast,2027-01-11 01:00,120")
    assert found["periods"] == ["p2"]
    assert notice.endswith("so it does not hold, in: p1, p3, p4")


@pytest.mark.parametrize(
    "table",
    [
        "id,products,periods,min_mw|new,fast,p1-p3,1|new,fast,p4,",
        "id,products,start,min_mw" + "".join(f"|new,fast,2027-01-11 0{n}:00,1" for n in range(3)),
    ],
)
def test_a_hole_in_a_days_requirement_is_refused_until_it_is_allowed(table):
    with pytest.raises(FileError, match=r"would not hold, in: p4; .* set the option gaps"):
        read(table)
    (found,), notices = read(table, gaps="allow")
    assert found["periods"] == ["p1", "p2", "p3"]
    assert notices == ["no row gives requirement 'new' a figure, so it does not hold, in: p4"]


@pytest.mark.parametrize("id", ["Firm", "fi-rm", "fi_rm", "firm."])
def test_a_slip_in_an_id_is_refused_until_it_is_translated(id):
    table = f'id,products,min_mw|{id},"fast,\xa0slow",1'
    with pytest.raises(FileError, match=r"row 2, column 'id': .* looks like 'firm'.* translate"):
        read(table, terms(FIRM))
    (found,), _ = read(table, terms(FIRM), translate=[f"id:{id}=firm"])
    assert (found["id"], found["min_mw"]) == ("firm", 1)
    assert len(read("id,products,min_mw|DC+,fast,1|DC-,slow,1")[0]) == 2


@pytest.mark.parametrize("whole_day", ["", "all"])
@pytest.mark.parametrize("some", ["p1-p4", "p2"])
def test_a_step_is_not_doubled_in_silence(whole_day, some):
    table = f"id,products,periods,step_mw,step_price|r,fast,{whole_day},5,2|r,fast,{{}},5,2"
    with pytest.raises(FileError, match=r"row 3, .* row 2 gives .* would add up"):
        read(table.format(some))
    (found,), notices = read(table.format(whole_day))
    assert found["steps"] == [step(5, 2)] * 2
    assert notices == ["these rows equal an earlier step, and add to its volume: 3"]


def test_steps_that_differ_between_periods_make_parts_which_a_later_file_joins_again():
    found, (notice,) = read("id,periods,step_mw,step_price|firm,p3-p4,5,9", terms(FIRM))
    assert found == [
        FIRM | {"id": "firm@p1", "periods": ["p1", "p2"]},
        FIRM | {"id": "firm@p3", "periods": ["p3", "p4"], "steps": [step(5, 9)]},
    ]
    assert notice.endswith("in parts: firm@p1, firm@p3")
    assert read("id,step_mw,step_price|firm,5,2", terms(*found)) == ([FIRM], [])


def test_the_order_of_steps_does_not_tell_apart_the_hour_that_the_clocks_repeat():
    market = terms(periods=day("2026-10-25").periods)
    table = "id,products,start,{}|r,fast,2026-10-25 01:00,{}|r,fast,2026-10-25 01:00,{}"
    (found,), _ = read(table.format("min_mw", 1, 2), market, time_zone="Europe/London")
    assert found["min_mw"] == {"p3": 1, "p4": 1, "p5": 2, "p6": 2}
    with pytest.raises(FileError, match="is ambiguous"):
        read(table.format("step_mw,step_price", "5,1", "5,2"), market, time_zone="Europe/London")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,products,min_mw|r,fsat,1", "row 2, column 'products': .* no product 'fsat'"),
        ("id,products.fsat,min_mw|r,2,1", "row 2: .* no product 'fsat'"),
        ("id,products,zone,min_mw|r,fast,east,1", "row 2, column 'zone': .* no zone 'east'"),
        ('id,products,min_mw|r,"fast=0,5",1', "row 2, .* with a decimal point"),
        ("id,products,periods,min_mw|r,fast,,1|r,fast,p2,2", "row 3, .* row 2 .* in period 'p2'"),
        ("id,products,min_mw|r,fast,1|r,slow,1", "row 3, column 'products': row 2 gives"),
        ("id,products,step_mw|r,fast,1", "row 2, .* a step needs step_price"),
        ("id,products,step_mw,step_price|r,fast,-1,1", "row 2, column 'step_mw': .* 0"),
        ("id,products,min_mw,max_mw|r,fast,2,1", r"row 2: .*min_mw \(2\) is above max_mw"),
        ("id,products,min_mws|r,fast,2", "row 2: .* response takes min_mw"),
        ("id,products,min_mw|r,fast,", "row 2: .* give min_mw, max_mw or steps"),
        ("id,products,min_mw|r,fast,1|,fast,2", "row 3, column 'id': a value is required"),
        ("id,products,min_mw,max_mw|r,fast,1,|R,,,2", "row 3, column 'id': 'R' .* looks like 'r'"),
        ("id,products,mni_mw|r,fast,1", "did you mean min_mw"),
        ("id,products,step_mw,Step price (EUR)|r,fast,1,1", "not the market's currency"),
        ("id,products,start,min_mw|r,fast,2027-01-12 00:00,1", "check the dates"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(table, message):
    with pytest.raises(FileError, match=message):
        read(table)


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_download_uploads_unchanged(form):
    odd = [
        "=1+1",
        "a, b",
        "a",
        "b",
        'say "x"',
        "x=2",
        "N/A",
        " padded ",
        "007",
        "all",
        "ö (MW)",
    ]
    by_period = {"p1": 0.1 + 0.2, "p2": -5, "p3": 0.1 + 0.2, "p4": 1e6}
    requirements = [
        FIRM | {"products": ["a", "b"], "max_mw": 2e6, "shortfall_price": 55.5},
        {"id": "weighed", "products": dict.fromkeys(odd, 0.5) | {"a": -1}, "min_mw": by_period},
        {"id": "listed", "products": odd, "zones": odd, "periods": ["p1", "p3"], "max_mw": 1e8},
        {
            "id": "b@p2",
            "kind": "inertia",
            "periods": ["p2"],
            "steps": [{"max_mws": 3, "price": -1}],
        },
        *({"id": name, "products": [name], "zones": [name], "max_mw": 1e7} for name in odd),
    ]
    market = terms(*requirements, products={name: {} for name in odd}, zones=odd)
    data = render_table(requirements_table(market, form), form)
    assert read(data, market, replace_all=True) == (requirements, [])
    assert read(data, market) == (requirements, [])


def test_one_refusal_names_the_faults_of_rows_and_of_whole_requirements():
    with pytest.raises(FileError) as refusal:
        read(
            "id,products,periods,min_mw,max_mw,step_mw,step_price,shortfall_price"
            "|a,fast,p1,x,,,,|a,,p2,5,9,,,|a,,p3,9,5,,,|a,,p4,5,9,,,-1"
            "|b,,,5,,,,|c,slow,,5,,,,10|c,,,,,1,11,"
            "|least,fast,,7,,,,|most,fast,,,6,,,"
        )
    whole, *rows = refusal.value.problems
    assert whole.message.startswith("the requirements contradict each other")
    assert [(each.row, each.column) for each in rows] == [
        (2, "min_mw"),  # Its products are on this row, so `a` is not told that it has none.
        (4, None),
        (5, "shortfall_price"),
        (6, None),
        (8, "step_price"),
    ]


def test_only_the_steps_above_the_shortfall_price_are_blamed():
    rows = "id,products,min_mw,shortfall_price,step_mw,step_price|r,fast,9,50,,|r,,,,1,50|r,,,,1,51"
    with pytest.raises(FileError) as refusal:
        read(rows)
    (problem,) = refusal.value.problems
    assert (problem.row, problem.column) == (4, "step_price")
    assert "a step cannot be worth more than the minimum" in problem.message
