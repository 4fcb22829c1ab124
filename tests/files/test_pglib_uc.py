"""`freqclear import pglib-uc` loses nothing, and refuses what a market cannot say."""

import json
from itertools import pairwise

import pytest
from typer.testing import CliRunner

from freqclear.cli.main import main
from tests.clearing.pglib import random_instance
from tests.paths import shared

PUBLISHED = "rts_gmlc-2020-01-27 rts_gmlc-2020-07-06 ca-2014-09-01_reserves_3 ferc-2015-01-01_lw"
SAME = {
    "min_mw": "power_output_minimum",
    "max_mw": "power_output_maximum",
    "must_run": "must_run",
    "min_up_h": "time_up_minimum",
    "min_down_h": "time_down_minimum",
    "ramp_up_mw_per_h": "ramp_up_limit",
    "ramp_down_mw_per_h": "ramp_down_limit",
    "start_up_mw": "ramp_startup_limit",
    "shut_down_mw": "ramp_shutdown_limit",
    "initially_on": "unit_on_t0",
    "initial_mw": "power_output_t0",
}


def run(instance, *flags):
    return CliRunner().invoke(main, ["import", "pglib-uc", "-", *flags], json.dumps(instance))


def imported(instance, *flags):
    done = run(instance, *flags)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def cost_per_h(offer, mw):
    steps = [(0, offer["price"]), *((x["above_mw"], x["price"]) for x in offer.get("ladder", []))]
    parts = pairwise([*steps, (mw, None)])
    of_output = sum(price * max(0, min(top, mw) - foot) for (foot, price), (top, _) in parts)
    return offer.get("no_load_cost", 0) + of_output


def assert_nothing_is_lost(instance):
    market = imported(instance)
    offers, (reserve,) = {offer["id"]: offer for offer in market["offers"]}, market["requirements"]
    ids = [period["id"] for period in market["periods"]]
    assert [period["demand_mw"] for period in market["periods"]] == instance["demand"]
    assert [reserve["min_mw"][id] for id in ids] == instance["reserves"]
    assert market["products"][reserve["products"][0]]["spinning"]
    for name, unit in instance["renewable_generators"].items():
        offer = offers.pop(name)
        assert [offer["must_take_mw"][id] for id in ids] == unit["power_output_minimum"]
        assert [offer["available_mw"][id] for id in ids] == unit["power_output_maximum"]
    for name, unit in instance["thermal_generators"].items():
        offer, (hot, *colder) = offers.pop(name), unit["startup"]
        assert [offer.get(ours, 0) for ours in SAME] == [unit[x] for x in SAME.values()]
        assert offer["initial_h"] == unit["time_up_t0" if unit["unit_on_t0"] else "time_down_t0"]
        assert offer.get("start_cost", 0) == hot["cost"]
        assert offer.get("cold_starts", []) == [
            {"off_h": x["lag"], "cost": x["cost"]} for x in colder
        ]
        for point in unit["piecewise_production"]:
            assert cost_per_h(offer, point["mw"]) == pytest.approx(point["cost"], rel=1e-9)
    assert not offers


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_lost(seed):
    assert_nothing_is_lost(random_instance(seed))


@pytest.mark.parametrize("name", PUBLISHED.split())
def test_nothing_is_lost_from_a_published_instance(name):
    assert_nothing_is_lost(json.loads(shared(f"data/pglib-uc/{name}.json").read_text()))


def test_flags_add_a_loss_inertia_and_response():
    flags = "--loss-mw 80 --inertia-constant-s 4 --response-share 0.1 --delivery-time-s 5"
    market = imported(random_instance(0), *flags.split(), "--start", "2027-03-01T06:00+01:00")
    first, peak = market["periods"][0], market["offers"][4]
    assert (first["start"], first["losses_mw"]) == ("2027-03-01T06:00:00+01:00", {"largest": 80})
    assert peak["inertia_constant_s"] == 4
    assert (peak["response"][1]["max_mw"], peak["response"][1]["delivery_time_s"]) == (45, 5)


def points(*pairs):
    return {"piecewise_production": [{"mw": mw, "cost": cost} for mw, cost in pairs]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (points((0, 0), (200, 900), (450, 1000)), "must be convex"),
        (points((0, 0), (0, 0), (450, 1000)), "mw must rise"),
        (points((0, 0), (400, 1000)), "from the minimum output to the maximum"),
        (points((10, 0), (450, 1000)), "from the minimum output to the maximum"),
        ({"startup": [{"lag": 2, "cost": 1}, {"lag": 5, "cost": 2}]}, "the first lag"),
        ({"startup": [{"lag": 1, "cost": 2}, {"lag": 5, "cost": 1}]}, "must never fall"),
        ({"power_output_t0": 451}, "must lie between"),
        ({"fuel": "coal"}, "fuel"),
    ],
)
def test_a_unit_that_would_change_is_refused_by_name(changes, words):
    instance = random_instance(0)
    instance["thermal_generators"]["peak"] |= changes
    done = run(instance)
    assert (done.exit_code, done.stdout) == (2, "")
    assert words in done.stderr
    assert "peak" in done.stderr


@pytest.mark.parametrize(
    ("changes", "flags", "words"),
    [
        ({"demand": [1]}, [], "demand has 1 figures, not 8"),
        ({}, ["--start", "2027-01-01T00:00"], "--start"),
        ({}, ["--start", "9999-12-31T23:00Z"], "--start"),
        ({}, ["--response-share", "2"], "--response-share"),
    ],
)
def test_other_bad_input_is_named(changes, flags, words):
    done = run(random_instance(0) | changes, *flags)
    assert (done.exit_code, words in done.stderr) == (2, True), done.output
