"""Droops, relays, lags, damping and rises, against arithmetic and an independent integrator."""

import copy
from math import exp
from random import Random

import pytest
from pydantic import ValidationError

from clearing import Market, clear, verify
from tests.clearing.awkward_markets import with_controllers
from tests.clearing.controller_markets import controller_market, curve, named
from tests.clearing.controller_oracle import (
    assert_secure,
    awarded_services,
    broken_limits,
    deepest_hz,
)
from tests.clearing.markets import (
    GRID,
    all_prices,
    case,
    cleared,
    inertia,
    market,
    period,
    reduction,
    response,
    volumes,
)
from tests.clearing.oracles import assert_links_hold

approx = pytest.approx
DROOP = {"delay_s": 0.2, "delivery_time_s": 1, "deadband_hz": 0.1, "curve": curve((0.5, 1))}
SEEDS = range(6)


def of_products(products, *offers, **more):
    return market(*offers, **more) | {"products": products}


@pytest.mark.parametrize(("name", "expected"), case("controllers.expected").items())
def test_a_case_is_secure_and_within_half_a_percent_of_the_best_known(name, expected):
    document = case(f"controllers/{name}")
    result = cleared(document)
    assert result.status == "cleared"
    assert expected["cost"] * 0.995 <= result.cost <= expected["cost"] * 1.005
    assert_secure(document, result)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_market_is_secure(seed):
    document = controller_market(seed, lumpy=0.3 * (seed % 2), both_ways=seed % 3 == 0)
    result = cleared(document)
    assert result.status == "cleared"
    assert_secure(document, result)


def test_the_published_nadir_is_that_of_another_integrator():
    document = case("controllers/relays")
    result = cleared(document)
    (row,) = result.security
    services = awarded_services(document, result.awards)
    theirs_hz = deepest_hz(2 * row.inertia_mws / 50, 1750, 0, services)
    assert row.nadir_deviation_hz == approx(theirs_hz, abs=4e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_prices_match_finite_differences(seed):
    document = controller_market(seed, both_ways=seed % 2)
    document["products"]["unoffered"] = DROOP | {"lag_s": 0.4, "direction": "both"}
    prices = cleared(document).prices[0]

    def saving(step, change):
        """A central difference, from one small gift to three."""
        costs = []
        for amount in (step, 3 * step):
            changed = copy.deepcopy(document)
            change(changed, changed["periods"][0], amount)
            costs.append(cleared(changed).cost)
        return (costs[0] - costs[1]) / (2 * step)

    def more_inertia(_, forecast, mws):
        forecast["inertia_mws"] += mws

    def smaller_loss(_, forecast, mw):
        forecast["losses_mw"]["unit"] -= mw

    def gift(changed, _, mw):
        changed["offers"].append(named("gift", "unoffered", mw, -1e-9, min_mw=mw))

    def free_ramp(changed, _, mw):
        changed["offers"].append(response("gift", mw, -1e-9, 1.7, delay_s=0.35, min_mw=mw))

    assert saving(100, more_inertia) == approx(prices.inertia, rel=0.02, abs=5e-4)
    assert saving(1, smaller_loss) == approx(prices.loss, rel=0.02)
    assert saving(1, gift) == approx(prices.products["unoffered"], rel=0.02)
    assert saving(1, free_ramp) == approx(prices.response_price(0.35, 1.7), rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_shape_that_is_not_listed_has_the_price_that_listing_it_would_give(seed):
    document, shapes = controller_market(seed), [(0, 0), (0.13, 0.4), (0.7, 2.2), (0, 30)]
    unlisted = cleared(document).prices[0]
    for number, (delay_s, ramp_s) in enumerate(shapes):
        document["products"][f"r{number}"] = {"delay_s": delay_s, "delivery_time_s": ramp_s}
    listed = cleared(document).prices[0].products
    for number, shape in enumerate(shapes):
        assert unlisted.response_price(*shape) == approx(listed[f"r{number}"], rel=0.01)


def test_a_controller_that_nobody_offers_is_priced_while_ramps_keep_their_proof():
    ramps = market(response("r", 5000, 10), periods=[period(inertia_mws=50_000)])
    document = ramps | {"products": {"droop": DROOP}}
    result = cleared(document)
    assert (result.cost, result.solver.proven) == (cleared(ramps).cost, True)
    assert not result.solver.local

    def cost(mw):
        return cleared(
            document | {"offers": [*ramps["offers"], named("gift", "droop", mw, 0)]}
        ).cost

    assert result.prices[0].products["droop"] == approx((cost(0.5) - cost(1.5)), rel=5e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_divisible_offer_is_taken_whole_under_its_price_and_not_at_all_above(seed):
    document = controller_market(seed, lumpy=0.3, both_ways=True)
    offers = {offer["id"]: offer for offer in document["offers"]}
    for row in cleared(document).awards:
        offer = offers[row.offer]
        if not offer.get("min_mw") and offer["price"] != approx(row.price, rel=1e-5):
            most = offer.get("max_mw") or offer["max_mws"]
            expected = (most, "in_the_money") if offer["price"] < row.price else (0, "too_dear")
            assert (row.volume, row.reason) == expected


@pytest.mark.parametrize("damping", [0, 200])
@pytest.mark.parametrize("seed", range(3))
def test_a_relay_with_a_trigger_of_0_clears_as_the_same_ramp(seed, damping):
    rng = Random(seed)
    ramps = {name: {"delay_s": rng.random(), "delivery_time_s": 9 * rng.random()} for name in "abc"}
    offers = [named(f"o{n}", "abc"[n % 3], 300, rng.uniform(1, 20)) for n in range(18)]
    periods = [period(inertia_mws=60_000, damping_mw_per_hz=damping)]

    def run(**more):
        products = {name: ramp | more for name, ramp in ramps.items()}
        return cleared(of_products(products, *offers, periods=periods))

    as_ramps, as_relays = run(), run(trigger_deviation_hz=0)
    assert (volumes(as_relays), all_prices(as_relays)) == (volumes(as_ramps), all_prices(as_ramps))
    # A trigger just above 0 makes a relay. Its first swing is the ramp's, but it never backs off.
    services = awarded_services({"products": ramps}, as_ramps.awards)
    relays = [(each | {"trigger_deviation_hz": 1e-6}, mw) for each, mw in services]
    assert deepest_hz(2400, 1000, damping, relays) == approx(0.8, abs=1e-3)
    if not damping:
        assert "overshoot" in broken_limits(GRID, 2400, 1000, damping, relays)


@pytest.mark.parametrize("seed", range(3))
def test_equal_offers_share_and_the_order_changes_nothing(seed):
    document = controller_market(seed, periods=2, lumpy=0.3, both_ways=True)
    document["offers"] += [offer | {"id": f"{offer['id']}'"} for offer in document["offers"]]
    result = cleared(document)
    won = volumes(result)
    divisible = [o["id"] for o in document["offers"] if not o.get("min_mw") and o["id"][-1] != "'"]
    assert [won[id] for id in divisible] == [won[f"{id}'"] for id in divisible]
    Random(seed).shuffle(document["offers"])
    document["products"] = dict(reversed(document["products"].items()))
    assert cleared(document).model_dump(exclude={"solver"}) == result.model_dump(exclude={"solver"})


@pytest.mark.parametrize("seed", [*range(12), 16, 45, 79, 159, 199])
def test_an_awkward_market_with_odd_products_clears_and_verifies(seed):
    assert_links_hold(document := with_controllers(seed), cleared(document))


@pytest.mark.slow
def test_rows_that_leave_the_relaxation_no_answer_do_not_fail_the_price_guard():
    assert_links_hold(document := with_controllers(47), cleared(document))


def test_a_local_cost_is_not_called_proven():
    solver = cleared(case("controllers/droops")).solver
    assert (solver.local, solver.proven) == (True, False)
    for exact in ("counted-share", "over-frequency"):
        assert cleared(case(f"controllers/{exact}")).solver.proven


def test_damping_alone_falls_as_the_exponential_says():
    # x = P / D (1 - exp(-D t / M)), with M = 4,000. A step of the whole loss stops it at 2 s.
    periods = [period(loss_mw=600, inertia_mws=100_000, damping_mw_per_hz=500)]
    result = cleared(market(response("step", 600, 1, 0, delay_s=2, min_mw=600), periods=periods))
    assert result.security[0].nadir_deviation_hz == approx(1.2 * (1 - exp(-0.25)), rel=1e-3)


@pytest.mark.parametrize(
    ("product", "steady_hz", "mw"),
    [
        (DROOP, 0.3, 700 / 0.5),  # The curve is halfway at 0.3 Hz, and damping gives 300 MW.
        (DROOP | {"counted_share": 0.8}, 0.3, 700 / 0.4),
        ({"trigger_deviation_hz": 0.3}, 0.3, 700),
        ({"trigger_deviation_hz": 0.31}, 0.3, 0),  # It has not tripped there, so it is no use.
    ],
)
def test_the_steady_state_counts_what_a_product_gives_there(product, steady_hz, mw):
    document = of_products(
        {"x": product},
        named("x", "x", 5000, 1),
        response("dear", 5000, 9, 1),
        periods=[period(inertia_mws=400_000, damping_mw_per_hz=1000)],
        grid=GRID | {"max_steady_deviation_hz": steady_hz},
    )
    result = cleared(document)
    assert (volumes(result)["x"], result.security[0].binding) == (approx(mw), ["steady_state"])


@pytest.mark.parametrize("directions", [["both"], ["up", "down"]])
@pytest.mark.parametrize("inertia_mws", [120_000, 90_000])
def test_droops_that_would_drive_each_other_into_deeper_swings_are_not_bought_alone(
    inertia_mws, directions
):
    # Enough of this slow droop to hold the first swing makes the second or third over 0.8 Hz.
    slow = {"delay_s": 2, "delivery_time_s": 8, "deadband_hz": 0.015, "curve": curve((0.2, 1))}
    products = {name: slow | {"direction": name} for name in directions}
    products["quick"] = {"delay_s": 0.2, "curve": curve((0.5, 1)), "direction": "both"}
    offers = [
        *(named(name, name, 6000, 5) for name in directions),
        named("dear", "quick", 2000, 90),
    ]
    periods = [period(1, 1000, inertia_mws, demand_losses_mw={"export": 1000})]
    document = of_products(products, *offers, periods=periods)
    result = cleared(document)
    assert result.status == "cleared"
    assert_secure(document, result)


def test_a_droop_that_would_hunt_gives_a_shortfall_and_not_a_false_verdict():
    slow = {"delay_s": 2, "delivery_time_s": 8, "curve": curve((0.2, 1)), "direction": "both"}
    document = of_products({"x": slow}, named("x", "x", 6000, 5), periods=[period(1, 1000, 90_000)])
    assert cleared(document).status == "shortfall"


def test_the_simulated_nadir_is_that_of_the_counted_share():
    # Frequency falls at 0.25 Hz/s to the trigger at 0.3 Hz. Of 4,000 MW over 8 s, the counted half
    # meets the loss after 4 s, which adds 0.5 Hz. All of it would add only 0.25 Hz.
    relay = {"trigger_deviation_hz": 0.3, "delivery_time_s": 8, "counted_share": 0.5}
    document = of_products(
        {"x": relay},
        named("x", "x", 4000, -1),
        periods=[period(inertia_mws=100_000)],
        grid=GRID | {"max_deviation_hz": 0.7},
        security="report",
    )
    (row,) = cleared(document).security
    assert (row.response_mw, row.nadir_deviation_hz) == (4000, approx(0.8, abs=1e-4))


def test_verify_counts_only_that_share_in_a_simulated_nadir():
    # Only the nadir binds, so a hundredth less breaks that limit and no other.
    result = clear(document := case("controllers/droops-tight"))
    assert result.security[0].binding == ["nadir"]
    document["products"]["containment"]["counted_share"] = 0.99
    assert "it is called secure, but" in "\n".join(verify(document, result))


def test_an_exact_fit_in_the_steady_state_is_secure():
    # 1,000 MW x 0.7 x 0.8 is 560 MW, though not in floating point.
    product = {"counted_share": 0.8, "curve": curve((0.1, 0.7))}
    offers = named("x", "x", 1000, 1, min_mw=1000), response("spare", 100, 6)
    result = cleared(of_products({"x": product}, *offers, periods=[period(loss_mw=560)]))
    assert (result.status, volumes(result)) == ("cleared", {"x": 1000, "spare": 0})


def test_one_purchase_of_inertia_serves_both_directions():
    # RoCoF needs 25 MW.s for each MW, so the larger loss, of demand, sets it.
    products = {"either": {"delivery_time_s": 0.1, "direction": "both"}}
    periods = [period(loss_mw=1000, inertia_mws=0, demand_losses_mw={"export": 1200})]
    offers = (
        named("r", "either", 5000, 3),
        inertia("h", 1e5, 0.1),
        reduction("cut", 100, 5, "export"),
    )
    result = cleared(of_products(products, *offers, periods=periods))
    assert volumes(result) == {"r": 1100, "h": 1100 * 25, "cut": 100}
    (prices,), (row,) = result.prices, result.security
    assert (prices.loss, prices.demand_loss) == (0, approx(3 + 25 * 0.1))
    assert prices.loss_reduction == {"export": approx(5.5), "unit": 0}
    assert (row.rise.loss_mw, row.rise.rocof_hz_per_s, row.rocof_hz_per_s) == approx(
        (1100, 1, 1 / 1.1)
    )


def test_a_rise_has_its_own_limit_and_its_own_shortfall():
    # P^2 x 10 s / (2 x 2,000 MW) = 2 x 0.2 Hz x 200,000 MW.s / 50 Hz, so P = 800 MW.
    products = {"high": {"delivery_time_s": 10, "direction": "down"}}
    offers = named("down", "high", 2000, 1), response("up", 1000, 1)
    periods = [period(demand_losses_mw={"export": 900})]
    grid = GRID | {"max_rise_hz": 0.2}
    result = cleared(of_products(products, *offers, periods=periods, grid=grid))
    (row,) = result.security
    assert (result.status, row.secure, row.shortfall_mw) == ("shortfall", False, 0)
    assert (row.rise.shortfall_mw, row.rise.shortfall_cause) == (approx(100), "supply")
    assert (row.response_mw, row.rise.response_mw) == (1000, 2000)


def test_too_few_controllers_give_a_priced_shortfall():
    document = of_products({"x": DROOP}, named("x", "x", 600, 1))
    result = cleared(document)
    (row,) = result.security
    assert (row.secure, row.shortfall_mw, row.shortfall_cause) == (False, approx(400), "supply")
    assert result.prices[0].loss == approx(10_000)


def test_verify_simulates_the_awards_again():
    document = case("controllers/droops")
    result = clear(document)
    document["products"]["containment"]["lag_s"] = 0.2
    assert "it is called secure, but" in "\n".join(verify(document, result))


@pytest.mark.parametrize(
    "product",
    [
        {"delay_s": 3600, "delivery_time_s": 3600, "lag_s": 3600, "curve": curve((5, 1))},
        {"delay_s": 1e-9, "lag_s": 1e-6, "deadband_hz": 0.1, "curve": curve((0.1 + 1e-8, 1))},
        {"trigger_deviation_hz": 5e-324, "counted_share": 0},
        {"delivery_time_s": 1e-300, "trigger_deviation_hz": 0.79999},
    ],
)
def test_an_extreme_product_ends_and_leaves_the_grid_secure(product):
    offers = named("x", "x", 1e6, 0.1), response("r", 5000, 10)
    assert cleared(of_products({"x": product}, *offers)).status == "cleared"


@pytest.mark.parametrize(
    ("product", "words"),
    [
        ({"curve": curve((0.2, 0.5), (0.4, 0.4))}, "share must not fall"),
        ({"curve": curve((0.4, 0.5), (0.2, 1))}, "must be past the last"),
        (
            {"curve": curve((0.2, 1)), "trigger_deviation_hz": 0.3},
            "curve or trigger_deviation_hz, not",
        ),
        ({"curve": curve((0.2, 1.01))}, r"(?s)curve\.0\.share.*less than or equal to 1"),
        ({"delivery_time_s": 1, "counted_share": 1.01}, r"(?s)counted_share.*less than or equal"),
        ({"delivery_time_s": 1, "deadband_hz": 0.1}, "needs a curve"),
        ({"delay_s": 1, "curve": None}, r"(?s)delivery_time_s.*required"),
    ],
)
def test_a_bad_product_is_refused_with_its_cause(product, words):
    with pytest.raises(ValidationError, match=words):
        Market(**of_products({"x": product}))


def test_the_cone_formulations_refuse_what_they_cannot_model():
    with pytest.raises(ValidationError, match="'conic' takes only plain ramps"):
        Market(**of_products({"x": DROOP}, formulation="conic"))


def test_a_loss_is_of_supply_or_of_demand():
    with pytest.raises(ValidationError, match="'unit' is in both"):
        Market(**market(periods=[period(demand_losses_mw={"unit": 1})]))
