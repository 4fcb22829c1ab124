"""The search for plant: the dive, neighbourhood search, decomposition, and the time limit."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import fleets, tight_milp
from clearing import ClearingError, Market, clear, verify
from clearing.kinds import KINDS
from clearing.model.subproblem import Model, split_into_subproblems
from clearing.solve import decomposition, incumbent
from clearing.solve.incumbent import Deadlines
from clearing.solve.lp import LinearSolver, OutOfTimeError
from tests.clearing.pglib import converted, least_cost
from tests.paths import shared

SECURED = {"loss_mw": 700, "inertia_constant_s": 4, "response_share": 0.2}
LARGE = fleets.instance(160, hours=10)


def market_of(instance, rules=None, **added):
    document = converted(instance, **added)
    return Market.model_validate(document | {"rules": document["rules"] | (rules or {})})


def model_of(market):
    (book,) = split_into_subproblems(KINDS, market)
    return Model(book)


def least_proven(result):
    return result.cost * (1 - result.solver.gap)


@pytest.mark.parametrize(("seed", "gap"), [(2, 0), (3, 0.01)])
def test_the_least_cost_lies_between_the_answer_and_its_proven_bound(seed, gap):
    instance = fleets.instance(8, hours=16, seed=seed)
    market = market_of(instance, mip_gap=gap)
    assert model_of(market).program.structure.has_large_families
    result, least = clear(market), least_cost(instance)
    assert result.solver.proven
    assert least_proven(result) <= least * (1 + 1e-7)
    assert least * (1 - 1e-7) <= result.cost <= least / (1 - gap - 1e-7)


@pytest.mark.parametrize("added", [{}, SECURED], ids=["plain", "secured"])
@pytest.mark.slow
def test_decomposition_brackets_the_optimum_of_the_simplex_method(added):
    model = model_of(market_of(LARGE, **added))
    program, structure = model.program, model.program.structure
    assert decomposition.suits_decomposition(model, program)
    exact = LinearSolver(program, model.cut_generators).solve(program)
    assert bool(len(exact.binding_cuts)) == bool(added)
    optimum = program.cost @ exact.x

    relaxed = decomposition.solve_by_decomposition(
        program, model.cut_generators, 1e-3, Deadlines.within(600), cores=1
    )
    assert optimum * (1 - 1e-3) <= relaxed.lower_bound <= optimum * (1 + 1e-9)
    assert program.cost @ relaxed.x == pytest.approx(optimum, rel=1e-3)
    assert (structure.matrix @ relaxed.x <= structure.row_upper + 1e-5).all()


def test_a_large_fleet_clears_alike_on_one_core_and_on_two():
    market = market_of(LARGE, mip_gap=0.005)
    one, two = (clear(market, processes=cores) for cores in (1, 2))
    assert (one.awards, one.prices) == (two.awards, two.prices)
    assert one.solver.proven
    assert verify(market, one) == []


def test_the_benchmarks_baseline_finds_the_least_cost():
    instance = fleets.instance(8, hours=16, seed=2)
    assert tight_milp.clear(instance, 0, 600)["cost"] == pytest.approx(least_cost(instance))


@pytest.mark.parametrize(
    ("instance", "loss_mw"), [(fleets.instance(30, hours=16), 150), (LARGE, 700)], ids=[30, 160]
)
@pytest.mark.slow
def test_a_fleet_with_no_time_to_search_still_gets_a_secure_answer(monkeypatch, instance, loss_mw):
    monkeypatch.setattr(incumbent, "_MIN_FIRST_SOLUTION_S", 600)  # A slow machine changes nothing.
    market = market_of(instance, {"time_limit_s": 1e-6}, **SECURED | {"loss_mw": loss_mw})
    result = clear(market)
    assert all(period.secure and not period.unserved_mw for period in result.security)
    assert not result.solver.proven
    assert verify(market, result) == []


@pytest.mark.parametrize("instance", [fleets.instance(30, hours=16), LARGE], ids=[30, 160])
def test_the_relaxation_stops_at_the_time_limit_too(monkeypatch, instance):
    monkeypatch.setattr(incumbent, "_MIN_FIRST_SOLUTION_S", 0)
    with pytest.raises(ClearingError, match="no secure awards were found within the time limit"):
        clear(market_of(instance, {"time_limit_s": 1e-6}))


def test_a_linear_solver_that_ran_out_of_time_solves_the_next_program():
    program = model_of(market_of(fleets.instance(30, hours=16))).program
    linear = LinearSolver(program, [])
    with pytest.raises(OutOfTimeError), linear.until(0):
        linear.solve(program)
    fresh = LinearSolver(program, []).solve(program)
    assert program.cost @ linear.solve(program).x == pytest.approx(program.cost @ fresh.x)


def test_a_weight_left_by_rounding_fixes_no_column():
    program = model_of(market_of(fleets.instance(2, hours=2))).program
    row = np.zeros((1, len(program.cost)))
    row[0, :2] = 1.0, 1e-16
    structure = replace(
        program.structure,
        matrix=type(program.structure.matrix)(row),
        row_upper=np.zeros(1),
        is_equality=np.zeros(1, dtype=bool),
    )
    free = replace(program, structure=structure, lower=0 * row[0], upper=1 + 0 * row[0])
    assert list(free.with_implied_bounds().upper[:2]) == [0, 1]


# The best known costs and bounds of a third party's Gurobi runs.
PUBLISHED = {
    "rts_gmlc-2020-01-27": (1_230_475.37, 1_230_407.98),
    "rts_gmlc-2020-07-06": (3_729_194.92, 3_728_825.77),
    "ca-2014-09-01_reserves_3": (48_407.91, 48_404.47),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gap"), [*((name, 0.005) for name in PUBLISHED), ("rts_gmlc-2020-07-06", 0.001)]
)
def test_a_benchmark_day_costs_what_others_have_found(name, gap):
    instance = json.loads(shared(f"data/pglib-uc/{name}.json").read_bytes())
    market, (best_known, bound) = market_of(instance, mip_gap=gap), PUBLISHED[name]
    result = clear(market)
    assert result.solver.proven
    assert bound <= result.cost <= (1 + gap) * best_known
    assert least_proven(result) <= best_known
    assert verify(market, result) == []
