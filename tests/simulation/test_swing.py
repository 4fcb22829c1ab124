"""The integration, against arithmetic and independent methods."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from pydantic import ValidationError

from clearing.documents.terms import Grid
from clearing.physics.contingency import RampContingency
from clearing.simulation import Droop, Ramp, Scenario, SimulationError, simulate

GRID = Grid(nominal_frequency_hz=50, max_rocof_hz_per_s=1, max_deviation_hz=0.8)


def run(*services, **fields):
    """By default frequency starts to fall at 1000 x 50 / (2 x 100,000) = 0.25 Hz/s."""
    fields = {"loss_mw": 1000, "inertia_mws": 100_000, "max_deviation_hz": 0.8} | fields
    return simulate(Scenario(services=list(services), **fields))


def ramp(mw, delay_s, delivery_time_s, name="ramp"):
    return Ramp(name=name, max_mw=mw, delay_s=delay_s, delivery_time_s=delivery_time_s)


def droop(**fields):
    return Droop(**{"name": "droop", "max_mw": 5000} | fields)


def test_one_ramp_gives_a_parabola():
    result = run(ramp(2000, 0, 10), samples=11)
    time_s = np.arange(11)
    assert result.time_s == pytest.approx(time_s)  # it ends when frequency is back
    assert result.frequency_hz == pytest.approx(50 - 0.25 * time_s + 0.025 * time_s**2, abs=1e-8)
    assert result.power_mw["ramp"] == pytest.approx(200 * time_s)
    assert (result.nadir_time_s, result.nadir_hz) == pytest.approx((5, 49.375))
    assert (result.rocof_hz_per_s, result.arrested, result.within_limit) == (0.25, True, True)


@pytest.mark.parametrize("seed", range(40))
def test_ramps_and_steps_of_any_size_agree_with_the_closed_form(seed):
    rng = random.Random(seed)
    size = 10 ** rng.uniform(-3, 5)
    shapes = {
        (rng.choice([0, rng.uniform(0, 2)]), rng.choice([0, rng.uniform(0, 20)])): rng.random()
        * size
        for _ in range(rng.randint(1, 12))
    }
    loss_mw, inertia_mws = sum(shapes.values()) * rng.uniform(0.3, 1), size * 500
    exact = {(Fraction(d), Fraction(t)): Fraction(mw) for (d, t), mw in shapes.items()}
    inertia = Fraction(inertia_mws)
    time_s, depth_hz = RampContingency(
        GRID, "up", Fraction(loss_mw), inertia, inertia, exact
    ).nadir()

    ramps = [ramp(mw, *shape, name=str(shape)) for shape, mw in shapes.items()]
    result = run(*ramps, loss_mw=loss_mw, inertia_mws=inertia_mws, samples=2)
    assert result.nadir_deviation_hz == pytest.approx(float(depth_hz), rel=1e-7, abs=1e-12)
    assert result.nadir_time_s == pytest.approx(float(time_s), abs=1e-4)
    assert result.arrested


def test_response_that_just_meets_the_loss_has_its_nadir_where_the_trace_levels():
    result = run(ramp(0.1, 0, 4, "a"), ramp(0.7, 0, 4, "b"), loss_mw=0.8, inertia_mws=50)
    assert (result.nadir_time_s, result.nadir_deviation_hz) == pytest.approx((4, 0.8))
    assert (result.arrested, result.within_limit) == (True, True)


def test_the_deeper_of_two_dips_is_the_nadir():
    # The controller overshoots, and its swings grow until it saturates.
    result = run(droop(gain_mw_per_hz=9000, delay_s=1, max_mw=1e5), duration_s=60, samples=6001)
    assert result.nadir_hz == pytest.approx(min(result.frequency_hz), abs=1e-4)


def test_damping_alone_gives_an_exponential():
    result = run(damping_mw_per_hz=2000, duration_s=4, samples=5, max_deviation_hz=0.4)
    assert result.frequency_hz == pytest.approx(
        [50 - 0.5 * (1 - math.exp(-t / 2)) for t in range(5)]
    )
    assert (result.arrested, result.within_limit) == (False, False)


def test_a_short_run_does_not_claim_that_the_limit_is_kept():
    assert run(ramp(1000, 0, 10), duration_s=1).within_limit is None
    assert run(ramp(999, 0, 1), duration_s=5).within_limit is False  # it falls for ever


def test_no_loss_gives_a_level_trace_and_no_response_ends_at_zero():
    assert set(run(loss_mw=0).frequency_hz) == {50}
    collapse = run(inertia_mws=1000)
    assert (collapse.time_s[-1], collapse.nadir_hz, collapse.arrested) == (
        pytest.approx(2),
        0,
        False,
    )


def test_a_gain_with_a_lag_gives_the_second_order_overshoot():
    # x'' + x' / lag + (gain f0 / 2H) x / lag = 0.25 / lag: here x'' + x' + x = 0.25.
    result = run(droop(gain_mw_per_hz=4000, lag_s=1))
    root = math.sqrt(3) / 2
    time_s = (2 * math.pi / 3) / root
    assert result.nadir_time_s == pytest.approx(time_s, abs=1e-5)
    assert result.nadir_deviation_hz == pytest.approx(0.25 * (1 + math.exp(-time_s / 2)), abs=1e-7)


def test_a_delay_gives_the_method_of_steps_by_hand():
    # x' = 0.25 - x(t - 1): a line, then a parabola that peaks at 2 s.
    result = run(droop(gain_mw_per_hz=4000, delay_s=1), duration_s=3, samples=4)
    assert result.frequency_hz == pytest.approx([50, 49.75, 49.625, 49.625 + 0.25 / 3], abs=1e-6)
    assert result.power_mw["droop"] == pytest.approx([0, 0, 1000, 1500], abs=1e-2)


def test_only_power_added_since_the_fault_counts():
    # At 49.9 Hz it already gives (0.1 - 0.02) x 5000 = 400 MW, so 200 MW is left.
    each = droop(gain_mw_per_hz=5000, deadband_hz=0.02, max_mw=600)
    result = run(each, start_frequency_hz=49.9, damping_mw_per_hz=4000)
    assert result.power_mw["droop"][0] == 0
    assert result.power_mw["droop"][-1] == pytest.approx(200)
    assert result.frequency_hz[-1] == pytest.approx(49.9 - 800 / 4000)


def test_a_very_fast_lag_is_no_lag():
    fast, none = (run(droop(gain_mw_per_hz=2000, lag_s=lag_s)) for lag_s in (1e-6, 0))
    assert fast.frequency_hz == pytest.approx(none.frequency_hz, abs=1e-5)


def test_a_mixed_portfolio_agrees_with_small_euler_steps():
    curve = [{"deviation_hz": 0.2, "share": 0.05}, {"deviation_hz": 0.5, "share": 1}]
    result = run(
        droop(name="curve", max_mw=700, curve=curve, deadband_hz=0.015, delay_s=0.3, lag_s=0.4),
        droop(name="gain", max_mw=300, gain_mw_per_hz=1500, delay_s=0.5, lag_s=2),
        ramp(200, 1, 3),
        damping_mw_per_hz=150,
        duration_s=8,
        samples=9,
    )
    step_s, falls, curve_mw, gain_mw = 0.001, [0.0] * 501, 0.0, 0.0
    for n in range(8000):
        given_mw = curve_mw + min(gain_mw, 300) + 200 * min(max(n * step_s - 1, 0) / 3, 1)
        asked_mw = np.interp(falls[-301], [0.015, 0.2, 0.5], [0, 35, 700])
        curve_mw += step_s * (asked_mw - curve_mw) / 0.4
        gain_mw += step_s * (1500 * max(falls[-501], 0) - gain_mw) / 2
        falls.append(falls[-1] + step_s * (1000 - given_mw - 150 * falls[-1]) / 4000)
    assert result.frequency_hz == pytest.approx(50 - np.array(falls[500::1000]), abs=5e-4)


def test_work_is_bounded():
    hunting = droop(gain_mw_per_hz=9000, delay_s=1)
    scenario = Scenario(loss_mw=1000, inertia_mws=100_000, services=[hunting], duration_s=1000)
    with pytest.raises(SimulationError, match="more than 2,000 evaluations"):
        simulate(scenario, max_work=2000)


def test_a_very_short_delay_is_no_delay_and_takes_no_more_work():
    # x' = 0.25 - x
    services = [droop(gain_mw_per_hz=4000, delay_s=1e-9)]
    scenario = Scenario(loss_mw=1000, inertia_mws=100_000, services=services, duration_s=3)
    result = simulate(scenario, max_work=2000)
    assert result.nadir_deviation_hz == pytest.approx(0.25 * (1 - math.exp(-3)), abs=1e-7)


@pytest.mark.parametrize("ramp_s", [7, 10, 13])
def test_a_droop_that_wakes_only_near_the_nadir_is_not_stepped_over(ramp_s):
    # The ramp alone would let frequency fall by ramp_s / 16. So steep a droop holds it at its edge.
    edge_hz = 0.99 * ramp_s / 16
    result = run(ramp(2000, 0, ramp_s), droop(gain_mw_per_hz=1e6, deadband_hz=edge_hz))
    assert result.nadir_deviation_hz == pytest.approx(edge_hz + 100 / 1e6, abs=2e-5)


def test_a_quick_and_stable_droop_does_not_seem_to_hunt():
    # 40 x' = 800 - y and 0.05 y' = 64,000 x - y. It rings at 179 rad/s, and settles at 0.0125 Hz.
    quick = droop(gain_mw_per_hz=64_000, lag_s=0.05, max_mw=1500)
    result = run(quick, loss_mw=800, inertia_mws=1000)
    assert result.late_deviation_hz == pytest.approx(0.0125, abs=1e-6)
    assert result.within_limit


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "either gain_mw_per_hz or curve"),
        ({"gain_mw_per_hz": 1, "curve": [{"deviation_hz": 1, "share": 1}]}, "either"),
        ({"deadband_hz": 0.2, "curve": [{"deviation_hz": 0.1, "share": 1}]}, "past the last"),
        ({"curve": [{"deviation_hz": 1, "share": 1}, {"deviation_hz": 2, "share": 0}]}, "fall"),
        ({"gain_mw_per_hz": math.nan}, "finite"),
        ({"gain": 1}, "Extra inputs"),
    ],
)
def test_a_bad_droop_is_refused(fields, message):
    with pytest.raises(ValidationError, match=message):
        droop(**fields)


def test_names_are_unique():
    with pytest.raises(ValidationError, match="'ramp' is repeated"):
        run(ramp(1, 0, 1), ramp(2, 0, 2))


def test_a_stiff_droop_comes_to_rest_without_ringing():
    # Its time constant is 36 / 36,000 s. It gives the 1260 MW that the step leaves at 0.035 Hz.
    services = ramp(540, 0, 0), droop(max_mw=1800, gain_mw_per_hz=36_000)
    result = run(*services, loss_mw=1800, inertia_mws=900, duration_s=100, max_deviation_hz=None)
    assert result.nadir_deviation_hz == pytest.approx(0.035, rel=1e-5)
    assert result.nadir_time_s < 0.1


def test_no_swing_is_reported_past_a_collapse_to_0_hz():
    result = run(droop(max_mw=100, gain_mw_per_hz=1000), inertia_mws=10_000)
    assert result.late_deviation_hz == pytest.approx(50)
