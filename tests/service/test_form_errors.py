"""A form's refusal marks the field, and speaks in the form's own words."""

import html
import re
from itertools import product

import pytest

from tests.clearing.markets import demands, market, response
from tests.harness.clients import Client, ok, own
from tests.harness.forms import form_at, forms_in
from tests.harness.pages import browsing, text_of
from tests.service.timetables import plan, schedule

RAW = re.compile(
    r"Input should|should have|Value error|valid \w+|JSON|\[\d|\w_[a-z]|[a-z]\.[a-z]{2}"
)
BAD = "-1", "p1=-1", ""
RESPONSE = {"price": "1", "max_mw": "50", "delivery_time_s": "1"}
DAY = {"name": "Day", "periods.losses_mw": "unit=1"}
PLANT = {"price": "1", "max_mw": "50", "response.max_mw": "5", "response.delivery_time_s": "1"}
MENDED = {"reason": "Late", "periods.inertia_mws": "150000", "exclude.provider": "nobody"}
# A page, a word of the form's action, and what makes it valid.
FORMS = [
    ("/auctions/new", "new", DAY | {"product.name": "a", "product.delivery_time_s": "1"}),
    ("/schedules/new", "new", DAY | {"paused": "yes"}),
    ("/providers", "providers", {}),
    ("/people", "people", {"role": "auditor"}),
    ("/provider?name={provider}", "provider", {}),
    ("{auction}/terms", "terms", {}),
    ("{auction}/terms", "copy", {}),
    *(("{auction}/run", each, {}) for each in ("forecasts", "forecast-file", "gate", "what-if")),
    ("{auction}/offers", "offers", {}),
    ("{cleared}/corrections", "corrections", MENDED),
    ("{closed}/run", "exclude", {"exclude-provider": "co", "exclude-reason": "Late"}),
    ("{auction}/offers/new", "new", RESPONSE),
    ("{auction}/offers/new?kind=generator", "new", PLANT),
    ("{auction}/offers/new?kind=storage", "new", PLANT | {"energy_mwh": "9"}),
    ("{auction}/offers/new?kind=renewable", "new", {"price": "1", "available_mw": "5"}),
    ("{auction}/requirements/edit", "edit", {"id": "r", "products": "fast", "min_mw": "1"}),
    ("{auction}/product", "product", {"name": "slow", "delivery_time_s": "9"}),
    ("{daily}/settings", "settings", {}),
    ("{daily}/settings", "forecasts", {}),
]
TABLES = {
    "forecast-file": b"period,inertia_mws\np1,5\n",
    "offers": b"kind,max_mws,price\ninertia,5,1\n",
}
LIMITS = "grid.nominal_frequency_hz", "grid.max_rocof_hz_per_s", "grid.max_deviation_hz"


@pytest.fixture(scope="module")
def operator(api_on):
    """A form's words are the same on any database."""
    return Client(api_on("sqlite").url)


@pytest.fixture(scope="module")
def browser(operator):
    return browsing(operator)


@pytest.fixture(scope="module")
def places(operator):
    document = market(periods=demands(9, 9)) | {"products": {"fast": {"delivery_time_s": 1}}}
    daily = schedule(operator, plan({"length_minutes": 720}, paused=True))
    provider = operator.provider().name
    closed, cleared = (operator.auction(market(response("r", 2000, 1))) for _ in range(2))
    operator.closed(closed)
    operator.clear(cleared)
    paths = {
        "auction": operator.auction(document),
        "daily": daily,
        "closed": closed,
        "cleared": cleared,
    }
    yield {name: path[3:] for name, path in paths.items()} | {"provider": provider}
    ok(operator.delete(daily))


def marked(reply):
    """Each marked input's message."""
    found = re.findall(
        r'id="([^"]*)-notes" class="field">\s*<span class="error">(.*?)<', reply.text
    )
    assert len(found) == reply.text.count('aria-invalid="true"')
    return {name: html.unescape(message) for name, message in found}


def raw_words(reply):
    listed = re.findall(r'(?s)<div class="notice bad" role="alert">(.*?)</div>', reply.text)
    messages = [*marked(reply).values(), *map(text_of, listed)]
    # What is in single quotes was typed, or is a value that may be.
    return [each for each in messages if RAW.search(re.sub(r"(?<!\w)'.*?'", "", each))]


def opened(browser, places, page, action, valid):
    """The form, filled in, and the names of the inputs that are typed in."""
    shown = browser.get(page.format(**places))
    forms = (x for x in forms_in(browser, shown) if x.pressed != {"action": "draw"})
    form = next(x for x in forms if x.action.split("?")[0].endswith(action))
    form.fields |= valid | ({"provider": places["provider"]} if "offers" in page else {})
    inputs = re.findall(r'<input type="(?:text|date[-\w]*)".*? name="(.*?)"', shown.text)
    return form, [name for name in inputs if name in form.fields]


@pytest.mark.parametrize(("page", "action", "valid"), FORMS)
def test_a_form_full_of_mistakes_marks_them(browser, places, page, action, valid):
    form, inputs = opened(browser, places, page, action, valid)
    reply = form.send(dict.fromkeys(inputs, "x" * 501), TABLES.get(action))
    assert (reply.status_code, raw_words(reply)) == (422, [])
    assert set() < marked(reply).keys() <= set(inputs)


@pytest.mark.slow
@pytest.mark.parametrize(("page", "action", "valid"), FORMS)
def test_each_mistake_in_each_input_is_marked(browser, places, page, action, valid):
    form, inputs = opened(browser, places, page, action, valid)
    faults = []
    for name, text in product((x for x in inputs if "[" not in x), BAD):
        reply = form.send({name: text}, TABLES.get(action))
        if reply.status_code != 422:
            assert reply.status_code < 500, (name, text)
            form, _ = opened(browser, places, page, action, valid)
        elif raw_words(reply) or not (marked(reply) or 'aria-label="Problems"' in reply.text):
            faults.append((name, text, raw_words(reply)))
    assert faults == []


@pytest.mark.parametrize(
    ("page", "typed", "due"),
    [
        (
            "/auctions/new",
            DAY | {"periods.losses_mw": "1800"},
            {"periods.losses_mw": "'1800' has no name; write it like nuclear=1800, link=1400."},
        ),
        (
            "/auctions/new",
            DAY | dict.fromkeys(LIMITS, ""),
            dict.fromkeys(LIMITS, "A value is required."),
        ),
        (
            "{auction}/offers/new",
            RESPONSE | {"min_mw": "60"},
            {"min_mw": '"Minimum" (60) is above "Maximum" (50).'},
        ),
        (
            "{auction}/offers/new?kind=generator",
            PLANT | {"initial_mw": "9"},
            {"initial_mw": '"Initial (MW)" is above 0, so "Initially on" is required.'},
        ),
        (
            "{auction}/offers/new?kind=generator",
            PLANT | {"cold_starts": "8 at 1; 9 at -1"},
            {"cold_starts": "The cost of item 2: must be at least 0."},
        ),
        (
            "{auction}/offers/new?kind=renewable",
            {"price": "1", "available_mw": "p1=5, p2=-1"},
            {"available_mw": "'p2': must be at least 0."},
        ),
        (
            "{auction}/offers/new",
            RESPONSE | {"parent": "max_mw"},
            {"parent": "Provider '{provider}' has no offer 'max_mw'."},
        ),
    ],
)
def test_a_refusal_is_in_the_forms_words(browser, places, page, typed, due):
    form, _ = opened(browser, places, page, "new", typed)
    assert marked(form.send()) == {name: text.format(**places) for name, text in due.items()}


def test_a_files_faults_stay_in_its_own_words(browser, places):
    form, _ = opened(browser, places, "{auction}/run", "what-if", {})
    reply = form.send(file=b"id,products,min_mw,max_mw\nr,fast,9,1\n")
    assert (marked(reply), "min_mw" in reply.text) == ({}, True)


def test_a_space_cannot_sell_one_battery_twice(operator):
    auction, provider = operator.auction(), operator.provider()
    trader = browsing(provider)

    def send(id, group):
        typed = {"id": id, "max_mw": "100", "shared_capacity": group}
        return form_at(trader, f"{auction}/offers/new", "Save the offer").send(RESPONSE | typed)

    assert [send(*each).status_code for each in (("a", "north"), (" b", "north "))] == [303, 303]
    assert "'North' and 'north' differ" in marked(send("c", "North"))["shared_capacity"]
    awards = operator.clear(auction)["result"]["awards"]
    assert ([x["offer"] for x in awards], sum(x["volume"] for x in awards)) == (["a", "b"], 100)


def test_an_edit_keeps_the_spaces_of_a_stored_name(operator):
    auction, provider = operator.auction(), operator.provider()
    offers = [own(response(id, 5, 1, shared_capacity="north ")) for id in "ab"]
    ok(provider.post(f"{auction}/offers", json=offers))
    page = f"{auction}/offer?id=a&provider={provider.name}"
    form = form_at(browsing(provider), page, "Save the offer")
    assert form.fields["shared_capacity"] == '"north "'
    assert form.send({"price": "2"}).status_code == 303
    assert {x["shared_capacity"] for x in provider.items(f"{auction}/offers")} == {"north "}


@pytest.mark.slow
def test_another_offers_fault_is_named_and_marks_no_field(operator):
    daily, provider = schedule(operator, plan(paused=True)), operator.provider()
    parent, child = own(response("a", 10, 1, min_mw=1)), own(response("b", 10, 1, parent="a"))
    ok(provider.post(f"{daily}/offers", json=[parent, child]))
    browser, page = browsing(provider), f"{daily}/offer?provider={provider.name}&id="
    assert "offer 'b': it is a child of 'a'" in text_of(
        form_at(browser, page + "a", "Withdraw").send().text
    )

    ok(provider.put(f"{daily}/offers", json=[parent, own(response("big", 500, 1))]))
    ok(operator.patch(daily, json={"template": {"rules": {"price_limit": 0.5}}}))
    new = {"max_mw": "10", "price": "0.25", "delivery_time_s": "10"}
    for address in (page + "a", f"{daily}/offers/new"):
        reply = form_at(browser, address, "Save the offer").send(new)
        assert (reply.status_code, "aria-invalid" in reply.text) == (422, False)
        assert "offer 'big'" in text_of(reply.text)
    ok(operator.delete(daily))
