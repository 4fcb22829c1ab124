"""Markets whose answers come from another method."""

import json

import pytest

from tests.clearing.markets import assert_expected, case, cleared
from tests.paths import shared

CASES = {
    f"{folder}/{name}": expected
    for folder in ("small", "linked", "energy", "faults")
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


@pytest.mark.parametrize("name", CASES)
def test_case_with_the_cone_program(name):
    result = cleared(case(name), formulation="conic")
    assert_expected(result, CASES[name])
    assert result.solver.proven


@pytest.mark.parametrize(
    ("name", "rules", "used"),
    [
        ("small/nadir", {}, ["HIGHS"]),
        ("linked/relaxed-pricing", {}, ["HIGHS", "SCIP"]),
        ("linked/relaxed-pricing", {"solver": "SCIPY"}, ["HIGHS", "SCIPY"]),
        ("small/nadir", {"formulation": "intervals"}, ["HIGHS", "SCIP"]),
        ("small/nadir", {"formulation": "conic"}, ["CLARABEL", "HIGHS", "SCIP"]),
    ],
)
def test_a_result_lists_the_solvers_that_really_ran(name, rules, used):
    assert cleared(case(name), **rules).solver.used == used


@pytest.mark.parametrize("name", ["dispatch", "low-wind", "high-wind"])
def test_the_pricing_papers_prices_at_the_digits_that_it_gives(name):
    """Badesa, Teng and Strbac, arXiv 1909.06671."""
    (row,) = cleared(case(f"pricing-paper/{name}")).prices
    published = dict(case("pricing-paper.expected")[name]["prices"][row.period])
    published |= published.pop("response")
    found = dict(row) | {f"{p.delay_s:g}+{p.delivery_time_s:g}": p.price for p in row.response}
    for key, price in published.items():
        assert round(found[key], len(str(price).partition(".")[2])) == price


@pytest.mark.parametrize("name", ["nem-raise", "fcr-france", "gb-day"])
def test_real_offers(name):
    expected = json.loads(shared("cases/real.expected.json").read_text())[name]
    assert_expected(cleared(json.loads(shared(f"cases/real/{name}.json").read_text())), expected)
