"""A start away from nominal, durations, and figures in the wrong unit, through the service."""

import pytest

from clearing.documents import mistakes
from freqclear.access.callers import OPERATOR
from freqclear.client import Client as Library
from freqclear.db.database import Database
from freqclear.db.maintenance import migrate
from freqclear.market import schedule_changes, terms
from freqclear.market.audit import audit_database
from freqclear.settings import Settings
from tests.clearing.markets import GRID, case, demands, generator, market, response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api
from tests.service.timetables import plan

RELAY = {"x": {"trigger_deviation_hz": 49.7}}
UNIT = generator("g", 600, 10, inertia_constant_s=3600)


def test_a_figure_in_the_wrong_unit_is_refused_wherever_it_is_sent(operator):
    rise, meant = {"max_rise_hz": 50.5}, "did you mean 0.5?"
    refused(operator.post("/v1/auctions", json=market(grid=GRID | rise)), 422, meant)
    with_relay = market() | {"products": RELAY}
    refused(operator.post("/v1/auctions", json=with_relay), 422, "products.x.trigger_deviation_hz")
    refused(operator.post("/v1/schedules", json=plan(template={"products": RELAY})), 422, "0.3?")

    auction = operator.auction(market(periods=demands(100)))
    refused(operator.patch(auction, json={"grid": rise}), 422, "grid.max_rise_hz", meant)
    refused(operator.post(f"{auction}/what-ifs", json={"grid": rise}), 422, meant)
    refused(operator.provider().post(f"{auction}/offers", json=[own(UNIT)]), 422, "mean 6,")
    schedule = ok(operator.post("/v1/schedules", json=plan(paused=True)))["id"]
    patch = {"template": {"grid": rise}}
    refused(operator.patch(f"/v1/schedules/{schedule}", json=patch), 422, "template.grid", meant)


def test_the_console_takes_a_start_and_durations_and_keeps_them(api, operator):
    browser = Client(api.url, key=None).signed_in(operator.key)
    fields = {f"grid.{name}": value for name, value in GRID.items()} | {
        "grid.start_deviation_hz": 0.1,
        "periods.date": "2037-07-01",
        "periods.time_zone": "UTC",
        "periods.losses_mw": "unit=1000",
        "untimed": "RR=down 3600",
        "product.name": "burst",
        "product.sustain_s": 5,
    }

    def create(trigger_hz):
        typed = fields | {"product.trigger_deviation_hz": trigger_hz}
        return browser.post("/auctions/new", data=browser.form("/auctions/new", **typed))

    assert "did you mean 0.3?" in create(49.7).text
    page = create(0.3).headers["location"].partition("/run")[0]
    terms = ok(operator.get(f"/v1{page}"))
    assert [terms["products"][name]["sustain_s"] for name in ("burst", "RR")] == [5, 3600]
    shown = browser.get(f"{page}/terms").text
    assert 'name="grid.start_deviation_hz"' in shown
    assert terms["grid"]["start_deviation_hz"] == 0.1
    changed = ok(operator.patch(f"/v1{page}", json={"grid": {"max_deviation_hz": 0.7}}))
    assert changed["grid"]["start_deviation_hz"] == 0.1


def test_a_cleared_period_is_drawn_from_its_start(operator):
    auction = operator.auction(case("defaults/low-start"))
    (row,) = operator.clear(auction)["result"]["security"]
    assert (row["secure"], row["late_deviation_hz"]) == (True, 0.5)
    assert ok(operator.get(f"{auction}/frequency?period=p"))["frequency_hz"][0] == 49.88


@pytest.mark.slow
def test_such_figures_that_release_0_2_0_stored_still_open(tmp_path, monkeypatch):
    migrate(database := Database(url := f"sqlite:///{tmp_path}/db"))
    book = market(UNIT, response("r", 2000, 3, 1), periods=demands(100, loss_mw=1000))
    book |= {"grid": GRID | {"max_deviation_hz": 49.2}, "products": RELAY}
    with monkeypatch.context() as as_in_0_2_0, database.writing() as connection:
        as_in_0_2_0.setattr(mistakes, "_PLAUSIBLE_DEVIATION_HZ", 1000)
        as_in_0_2_0.setattr(mistakes, "_PLAUSIBLE_INERTIA_S", 3600)
        settings = Settings()
        terms.create_auction(
            connection, OPERATOR, settings, *terms.read_new_auction(book, settings)
        )
        daily = plan(template={"products": RELAY}, paused=True)
        schedule_changes.create_schedule(connection, OPERATOR, settings, daily)

    with Api(tmp_path, database_url=url) as api:
        operator = Client(api.ready().url)
        (id,), (schedule,) = (
            [x["id"] for x in operator.items(f"/v1/{each}")] for each in ("auctions", "schedules")
        )
        auction = f"/v1/auctions/{id}"
        assert len(operator.items(f"{auction}/offers")) == 2
        assert Library(api.url, operator.key).market(id).grid.max_deviation_hz == 49.2
        assert Client(api.url, key=None).signed_in(operator.key).get(auction[3:]).status_code == 200
        ok(operator.patch(f"/v1/schedules/{schedule}", json={"paused": False}))
        ok(operator.patch(auction, json={"name": "Old"}))

        # They would make "secure" untrue, so its clearing names them, and the operator mends them.
        failed = ok(operator.post(f"{auction}/what-ifs?wait=60", json={}))
        assert "grid.max_deviation_hz: 49.2 looks like a frequency" in failed["error"]
        ok(operator.patch(auction, json={"grid": {"max_deviation_hz": 0.8}}))
        mended = own(UNIT) | {"inertia_constant_s": 6}
        ok(operator.put(f"{auction}/offers/g?provider=co", json=mended))
        assert operator.clear(auction)["result"]["cost"] == 1000 * 3 + 100 * 10
        assert audit_database(database).findings == []
    database.engine.dispose()
