"""Offers that are downloaded and uploaded again, and rows that have no id."""

import csv
import io

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clearing import Market
from clearing.documents.names import strip_blanks
from clearing.documents.offers import Offer
from freqclear.files.cells import escape_for_csv, escape_for_reader, unescape_cell
from freqclear.files.columns import union_members
from freqclear.files.export import render_table
from freqclear.files.offers import offers_table
from freqclear.files.periods import PeriodIndex
from tests.clearing.markets import demands, inertia, market, renewable, response
from tests.files.every_offer import AWKWARD_NAMES, EVERY_FIELD, WITH_SHARES
from tests.files.reading import DAY, offers

FORMS = pytest.mark.parametrize("form", ["csv", "xlsx"])


def written(document, form):
    book = Market(**document)
    return book, render_table(offers_table(book.offers, book, form), form)


def assert_comes_back(document, form):
    book, file = written(document, form)
    assert offers(file, book) == (book.offers, [])


def test_the_sample_sets_every_field_of_every_kind():
    book = Market(**WITH_SHARES).offers
    for model in union_members(Offer):
        own = (offer.model_dump(exclude_defaults=True) for offer in book if type(offer) is model)
        assert set().union(*own) == model.model_fields.keys() - {"full_delivery_s"}


@FORMS
def test_every_field_comes_back(form):
    assert_comes_back(EVERY_FIELD, form)
    assert_comes_back(WITH_SHARES, form)


@FORMS
def test_awkward_names_come_back_in_every_column(form):
    names = AWKWARD_NAMES
    periods = [
        period | {"id": name}
        for period, name in zip(demands(*[1] * len(names)), names, strict=True)
    ]
    parents = [inertia(x, 5, 1, min_mws=1, provider=x, exclusive_group=x) for x in names]
    children = [inertia("child", 5, 1, provider=x, parent=x, periods=[x]) for x in names]
    pairs = [response(f"pair {n}", 5, 1, periods=names[n : n + 2]) for n in range(len(names))]
    wind = renewable("wind", {name: number for number, name in enumerate(names)})
    assert_comes_back(market(*parents, *children, *pairs, wind, periods=periods), form)


@FORMS
def test_numbers_keep_every_digit(form):
    prices = [0.1 + 0.2, 1.234, -1.234, 1e-7, 1 / 3, 1234.0]
    assert_comes_back(market(*(inertia(f"at {x}", 1e9, x) for x in prices)), form)


def test_a_spreadsheet_runs_no_cell_and_changes_no_name():
    names = ["=1+1", " =1+2", "a;=1+1", "007", "1e5", "1-8", "7", "north, 2", "'s-Hertogenbosch"]
    document = market(*(inertia(name, 5, -1) for name in names))
    rows = list(csv.DictReader(io.StringIO(written(document, "csv")[1].decode())))
    assert [row["id"] for row in rows] == [
        *("'=1+1", "' =1+2", "a;'=1+1", "'007", "'1e5", "'1-8", "7", "north, 2"),
        "''s-Hertogenbosch",
    ]
    assert {row["price"] for row in rows} == {"-1"}
    _, *cells = openpyxl.load_workbook(io.BytesIO(written(document, "xlsx")[1])).active["A"]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells] == [names[0], "' =1+2", *names[2:]]


@given(st.text(" \u200b'=;\"-a0N/A", min_size=1, max_size=7).filter(strip_blanks))
@settings(max_examples=300, deadline=None, derandomize=True)
def test_any_name_survives_its_marks_and_the_trimming_of_cells(name):
    assert (
        unescape_cell(strip_blanks(escape_for_csv(name)))
        == unescape_cell(strip_blanks(escape_for_reader(name)))
        == name
    )


def test_a_cell_is_trimmed_of_spaces_that_cannot_be_seen():
    rows = "inertia,5,1,\u200bnorth\xa0\u200b\ninertia,5,2,\u200b\n"
    read, _ = offers(f"kind,max_mws,price,shared_capacity\n{rows}".encode())
    assert [each.shared_capacity for each in read] == ["north", None]


def test_an_apostrophe_that_protects_nothing_stays():
    assert [unescape_cell(name) for name in ("'s-Hertogenbosch", "'a'", "it's")] == [
        "'s-Hertogenbosch",
        "'a'",
        "it's",
    ]


def test_periods_are_written_as_ranges_in_their_own_order():
    assert PeriodIndex(DAY).written(["p9", "p1", "p2", "p3", "p5"]) == "p9, p1-p3, p5"


def ladder(*prices, periods=("p1", "p2")):
    rows = (f"inertia,{name},10,{price}\n" for name in periods for price in prices)
    return [offer.id for offer in offers("kind,period,max_mws,price\n" + "".join(rows))[0]]


def test_a_made_up_id_follows_its_row_and_not_its_place():
    ids = ladder(1, 2, 3)
    assert len(set(ids)) == 6
    assert ladder(3, 2, 1, periods=["p2", "p1"]) == ids[::-1]
    assert ladder("2.0", periods=["p1"]) == [ids[1]]
    assert not set(ladder(4, 5)) & set(ids)


def test_a_made_up_id_is_the_same_in_every_release():
    # printf '{"kind": "inertia", "max_mws": 10.0, "periods": ["p1"], "price": 1.0}' | sha256sum
    assert ladder(1, 1, periods=["p1"]) == ["inertia-p1-fdcb483b", "inertia-p1-fdcb483b-2"]
