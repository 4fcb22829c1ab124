"""Losses of demand, damping and the rise, through forecasts, what-ifs, results and curves."""

import csv

import pytest

from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, refused

PRODUCTS = {"high": {"delivery_time_s": 10, "direction": "down"}}
OFFERS = response("up", 4000, 1), response("down", 4000, 2, None, product="high")
# A 10 s ramp of R MW stops a loss of L MW at f L^2 T / (4 H R) from nominal.
HZ_MW = 50 * 1000**2 * 10 / (4 * 125_000)


def test_a_rise_is_forecast_tried_published_and_simulated(operator, anyone):
    document = market(*OFFERS, periods=[period(inertia_mws=125_000)])
    auction = operator.auction(document, products=PRODUCTS)

    def download(client, part, **query):
        text = client.get(f"{auction}/{part}", params={"format": "csv", **query}).text
        return list(csv.DictReader(text.splitlines()))

    for losses_mw in ({"export": 1000}, {"smelter": 10}):
        ok(
            operator.patch(
                f"{auction}/forecasts", json={"periods": [{"demand_losses_mw": losses_mw}]}
            )
        )
    limits = {"max_rise_hz": 0.5, "max_steady_deviation_hz": 0.4}
    tried = ok(operator.post(f"{auction}/what-ifs?wait=100", json={"grid": limits}))["result"]
    assert tried["grid"].items() >= limits.items()
    assert tried["security"][0]["rise"]["response_mw"] == pytest.approx(HZ_MW / 0.5, rel=1e-4)

    operator.clear(auction)
    (public,), (whole,) = (each.items(f"{auction}/security") for each in (anyone, operator))
    assert whole.keys() - public.keys() == {"response", "rise_response"}
    assert "high" not in str(public) + str(download(operator, "security"))
    (row,) = download(anyone, "security")
    assert float(row["rise.response_mw"]) == pytest.approx(HZ_MW / 0.8, rel=1e-4)
    prices = {row["kind"]: float(row["price"]) for row in download(anyone, "prices")}
    assert prices["demand_loss"] == pytest.approx(2 * 2 * HZ_MW / 0.8 / 1000, rel=1e-3)
    for part in ("awards", "statement"):
        rows = download(operator, part, provider="co")
        assert {row["offer"]: row["product"] for row in rows} == {"up": "", "down": "high"}

    rise = {"period": "p1", "direction": "down"}
    curve = ok(anyone.get(f"{auction}/frequency", params=rise))
    hz = curve["frequency_hz"]
    assert (curve["limit_hz"], min(hz), len(hz)) == (50.8, 50, 41)
    assert max(hz) == pytest.approx(50.8, abs=0.002)
    assert hz == [round(each, 3) for each in hz]
    run = ok(operator.post(f"{auction}/simulations", json=rise))
    assert (run["nadir_hz"], list(run["power_mw"])) == (pytest.approx(50.8, abs=1e-3), ["high"])


@pytest.mark.parametrize(
    ("change", "rules", "words"),
    [
        ({"demand_losses_mw": {"unit": 5}}, {}, "'unit' is in both"),
        ({"demand_losses_mw": {f"site {n}": 5 for n in range(100)}}, {}, "101 losses"),
        ({"damping_mw_per_hz": 5}, {"formulation": "conic"}, "no damping"),
    ],
)
def test_a_forecast_that_could_not_be_cleared_is_refused(operator, change, rules, words):
    auction = operator.auction(market(**rules))
    before = ok(operator.get(auction))
    refused(operator.patch(f"{auction}/forecasts", json={"periods": [change]}), 422, words)
    refused(operator.post(f"{auction}/what-ifs", json={"periods": [change]}), 422, words)
    assert ok(operator.get(auction)) == before
