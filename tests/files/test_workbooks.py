"""What a workbook hides, formulas that it never calculated, and workbooks past the limits."""

import datetime as dt

import pytest
from openpyxl.comments import Comment
from openpyxl.utils.datetime import MAC_EPOCH

from freqclear.files.errors import FileError
from freqclear.files.workbooks import read_xlsx
from tests.files.reading import SAMPLES, edited, forecasts, offer, offers, workbook

ROWS = [
    ["id", "kind", "max_mws", "price", "note"],
    *([name, "inertia", 1, 1, "x"] for name in "abc"),
]


def hiding(rows=(), columns=()):
    def change(sheet):
        for number in rows:
            sheet.row_dimensions[number].hidden = True
        for letter in columns:
            sheet.column_dimensions[letter].hidden = True

    return change


def refusal(data, read=offers, **options):
    with pytest.raises(FileError) as caught:
        read(data, **options)
    return [str(each).partition(";")[0] for each in caught.value.problems]


def test_hidden_rows_and_columns_are_refused_until_an_option_settles_them():
    rows = [[*row, name] for row, name in zip(ROWS, ["min_mws", 1, 1, 1], strict=True)]
    data = workbook(*rows, change=hiding([2, 4, 9], "EF"))
    assert refusal(data) == [
        "row 1, column 'min_mws': the column is hidden",
        "row 2: the row is hidden",
        "row 4: the row is hidden",
    ]
    found, notices = offers(data, hidden_rows="read", hidden_columns="skip")
    assert [(each.id, each.min_mws) for each in found] == [("a", 0), ("b", 0), ("c", 0)]
    assert notices == []
    found, _ = offers(data, hidden_rows="skip", hidden_columns="read")
    assert [(each.id, each.min_mws) for each in found] == [("b", 1)]


def test_a_collapsed_group_and_a_row_with_no_height_are_hidden():
    group = workbook(*ROWS, change=lambda s: s.column_dimensions.group("C", "D", hidden=True))
    assert refusal(group) == [
        f"row 1, column {name!r}: the column is hidden" for name in ("max_mws", "price")
    ]
    shut = edited("hidden-row.xlsx", ('hidden="1"', 'ht="0"'))
    assert refusal(shut) == ["row 3: the row is hidden"]


def test_a_filtered_table_is_read_as_it_is_shown():
    custom = '<customFilters><customFilter operator="notEqual" val="old"/></customFilters>'
    shown = f'<autoFilter ref="A1:F3"><filterColumn colId="0">{custom}</filterColumn></autoFilter>'
    data = edited("hidden-row.xlsx", ("</sheetData>", "</sheetData>" + shown))
    assert [each.max_mw for each in offers(data, hidden_rows="skip")[0]] == [100]


def test_what_is_hidden_but_not_read_is_not_judged():
    assert offer(workbook(*ROWS, change=hiding([3])), where=["id!=b"]).id == "a"
    assert offer(workbook([*ROWS[0], "min_mws"], ROWS[1], change=hiding(columns="F"))).id == "a"
    rows = ["start", "inertia_mws"], ["2027-06-01 00:00", 1], ["2027-07-05 00:00 - 24:00", 2]
    assert forecasts(workbook(*rows, change=hiding([2])))[1] == []
    assert refusal(workbook(*rows, change=hiding([3])), forecasts) == ["row 3: the row is hidden"]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_told_whether_it_is_read_or_not(state):
    def add_sheet(sheet):
        old = sheet.parent.create_sheet("Old")
        old.sheet_state = state
        old.append(ROWS[0])
        old.append(["z", "inertia", 1, 1])

    data = workbook(*ROWS, change=add_sheet)
    found, (notice,) = offers(data)
    assert len(found) == 3
    assert notice.startswith("hidden sheets were not read: 'Old'")
    (found,), (notice,) = offers(data, sheet="old")
    assert (found.id, notice) == ("z", "the sheet 'Old' is hidden, and was read")
    with pytest.raises(FileError, match="no table was found; hidden sheets were not read: 'Old'"):
        offers(workbook(["Cover"], change=add_sheet))


FORMULA = "placeholder-formula.xlsx"
CALCULATED = ' fullCalcOnLoad="1"', ""
EIGHT = "</f><v>0</v>", "</f><v>8</v>"


def test_a_calculated_formula_gives_its_value_even_if_that_is_zero():
    assert offer(edited(FORMULA, CALCULATED, EIGHT)).price == 8
    assert offer(edited(FORMULA, CALCULATED, ("2*4", "2*0"))).price == 0


@pytest.mark.parametrize(
    "settings", ['fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"', 'calcCompleted="0"']
)
def test_a_result_that_may_be_stale_is_refused_until_an_option_accepts_it(settings):
    data = edited(FORMULA, EIGHT, ('fullCalcOnLoad="1"', settings))
    for options in ({}, {"where": ["price=15"]}):
        with pytest.raises(FileError, match=r"^row 2, column 'Price.*option formulas to stored$"):
            offers(data, **options)
    assert offer(data, formulas="stored").price == 8
    assert offer(data, where=["max_mw=50"]).price == 15


def test_a_formula_that_gave_empty_text_is_an_empty_cell():
    data = workbook([*ROWS[0], "min_mws"], [*ROWS[1], '=""'])
    calculated = edited(data, CALCULATED, ('<c r="F2">', '<c r="F2" t="str">'))
    assert offer(calculated).min_mws == 0


@pytest.mark.parametrize(
    "options",
    [
        {"where": ["price!=0"]},
        {"where": ["price=15"]},
        {"constant": ["id=at-{price}", "price=1"]},
    ],
)
def test_a_placeholder_is_not_used_in_an_option(options):
    with pytest.raises(FileError, match=r"row 2, .*never calculated"):
        offers((SAMPLES / FORMULA).read_bytes(), **options)


def test_a_placeholder_that_is_not_read_is_not_judged():
    (found,), _ = offers((SAMPLES / FORMULA).read_bytes(), where=["max_mw=50"])
    assert found.price == 15


def test_a_sheet_gives_its_name_and_its_comments():
    def annotate(sheet):
        sheet.title, sheet["C1"].comment = "Offers in GW", Comment("in GW.s", "author")

    (grid,) = read_xlsx(workbook(*ROWS, change=annotate), None).values()
    assert (grid.name, grid.comments) == ("Offers in GW", {(1, 2): "in GW.s"})


def test_a_merged_cell_holds_on_each_of_its_rows():
    rows = ROWS[0], ["a", "inertia", 1, 7], ["b", "inertia", 1], ["c", "inertia", 1, 9]
    found, _ = offers(workbook(*rows, change=lambda sheet: sheet.merge_cells("D2:D3")))
    assert [each.price for each in found] == [7, 7, 9]


def test_dates_may_count_from_1904():
    def on_a_mac(sheet):
        sheet.parent.epoch = MAC_EPOCH

    noon = dt.datetime.fromisoformat("2027-07-05 12:00")
    data = workbook([*ROWS[0], "start"], [*ROWS[1], noon], change=on_a_mac)
    assert offer(data).periods == ["p25"]


def test_the_size_that_a_sheet_claims_costs_nothing():
    merged = '<mergeCells><mergeCell ref="H1:XFD1048576"/></mergeCells>'
    far = '<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>'
    data = edited(workbook(*ROWS), ('"A1:E4"', '"A1:XFD1048576"'), ("</sheetData>", far + merged))
    assert len(offers(data)[0]) == 3


@pytest.mark.filterwarnings("ignore:File contains an invalid specification")
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</sheetData>", lambda: '<row><c r="XFD5"><v>1</v></c></row></sheetData>', "2,000 col"),
        # These are not well-formed, so only a count that is made before parsing names the limit.
        ("</sheetData>", lambda: "<row><c><v>1</v></c></row>" * 300_001, "300,000 rows"),
        ("</cellXfs>", lambda: "<xf/>" * 3_500_000, "16 MiB of styles"),
        (">inertia<", lambda: f">{'x' * 32_768}<", "32,767 characters"),
        ("</sheetData>", lambda: "", "the file is damaged"),
        ("<worksheet", lambda: '<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "the file is damaged"),
        ("schemas.openxmlformats.org/officeDocument/2006", lambda: "purl.oclc.org", "Strict"),
        ("</sheetData>", lambda: "<row>" + "<c/>" * 600_000 + "</row>", "400,000 XML tags"),
        ("</sheetData>", lambda: ("<x/>" * 1_000 + "<row></row>") * 401, "400,000 XML tags"),
    ],
    ids=range(9),
)
def test_a_workbook_that_is_damaged_or_past_a_limit_is_refused(old, new, words):
    with pytest.raises(FileError, match=words):
        offers(edited(workbook(*ROWS), (old, new())))
