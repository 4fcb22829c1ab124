"""How a form reads what is typed."""

from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from freqclear.console.forms import Form
from freqclear.console.inputs import Input, parse_numbers, parse_steps
from freqclear.console.product_form import RAMPS, UNTIMED, product_inputs, take_products
from freqclear.errors import RequestError
from freqclear.files.cells import CellError
from freqclear.files.errors import FileError

LOSSES = Input("losses_mw", "pairs", example="nuclear=1800")
HOURS = partial(parse_numbers, Input("initial_h", "number"))
STEPS = partial(parse_steps, Input("mw", "number"), Input("price", "number"))


def products(typed):
    read = Form([RAMPS, UNTIMED, *product_inputs(1)]).bind(typed).parse()
    return {name: x.model_dump(exclude_defaults=True) for name, x in take_products(read).items()}


@pytest.mark.parametrize(
    ("typed", "losses_mw"),
    [
        ("nuclear=1,800, link=1.4 GW", {"nuclear": 1800, "link": 1400}),
        ("nuclear=1,800,link=0.5", {"nuclear": 1800, "link": 0.5}),
        ("nuclear=1800; link=900", {"nuclear": 1800, "link": 900}),
        ("1=0.5,2=7", {"1": 0.5, "2": 7}),
        ("\u200bnuclear\xa0=\xa01800\u200b,\xa0link =9 ", {"nuclear": 1800, "link": 9}),
    ],
)
def test_a_comma_in_a_number_ends_no_item(typed, losses_mw):
    assert LOSSES.parse(typed) == losses_mw


@pytest.mark.parametrize(
    ("read", "typed", "value"),
    [
        (Input("shared_capacity").parse, "\xa0north \u200b", "north"),
        (Input("zones", "list").parse, "north ,\xa0south\ufeff; 1,2", ["north", "south", "1", "2"]),
        (HOURS, "2; 4", [2, 4]),
        (HOURS, "2, 4", [2, 4]),
        (HOURS, "2.5,4.5", [2.5, 4.5]),
        (HOURS, "90 min", 1.5),
        (STEPS, "1,200 at 8.5,2 at 3", [{"mw": 1200, "price": 8.5}, {"mw": 2, "price": 3}]),
        (Input("max_mw", "number").parse, "2,4", 2.4),
        (products, {"untimed": "RR=up 3,600"}, {"RR": {"sustain_s": 3600}}),
        (products, {"products": "a=500 ms+1"}, {"a": {"delay_s": 0.5, "delivery_time_s": 1}}),
    ],
)
def test_what_has_one_meaning_is_read(read, typed, value):
    assert read(typed) == value


@pytest.mark.parametrize(
    ("read", "typed", "cause"),
    [
        (LOSSES.parse, "nuclear=1800, nuclear =900", "'nuclear' is given twice"),
        (LOSSES.parse, "1800", "'1800' has no name; write it like nuclear=1800"),
        (LOSSES.parse, "nuclear=1, 800", "'800' has no name"),
        (LOSSES.parse, "nuclear", "has no figure"),
        (LOSSES.parse, "nuclear=1800,900", "the comma in '1800,900' could be a decimal mark"),
        (LOSSES.parse, "nuclear=1800 link=900", "runs together"),
        (LOSSES.parse, "a=1,800 b=2", "runs together"),
        (Input("min_mw", "numbers").parse, "900,1200", "could separate two"),
        (Input("zones", "list").parse, "north, north", "'north' is given twice"),
        (HOURS, "2,4", "the comma in '2,4'"),
        (HOURS, "100,200", "the comma in '100,200'"),
        (HOURS, "100 200", "the space in '100 200'"),
        (STEPS, "100 at 8,5", "the comma in '8,5'"),
        (STEPS, "100 at 8,200 at 3", "runs steps together"),
        (products, {"products": "a=0+1, a=0+2"}, "'a' is given twice"),
        (products, {"products": "a=0,5+1"}, "the comma in '0,5'"),
        (products, {"products": "a=1_0+1"}, "not a number"),
        (products, {"products": "a=0+1", "untimed": "A"}, "untimed: 'A' and 'a'"),
        (products, {"untimed": "RR=up 1,5"}, "the comma in '1,5'"),
        (products, {"untimed": "RR=up down"}, "one direction"),
        (products, {"product.name": "a", "product.curve": "0,2=0,05"}, "use a decimal point"),
        (products, {"product.name": "a", "product.curve": "0.2=0,5"}, "the comma in '0,5'"),
    ],
)
def test_what_could_be_misread_is_refused_with_the_cause(read, typed, cause):
    with pytest.raises((CellError, FileError, RequestError), match=cause):
        read(typed)


@given(st.text(' \xa0",;=a1.', min_size=1, max_size=6).filter(str.strip))
@settings(max_examples=200, deadline=None, derandomize=True)
def test_a_stored_name_comes_back_from_its_form(name):
    form = Form([Input("zones", "list"), LOSSES, Input("group"), Input("zone", "choice")])
    stored = {"zones": [name, "b"], "losses_mw": {"b": 1, name: 2.5}, "zone": name}
    stored["group"] = f"{name} "
    assert form.bind(form.prefill(stored).values).parse() == stored
