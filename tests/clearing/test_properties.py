"""Properties of random markets, checked by independent methods."""

import copy
from random import Random

import numpy as np
import pytest

from clearing import Market
from clearing.kinds import KINDS
from clearing.model.subproblem import Model, split_into_subproblems
from clearing.solve import conic, intervals
from clearing.solve.milp import SolverLimits
from tests.clearing import oracles
from tests.clearing.awkward_markets import awkward_market
from tests.clearing.markets import GRID, all_prices, cleared, market, period, response
from tests.clearing.random_markets import random_market, scaled

SEEDS = range(15)


@pytest.mark.parametrize("seed", range(12))
def test_the_three_formulations_agree_on_cost_and_prices(seed):
    document = random_market(seed, offers=7, lumpy=0.5)
    convex = cleared(document, mip_gap=1e-6)
    for formulation in ("conic", "intervals"):
        other = cleared(document, formulation=formulation, mip_gap=1e-6)
        assert not any("Clarabel" in each for each in other.warnings)
        assert other.cost == pytest.approx(convex.cost, rel=1e-4)
        assert all_prices(other) == pytest.approx(all_prices(convex), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed"])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_the_cone_program_takes_steps_links_and_several_periods(seed, pricing):
    document = random_market(seed, periods=2, lumpy=0.5, steps=True, linked=True)
    convex = cleared(document, pricing=pricing, mip_gap=1e-6)
    with_cones = cleared(document, pricing=pricing, mip_gap=1e-6, formulation="conic")
    assert with_cones.warnings == []  # so these prices are Clarabel's own
    assert with_cones.cost == pytest.approx(convex.cost, rel=1e-4)
    assert all_prices(with_cones) == pytest.approx(all_prices(convex), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("formulation", [conic, intervals])
@pytest.mark.parametrize("seed", range(5))
def test_the_cones_alone_give_the_same_cost(seed, formulation):
    # `clear` finds the volumes on the convex limit whichever formulation chose the binaries.
    document = random_market(seed, offers=7, lumpy=0.5)
    model = Model(*split_into_subproblems(KINDS, Market.model_validate(document)))
    found = formulation.search(model, model.program, SolverLimits(seconds=60, absolute_gap=0))
    cost = model.program.cost @ found.x * model.program.structure.unit_money
    assert cost == pytest.approx(oracles.total_cost(document, cleared(document)), rel=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_linked_markets_cost_what_brute_force_finds(seed):
    document = random_market(seed, periods=2, offers=5, lumpy=0.5, steps=True, linked=True)
    result = cleared(document)
    least = oracles.ConeModel(document).least_cost()
    assert oracles.total_cost(document, result) == pytest.approx(least, rel=1e-5)
    oracles.assert_secure(document, result)


@pytest.mark.parametrize("seed", range(60))
def test_an_awkward_market_clears_verifies_and_keeps_every_link(seed):
    document = awkward_market(seed)
    oracles.assert_links_hold(document, cleared(document))


@pytest.mark.parametrize("seed", SEEDS)
def test_integration_confirms_security_and_the_published_nadir(seed):
    document = random_market(seed, periods=2, offers=25, lumpy=0.4, steps=True)
    result = cleared(document)
    assert result.status == "cleared"
    oracles.assert_secure(document, result)
    for forecast, row in zip(document["periods"], result.security, strict=True):
        loss, bought, services = oracles.awarded(document, result, forecast)
        inertia_mws = bought + oracles.given_inertia(document, forecast, "nadir")
        deviation_hz = oracles.most_missing_energy(loss, services) * 50 / (2 * inertia_mws)
        assert row.nadir_deviation_hz == pytest.approx(deviation_hz, rel=1e-7)
        assert row.nadir_deviation_hz <= 0.8


@pytest.mark.parametrize("seed", SEEDS)
def test_prices_match_finite_differences(seed):
    document = random_market(seed, steps=True)
    result = cleared(document)
    prices = result.prices[0]

    def saving_per_unit(step, change):
        changed = copy.deepcopy(document)
        change(changed, changed["periods"][0])
        return (result.cost - cleared(changed).cost) / (step * 0.5)

    def more_inertia(_, forecast):
        forecast["inertia_mws"] += 2

    def smaller_losses(_, forecast):
        forecast["losses_mw"] = {name: mw - 0.05 for name, mw in forecast["losses_mw"].items()}

    def free_response(changed, _):
        changed["offers"].append(response("gift", 0.05, 0, 1.7, delay_s=0.35))

    assert saving_per_unit(2, more_inertia) == pytest.approx(prices.inertia, rel=2e-3, abs=1e-5)
    assert saving_per_unit(0.05, smaller_losses) == pytest.approx(prices.loss, rel=2e-3)
    assert saving_per_unit(0.05, free_response) == pytest.approx(
        prices.response_price(0.35, 1.7), rel=2e-3, abs=1e-3
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_faster_or_earlier_service_never_earns_less(seed):
    prices = cleared(random_market(seed, lumpy=0.3)).prices[0]
    times_s = np.linspace(0, 12, 13)
    table = np.array([[prices.response_price(d, ramp) for ramp in times_s] for d in times_s])
    assert (np.diff(table, axis=0) <= 0).all()
    assert (np.diff(table, axis=1) <= 0).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_divisible_offer_is_taken_whole_under_its_price_and_not_at_all_above(seed):
    document = random_market(seed, offers=30, lumpy=0.3, steps=True)
    offers = {offer["id"]: offer for offer in document["offers"]}
    for row in cleared(document).awards:
        offer = offers[row.offer]
        least, most = oracles.bounds(offer)
        if least == 0 and offer["price"] != pytest.approx(row.price, rel=1e-5):
            expected = (most, "in_the_money") if offer["price"] < row.price else (0, "too_dear")
            assert (row.volume, row.reason) == expected


@pytest.mark.parametrize("seed", SEEDS)
def test_the_loss_is_worth_what_secures_it(seed):
    result = cleared(random_market(seed, lumpy=0.3, steps=True))
    prices, security = result.prices[0], result.security[0]
    response_value = sum(a.price * a.volume for a in result.awards if a.kind == "response")
    assert prices.loss * (security.loss_mw - security.shortfall_mw) == pytest.approx(
        prices.inertia * security.inertia_mws + response_value, rel=1e-5
    )
    assert sum(prices.loss_reduction.values()) == pytest.approx(prices.loss, rel=1e-8)


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("limit", ["nadir", "rocof"])
def test_random_demand_inertia_breaks_a_binding_limit_as_often_as_allowed(limit, confidence):
    given_mws = {"nadir": 60_000, "rocof": 0}[limit]
    forecast = period(inertia_mws=given_mws, demand_inertia_mws=20_000, demand_inertia_std_mws=3000)
    document = market(
        response("r", 5000, 10, {"nadir": 10, "rocof": 0.5}[limit]),
        {"id": "h", "provider": "co", "kind": "inertia", "max_mws": 1e5, "price": 1},
        periods=[forecast],
        grid=GRID | {f"{limit}_confidence": confidence},
    )
    result = cleared(document)
    assert limit in result.security[0].binding

    draws = 200_000
    loss, bought, services = oracles.awarded(document, result, forecast)
    inertia_mws = given_mws + bought + np.random.default_rng(1).normal(20_000, 3000, draws)
    figure = {"nadir": oracles.most_missing_energy(loss, services) / 0.8, "rocof": loss / 1}[limit]
    broken = np.mean(figure * 50 / (2 * inertia_mws) > 1)
    four_sigma = 4 * np.sqrt(confidence * (1 - confidence) / draws)
    assert broken == pytest.approx(1 - confidence, abs=four_sigma)


@pytest.mark.parametrize("seed", range(8))
def test_the_order_of_submission_changes_nothing(seed):
    document = random_market(seed, periods=3, offers=20, lumpy=0.5, linked=True)
    twins = [response(f"twin{n}", 300, 2, 1, min_mw=300) for n in range(6)]
    document["offers"] += twins
    shuffled = copy.deepcopy(document)
    for part in ("offers", "periods"):
        Random(seed).shuffle(shuffled[part])
    first, second = (cleared(d).model_dump(exclude={"solver"}) for d in (document, shuffled))
    assert first == second


@pytest.mark.parametrize("factor", [1e-6, 3e-4, 15])
@pytest.mark.parametrize("seed", range(5))
def test_an_island_clears_as_exactly_as_a_continent(seed, factor):
    document = random_market(seed, lumpy=0.4, steps=True)
    usual, resized = cleared(document), cleared(scaled(document, factor))
    assert resized.cost == pytest.approx(usual.cost * factor, rel=1e-7)
    assert resized.prices[0].loss == pytest.approx(usual.prices[0].loss, rel=1e-4)
    oracles.assert_secure(scaled(document, factor), resized)


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed"])
@pytest.mark.parametrize("seed", range(10))
def test_no_provider_ends_below_its_offered_cost(seed, pricing):
    document = random_market(seed, periods=3, offers=12, lumpy=0.7, linked=True)
    result = cleared(document, pricing=pricing)
    offers = {offer["id"]: offer for offer in document["offers"]}

    def head(id):
        return head(offers[id]["parent"]) if "parent" in offers[id] else id

    profit = dict.fromkeys(offers, 0.0)
    for row in result.awards:
        profit[head(row.offer)] += row.payment - offers[row.offer]["price"] * row.volume * 0.5
    for row in result.make_whole:
        profit[row.offer] += row.amount
    assert min(profit.values()) > -0.001
