"""Branch and bound on how many units of each size are on."""

import pytest

from benchmarks import fleets
from clearing import Market, clear, verify
from clearing.solve import unit_counts
from clearing.solve.incumbent import Deadlines, Incumbent
from clearing.solve.lp import LinearSolver
from clearing.solve.unit_counts import CountTree, suits_counts
from tests.clearing.pglib import least_cost
from tests.clearing.test_fleets import market_of, model_of

SECURED = {"loss_mw": 100, "inertia_constant_s": 6, "response_share": 0.3}


def incumbent_of(market):
    """With no solution and no cuts, its extra costs are the costs themselves."""
    model = model_of(market)
    linear = LinearSolver(model.program, model.cut_generators)
    return Incumbent(model, model.program, linear, Deadlines.within(600))


def search_whole(market):
    """Return the bound before each node and after the last, and the best cost, in money."""
    incumbent = incumbent_of(market)
    incumbent.try_integers(incumbent.program.upper)
    tree, money = CountTree(incumbent, incumbent.program), incumbent.program.structure.unit_money
    bounds = [tree.bound * money]
    while tree.is_open:
        tree.expand()
        bounds.append(tree.bound * money)
    return bounds, incumbent.upper_bound * money


def test_one_branch_on_their_count_decides_twelve_like_units():
    unit = {"kind": "generator", "provider": "p", "price": 10, "min_mw": 20, "max_mw": 100}
    hour = {"id": "t", "start": "2027-01-11T00:00Z", "end": "2027-01-11T01:00Z", "demand_mw": 450}
    market = {
        "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
        "periods": [hour],
        "offers": [unit | {"id": f"g{n}", "no_load_cost": 1000 + n} for n in range(12)],
    }
    bounds, cost = search_whole(Market.model_validate(market))
    four_units = 450 * 10 + 1000 + 1001 + 1002 + 1003
    assert bounds == pytest.approx([four_units + 1004 / 2, four_units + 1004])
    assert cost == pytest.approx(four_units + 1004)


@pytest.mark.parametrize("seed", [2, 3])
def test_the_bound_rises_to_the_least_cost_and_never_passes_it(seed):
    instance = fleets.instance(9, hours=10, seed=seed, standard=True)
    (bounds, cost), least = search_whole(market_of(instance)), least_cost(instance)
    assert bounds[0] < least * (1 - 1e-4)
    assert max(bounds) <= least * (1 + 1e-8)
    assert (bounds[-1], cost) == pytest.approx((least, least), rel=1e-6)


def test_the_tree_adds_the_nadir_cuts_that_it_lacks():
    instance = fleets.instance(9, hours=6, seed=2, standard=True)
    market = market_of(instance, {"formulation": "conic"}, **SECURED)
    by_cones = clear(market)
    assert all(period.secure for period in by_cones.security)
    assert any("nadir" in period.binding for period in by_cones.security)
    bounds, cost = search_whole(market)
    assert (bounds[-1], cost) == pytest.approx((by_cones.cost, by_cones.cost), rel=1e-5)


@pytest.mark.parametrize("nodes", [200, 0], ids=["by counts", "left to HiGHS"])
def test_a_clearing_proves_a_true_gap_whoever_finishes_the_search(monkeypatch, nodes):
    monkeypatch.setattr(unit_counts, "_MIN_COMMITMENTS", 0)
    monkeypatch.setattr(unit_counts, "_NEIGHBOURHOOD_NODES", nodes)
    monkeypatch.setattr(CountTree, "is_on_course", bool(nodes))
    instance = fleets.instance(12, hours=14, seed=3, standard=True)
    market, least = market_of(instance, mip_gap=1e-4), least_cost(instance)
    assert suits_counts(incumbent_of(market))
    result = clear(market)
    assert result.solver.proven
    assert result.cost * (1 - result.solver.gap) <= least * (1 + 1e-7) <= result.cost * (1 + 2e-7)
    assert verify(market, result) == []


@pytest.mark.parametrize(
    ("units", "standard", "suits"), [(30, True, True), (30, False, False), (15, True, False)]
)
def test_counts_are_for_many_units_of_few_sizes(units, standard, suits):
    market = market_of(fleets.instance(units, hours=24, standard=standard))
    assert suits_counts(incumbent_of(market)) == suits
