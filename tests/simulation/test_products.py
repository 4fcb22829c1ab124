"""Products, rises and later losses, against exact solutions and small Euler steps."""

import math
from random import Random

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.integrate import solve_ivp

from clearing.simulation import (
    Droop,
    ProductVolume,
    Ramp,
    RampSearch,
    Scenario,
    SimulationError,
    fastest_ramp,
    simulate,
)
from tests.clearing.controller_markets import curve
from tests.clearing.controller_oracle import deepest_hz, deviations_hz
from tests.simulation.test_swing import run

approx = pytest.approx
# 4,000 MW/Hz in a volume of 4,000 MW, so that x' = 0.25 - x.
STRAIGHT = curve((1, 1))
SERVICE_WORK = 500_000


def held(mw, name="held", **product):
    return ProductVolume(name=name, max_mw=mw, product=product)


def test_a_relay_is_a_ramp_from_its_trigger():
    # 0.3 Hz at 1.2 s. It starts at 1.7 s, and has met the loss 1 s later.
    result = run(held(2000, trigger_deviation_hz=0.3, delay_s=0.5, delivery_time_s=2))
    assert result.nadir_deviation_hz == approx(0.25 * (1.7 + 0.5), abs=1e-6)
    assert result.nadir_time_s == approx(2.7, abs=0.003)
    assert result.rocof_hz_per_s == approx(0.25)
    # It stays on. At 3.7 s the fall is 0.425 Hz again, and 1,000 MW too much then lift frequency.
    end_s = result.time_s[-1]
    assert result.frequency_hz[-1] == approx(49.575 + 0.25 * (end_s - 3.7))
    assert result.power_mw["held"][-1] == approx(2000)
    assert (result.within_limit, "overshoot" in result.broken_limits) == (False, True)


def test_a_relay_that_steps_makes_a_corner():
    result = run(held(9000, trigger_deviation_hz=0.4))
    assert result.nadir_deviation_hz == approx(0.4, abs=2e-5)


def test_a_relay_with_the_least_trigger_waits_its_whole_delay():
    result = run(held(2000, trigger_deviation_hz=1e-9, delay_s=2.0007, delivery_time_s=1))
    assert result.nadir_deviation_hz == approx(0.25 * (2.0007 + 0.25), abs=1e-7)


def test_a_small_relay_stops_a_slow_creep_at_its_trigger():
    # 1 MW is lacking, so 0.3 Hz takes 1,200 s.
    most = Ramp(name="most", max_mw=999, delivery_time_s=0)
    result = run(most, held(1.01, trigger_deviation_hz=0.3), duration_s=1500)
    assert result.nadir_deviation_hz == approx(0.3, abs=1e-5)


def test_a_fall_that_has_levelled_out_is_judged():
    assert run(damping_mw_per_hz=5000).within_limit is True
    assert run(damping_mw_per_hz=5000, duration_s=2).within_limit is None


def test_a_relay_that_is_never_reached_or_already_spent_adds_nothing():
    relay = held(1000, trigger_deviation_hz=0.3)
    assert set(run(relay, damping_mw_per_hz=5000).power_mw["held"]) == {0}
    spent = run(relay, start_frequency_hz=49.6, duration_s=1)
    assert (spent.nadir_hz, spent.within_limit) == (approx(49.35), False)


def test_a_lagged_step_with_a_counted_share():
    # 2000 (1 - exp(-t)) MW meets the loss at t = ln 2, with 1000 (1 - ln 2) MW.s missing.
    result = run(held(4000, delay_s=1, delivery_time_s=0, lag_s=1, counted_share=0.5))
    assert result.nadir_deviation_hz == approx(0.25 * (2 - math.log(2)), abs=1e-6)


def test_a_product_that_follows_the_clock_is_a_ramp():
    product = held(4000, delay_s=1, delivery_time_s=10, counted_share=0.5)
    assert run(product) == run(Ramp(name="held", max_mw=2000, delay_s=1, delivery_time_s=10))


def test_a_curve_with_a_lag_gives_the_second_order_overshoot():
    result = run(held(4000, curve=STRAIGHT, lag_s=1))
    time_s = (2 * math.pi / 3) / (math.sqrt(3) / 2)
    assert result.nadir_deviation_hz == approx(0.25 * (1 + math.exp(-time_s / 2)), abs=1e-6)


def test_a_delayed_curve_gives_the_method_of_steps_by_hand():
    result = run(held(4000, curve=STRAIGHT, delay_s=1), duration_s=3, samples=4)
    assert result.frequency_hz == approx([50, 49.75, 49.625, 49.625 + 0.25 / 3], abs=1e-6)
    assert result.power_mw["held"] == approx([0, 0, 1000, 1500], abs=0.5)


def test_the_rate_limit_holds_both_ways():
    # All is asked for from 0.1 Hz, at 0.4 s, and comes at 500 MW/s.
    sudden = held(2000, deadband_hz=0.1, curve=curve((0.1 + 1e-8, 1)), delivery_time_s=4)
    result = run(sudden, duration_s=12, samples=121)
    assert result.nadir_deviation_hz == approx(0.1 + 0.25, abs=1e-6)
    rates = np.diff(result.power_mw["held"]) / 0.1
    assert (rates.min(), rates.max()) == approx((-500, 500), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_portfolio_agrees_with_small_euler_steps(seed):
    uniform = Random(seed).uniform
    laws = [
        {"deadband_hz": 0.015, "curve": curve((0.2, 0.05), (uniform(0.21, 0.5), 1))},
        {"curve": curve((uniform(0.01, 0.3), 1))},
        {"trigger_deviation_hz": uniform(0.1, 0.3)},
    ]
    times = ("delay_s", "delivery_time_s", "lag_s")
    services = [
        (law | {name: round(max(0, uniform(-1, 2)), 2) for name in times}, uniform(400, 900))
        for law in laws
    ]
    volumes = (held(mw, str(mw), **product) for product, mw in services)
    result = run(*volumes, damping_mw_per_hz=200, duration_s=15)
    assert result.nadir_deviation_hz == approx(deepest_hz(4000, 1000, 200, services, 15), abs=4e-4)


def test_a_rise_mirrors_a_fall_and_calls_only_its_own_products():
    law = {"curve": curve((0.5, 1)), "delay_s": 0.3, "lag_s": 0.5}
    services = [held(900, "up", **law), held(900, "down", direction="down", **law)]
    services.append(held(600, "both", direction="both", **law))
    fall = run(*services, start_frequency_hz=49.95)
    rise = run(*services, start_frequency_hz=50.05, direction="down")
    assert rise.frequency_hz == approx(100 - np.array(fall.frequency_hz))
    assert (rise.nadir_hz, rise.limit_hz) == approx((50 + fall.nadir_deviation_hz, 50.8))
    assert rise.power_mw["down"] == approx(fall.power_mw["up"])
    assert set(rise.power_mw["up"]) == set(fall.power_mw["down"]) == {0}
    assert (rise.model_dump()["direction"], fall.model_dump()["direction"]) == ("down", "up")


def test_losses_in_stages_and_relief():
    # 0.25 Hz/s for 1 s, 0.5 Hz/s for 2 s, then back at 0.25 Hz/s.
    stages = [{"time_s": 3, "loss_mw": -3000}, {"time_s": 1, "loss_mw": 1000}]
    result = run(later_losses=stages, max_deviation_hz=1.5, samples=9)
    falls_hz = [0, 0.25, 0.75, 1.25, 1, 0.75, 0.5, 0.25, 0]
    assert result.frequency_hz == approx(50 - np.array(falls_hz))
    assert (result.nadir_time_s, result.rocof_hz_per_s) == approx((3, 0.5))
    assert (result.arrested, result.within_limit) == (True, True)


def test_a_loss_after_the_recovery_is_still_simulated_and_judged():
    ramp, late = Ramp(name="r", max_mw=1100, delivery_time_s=0), [{"time_s": 40, "loss_mw": 50}]
    assert run(ramp, later_losses=late).time_s[-1] == 70
    assert run(ramp, later_losses=late, duration_s=10).within_limit is None
    assert run(ramp, later_losses=late * 3, duration_s=10).within_limit is False


def test_droops_give_the_same_trace_in_basic_and_cubic_steps():
    droops = (
        Droop(name="gain", max_mw=500, gain_mw_per_hz=3000, delay_s=0.5, lag_s=2),
        Droop(name="curve", max_mw=900, curve=curve((0.2, 0.05), (0.5, 1)), lag_s=0.4),
    )
    conditions = {"start_frequency_hz": 49.95, "damping_mw_per_hz": 150, "duration_s": 15}
    # A relay rules out cubic steps, although this one never trips.
    basic = run(*droops, held(100, trigger_deviation_hz=2), **conditions)
    assert basic.frequency_hz == approx(run(*droops, **conditions).frequency_hz, abs=1e-5)


def test_droops_that_saturate_agree_with_scipy():
    def rates(_, state):
        fall_hz, gain_mw, curve_mw = state
        return [
            (1000 - min(gain_mw, 500) - curve_mw - 150 * fall_hz) / 4000,
            (3000 * max(fall_hz - 0.015, 0) - gain_mw) / 2,
            (np.interp(fall_hz, [0, 0.2, 0.5], [0, 45, 900]) - curve_mw) / 0.4,
        ]

    result = run(
        Droop(name="gain", max_mw=500, gain_mw_per_hz=3000, deadband_hz=0.015, lag_s=2),
        Droop(name="curve", max_mw=900, curve=curve((0.2, 0.05), (0.5, 1)), lag_s=0.4),
        damping_mw_per_hz=150,
        duration_s=15,
    )
    theirs = solve_ivp(rates, (0, 15), [0, 0, 0], t_eval=result.time_s, rtol=1e-10, atol=1e-10).y
    assert result.frequency_hz == approx(50 - theirs[0], abs=1e-6)
    assert result.power_mw["gain"] == approx(theirs[1].clip(max=500), abs=0.05)
    assert result.power_mw["curve"] == approx(theirs[2], abs=0.05)


@pytest.mark.parametrize(("steady_hz", "verdict"), [(0.25, True), (0.249, False)])
def test_frequency_must_settle_within_its_own_limit(steady_hz, verdict):
    product = held(4000, curve=STRAIGHT, lag_s=1)
    for limit_hz in (0.8, None):
        result = run(
            product, max_deviation_hz=limit_hz, max_steady_deviation_hz=steady_hz, duration_s=3
        )
        assert result.within_limit is verdict


def switch(**times):
    return held(3000, deadband_hz=0.2, curve=curve((0.2 + 1e-8, 1)), **times)


@pytest.mark.parametrize("times", [{}, {"delay_s": 1e-4, "lag_s": 1e-6}], ids=str)
def test_a_switch_that_chatters_holds_frequency_at_its_edge_on_ordinary_work(times):
    scenario = Scenario(loss_mw=1000, inertia_mws=100_000, services=[switch(**times)], duration_s=3)
    result = simulate(scenario, max_work=SERVICE_WORK // 10)
    assert result.nadir_deviation_hz == approx(0.2, abs=1e-4)
    assert result.frequency_hz[-1] == approx(49.8, abs=1e-3)


@pytest.mark.parametrize("ramp_s", [0.1, 1])
def test_a_rate_limit_that_chatters_swings_no_deeper_than_at_first(ramp_s):
    # It meets the loss after a third of its ramp, and then swings for ever.
    scenario = Scenario(
        loss_mw=1000, inertia_mws=100_000, services=[switch(delivery_time_s=ramp_s)]
    )
    result = simulate(scenario, max_work=SERVICE_WORK // 10)
    assert result.nadir_deviation_hz == approx(0.2 + 0.25 * ramp_s / 6, abs=1e-4)


def test_the_longest_run_is_ordinary_work_and_work_is_bounded():
    # The rate limit rules out cubic steps, which would take far less work.
    services = [held(4000, curve=STRAIGHT, delay_s=0.1, delivery_time_s=1)]
    scenario = Scenario(loss_mw=1000, inertia_mws=100_000, services=services, duration_s=10_000)
    assert simulate(scenario, max_work=SERVICE_WORK // 4).frequency_hz[-1] == approx(49.75)
    with pytest.raises(SimulationError, match="more than 2,000 evaluations"):
        simulate(scenario, max_work=2000)


def test_a_collapse_ends_at_zero():
    result = run(held(1e-9, trigger_deviation_hz=1), inertia_mws=1000)
    assert (result.time_s[-1], result.nadir_hz, result.arrested) == (approx(2), 0, False)


def test_products_may_be_the_rest_of_the_grid_in_a_ramp_search():
    def found(other):
        controller = Droop(name="mine", max_mw=100, gain_mw_per_hz=500, lag_s=0.3)
        faults = {"loss_mw": (1000, 1000), "inertia_mws": (1e5, 1e5)}
        ramp = fastest_ramp(RampSearch(controller=controller, other_services=[other], **faults))
        return ramp.delay_s, ramp.delivery_time_s

    law = {"curve": curve((0.5, 1)), "lag_s": 2}
    assert found(held(2000, **law)) == approx(found(Droop(name="d", max_mw=2000, **law)), abs=0.01)


@pytest.mark.parametrize(
    ("product", "message"),
    [
        ({"curve": curve((0.1, 1), (0.2, 0.5))}, "must not fall"),
        ({"curve": STRAIGHT, "trigger_deviation_hz": 0.1}, "not both"),
        ({"curve": STRAIGHT, "counted_share": 1.1}, "less than or equal to 1"),
    ],
)
def test_a_bad_product_is_refused_as_in_a_market(product, message):
    with pytest.raises(ValidationError, match=message):
        held(1, **product)


def test_a_relay_stops_and_frequency_dips_again():
    # 0.3 Hz at 1.2 s. 1,500 MW then lift frequency at 0.125 Hz/s for 2 s, and the fall goes on.
    burst = held(1500, trigger_deviation_hz=0.3, sustain_s=2)
    result = run(burst, Ramp(name="late", max_mw=1000, delay_s=6, delivery_time_s=0))
    assert result.nadir_deviation_hz == approx(0.3 - 0.25 + 0.25 * 2.8, abs=1e-4)
    assert (result.nadir_time_s, result.within_limit) == (approx(6), True)
    assert run(burst).broken_limits == ["nadir", "late_swing", "steady_state"]


def test_ramps_back_off_beside_a_relay():
    relay, ramp = (
        held(400, trigger_deviation_hz=0.1),
        Ramp(name="r", max_mw=3000, delivery_time_s=6),
    )
    result = run(relay, ramp)
    assert (max(result.frequency_hz), result.overshoot_hz, result.within_limit) == (50, 0, True)
    assert result.power_mw["r"][-1] == approx(600)


@pytest.mark.parametrize(("limit_hz", "broken"), [(0.51, []), (0.49, ["overshoot"])])
def test_an_overshoot_is_judged_however_short_the_run(limit_hz, broken):
    # Damping takes the 100 MW too much at 0.5 Hz over nominal.
    relay = held(1100, trigger_deviation_hz=0.3)
    result = run(relay, damping_mw_per_hz=200, max_overshoot_hz=limit_hz, duration_s=2)
    assert (result.overshoot_hz, result.broken_limits[:1]) == (approx(0.5, abs=1e-4), broken)


def test_a_relay_that_would_drift_on_after_the_run_does_not_settle():
    assert run(held(1001, trigger_deviation_hz=0.3)).broken_limits == ["steady_state"]


def test_a_relay_of_both_directions_takes_its_power_back_on_the_overshoot():
    relay = held(1100, trigger_deviation_hz=0.3, direction="both")
    result = run(relay, damping_mw_per_hz=200, duration_s=100)
    assert (max(result.frequency_hz), result.power_mw["held"][-1]) == approx((50.3, 0), abs=2e-3)


def test_late_swings_agree_with_small_euler_steps():
    law = {"delay_s": 2, "delivery_time_s": 8, "deadband_hz": 0.015, "curve": curve((0.2, 1))}
    result = run(held(2600, **law), inertia_mws=120_000, max_steady_deviation_hz=0.5)
    theirs_hz = deviations_hz(4800, 1000, 0, [(law, 2600)], 400)
    assert result.overshoot_hz == approx(-theirs_hz.min(), abs=2e-3)
    assert result.late_deviation_hz == approx(abs(theirs_hz[240_000:]).max(), abs=2e-3)
    assert (result.broken_limits, result.time_s[-1]) == (["overshoot", "late_swing"], 400)
