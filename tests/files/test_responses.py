"""A unit's responses, by product, in one row."""

import pytest

from clearing import Market
from freqclear.files.errors import FileError
from tests.clearing.markets import demands, market
from tests.files.reading import offer

PRODUCTS = {"low": {"delivery_time_s": 1}, "high": {"delivery_time_s": 1, "direction": "down"}}
TERMS = Market(**market(periods=demands(100)), products=PRODUCTS)
HEADER = (
    "id,kind,price,max_mw,response.product,response.max_mw,response.10.delivery_time_s,"
    "response.10.max_mw,Response 2 product,Response 2 max (kW),Response 2 price\n"
)
LOW = {"product": "low", "max_mw": 5, "price": 0}
HIGH = {"product": "high", "max_mw": 0.7, "price": 3}
OWN = {"delay_s": 0, "delivery_time_s": 8, "max_mw": 6, "price": 0}


def read(cells):
    return (
        offer(f"{HEADER}gas,generator,20,50,{cells}", TERMS)
        .model_dump(exclude_none=True)
        .get("response")
    )


@pytest.mark.parametrize(
    ("cells", "response"),
    [
        (",,,,,,", None),
        ("low,5,,,,,", LOW),
        (",,,,high,700,3", [HIGH]),
        ("low,5,8,6,high,700,3", [LOW, HIGH, OWN]),
    ],
)
def test_numbered_columns_are_a_list_in_the_order_of_their_numbers(cells, response):
    assert read(cells) == response


@pytest.mark.parametrize(
    ("cells", "column", "words"),
    [
        ("low,5,,,high,-1,", "Response 2 max (kW)", "greater than or equal to 0"),
        ("low,5,,,high,,", "Response 2 max (kW)", "a value is required"),
        ("low,5,,,high,lots,", "Response 2 max (kW)", "not a number"),
        ("low,5,,6,,,", "response.10", "delivery_time_s is required, or else product"),
    ],
)
def test_a_bad_response_is_refused_at_its_column(cells, column, words):
    with pytest.raises(FileError) as refusal:
        read(cells)
    (problem,) = refusal.value.problems
    assert (problem.row, problem.column) == (2, column)
    assert words in problem.message
