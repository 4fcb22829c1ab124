"""The rolling commitment, on systems small enough to work out."""

import json

import numpy as np
import pytest

from clearing.documents.periods import Forecast
from clearing.model.sales import Awards
from clearing.offers.generators import GeneratorBlock
from clearing.study.rolling import RollingCommitment
from clearing.study.system import System
from clearing.study.weather import ScenarioTree, Weather
from clearing.study.weeks import WeekRun
from tests.clearing.markets import GRID
from tests.paths import ROOT

GB = json.loads((ROOT / "examples" / "studies" / "gb2030.json").read_text())
GAS = {"kind": "generator", "units": 10, "min_mw": 50, "max_mw": 100, "price": 40}
PEAKER = {"kind": "generator", "max_mw": 2000, "price": 500}


def system(wind_mw=0, **fields):
    return System(**{"grid": GRID, "wind_mw": wind_mw, "look_ahead_h": [1] * 8} | fields)


def operate(system, demand_mw, wind_share=0.5):
    weather = Weather(np.array(demand_mw, float), np.full(len(demand_mw), wind_share))
    return list(RollingCommitment(system, weather).run(range(len(demand_mw))))


def test_each_branch_stands_for_the_outcomes_nearest_its_quantile():
    nodes = ScenarioTree(System.model_fields["quantiles"].default, [1, 1])
    chance = list(map(nodes.probability, nodes.periods(Forecast(losses_mw={}))))
    assert chance == pytest.approx([1, 0.0525, 0.1475, 0.2, 0.2, 0.2, 0.1475, 0.0525])


@pytest.mark.parametrize(("commitment", "units"), [("relaxed", 2.5), ("integer", 3)])
def test_commitment_is_relaxed_or_whole(commitment, units):
    plant = {"gas": GAS | {"no_load_cost": 1000}}
    hours = operate(system(400, plant=plant, commitment=commitment), [450] * 4)
    assert [hour.cost for hour in hours] == pytest.approx([250 * 40 + units * 1000] * 4)


def test_a_start_takes_its_time_and_a_unit_stays_on():
    slow = GAS | {"units": 1, "start_time_h": 2, "min_up_h": 3, "start_cost": 700}
    slow_and_quick = system(200, plant={"gas": slow, "peaker": PEAKER}, commitment="integer")
    hours = operate(slow_and_quick, [200, 200, 200, *[100] * 21])
    assert [hour.cost for hour in hours[:6]] == pytest.approx(
        [50_000, 50_000, 4700, 2000, 2000, 0], abs=1e-6
    )
    assert [hour.curtailed_mw for hour in hours[:6]] == pytest.approx(
        [0, 0, 0, 50, 50, 0], abs=1e-6
    )


def test_stored_energy_is_carried_from_hour_to_hour():
    store = {"kind": "storage", "max_mw": 50, "energy_mwh": 40, "efficiency": 0.8, "price": 0}
    hours = operate(system(200, plant={"store": store, "peaker": PEAKER}), [50, 200, *[100] * 30])
    assert sum(hour.cost for hour in hours) == pytest.approx((100 - 40) * 500)


@pytest.mark.parametrize("commitment", ["relaxed", "integer"])
def test_a_full_store_does_not_burn_a_surplus(commitment):
    # Charging 50 MW and discharging 40 would keep it full, and hide the 10 MW that are too many.
    store = {"kind": "storage", "max_mw": 50, "energy_mwh": 40, "initial_mwh": 40, "price": 0}
    nuclear = {"kind": "generator", "min_mw": 110, "max_mw": 110, "price": 10, "must_run": True}
    plant = {"store": store | {"efficiency": 0.8}, "nuclear": nuclear}
    full = system(plant=plant, commitment=commitment, look_ahead_h=[1])
    totals = WeekRun(full, Weather(np.full(24, 100.0), np.full(24, 0.5)), range(24)).run()
    assert (totals.surplus_mwh, totals.unserved_mwh) == pytest.approx((24 * 10, 0))


def test_demand_is_scaled():
    hours = operate(system(400, plant={"gas": GAS}, demand_scale=1.5), [400, 500, 600, 700])
    assert [hour.cost / 40 for hour in hours] == pytest.approx([400, 550, 700, 850])


def test_security_costs_the_part_loaded_units_that_it_needs():
    # 100 MW of response takes five units of 20 MW, whose minimum output displaces wind.
    gas = GAS | {"response": {"max_mw": 20, "delivery_time_s": 1}}
    secured = system(2000, plant={"gas": gas}, losses_mw={"link": 100}, inertia_mws=50_000)
    weather = Weather(np.full(24, 600.0), np.full(24, 0.5))
    totals, twin = (
        WeekRun(each, weather, range(24)).run() for each in (secured, secured.unsecured())
    )
    assert (totals.cost, twin.cost) == pytest.approx((24 * 250 * 40, 0), rel=1e-3)
    assert (totals.curtailed_mwh, totals.insecure_hours) == pytest.approx((24 * 650, 0), rel=1e-3)


def test_a_forecast_sees_no_future_hour():
    weather = Weather.synthetic(1)
    changed = Weather(weather.demand_mw, weather.wind_share.copy())
    changed.wind_share[101:103] = 0.9
    one, other = (each.wind_ahead(100, 6, [0.1, 0.5, 0.9]) for each in (weather, changed))
    assert one[1] == pytest.approx(other[1], abs=0.01)  # Only the year's fit has moved.
    assert (np.diff(one[:, 1:], axis=0) > 0).all()


@pytest.mark.parametrize("commitment", ["relaxed", "integer"])
def test_every_node_is_secure_and_slow_starts_are_shared(commitment):
    operator = RollingCommitment(System(**GB, commitment=commitment), Weather.synthetic(1))
    assert all(hour.secure for hour in operator.run(range(3)))
    model = operator.model
    plan = Awards.concatenate(model.awards(operator.solve(operator.program(3))))
    sales = model.subproblem.sales

    def of(name, kind):
        index = [offer.id for offer in sales.offers].index(name)
        return plan.volume[(sales.offer == index) & sales.is_kind(kind)]

    # The swing equation on a fine grid, without the tripped unit's 9,000 MW.s.
    inertia_mws = 27_000 + of("ccgt", "inertia") + of("ocgt", "inertia")
    slow_mw = of("ccgt", "response") + of("ocgt", "response")
    time_s = np.arange(0.0005, 10, 0.001)[:, None]
    power_mw = slow_mw * time_s / 10 + of("battery", "response") * np.minimum(time_s, 1)
    deviation_hz = np.cumsum(1800 - power_mw, axis=0).max(axis=0) * 0.001 * 50 / (2 * inertia_mws)
    assert len(deviation_hz) == 1 + 7 * 11
    assert deviation_hz.max() <= 0.8
    assert inertia_mws.min() >= 1800 * 50 / (2 * 0.5)

    start_at = model.block(GeneratorBlock).commitment.order_of[1:78].reshape(7, 11)  # of the ccgt
    assert [len(set(stage)) for stage in start_at.T[:5]] == [1, 1, 1, 1, 7]
