"""The fastest ramp that a controller keeps to."""

import random

import numpy as np
import pytest
from pydantic import ValidationError

from clearing.simulation import RampSearch, Scenario, SimulationError, fastest_ramp, simulate

STEP_AT_4_S = {"kind": "ramp", "name": "rest", "max_mw": 3000, "delay_s": 4, "delivery_time_s": 0}


def search(controller, **fields):
    """The controller is too small to move frequency, which falls in a straight line for 4 s."""
    defaults = {
        "controller": {"name": "unit", "max_mw": 0.001} | controller,
        "loss_mw": [1000, 2000],
        "inertia_mws": [50_000, 100_000],
        "other_services": [STEP_AT_4_S],
        "duration_s": 5,
    }
    return RampSearch.model_validate(defaults | fields)


def test_the_delay_includes_the_time_to_leave_the_deadband():
    # The slowest fall is 0.25 Hz/s: 0.4 s to the deadband's edge, then 2 s more to 0.6 Hz.
    curve = [{"deviation_hz": 0.6, "share": 1}]
    ramp = fastest_ramp(search({"delay_s": 0.3, "deadband_hz": 0.1, "curve": curve}))
    assert (ramp.delay_s, ramp.delivery_time_s) == pytest.approx((0.3 + 0.4, 2), abs=0.002)
    assert ramp.delay_s >= 0.7
    assert (ramp.tightest_loss_mw, ramp.tightest_inertia_mws) == (1000, 100_000)
    assert (ramp.max_mw, ramp.share_at_nadir, ramp.arrested) == (0.001, 1, True)


def test_a_controller_that_is_not_full_by_the_nadir_gets_its_slope_and_not_a_late_step():
    # Full at 2.5 Hz, which the slowest fall would reach in 10 s.
    ramp = fastest_ramp(search({"gain_mw_per_hz": 0.0004}))
    assert (ramp.delay_s, ramp.delivery_time_s) == pytest.approx((0, 10), abs=0.005)
    assert ramp.share_at_nadir == pytest.approx(0.4, abs=1e-4)


def test_a_smaller_offer_is_faster():
    ramp = fastest_ramp(search({"gain_mw_per_hz": 0.0004}, offer_mw=0.0002))
    assert (ramp.delay_s, ramp.delivery_time_s) == pytest.approx((0, 2), abs=0.002)


def test_the_ramp_is_kept_between_the_cases_and_none_sooner_is():
    controller = {"kind": "droop", "name": "unit", "max_mw": 400, "gain_mw_per_hz": 1500}
    controller |= {"delay_s": 0.25, "deadband_hz": 0.015, "lag_s": 0.5}
    rest = {"kind": "ramp", "name": "rest", "max_mw": 2000, "delivery_time_s": 10}
    ramp = fastest_ramp(search(controller, other_services=[rest], duration_s=9))

    def least_lead_mw(loss_mw, inertia_mws, delay_s):
        fault = {"loss_mw": loss_mw, "inertia_mws": inertia_mws, "duration_s": 9}
        run = simulate(Scenario(**fault, services=[controller, rest], samples=2001))
        time_s = np.array(run.time_s)
        promised_mw = 400 * np.clip((time_s - delay_s) / ramp.delivery_time_s, 0, 1)
        return min((run.power_mw["unit"] - promised_mw)[time_s <= run.nadir_time_s])

    rng = random.Random(1)
    for _ in range(10):
        assert least_lead_mw(rng.uniform(1000, 2000), rng.uniform(5e4, 1e5), ramp.delay_s) >= 0
    tightest = ramp.tightest_loss_mw, ramp.tightest_inertia_mws
    assert least_lead_mw(*tightest, ramp.delay_s) >= 0
    assert least_lead_mw(*tightest, ramp.delay_s - 0.01) < 0


def test_a_fall_that_nothing_stops_is_flagged():
    assert not fastest_ramp(search({"gain_mw_per_hz": 1}, other_services=[])).arrested


def test_a_controller_that_never_wakes_has_no_ramp():
    with pytest.raises(SimulationError, match="gives nothing by the nadir of a 1000 MW loss"):
        fastest_ramp(search({"gain_mw_per_hz": 1, "deadband_hz": 1.5}))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"loss_mw": [2, 1]}, "loss_mw must be the least"),
        ({"offer_mw": 1}, "over the 0.001 MW"),
        ({"start_frequency_hz": 49}, "no power left"),
        ({"other_services": [STEP_AT_4_S | {"name": "unit"}]}, "'unit' is repeated"),
    ],
)
def test_a_bad_search_is_refused(fields, message):
    with pytest.raises(ValidationError, match=message):
        search({"gain_mw_per_hz": 1}, **fields)
