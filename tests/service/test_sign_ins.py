"""Sign-ins that really run out, and forms that are sent again much later, by a moved clock."""

import re
from datetime import timedelta

import pytest
import sqlalchemy as sa

from freqclear.db.database import Database
from freqclear.db.schema import replies
from tests.harness.clients import Client, ok
from tests.harness.forms import form_at, form_in
from tests.harness.pages import browsing, text_of

OFFER = {"id": "typed", "max_mw": "123", "price": "4.5", "delivery_time_s": "10"}


@pytest.fixture(scope="module")
def api(api_on_clock):
    return api_on_clock


@pytest.fixture
def operator(api):
    return Client(api.url)


@pytest.fixture
def wait(clock):
    return lambda **time: clock.set(clock.now() + timedelta(**time))


def key_in(reply):
    return re.search(r'class="key">(.*?)<', reply.text)[1]


def test_a_sign_in_lasts_twelve_hours_and_says_when_it_has_ended(operator, wait):
    browser = browsing(operator)
    wait(hours=11, minutes=55)
    assert browser.get("/providers").status_code == 200
    wait(minutes=5)
    reply = browser.get("/providers", headers={"Accept": "text/html"}, follow_redirects=True)
    assert (reply.url.path, reply.url.params["next"]) == ("/sign-in", "/providers")
    assert "Your sign-in has ended" in reply.text
    assert "has ended" not in Client(operator.url, key=None).get("/sign-in").text


def test_a_form_outlives_its_sign_in(operator, wait):
    provider, auction = operator.provider(), operator.auction()
    browser = browsing(provider)
    form = form_at(browser, f"{auction}/offers/new", "Save the offer")
    wait(hours=12)
    reply = form.send(OFFER)
    assert reply.status_code == 401
    assert "has expired" in reply.text
    assert "Maximum 123" in text_of(reply.text)

    reply = form_in(browser, reply, "Sign in").send({"key": "wrong"})
    assert reply.status_code == 403
    reply = form_in(browser, reply, "Sign in").send({"key": provider.key})
    assert (provider.ids(auction), provider.key in reply.text) == ([], False)
    assert form_in(browser, reply, "Send the form").send().status_code == 303
    (stored,) = provider.items(f"{auction}/offers")
    assert (stored["id"], stored["max_mw"], stored["price"]) == ("typed", 123, 4.5)


def test_another_tabs_form_is_shown_before_it_acts_under_a_new_sign_in(operator, wait):
    provider, auction = operator.provider(), operator.auction()
    browser, file = browsing(provider), b"id;kind;max_mw;price;t\na;response;5;1,5;10\n"
    form = form_at(browser, f"{auction}/offers", "Add these offers")
    wait(hours=12)
    browser.signed_in(provider.key)
    reply = form.send({"column": "delivery_time_s=t"}, file)
    assert (reply.status_code, provider.ids(auction)) == (409, [])
    assert "Choose chosen again" in reply.text
    assert form_in(browser, reply, "Send the form").send(file=file).status_code < 400
    assert [x["delivery_time_s"] for x in provider.items(f"{auction}/offers")] == [10]


@pytest.mark.parametrize("is_signed_in", [True, False])
def test_a_forged_form_puts_no_words_on_a_page(operator, is_signed_in):
    browser = browsing(operator) if is_signed_in else Client(operator.url, key=None)
    browser.get("/sign-in")
    for csrf in ("", "guess"):
        fields = {"csrf": csrf, "name": "forged words"}
        reply = browser.post("/providers", data=fields, headers={"Accept": "text/html"})
        assert (reply.status_code, "forged" in reply.text) == (403 if is_signed_in else 303, False)


def test_a_key_is_shown_again_only_to_its_own_form_and_is_stored_in_no_reply(api, operator, wait):
    name, browser = operator.provider().name, browsing(operator)
    form = form_at(browser, f"/provider?name={name}", "Make a new key")
    key = key_in(first := form.send())
    assert "sent before" not in first.text
    wait(hours=1)
    assert key_in(later := form.send()) == key
    assert "sent before" in later.text
    assert ok(Client(api.url, key).get(f"/v1/providers/{name}"))["has_key"]

    with Database(api.settings["database_url"]).reading() as connection:
        for body in connection.scalars(sa.select(replies.c.body_gzip)):
            assert key.encode() not in body
            assert not body.startswith(b"\x1f\x8b")
    form.browser = browsing(operator.person("operator"))
    assert key not in form.send(form.browser.form("/sign-in")).text


def test_an_old_form_does_not_say_saved_when_it_did_nothing(operator, wait):
    browser, auction = browsing(operator), operator.auction()
    form = form_at(browser, f"{auction}/terms", "Save")
    assert form.send({"name": "First"}).headers["location"].endswith("done=saved")
    ok(operator.patch(auction, json={"name": "Second"}))
    wait(minutes=1)
    shown = browser.get(form.send({"name": "First"}).headers["location"]).text
    assert ("nothing was done again" in shown, "Saved." in shown) == (True, False)
    assert ok(operator.get(auction))["name"] == "Second"


def test_the_same_page_with_other_values_is_another_form(operator):
    provider, auction = operator.provider(), operator.auction()
    form = form_at(browsing(provider), f"{auction}/offers/new", "Save the offer")
    assert form.send(OFFER | {"price": "cheap"}).status_code == 422
    for id in ("first", "second", "second"):
        assert form.send(OFFER | {"id": id}).status_code == 303
    assert provider.ids(auction) == ["first", "second"]


def test_a_form_whose_answer_was_lost_is_not_taken_again(api, operator, wait):
    """As when the process dies between the form's commit and its page."""
    form = form_at(browsing(operator), "/providers", "Register")
    assert form.send({"name": "lost-co"}).status_code == 200
    with Database(api.settings["database_url"]).writing() as connection:
        connection.execute(replies.update().values(status=None, body_gzip=None))
    wait(minutes=5)
    reply = form.send({"name": "lost-co"})
    assert (reply.status_code, "the answer to it was lost" in reply.text) == (409, True)
