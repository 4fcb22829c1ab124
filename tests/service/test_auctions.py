"""Creating auctions, their forecasts, what-ifs and cancellation."""

import pytest

from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, refused


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"periods": [period() | {"start": "2027-01-11T00:00:00"}]}, "periods[0].start"),
        ({"gate_closure": "2027-01-11T00:00:00"}, "gate_closure"),
        ({"periods": [period(), period()]}, "repeated"),
        ({"grid": {}}, "grid.nominal_frequency_hz"),
        ({"offers": [response("r", -1, 1)]}, "offers[0].max_mw: offer 'r'"),
        ({"offers": [response("r", 1, 1, periods=["p9"])]}, "p9"),
    ],
)
def test_a_bad_auction_is_named_and_not_stored(operator, change, named):
    newest = ok(operator.get("/v1/auctions?limit=1"))
    refused(operator.post("/v1/auctions", json=market() | change), 422, named)
    assert ok(operator.get("/v1/auctions?limit=1")) == newest


def test_an_auction_shows_its_periods_and_never_its_offers(operator, anyone):
    day = {"date": "2026-10-25", "time_zone": "Europe/London", "losses_mw": {"unit": 1}}
    shown = anyone.get(operator.auction(market(response("secret", 1, 1), periods=day)))
    assert len(shown.json()["periods"]) == 50
    assert "secret" not in shown.text + anyone.get("/v1/auctions").text


def test_forecasts_change_from_json_and_from_a_table(operator):
    auction = operator.auction(market(periods=[period(1), period(2)]))
    read = {"If-Match": operator.get(auction).headers["etag"]}
    change = {"periods": [{"inertia_mws": 7}, {"id": "p2", "losses_mw": {"link": 5}}]}
    ok(operator.patch(f"{auction}/forecasts", json=change, headers=read))
    refused(operator.patch(f"{auction}/forecasts", json=change, headers=read), 412)
    refused(operator.patch(f"{auction}/forecasts", json={"periods": [{"id": "p9"}]}), 422, "p9")
    ok(operator.patch(f"{auction}/forecasts", content="Period,Inertia (GW.s)\np1,120\n"))
    assert [(p["inertia_mws"], p["losses_mw"]) for p in ok(operator.get(auction))["periods"]] == [
        (120_000, {"unit": 1000}),
        (7, {"unit": 1000, "link": 5}),
    ]


def test_a_what_if_changes_and_publishes_nothing(operator, anyone):
    auction = operator.auction(market(response("r", 2000, 3, 1)))
    before = ok(anyone.get(auction))
    changes = {"periods": [{"losses_mw": {"unit": 1500}}], "grid": {"max_deviation_hz": 0.7}}
    result = ok(operator.post(f"{auction}/what-ifs?wait=100", json=changes))["result"]
    assert (result["cost"], result["grid"]["max_deviation_hz"]) == (1500 * 3, 0.7)
    assert ok(anyone.get(auction)) == before
    assert refused(anyone.get(f"{auction}/prices"), 409)["code"] == "not-cleared"
    ok(operator.post(f"{auction}/offers", json=response("late", 1, 1)))
    bad = {"grid": {"max_deviation_hz": -1}}
    refused(operator.post(f"{auction}/what-ifs", json=bad), 422, "max_deviation_hz")


def test_cancelling_stops_a_clearing_and_keeps_the_offers(api, operator):
    auction = operator.auction(market(response("r", 2000, 3)))
    with api.holding_solvers():
        started = operator.post(f"{auction}/clearings")
        assert (started.status_code, ok(operator.get(auction))["state"]) == (202, "closed")
        assert ok(operator.post(f"{auction}/cancellation"))["state"] == "cancelled"
    clearing = ok(operator.get(started.headers["location"]))
    assert (clearing["state"], clearing["error"]) == ("failed", "the auction was cancelled")
    refused(operator.post(f"{auction}/clearings"), 409, "cancelled")
    assert operator.ids(auction) == ["r"]
