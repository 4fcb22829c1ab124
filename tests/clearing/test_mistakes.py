"""Figures in the wrong unit are refused with their likely cause, but stored ones still open."""

import re

import pytest
from pydantic import ValidationError

from clearing import Market, Result, clear
from clearing.documents.terms import Terms
from clearing.documents.upgrade import stored_context
from clearing.simulation import RampSearch, Scenario, period_scenario
from clearing.study.system import System
from tests.clearing.controller_markets import curve, named
from tests.clearing.markets import GRID, demands, generator, market, response


def refusal(model, document):
    with pytest.raises(ValidationError) as caught:
        model.model_validate(document)
    return str(caught.value)


@pytest.mark.parametrize(
    "field", ["max_deviation_hz", "max_rise_hz", "max_steady_deviation_hz", "start_deviation_hz"]
)
@pytest.mark.parametrize(
    ("nominal_hz", "typed", "words"),
    [
        (50, 49.2, "looks like a frequency.*did you mean 0.8?"),
        (50, 50.2, "looks like a frequency.*did you mean 0.2?"),
        (60, 59.5, "nominal 60 Hz: did you mean 0.5?"),
        (50, 49, "did you mean 1, or 0.049 if it is in mHz"),
        (50, 800, "looks like mHz.*did you mean 0.8?"),
        (50, 1500, "looks like mHz.*did you mean 1.5?"),
    ],
)
def test_a_limit_in_the_wrong_unit_is_refused(field, nominal_hz, typed, words):
    grid = GRID | {"nominal_frequency_hz": nominal_hz, field: typed}
    assert re.search(f"grid.{field}\n.*{words}", refusal(Market, market(grid=grid)))


LAWS = [
    ({"trigger_deviation_hz": 49.7}, "did you mean 0.3?"),
    ({"trigger_deviation_hz": 300}, "did you mean 0.3?"),
    ({"curve": curve((49.5, 1))}, "did you mean 0.5?"),
    ({"curve": curve((49.8, 0.05), (49.5, 1))}, "did you mean 0.2?"),
    ({"curve": curve((200, 0.05), (500, 1))}, "did you mean 0.2?"),
    ({"deadband_hz": 15, "curve": curve((0.5, 1))}, "did you mean 0.015?"),
    ({"deadband_hz": 49.985, "curve": curve((0.5, 1))}, "did you mean 0.015?"),
]


@pytest.mark.parametrize(("law", "words"), LAWS)
def test_a_product_in_the_wrong_unit_is_refused_in_a_market_and_in_the_simulator(law, words):
    assert words in refusal(Market, market() | {"products": {"x": law}})
    services = [{"kind": "product", "name": "x", "max_mw": 1, "product": law}]
    assert words in refusal(Scenario, {"loss_mw": 1, "inertia_mws": 1, "services": services})
    if "curve" in law:
        droop = {"kind": "droop", "name": "x", "max_mw": 1} | law
        assert words in refusal(Scenario, {"loss_mw": 1, "inertia_mws": 1, "services": [droop]})
        search = {"controller": droop, "loss_mw": [1, 1], "inertia_mws": [1, 1]}
        assert words in refusal(RampSearch, search)


@pytest.mark.parametrize(
    "field", ["max_deviation_hz", "max_overshoot_hz", "max_steady_deviation_hz"]
)
def test_a_scenarios_limit_in_the_wrong_unit_is_refused(field):
    assert "did you mean 0.8?" in refusal(Scenario, {"loss_mw": 1, "inertia_mws": 1, field: 49.2})


def test_an_inertia_constant_in_mws_is_refused_in_a_market_and_in_a_study():
    unit = generator("g", 600, 10, inertia_constant_s=3600)
    words = "3600 looks like MW.s, but this is in seconds, and usually 2 to 10: did you mean 6,"
    assert words in refusal(Market, market(unit, periods=demands(100)))
    assert "looks like MW.s" in refusal(Market, market(unit | {"inertia_constant_s": 9000}))
    system = {"grid": GRID, "wind_mw": 0, "plant": {"g": unit}}
    assert words in refusal(System, system)
    system["plant"]["g"] = unit | {"inertia_constant_s": 6}
    assert "looks like MW.s" in refusal(
        System, system | {"demand_inertia": {"inertia_constant_s": 3600}}
    )
    assert "did you mean 0.8?" in refusal(
        System, system | {"grid": GRID | {"max_deviation_hz": 49.2}}
    )


def test_unusual_but_real_figures_pass():
    flywheel = generator("g", 10, 10, inertia_constant_s=40)
    Market(**market(flywheel, periods=demands(5), grid=GRID | {"max_deviation_hz": 5}))
    Market(**market(grid=GRID | {"nominal_frequency_hz": 400, "max_deviation_hz": 20}))


def test_what_an_earlier_release_stored_still_opens():
    products = {"x": {"trigger_deviation_hz": 49.7}}
    document = market(grid=GRID | {"max_deviation_hz": 49.2}) | {"products": products}
    terms = Terms.model_validate({x: document[x] for x in document if x != "offers"})
    offers = [generator("g", 600, 10, inertia_constant_s=3600), named("x", "x", 1, 1)]
    whole = document | {"offers": offers, "periods": demands(100)}
    Market.model_validate(whole, context=stored_context("grid", "products", "offers"))
    stored = clear(market(response("r", 5000, 1))).model_dump() | {"grid": terms.grid.model_dump()}
    result = Result.model_validate(stored)
    assert period_scenario(result.security[0], result.grid).max_deviation_hz == 49.2
