"""Many equal units whose trips all bind count once in the linear steps."""

import numpy as np
import pytest
from scipy import sparse

from clearing import Market
from clearing.kinds import KINDS
from clearing.model.subproblem import Model, split_into_subproblems
from clearing.solve import lp
from clearing.solve.symmetry import FoldingSolver, find_classes
from tests.clearing.energy_oracle import assert_every_trip_secure
from tests.clearing.markets import cleared, demands, generator, inertia, market, response, volumes

approx = pytest.approx


def units(count, name="g", max_mw=900, price=10, **more):
    return [
        generator(f"{name}{n}", max_mw, price, credible_loss=True, **more) for n in range(count)
    ]


def nadir_binds(count):
    """Each unit gives 400 MW, and R = P^2 T f0 / (4 H df) = 500 MW holds the nadir."""
    periods = demands(400 * count, inertia_mws=50_000)
    return market(*units(count), response("r", 5000, 6), periods=periods)


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
def test_equal_units_get_equal_awards_and_prices(pricing):
    result = cleared(nadir_binds(60), pricing=pricing)
    assert volumes(result) == approx({f"g{n}": 400 for n in range(60)} | {"r": 500})
    # A MW more of every trip needs dR/dP = 2 R / P = 2.5 MW of response at 6.
    (trip_price,) = {row.trip_price for row in result.commitment}
    assert trip_price == approx(2.5 * 6 / 60, rel=1e-3)
    if pricing != "uniform":
        assert result.prices[0].energy == approx(10 + trip_price)


def test_units_at_their_maximum_share_the_price_of_the_loss():
    """Any split of it would be optimal."""
    offers = *units(60, max_mw=400), generator("dear", 50, 30), response("r", 5000, 6, 1)
    result = cleared(market(*offers, periods=demands(400 * 60 + 10)))
    assert [row.trip_price for row in result.commitment[1:]] == approx([6 / 60] * 60)


@pytest.mark.parametrize("pricing", ["fixed_binary", "uniform"])
def test_ten_times_the_units_take_no_more_pivots(monkeypatch, pricing):
    pivots, run = [], lp.highspy.Highs.run

    def counted(highs):
        run(highs)
        pivots[-1] += highs.getInfo().simplex_iteration_count

    monkeypatch.setattr(lp.highspy.Highs, "run", counted)
    for count in (60, 600):
        pivots.append(0)
        cleared(nadir_binds(count), pricing=pricing)
    assert pivots[1] < 2 * pivots[0]


def mixed_fleet():
    """Three classes that differ only in a price, or in a speed that only the cuts see."""
    offers = [inertia("i", 90_000, 0.05), response("r", 5000, 9), response("fast", 200, 20, 1)]
    for name, price, speed_s in (("a", 10, 2), ("b", 10, 8), ("c", 10.05, 8)):
        reserve = {"max_mw": 3, "delivery_time_s": speed_s, "price": 1}
        offers += units(40, name, price=price, response=reserve, inertia_constant_s=0.2)
    return market(*offers, periods=demands(120 * 700, inertia_mws=5000))


def test_the_folded_optimum_is_that_of_the_whole_lp():
    (subproblem,) = split_into_subproblems(KINDS, Market.model_validate(mixed_fleet()))
    model = Model(subproblem)
    program, folding = model.program, FoldingSolver(model.program, model.cut_generators)
    found = folding.solve(program)
    whole = lp.LinearSolver(program, model.cut_generators).solve(program)
    assert folding.column_classes(program).max() < len(program.cost) / 10
    assert program.cost @ found.x == approx(program.cost @ whole.x, rel=1e-9)
    priced = found.row_dual @ program.structure.matrix + found.cut_dual @ found.cuts.rows
    assert found.reduced_cost == approx(program.cost - priced, abs=1e-7)


@pytest.mark.slow
def test_every_trip_of_a_mixed_fleet_is_secure():
    assert_every_trip_secure(mixed_fleet(), cleared(mixed_fleet()))


def test_a_difference_far_along_a_chain_splits_a_class():
    chain = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(3, 4))
    cost = np.append(np.zeros(4 * 20 - 1), 1.0)
    classes = find_classes(sparse.block_diag([chain] * 20, format="csr"), [cost], [np.zeros(60)])
    assert sorted(np.bincount(classes.of_column)) == [1] * 4 + [19] * 4
