"""Cleared periods, simulated with their real products. The auction has an integrator of its own."""

import json

import pytest

from clearing import Market, clear
from clearing.simulation import SimulationError, period_scenario, simulate
from tests.clearing.controller_markets import controller_market
from tests.clearing.controller_oracle import assert_secure
from tests.clearing.markets import case
from tests.paths import ROOT

# A tenth of what the service allows.
ORDINARY_WORK = 50_000


def assert_as_cleared(document):
    market = Market.model_validate(document)
    result = clear(market)
    for row in result.security:
        swings = [("up", row.nadir_deviation_hz, row.rocof_hz_per_s, -1)]
        if row.rise:
            swings.append(("down", row.rise.peak_deviation_hz, row.rise.rocof_hz_per_s, 1))
        for direction, deviation_hz, rocof_hz_per_s, sign in swings:
            scenario = period_scenario(row, market.grid, direction=direction)
            run = simulate(scenario, max_work=ORDINARY_WORK)
            assert run.nadir_deviation_hz == pytest.approx(deviation_hz, rel=5e-5)
            assert run.nadir_hz == pytest.approx(50 + sign * run.nadir_deviation_hz)
            assert run.limit_hz == 50 + sign * market.grid.limit_hz(direction)
            assert run.rocof_hz_per_s == pytest.approx(rocof_hz_per_s)
            assert run.within_limit
    return result


@pytest.mark.parametrize("name", case("controllers.expected"))
def test_a_case_falls_and_rises_as_its_row_says(name):
    assert_as_cleared(case(f"controllers/{name}"))


@pytest.mark.parametrize("name", ["overshoot", "hunting", "low-start", "short-burst"])
def test_a_whole_event_is_as_its_row_says(name):
    document = case(f"defaults/{name}")
    (row,) = assert_as_cleared(document).security
    run = simulate(period_scenario(row, Market(**document).grid))
    assert run.frequency_hz[0] == 50 - document["grid"].get("start_deviation_hz", 0)
    assert run.late_deviation_hz == pytest.approx(row.late_deviation_hz, abs=2e-3)


@pytest.mark.parametrize("seed", range(2))
def test_a_random_market_falls_and_rises_as_its_row_says(seed):
    document = controller_market(seed, both_ways=True)
    document["grid"] = document["grid"] | {"max_rise_hz": 0.7}
    assert_as_cleared(document)


@pytest.mark.parametrize("name", ["great-britain", "nordic"])
@pytest.mark.slow
def test_a_preset_market_clears_securely(name):
    document = json.loads((ROOT / "examples" / "products" / f"{name}.json").read_text())
    result = assert_as_cleared(document)
    assert result.status == "cleared"
    assert_secure(document, result)
    durations_s = {each.get("sustain_s") for each in document["products"].values()}
    assert durations_s == {"great-britain": {900, 1800, 3600}, "nordic": {5, 30, None}}[name]


def test_a_period_keeps_its_steady_limit_and_may_have_no_rise():
    market = Market.model_validate(case("controllers/settling"))
    (row,) = clear(market).security
    scenario = period_scenario(row, market.grid)
    assert scenario.max_steady_deviation_hz == market.grid.max_steady_deviation_hz > 0
    with pytest.raises(SimulationError, match="no loss of demand"):
        period_scenario(row, market.grid, direction="down")
