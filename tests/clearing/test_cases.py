"""Markets whose answers come from another method."""

import json

import pytest

from tests.clearing.markets import assert_expected, case, cleared
from tests.paths import shared

CASES = {
    f"{folder}/{name}": expected
    for folder in ("small", "linked", "energy")
    for name, expected in case(f"{folder}.expected").items()
}


@pytest.mark.parametrize("solver", ["SCIP", "HIGHS", "SCIPY"])
@pytest.mark.parametrize("name", CASES)
def test_case(name, solver):
    result = cleared(case(name), solver=solver)
    assert_expected(result, CASES[name])
    assert result.solver.proven


@pytest.mark.parametrize("name", [name for name in CASES if name != "small/step"])
def test_case_with_the_papers_intervals(name):
    result = cleared(case(name), formulation="intervals")
    assert_expected(result, CASES[name])
    assert result.solver.proven


@pytest.mark.parametrize("name", ["nem-raise", "fcr-france", "gb-day"])
def test_real_offers(name):
    expected = json.loads(shared("cases/real.expected.json").read_text())[name]
    assert_expected(cleared(json.loads(shared(f"cases/real/{name}.json").read_text())), expected)
