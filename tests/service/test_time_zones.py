"""An auction remembers its time zone, and its forms and uploads use it."""

from importlib.resources import files

import pytest

from clearing.documents import periods
from freqclear.access.callers import OPERATOR
from freqclear.db.database import Database
from freqclear.db.maintenance import migrate
from freqclear.market import auctions, schedule_changes, terms
from freqclear.market.audit import audit_database
from freqclear.settings import Settings
from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok, refused
from tests.harness.processes import Api
from tests.service.timetables import plan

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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "meant"), [("right/Europe/London", "Europe/London"), ("Factory", "UTC")]
)
def test_what_release_0_2_0_stored_under_a_machines_name_still_works(
    stored, meant, tmp_path, monkeypatch
):
    migrate(database := Database(url := f"sqlite:///{tmp_path}/db"))
    with monkeypatch.context() as as_in_0_2_0:
        as_in_0_2_0.setattr(periods, "time_zone_names", lambda: {stored, "UTC"})
        as_in_0_2_0.setattr(periods, "upgrade_time_zone", lambda name, _: name)
        as_in_0_2_0.setattr(periods, "files", lambda _: tmp_path)
        (file := tmp_path / "zoneinfo" / stored).parent.mkdir(parents=True)
        for name, copy in ((meant, file), ("UTC", tmp_path / "zoneinfo/UTC")):
            copy.write_bytes(files("tzdata").joinpath("zoneinfo", name).read_bytes())
        with database.writing() as connection:
            book = market(response("r", 2000, 3, 1)) | {"time_zone": stored}
            new = terms.read_new_auction(book, settings := Settings())
            terms.create_auction(connection, OPERATOR, settings, *new)
            schedule_changes.create_schedule(
                connection, OPERATOR, settings, plan(time_zone=stored, paused=True)
            )
            kept = "SELECT terms FROM auctions UNION SELECT document FROM schedules"
            assert [stored in each for (each,) in connection.exec_driver_sql(kept)] == [True] * 2
    periods.load_time_zone.cache_clear()
    auctions.parse_terms.cache_clear()

    with Api(tmp_path, database_url=url) as api:
        operator = Client(api.ready().url)
        auction, schedule = (
            f"{path}/{operator.items(path)[0]['id']}" for path in ("/v1/auctions", "/v1/schedules")
        )
        assert ok(operator.get(auction))["time_zone"] == meant
        assert audit_database(database).findings == []
        assert operator.clear(auction)["result"]["cost"] == 3000
        assert ok(operator.patch(schedule, json={"paused": False}))["time_zone"] == meant
        assert audit_database(database).findings == []
        refused(operator.post("/v1/auctions", json=book), 422, "is not a time zone")
    database.engine.dispose()
