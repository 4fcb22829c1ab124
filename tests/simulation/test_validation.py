"""The published figures, a real trip, and the auction's own security rows."""

import json
import runpy

import numpy as np
import pytest

from clearing import Market, clear
from clearing.simulation import SimulationError, period_scenario, simulate
from tests.paths import CASES, ROOT, shared

compare = runpy.run_path(str(ROOT / "examples" / "simulation" / "compare.py"))
run = compare["run"]


def test_ideal_ramps_at_the_papers_point():
    assert run("paper-ramps").nadir_deviation_hz == pytest.approx(0.799, abs=5e-4)
    assert run("paper-ramps", damping_mw_per_hz=150).nadir_deviation_hz == pytest.approx(
        0.730, abs=5e-4
    )


def test_droop_at_the_papers_point():
    assert run("paper-droop").nadir_deviation_hz == pytest.approx(0.72, abs=0.005)


def test_droop_follows_the_papers_trace_to_the_nadir():
    time_s, frequency_hz = np.array(compare["paper_trace"](shared("paper.tex")))
    assert frequency_hz.min() == pytest.approx(49.28, abs=0.001)
    ours, early = run("paper-droop"), time_s <= 5.3
    assert np.interp(time_s[early], ours.time_s, ours.frequency_hz) == pytest.approx(
        frequency_hz[early], abs=0.02
    )


@pytest.mark.parametrize(("damping", "rough_model_hz"), [(300, 49.55), (600, 49.58)])
def test_the_real_trip_as_droops(damping, rough_model_hz):
    nadir_hz = run("gb-trip-droop", damping_mw_per_hz=damping).nadir_hz
    assert nadir_hz == pytest.approx(rough_model_hz, abs=0.005)


def test_ramps_from_half_a_second_are_too_hopeful():
    # 1000 MW for 0.5 s, then a triangle until 2046 + 203 / 9.5 MW/s has met it.
    missing_mws = 500 + 1000**2 / (2 * (2046 + 203 / 9.5))
    assert run("gb-trip-ramps").nadir_hz == pytest.approx(49.88 - missing_mws * 50 / 322_000)
    assert run("gb-trip-ramps").nadir_hz == pytest.approx(49.76, abs=0.005)


def test_the_record_lies_between_the_two_readings():
    _, recorded_hz = compare["recorded_trace"](shared("data/gb/frequency_2023-12-22.csv"))
    assert (recorded_hz[0], min(recorded_hz)) == (49.88, 49.644)
    assert run("gb-trip-droop").nadir_hz < min(recorded_hz) < run("gb-trip-ramps").nadir_hz


@pytest.mark.parametrize(
    "case",
    ["small/portfolio", "small/step", "small/shortfall", "small/exact-fit", "energy/dispatch"],
)
def test_a_cleared_period_falls_as_its_security_row_says(case):
    market = Market.model_validate(json.loads((CASES / f"{case}.json").read_text()))
    for row in clear(market).security:
        result = simulate(period_scenario(row, market.grid))
        assert result.arrested == (row.nadir_deviation_hz is not None)
        assert result.within_limit == row.secure
        if result.arrested:
            assert result.nadir_deviation_hz == pytest.approx(row.nadir_deviation_hz)
            assert result.nadir_time_s == pytest.approx(row.nadir_time_s, abs=1e-4)
        with pytest.raises(SimulationError, match="no inertia"):
            period_scenario(row.model_copy(update={"inertia_mws": 0}), market.grid)
