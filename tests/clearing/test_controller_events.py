"""The whole event, a start away from nominal, and products that last only so long."""

import os
import subprocess
import sys

import pytest
from pydantic import ValidationError

from clearing import ClearingError, Market, clear, verify
from clearing.solve.search import Search
from tests.clearing.controller_markets import assert_survives_intruder, curve, named
from tests.clearing.controller_oracle import assert_secure, awarded_services, broken_limits
from tests.clearing.markets import (
    GRID,
    case,
    cleared,
    generator,
    inertia,
    market,
    period,
    reduction,
    response,
    storage,
    volumes,
)

approx = pytest.approx
RELAY = {"trigger_deviation_hz": 0.3, "delay_s": 0.5}
DROOP = {"delay_s": 0.2, "delivery_time_s": 1, "deadband_hz": 0.1, "curve": curve((0.5, 1))}


def of_products(products, *offers, **more):
    return market(*offers, **more) | {"products": products}


def secured(document, **rules):
    result = cleared(document, **rules)
    assert result.status == "cleared"
    assert_secure(document, result)
    return result


def judged(document, mw, inertia_mws):
    """The verdict on so much of a case's first offer and so much inertia, with nothing bought."""
    forecast = document["periods"][0] | {"inertia_mws": inertia_mws}
    offer = document["offers"][0] | {"max_mw": mw, "price": -1}
    fixed = document | {"periods": [forecast], "offers": [offer]}
    return cleared(fixed, security="report").security[0]


def mirrored(document):
    """The same market against a rise."""
    grid = document["grid"]
    limits = {"max_deviation_hz": grid.get("max_rise_hz", 0.8), "max_rise_hz": 0.8}
    return document | {
        "grid": grid | limits,
        "products": {x: each | {"direction": "down"} for x, each in document["products"].items()},
        "periods": [
            each | {"losses_mw": {}, "demand_losses_mw": each["losses_mw"]}
            for each in document["periods"]
        ],
    }


@pytest.mark.parametrize("name", ["overshoot", "hunting", "low-start", "short-burst"])
@pytest.mark.slow
def test_a_case_is_secure_for_the_whole_event_and_so_is_its_mirror_image(name):
    document = case(f"defaults/{name}")
    assert secured(mirrored(document)).cost == approx(secured(document).cost, rel=1e-4)


@pytest.mark.parametrize("pricing", ["relaxed", "uniform"])
@pytest.mark.parametrize("name", ["overshoot", "hunting", "low-start", "short-burst"])
def test_a_case_has_prices_under_each_rule(name, pricing):
    secured(case(f"defaults/{name}"), pricing=pricing)


def test_relays_are_bought_only_as_far_as_damping_can_take_their_surplus():
    # Frequency rests at (R - 1,000 MW) / (200 MW/Hz) over nominal, which may be 0.5 Hz.
    result = cleared(case("defaults/overshoot"))
    (row,) = result.security
    assert volumes(result)["ffr"] == approx(1100, abs=0.1)
    assert (row.overshoot_hz, "overshoot" in row.binding) == (0.5, True)
    assert result.cost < 1090 * 1 + 240_000 * 0.05


@pytest.mark.parametrize(
    ("name", "mw", "inertia_mws", "limit"),
    [
        ("overshoot", 1090, 300_000, None),
        ("overshoot", 1110, 300_000, "overshoot"),
        ("overshoot", 2200, 100_000, "overshoot"),
        ("hunting", 1100, 300_000, None),
        ("hunting", 2600, 120_000, "late_swing"),
    ],
)
def test_the_check_judges_a_portfolio_as_the_other_integrator_does(name, mw, inertia_mws, limit):
    document = case(f"defaults/{name}")
    (product,), damping = document["products"].values(), 200 * (name == "overshoot")
    broken = broken_limits(document["grid"], inertia_mws / 25, 1000, damping, [(product, mw)])
    assert (limit in broken and "nadir" not in broken) if limit else not broken
    assert judged(document, mw, inertia_mws).secure == (limit is None)


def test_verify_finds_an_overshoot_and_a_late_swing():
    for name, limit in (("overshoot", "max_rise_hz"), ("hunting", "max_steady_deviation_hz")):
        document = case(f"defaults/{name}")
        result = clear(document | {"grid": document["grid"] | {limit: 0.79}})
        assert "it is called secure, but" in "\n".join(verify(document, result))


def test_relays_that_would_drift_past_the_limit_after_the_run_are_not_secure():
    # 2 MW too much lift frequency by only 0.1 Hz in 400 s, but they never stop.
    document = of_products({"x": RELAY}, named("x", "x", 1, 1))
    assert [judged(document, mw, 200_000).secure for mw in (1000, 1002)] == [True, False]


def test_relays_must_not_overshoot_on_a_smaller_named_loss():
    # Relays may pass the smaller loss by what damping takes at 0.8 Hz: 400 + 0.8 x 250 MW.
    periods = [period(damping_mw_per_hz=250) | {"losses_mw": {"unit": 1000, "link": 400}}]
    slow = {"trigger_deviation_hz": 0.05, "delay_s": 0.5}
    offers = named("x", "x", 5000, 1), response("r", 5000, 10), reduction("cut", 50, 2, "link")
    result = secured(of_products({"x": slow}, *offers, periods=periods))
    assert volumes(result) == approx({"x": 600, "r": 200, "cut": 0}, abs=0.2)
    # One MW more of the smaller loss would let a relay at 1 replace a ramp at 10.
    assert result.prices[0].loss_reduction == approx({"unit": 10, "link": -9})


@pytest.mark.parametrize(("link_mw", "is_secure"), [(810, True), (790, False)])
def test_the_check_tries_the_smaller_named_loss_too(link_mw, is_secure):
    # Damping takes 200 MW at 0.8 Hz, so 1,000 MW of relays need a loss of 800 MW or more.
    periods = [period(damping_mw_per_hz=250) | {"losses_mw": {"unit": 1000, "link": link_mw}}]
    document = of_products({"x": RELAY}, named("x", "x", 1, 1), periods=periods)
    assert judged(document, 1000, 200_000).secure == is_secure


def test_relays_must_not_overshoot_on_a_small_credible_trip():
    periods = [period(demand_mw=400, damping_mw_per_hz=250)]
    unit = generator("g", 400, 0, credible_loss=True, must_run=True, min_mw=400)
    offers = named("x", "x", 5000, 1), response("r", 5000, 10), unit
    early = {"trigger_deviation_hz": 0.05, "delay_s": 0.5}
    result = secured(of_products({"x": early}, *offers, periods=periods))
    assert volumes(result)["x"] == approx(600, abs=0.2)


def test_ramps_back_off_beside_relays_so_only_the_relays_overshoot():
    offers = named("x", "x", 900, -1), response("r", 3000, -1, 2)
    (row,) = secured(of_products({"x": RELAY | {"trigger_deviation_hz": 0.01}}, *offers)).security
    assert (row.response_mw, row.overshoot_hz) == (3900, 0)


def test_a_relay_that_the_overshoot_trips_adds_to_the_loss():
    # 1,100 MW of relays lift frequency to 50.2 Hz. Then 600 MW of the other direction trip.
    products = {"up": RELAY, "down": {"trigger_deviation_hz": 0.2, "direction": "down"}}
    offers = named("up", "up", 1100, -1), named("down", "down", 600, -1)
    periods = [period(damping_mw_per_hz=200)]
    for count, is_secure in ((1, True), (2, False)):
        document = of_products(products, *offers[:count], periods=periods)
        assert cleared(document, security="report").security[0].secure == is_secure
    secured(document)


def test_a_droop_at_a_negative_price_is_taken_only_as_far_as_is_secure():
    assert 0 < volumes(secured(case("defaults/late-droop")))["a"] < 3000


# In 101 a first search ends short, and in 120 a vast relay must just fail to trip.
@pytest.mark.parametrize("seed", [*range(6), 120, pytest.param(101, marks=pytest.mark.slow)])
def test_one_providers_offers_never_take_a_secure_answer_away(seed):
    assert assert_survives_intruder(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [428, 593])
def test_a_ragged_limit_still_gives_an_answer_and_its_prices(seed):
    assert assert_survives_intruder(seed)


def test_a_droop_is_not_taken_to_the_very_edge_of_hunting():
    # Just short of some volume it rings and settles, and just past that it hunts for good.
    slow = {"delay_s": 0.5, "delivery_time_s": 9, "curve": curve((1, 1))}
    document = of_products(
        {"x": slow},
        named("x", "x", 20_000, -1),
        periods=[period(1, 1393, 140_769, damping_mw_per_hz=200)],
        grid=GRID | {"max_steady_deviation_hz": 0.5, "start_deviation_hz": 0.1},
    )
    services = [(slow, volumes(secured(document))["x"])]
    assert not broken_limits(document["grid"], 0.99 * 140_769 / 25, 1393, 200, services)


def test_a_search_that_fails_among_swings_starts_again_from_calm_response(monkeypatch):
    run, failures = Search.run, []

    def fail_once(search):
        found = run(search)
        if not failures:
            failures.append(True)
            raise ClearingError("no secure awards were found")
        return found

    monkeypatch.setattr(Search, "run", fail_once)
    assert secured(case("defaults/overshoot")).cost < 1090 * 1 + 240_000 * 0.05


@pytest.mark.parametrize("formulation", ["convex", "conic", "intervals"])
def test_for_ramps_a_start_away_from_nominal_only_shrinks_the_limit(formulation):
    # P^2 T / (2 R) = 2 x (0.8 - 0.3) Hz x 200,000 MW.s / 50 Hz, so R = 1,250 MW.
    grid = GRID | {"start_deviation_hz": 0.3}
    result = cleared(market(response("r", 5000, 10), grid=grid), formulation=formulation)
    (row,), (prices,) = result.security, result.prices
    assert (row.response_mw, row.nadir_deviation_hz) == approx((1250, 0.8))
    assert (prices.inertia, prices.loss) == approx((12_500 / 200_000, 25), rel=1e-4)


@pytest.mark.parametrize(
    ("product", "mw"),
    [
        (DROOP, 800 / 0.5),  # It is a quarter on at 0.2 Hz, and three quarters at 0.4 Hz.
        ({"trigger_deviation_hz": 0.25}, 800),
        ({"trigger_deviation_hz": 0.2}, 0),  # It has tripped already.
    ],
)
def test_what_is_in_use_at_the_start_is_not_counted_again(product, mw):
    # Damping adds 1,000 MW/Hz x (0.4 - 0.2) Hz, which leaves 800 MW.
    document = of_products(
        {"x": product},
        named("x", "x", 5000, 1),
        response("dear", 5000, 9, 1),
        periods=[period(inertia_mws=200_000, damping_mw_per_hz=1000)],
        grid=GRID | {"max_steady_deviation_hz": 0.4, "start_deviation_hz": 0.2},
    )
    assert volumes(secured(document))["x"] == approx(mw, rel=1e-3)


def test_a_high_start_leaves_less_room_for_the_overshoot():
    # From 50.1 Hz, damping takes only 200 MW/Hz x 0.4 Hz of the relays' surplus.
    document = case("defaults/overshoot")
    document["grid"]["start_deviation_hz"] = 0.1
    assert volumes(secured(document))["ffr"] == approx(1080, abs=0.1)


def test_a_smaller_limit_is_no_stand_in_for_a_low_start():
    document = case("defaults/low-start")
    smaller = document["grid"] | {"start_deviation_hz": 0, "max_deviation_hz": 0.68}
    services = awarded_services(document, clear(document | {"grid": smaller}).awards)
    assert "nadir" in broken_limits(document["grid"], 5200, 1400, 400, services)


@pytest.mark.parametrize("limit", ["max_deviation_hz", "max_rise_hz", "max_steady_deviation_hz"])
def test_the_start_must_be_within_each_limit(limit):
    with pytest.raises(ValidationError, match=f"start_deviation_hz must be under {limit}"):
        Market(**market(grid=GRID | {limit: 0.3, "start_deviation_hz": 0.3}))


def test_a_burst_that_was_counted_for_ever_would_fail_in_the_second_dip():
    document = case("defaults/short-burst")
    lasting = {**document["products"], "burst": {"trigger_deviation_hz": 0.3, "delay_s": 0.7}}
    result = clear(document | {"products": lasting})
    services = awarded_services(document, result.awards)
    assert "nadir" in broken_limits(document["grid"], 3600, 1000, 300, services)
    assert "it is called secure, but" in "\n".join(verify(document, result))


@pytest.mark.parametrize("product", [{"delivery_time_s": 1}, RELAY, DROOP])
@pytest.mark.parametrize(("sustain_s", "mw"), [(5, 0), (599, 0), (600, 1000)])
def test_only_what_outlasts_the_event_counts_in_the_steady_state(product, sustain_s, mw):
    offers = named("x", "x", 5000, 1), response("dear", 5000, 9, 1)
    result = secured(of_products({"x": product | {"sustain_s": sustain_s}}, *offers))
    assert volumes(result) == approx({"x": mw, "dear": 1000 - mw})


def test_a_ramp_that_stops_bridges_only_the_time_that_it_lasts():
    # The lasting step comes at 10 s, and inertia gives 0.8 Hz x 8,000 MW.s/Hz. So a step that
    # lasts 5 s must make up 10,000 - 6,400 MW.s.
    offers = named("x", "x", 5000, 1), response("late", 1000, 1, 0, delay_s=10)
    result = secured(of_products({"x": {"delivery_time_s": 0, "sustain_s": 5}}, *offers))
    assert volumes(result)["x"] == approx(3600 / 5, rel=2e-3)


def test_a_droop_that_need_not_last_may_still_go_on_and_hunt():
    slow = {"delay_s": 2, "delivery_time_s": 1, "curve": curve((0.2, 1)), "direction": "both"}
    offers = named("x", "x", 6000, -1), named("plain", "plain", 3000, 10), inertia("h", 1, 1)
    products = {"x": slow, "plain": DROOP}
    document = of_products(products | {"x": slow | {"sustain_s": 2}}, *offers)
    assert_secure(document | {"products": products}, secured(document))


def test_a_store_backs_an_hour_long_product_for_an_hour():
    # 30 MWh back 30 MW at 1. The other 70 MW cost 9, and 10 MW of energy cost 10.
    document = case("defaults/hour-long")
    result = cleared(document)
    won = {row.offer: row.volume for row in result.awards if row.kind == "response"}
    assert (won, result.cost) == ({"b": 30, "backup": 70}, 30 * 1 + 70 * 9 + 10 * 10)
    quarter = clear(document | {"products": {"reserve": {"delivery_time_s": 1}}})
    assert "not backed by stored energy" in "\n".join(verify(document, quarter))


def test_each_product_of_a_store_has_its_own_duration():
    # 40 MWh back 40 MW for 30 minutes and 80 MW for the rules' 15.
    # 10 MWh of room take 5 MW for 2 hours.
    products = {"long": {"sustain_s": 1800}, "usual": {}}
    products["down"] = {"direction": "down", "sustain_s": 7200}
    sells = [{"product": x, "max_mw": 40 if x == "long" else 200, "price": 1} for x in products]
    offers = [storage("b", 500, 50, 5000, initial_mwh=40, response=sells)]
    offers += [named(x, x, 500, price) for x, price in (("long", 90), ("usual", 9), ("down", 9))]
    document = of_products(products, *offers, periods=[period(loss_mw=0, demand_mw=0)])
    document["requirements"] = [{"id": x, "products": [x], "min_mw": 200} for x in products]
    won = {x.product: x.volume for x in cleared(document).awards if x.offer == "b" and x.product}
    assert won == approx({"long": 40, "usual": 80, "down": 5})


CACHED = """
from clearing.physics.integrator import _ramp
print(_ramp(1.0, 2.0), len(_ramp.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_of_compiled_code_fails_nothing(tmp_path):
    def run(code=CACHED):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
        assert done.stdout.startswith("(0.5, 0.25)"), done.stderr
        return done.stdout.split()[-1] == "1"

    # With no room for any file, as on a full disk, every write fails.
    full = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
    run(full + "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))" + CACHED)
    run()
    emptied = [path.write_bytes(b"") for path in tmp_path.rglob("*.nb?")]
    assert len(emptied) == 2
    assert [run(), run()] == [False, True]
