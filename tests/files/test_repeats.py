"""Rows with no id never double a volume in silence, however their periods are written."""

import json

import pytest

from freqclear.cli.io import CommandError, InputFile
from freqclear.cli.loading import MarketFiles
from freqclear.files.errors import FileError
from tests.files.reading import SAMPLES, day, offers

BLOCKS = day(length_minutes=240)


def table(*rows):
    return "kind,periods,max_mws,price" + "".join(f"\ninertia,{row}" for row in rows)


@pytest.mark.parametrize("whole_day", ["", "all"])
@pytest.mark.parametrize("row", ["p1-p6,10,5", "p2,10,5", "p2-p3,20,5"])
def test_a_row_that_repeats_another_for_other_periods_needs_an_id(whole_day, row):
    text = table(f"{whole_day},10,5", row)
    with pytest.raises(FileError, match="row 3: row 2 offers the same at the same price in period"):
        offers(text, BLOCKS)
    found, notices = offers(text, BLOCKS, constant=["id=bid-{row}"])
    assert [each.id for each in found] == ["bid-2", "bid-3"]
    told = "these rows equal an earlier one that writes the same periods in another way, and add "
    assert notices == ([f"{told}to its volume: 3"] if row.startswith("p1-p6") else [])


@pytest.mark.parametrize(
    ("rows", "told"),
    [
        (["p1-p3,10,5", "p4-p6,10,5", "p1-p3,10,6", "p1-p3,20,5"], []),
        (["p1-p6,10,5", ",10,6"], []),
        (["p1,10,5", "p1,10,5"], ["these rows equal an earlier row, and add to its volume: 3"]),
        (
            [",10,5", "p2,10,8"],
            ["these rows add to a row for all periods, and do not replace it in theirs: 3"],
        ),
    ],
)
def test_a_ladder_loads_and_says_what_adds_up(rows, told):
    found, notices = offers(table(*rows), BLOCKS)
    assert (len(found), notices) == (len(rows), told)


def test_a_second_file_on_the_command_line_cannot_repeat_the_first(tmp_path):
    document = json.loads((SAMPLES / "day.json").read_text())
    files = {"m.json": json.dumps(document), "a.csv": table(",10,5"), "b.csv": table("p1-p6,10,5")}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    market, *tables = (InputFile.read(tmp_path / name) for name in files)
    with pytest.raises(CommandError, match=r"b\.csv: row 2: .*a\.csv offers the same"):
        MarketFiles(market, tables, [], [], "co", {}).load()
