"""Adding and removing losses, and what the console asks first."""

import html
import random
import re
from datetime import UTC, datetime, timedelta

import pytest

from tests.clearing.markets import market, period, reduction, response
from tests.harness.clients import Client, ok, refused
from tests.harness.forms import form_at
from tests.harness.pages import text_of
from tests.service.timetables import plan, schedule


@pytest.fixture(scope="module")
def browser(operator):
    return Client(operator.url, key=None).signed_in(operator.key)


def two_periods(*offers, **more):
    losses = {"losses_mw": {"nuclear": 1000, "a/b": 1900}, "demand_losses_mw": {"export": 0}}
    return market(*offers, periods=[period(1) | losses | more, period(2) | losses | more])


def losses(operator, auction):
    return [each["losses_mw"] for each in ok(operator.get(auction))["periods"]]


def post(browser, auction, action, files=None, **fields):
    run = f"{auction.removeprefix('/v1')}/run"
    return browser.post(f"{run}/{action}", data=browser.form(run, **fields), files=files)


def answer(browser, question):
    action, form = re.findall(r'(?s)method="post" action="(.+?)"(.+?)</form>', question.text)[-1]
    fields = re.findall(r'type="hidden" name="(.+?)" value="(.*?)"', form)
    return browser.post(action, data={name: html.unescape(value) for name, value in fields})


def test_a_removed_loss_is_no_longer_secured(operator):
    auction = operator.auction(two_periods(response("r", 5000, 2, 1)))
    ok(operator.delete(f"{auction}/losses/a/b?period=p2"))
    assert losses(operator, auction) == [{"nuclear": 1000, "a/b": 1900}, {"nuclear": 1000}]
    refused(operator.delete(f"{auction}/losses/a/b?period=p2"), 404, "'a/b'", "'p2'")
    assert "export" not in operator.delete(f"{auction}/losses/export").text
    assert operator.clear(auction)["result"]["cost"] == pytest.approx(2 * (1900 + 1000))
    events = operator.items("/v1/history", auction=auction.split("/")[-1], action="loss_removed")
    assert [each["document"]["loss"] for each in events] == ["a/b", "export"]
    refused(operator.delete(f"{auction}/losses/nuclear"), 409, "the gate has closed")


def test_a_loss_stays_while_an_offer_reduces_it(operator, browser):
    offers = reduction("cut", 100, 1, "a/b", periods=["p1"]), reduction("all", 1, 1, "nuclear")
    auction = operator.auction(two_periods(*offers))
    refused(operator.delete(f"{auction}/losses/a/b"), 409, "'cut'", "provider 'co'")
    refused(operator.delete(f"{auction}/losses/nuclear?period=p2"), 409, "'all'")
    refusal = post(browser, auction, "remove-loss", **{"remove-loss": "a/b"})
    assert (refusal.status_code, "still offers to reduce" in refusal.text) == (409, True)
    assert losses(operator, auction) == [{"nuclear": 1000, "a/b": 1900}] * 2
    ok(operator.delete(f"{auction}/losses/a/b?period=p2"))
    operator.delete(f"{auction}/offers/cut")
    assert post(browser, auction, "remove-loss", **{"remove-loss": "a/b"}).status_code == 303
    assert losses(operator, auction) == [{"nuclear": 1000}] * 2


def test_the_api_adds_a_loss_with_a_notice(operator):
    auction = operator.auction(two_periods())
    misspelt = {"periods": [{"id": "p2", "losses_mw": {"nuclaer": 2000}}]}
    assert ok(operator.patch(f"{auction}/forecasts", json=misspelt))["notices"] == [
        "no period had a loss named 'nuclaer'. It is 2,000 MW, and so the largest in 1 period. "
        "Did you mean 'nuclear'?"
    ]
    elsewhere = {"periods": [{"id": "p1", "losses_mw": {"nuclaer": 5}}]}
    assert "notices" not in ok(operator.patch(f"{auction}/forecasts", json=elsewhere))


@pytest.mark.parametrize("by", ["form", "upload"])
def test_the_console_asks_before_it_adds_a_loss(operator, browser, by):
    def send(name):
        if by == "form":
            return post(browser, auction, "forecasts", id="p1", losses_mw=f"{name}=2000")
        table = f"period,losses_mw.{name}\np1,2000\np2,\n"
        return post(browser, auction, "forecast-file", files={"file": ("f.csv", table)})

    auction = operator.auction(two_periods())
    question = send("nuclaer")
    assert "Did you mean 'nuclear'?" in html.unescape(question.text)
    assert losses(operator, auction) == [{"nuclear": 1000, "a/b": 1900}] * 2
    assert len(operator.items("/v1/history", auction=auction.split("/")[-1])) == 1

    assert "Add the loss" not in send("nuclear").text
    assert answer(browser, question).status_code == 303
    # The answer has not undone the change that was made while it was asked for.
    assert losses(operator, auction)[0] == {"nuclear": 2000, "a/b": 1900, "nuclaer": 2000}


def test_a_question_carries_a_file_that_is_too_large_for_one_field(operator, browser):
    auction = operator.auction(market(periods=[period(n + 1) for n in range(400)]))
    sizes_mw = [[random.random() for _ in range(20)] for _ in range(400)]
    rows = [["period", *(f"losses_mw.new{n}" for n in range(20))]]
    rows += [[f"p{n + 1}", *map("{:.15f}".format, each)] for n, each in enumerate(sizes_mw)]
    table = "\n".join(map(",".join, rows))
    question = post(browser, auction, "forecast-file", files={"file": ("f.csv", table)})
    assert question.text.count('name="changes-') > 1
    assert answer(browser, question).status_code == 303
    assert losses(operator, auction)[-1]["new19"] == pytest.approx(sizes_mw[-1][-1], abs=1e-14)


def test_the_console_asks_before_it_clears_ahead_of_the_gate(operator, browser):
    def in_hours(hours):
        return (datetime.now(UTC) + timedelta(hours=hours)).isoformat()

    auction = operator.auction(gate_closure=in_hours(5))
    question = post(browser, auction, "clear", time_limit_s=77)
    assert "in about 5 hours" in question.text
    ok(operator.patch(auction, json={"gate_closure": in_hours(72)}))
    question = answer(browser, question)
    assert "in about 3 days" in question.text
    assert ok(operator.get(auction))["state"] == "open"
    assert answer(browser, question).headers["location"].startswith("/clearings/")
    assert ok(operator.get(auction))["rules"]["time_limit_s"] == 77

    late = operator.closed(operator.auction())
    assert post(browser, late, "clear").status_code == 303


def test_the_console_asks_before_it_moves_the_gate_into_the_past(operator, browser):
    auction = operator.auction()
    assert post(browser, auction, "gate", gate_closure="2999-01-01T12:00").status_code == 303
    question = post(browser, auction, "gate", gate_closure="2001-01-01T12:00")
    assert "1 Jan 2001, 12:00 UTC has already passed" in question.text
    assert ok(operator.get(auction))["state"] == "open"
    assert answer(browser, question).status_code == 303
    assert ok(operator.get(auction))["state"] == "closed"


@pytest.mark.parametrize("kind", ["what-ifs", "corrections", "schedule"])
def test_any_other_new_loss_is_asked_about_or_warned_of(operator, browser, kind):
    def start():
        if kind == "schedule":
            return schedule(operator, plan({"losses_mw": {"nuclear": 1000}}, paused=True))
        auction = operator.auction(two_periods(response("r", 5000, 2, 1)))
        operator.clear(auction)
        return auction

    def has_loss(path):
        """In the schedule, or in the changes of one of the auction's clearings."""
        return "nuclaer" in operator.get(path if kind == "schedule" else f"{path}/clearings").text

    page, button, name, more = {
        "what-ifs": ("run", "Try it", "if-losses_mw", {}),
        "corrections": ("corrections", "Correct the result", "periods.losses_mw", {"reason": "x"}),
        "schedule": ("settings", "Update these periods", "period-losses_mw", {}),
    }[kind]
    form = form_at(browser, f"{(path := start())}/{page}", button)
    twin = form.send({name: "Nuclear=600"} | more)
    assert (twin.status_code, "'Nuclear' and 'nuclear'" in text_of(twin.text)) == (422, True)
    question = form.send({name: "nuclaer=600"} | more)
    assert ("Did you mean 'nuclear'?" in text_of(question.text), has_loss(path)) == (True, False)
    assert (answer(browser, question).status_code, has_loss(path)) == (303, True)

    path, changes = start(), [{"losses_mw": {"nuclaer": 600}}]
    if kind == "schedule":
        reply = operator.patch(path, json={"template": {"forecasts": changes}})
    else:
        reply = operator.post(f"{path}/{kind}", json={"periods": changes} | more)
    assert "no period had a loss named 'nuclaer'. It is 600 MW" in ok(reply)["notices"][0]
