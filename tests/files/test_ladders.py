"""A generator's ladder, cold starts and initial state, in one row."""

import pytest

from clearing import Market
from freqclear.files.errors import FileError
from tests.clearing.markets import demands, market
from tests.files.reading import offer

TERMS = Market(**market(periods=demands(100)), currency="GBP")


def read(columns, cells):
    header = f"id,kind,price,max_mw,units,initially_on,{columns}"
    return offer(f"{header}\ncoal,generator,20,150,2,2,{cells}", TERMS).model_dump()


def test_steps_are_read_in_the_order_of_their_numbers_and_in_their_own_units():
    columns = "ladder.10.above_mw,ladder.10.price,Ladder 2 above (kW),Ladder 2 price (£/MWh)"
    assert read(columns, "120,55,90500,30")["ladder"] == [
        {"above_mw": 90.5, "price": 30},
        {"above_mw": 120, "price": 55},
    ]
    assert read(columns, ",,,")["ladder"] == []
    cold = read("Cold starts 1 off (minutes),Cold starts 1 cost", "90,£3500")["cold_starts"]
    assert cold == [{"off_h": 1.5, "cost": 3500}]


def test_an_initial_state_is_one_figure_or_one_for_each_unit():
    found = read("initial_h,initial_mw.2,initial_mw.1", "3,0.1 GW,60")
    assert (found["initial_h"], found["initial_mw"]) == (3, [60, 100])


@pytest.mark.parametrize(
    ("columns", "cells", "column", "words"),
    [
        ("ladder.1.above_mw,ladder.1.price", "120,", "ladder.1.price", "a value is required"),
        ("ladder.1.above_mw,ladder.1.price", "120,€55", "ladder.1.price", "GBP"),
        ("ladder.1.above_mw,ladder.1.price", "120,19", "ladder", "price must never fall"),
        ("initial_h.1,initial_h.2", ",4", "initial_h.2", "none left out"),
        ("initial_h,initial_h.1", "4,4", "initial_h", "none left out"),
        ("initial_h.1", "4", "initial_h", "each of the 2 units"),
    ],
)
def test_a_bad_list_is_refused_at_its_row(columns, cells, column, words):
    with pytest.raises(FileError) as refusal:
        read(columns, cells)
    (problem,) = refusal.value.problems
    assert column in str(problem)
    assert words in problem.message
