"""Removing redundant rows keeps a program's solutions."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks import basket_script
from clearing.model import redundant_rows
from clearing.model.program import Program, Structure
from tests.clearing.markets import cleared
from tests.clearing.test_window_search import morning


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr(redundant_rows, "_MIN_ROWS", 0)
    monkeypatch.setattr(redundant_rows, "_MIN_REDUNDANT_SHARE", 0)


def kept(rows, upper=0.0, is_equality=False, lower=0.0, system_columns=0):
    matrix = sparse.csr_array(np.array(rows, float))
    height, width = matrix.shape
    is_system = np.arange(width) >= width - system_columns
    upper, is_equality = np.full(height, upper), np.full(height, is_equality)
    structure = Structure(matrix, upper, is_equality, np.zeros(width, bool), is_system, 1.0)
    program = Program(structure, np.zeros(width), np.full(width, lower), np.full(width, 9.0))
    return redundant_rows.without_redundant_rows(program).structure.matrix.toarray().tolist()


def test_a_shared_capacity_implies_only_the_gates_that_are_no_tighter():
    shared, implied, tighter = [1 / 4, 1 / 8, -1, 0], [1, 0, -4, 0], [0, 1, -7, 0]
    other_parent = [1, 0, 0, -4]
    assert kept([shared, implied, tighter, other_parent]) == [shared, tighter, other_parent]


def test_a_sibling_that_may_be_negative_implies_nothing():
    rows = [[1, 1, -4], [1, 0, -4]]
    assert kept(rows, lower=[0.0, -1.0, 0.0]) == rows


def test_only_a_row_with_the_same_entries_and_limit_is_a_copy():
    rows = [[1, 1, 0], [1, 1, 0], [1, 1, 0], [1, 1, 1]]
    assert kept(rows, upper=[2.0, 2.0, 1.0, 2.0], system_columns=1) == [rows[0], *rows[2:]]


def test_a_total_of_the_same_offers_equals_the_first():
    rows = [[2, 3, -1, 0], [2, 3, 0, -1]]
    assert kept(rows, is_equality=True, system_columns=2) == [rows[0], [0, 0, 1, -1]]


@pytest.mark.slow
def test_baskets_cost_what_an_independent_program_finds():
    document = morning(2, 150)
    document["rules"]["mip_gap"] = 0
    steps = {each["id"]: each["steps"] for each in document["requirements"]}
    result, value = cleared(document), 0.0
    for row in result.requirements:
        left = row.volume
        for step in steps[row.id]:
            left -= (bought := min(left, step["max_mw"]))
            value += bought * step["price"] / 2
    least = basket_script.clear(document, np.inf)["cost"]
    assert result.cost - value == pytest.approx(least, abs=0.01)
