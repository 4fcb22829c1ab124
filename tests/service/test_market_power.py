"""The operator sees who has power, and what a short day would pay. Nobody else sees the first."""

import csv
import json

import pytest
from typer.testing import CliRunner

import freqclear
from freqclear.cli.main import main
from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, refused
from tests.harness.forms import form_in
from tests.harness.pages import Shown, browsing
from tests.service import timetables

BIG = 'Big, "old" & co'
DAY = market(
    response("r", 1200, 5, 1, provider=BIG),
    response("r", 800, 2, 1, provider="small"),
    periods=[period(1, 600), period(2, 1000)],
) | {"currency": "GBP"}


def figures(report):
    return {
        each.provider: (each.pivotal_periods, each.goods[0].offered_share, each.paid)
        for each in report.providers
    }


def test_it_works_before_the_gate_for_a_what_if_and_after_clearing(operator):
    """`small` alone meets 600 MW at 2. For 1,000 MW, 200 MW of `BIG` set the price at 5."""
    auction = operator.auction(DAY)
    id = auction.rpartition("/")[2]
    with freqclear.Client(operator.url, operator.key) as client:
        before = client.market_power(id)
        assert figures(before) == {BIG: (["p2"], 0.6, None), "small": ([], 0.4, None)}
        assert ok(operator.get(auction))["state"] == "open"

        what_if = client.start_what_if(id, exclude=[{"provider": BIG}])
        client.result(what_if)
        alone = client.market_power(id, clearing=what_if)
        assert figures(alone) == {"small": (["p1", "p2"], 1, 600 * 2 + 800 * 10_000)}
        assert alone.short_periods == ["p2"]

        client.clear(id)
        after = client.market_power(id)
        assert figures(after) == {BIG: (["p2"], 0.6, 200 * 5), "small": ([], 0.4, 1200 + 4000)}
    file = operator.get(f"{auction}/market-power?format=csv").content.decode("utf-8-sig")
    rows = csv.DictReader(file.splitlines())
    assert [(x["provider"], x["pivotal"], x["won_share"]) for x in rows] == [
        (BIG, "yes", "0.125"),
        ("small", "no", "0.875"),
    ]
    refused(operator.get(f"{auction}/market-power?clearing=none"), 404)
    refused(operator.get(f"{auction}/market-power?time_limit_s=601"), 422, "time_limit_s")


@pytest.mark.slow
def test_the_console_shows_it_and_tries_the_day_without_a_provider(operator):
    browser, page = browsing(operator), operator.auction(DAY).removeprefix("/v1") + "/market-power"
    reply = browser.get(page)
    rows = Shown.of(reply).table("Who is pivotal")[1:]
    assert [row[:3] for row in rows] == [[BIG, "yes", "01:00\N{EN DASH}02:00"], ["small", "no", ""]]
    started = form_in(browser, reply, "Try without it").send().headers["location"]
    what_if = ok(operator.get(f"/v1{started}?wait=100"))
    assert (what_if["excluded"][0]["provider"], what_if["result"]["status"]) == (BIG, "shortfall")

    hurried = Shown(browser, page, time_limit_s=1e-9)
    assert "could not tell who is pivotal in every period" in hurried.text
    assert [row[1] for row in hurried.table("Who is pivotal")[1:]] == ["undecided"] * 2


def test_replies_and_pages_follow_the_shortfall_prices(operator):
    def exposure(reply):
        return ok(reply)["shortfall_exposure"]

    created = operator.post("/v1/auctions", json=DAY)
    auction, browser = created.headers["location"], browsing(operator)
    assert exposure(created)["total"] == 1600 * 10_000
    assert exposure(operator.patch(auction, json={"rules": {"shortfall_price": 50}}))["total"] == (
        1600 * 50
    )
    floor = {"id": "floor", "kind": "inertia", "min_mws": 100, "shortfall_price": 3}
    assert exposure(operator.put(f"{auction}/requirements", json={"requirements": [floor]})) == {
        "total": 80_600,
        "security": 80_000,
        "requirements": {"floor": 100 * 2 * 3},
        "energy": 0,
    }
    for tab in ("terms", "run", "requirements"):
        assert "up to 80,600.00 GBP" in Shown(browser, f"{auction}/{tab}").text
    assert "up to 600.00 GBP" in Shown(browser, f"{auction}/requirements/edit", id="floor").text

    schedule = timetables.schedule(operator, timetables.plan(paused=True))
    assert exposure(operator.get(schedule))["total"] == 1000 * 24 * 10_000
    for page in (schedule, f"{schedule}/settings", "/schedules/new", "/auctions/new"):
        assert "up to 240,000,000.00" in Shown(browser, page).text
    ok(operator.delete(schedule))


def test_a_form_is_priced_as_it_is_typed(operator):
    browser, id = browsing(operator), operator.auction(DAY).rpartition("/")[2]

    def priced(typed, path="/exposure"):
        return browser.get(path, params=typed).text

    new = {"periods.losses_mw": "unit=1.8 GW, link=900", "rules.shortfall_price": "1,000"}
    assert "up to 43,200,000.00," in priced(new)
    assert "up to 1,600,000.00 GBP" in priced(new | {"auction": id})
    assert "no shortfall price can be paid" in priced(new | {"rules.security": "report"})
    assert "once the figures are valid" in priced({"rules.shortfall_price": "-1"})
    own, path = {"kind": "inertia", "periods": "p2"}, f"/auctions/{id}/requirements/exposure"
    assert "up to 70,000.00 GBP" in priced(own | {"min_mws": "7"}, path)
    assert "no minimum" in priced(own, path)
    assert "once the figures are valid" in priced(own | {"min_mws": "p1=7"}, path)


@pytest.mark.slow
def test_the_commands_show_it(tmp_path):
    def run(*arguments):
        done = CliRunner().invoke(main, list(map(str, arguments)))
        assert done.exit_code == 0, done.output
        return done.stdout

    (day := tmp_path / "day.json").write_text(json.dumps(DAY))
    (result := tmp_path / "result.json").write_text(run("clear", day, "--json"))
    report = freqclear.MarketPower.model_validate_json(run("power", day, result, "--json"))
    assert figures(report)[BIG] == (["p2"], 0.6, 1000)
    printed = " ".join(run("power", day, result).split())
    assert f"{BIG} yes 1 1,000.00 16.1%" in printed
    assert "up to 16,000,000.00 GBP" in printed
    assert "up to 16,000,000.00 GBP" in run("clear", day)
