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


def incumbent_of(market):
    """With no relaxation set, its extra costs are the costs themselves."""
    model = model_of(market)
    linear = LinearSolver(model.program, model.cut_generators)
    return Incumbent(model, model.program, linear, Deadlines.within(600))


def search_whole(market):
    """Return the bound before each node and after the last, and the best cost, in money."""
    incumbent = incumbent_of(market)
    incumbent.try_integers(incumbent.program.upper)
    incumbent.lp.drop_cuts()
    tree, money = CountTree(incumbent, incumbent.program), incumbent.program.structure.unit_money
    bounds = [tree.bound * money]
    while tree.is_open:
        tree.expand()
        bounds.append(tree.bound * money)
    return bounds, incumbent.upper_bound * money


def hour_of_twelve_like_units(losses_mw):
    """They give 450 MW at 10, and unit n costs 1000 + n to run."""
    unit = {"kind": "generator", "provider": "p", "price": 10, "min_mw": 20, "max_mw": 100}
    unit |= {"inertia_constant_s": 5, "response": {"max_mw": 20, "delivery_time_s": 2.5}}
    hour = {"id": "t", "start": "2027-01-11T00:00Z", "end": "2027-01-11T01:00Z", "demand_mw": 450}
    return Market.model_validate(
        {
            "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
            "rules": {"mip_gap": 0},
            "periods": [hour | {"losses_mw": losses_mw}],
            "offers": [unit | {"id": f"g{n}", "no_load_cost": 1000 + n} for n in range(12)],
        }
    )


def test_one_branch_on_their_count_decides_twelve_like_units():
    bounds, cost = search_whole(hour_of_twelve_like_units({}))
    four_units = 4500 + sum(range(1000, 1004))
    assert bounds == pytest.approx([four_units + 1004 / 2, four_units + 1004])
    assert cost == pytest.approx(four_units + 1004)


def test_the_tree_adds_the_nadir_cuts_that_it_lacks():
    # For n units the nadir needs 104^2 x 2.5 / (2 x 20 n) <= 2 x 0.8 x 500 n / 50, so n >= 6.5.
    bounds, cost = search_whole(hour_of_twelve_like_units({"trip": 104}))
    five_units, seven_units = (4500 + sum(range(1000, 1000 + n)) for n in (5, 7))
    assert bounds[0] == pytest.approx(five_units + 0.54 * 1005)  # With no cuts, 554 MW will do.
    assert (bounds[-1], cost) == pytest.approx((seven_units, seven_units))


@pytest.mark.parametrize("seed", [2, 3, 4, 5])
def test_the_bound_rises_to_the_least_cost_and_never_passes_it(seed):
    instance = fleets.instance(9, hours=10, seed=seed, standard=True)
    (bounds, cost), least = search_whole(market_of(instance)), least_cost(instance)
    assert bounds[0] < least * (1 - 1e-4)
    assert max(bounds) <= least * (1 + 1e-8)
    assert (bounds[-1], cost) == pytest.approx((least, least), rel=1e-6)


@pytest.mark.slow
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
