"""What a workbook hides, and formulas that it never calculated."""

import pytest

from freqclear.files.errors import FileError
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


def test_hidden_rows_and_columns_are_read_and_told():
    found, notices = offers(workbook(*ROWS, change=hiding([2, 4, 9], "DE")))
    assert [each.id for each in found] == ["a", "b", "c"]
    assert [notice.partition(" in the workbook")[0] for notice in notices] == [
        "rows 2, 4 are hidden",
        "column 'price' is hidden",
    ]


def test_a_collapsed_group_and_a_row_with_no_height_are_hidden():
    group = workbook(*ROWS, change=lambda s: s.column_dimensions.group("C", "D", hidden=True))
    assert "columns 'max_mws', 'price' are hidden" in offers(group)[1][0]
    assert "row 3 is hidden" in offers(edited("hidden-row.xlsx", ('hidden="1"', 'ht="0"')))[1][0]


def test_a_hidden_row_that_is_not_read_is_not_told():
    assert offer(workbook(*ROWS, change=hiding([3])), where=["id!=b"]).id == "a"
    rows = ["start", "inertia_mws"], ["2027-06-01 00:00", 1], ["2027-07-05 00:00 - 24:00", 2]
    assert forecasts(workbook(*rows, change=hiding([2])))[1] == []
    assert "row 3 is hidden" in forecasts(workbook(*rows, change=hiding([3])))[1][0]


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
    "changes", [[], [('fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"')]]
)
def test_a_value_that_may_be_stale_is_told(changes):
    (first, _), (notice,) = offers(edited(FORMULA, EIGHT, *changes))
    assert first.price == 8
    assert "its formulas may be out of date" in notice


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
