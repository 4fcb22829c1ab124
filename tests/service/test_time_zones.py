"""An auction remembers its time zone, and its forms and uploads use it."""

from tests.clearing.markets import market
from tests.harness.clients import Client, ok, refused

SUMMER_DAY = {"date": "2037-07-01", "time_zone": "Europe/Paris", "losses_mw": {"unit": 1}}
OFFER = "id,kind,max_mw,price,delivery_time_s,start,end\nr,response,1,1,1,{0} 01:00,{0} 01:30\n"


def test_uploads_are_read_on_the_auctions_clock(operator):
    auction = operator.auction(market(periods=SUMMER_DAY))
    assert ok(operator.get(auction))["time_zone"] == "Europe/Paris"
    provider, file = operator.provider(), OFFER.format("2037-07-01")
    assert ok(provider.put(f"{auction}/offers", content=file))["items"][0]["periods"] == ["p3"]
    in_utc = provider.put(f"{auction}/offers?time_zone=UTC", content=file)
    assert ok(in_utc)["items"][0]["periods"] == ["p7"]
    forecast = "start,end,inertia_mws\n2037-07-01 00:00,2037-07-01 00:30,7\n"
    changed = ok(operator.patch(f"{auction}/forecasts", content=forecast))
    assert [each["inertia_mws"] for each in changed["periods"][:2]] == [7, 0]


def test_an_auction_with_no_zone_guesses_none_for_a_file_and_can_be_given_one(operator):
    period = {"id": "p", "start": "2037-07-01T00:00Z", "end": "2037-07-01T00:30Z", "losses_mw": {}}
    auction, provider = operator.auction(market(periods=[period])), operator.provider()
    file = OFFER.format("2037-07-01")
    refused(provider.post(f"{auction}/offers", content=file), 422, "no time zone")
    refused(operator.patch(auction, json={"time_zone": "Europe/Atlantis"}), 422, "time_zone")
    ok(operator.patch(auction, json={"time_zone": "Europe/London"}))
    assert ok(provider.post(f"{auction}/offers", content=file))["items"][0]["periods"] == ["p"]


def test_the_gate_is_typed_and_shown_on_the_auctions_clock(api, operator):
    auction = operator.auction(market(periods=SUMMER_DAY))
    browser, run = Client(api.url, key=None).signed_in(operator.key), f"{auction[3:]}/run"
    browser.post(f"{run}/gate", data=browser.form(run, gate_closure="2037-06-30T14:30"))
    assert ok(operator.get(auction))["gate_closure"] == "2037-06-30T12:30:00Z"
    shown = browser.get(run).text
    assert 'value="2037-06-30T14:30"' in shown
    assert "30 Jun 2037, 14:30" in shown
