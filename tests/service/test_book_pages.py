"""Managing a book of offers in the console, for an auction and for a schedule alike."""

import pytest

from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.pages import browsing, text_of
from tests.service.timetables import plan, schedule


@pytest.fixture(params=["auction", "schedule"])
def root(request, operator):
    """The API's path of something that has a book, and the periods p1 to p12."""
    if request.param == "schedule":
        return schedule(operator, plan({"length_minutes": 120}, paused=True))
    return operator.auction(market(periods=[period(n) for n in range(1, 13)]))


def send(client, root, *offers):
    ok(client.post(f"{root}/offers", json=list(map(own, offers))))


def test_a_refusal_names_the_children_and_the_next_step(operator, root):
    provider = operator.provider()
    children = [response(id, 1, 1, parent="head") for id in ("left", "right")]
    send(provider, root, response("head", 9, 1, min_mw=2), *children)
    problem = refused(provider.delete(f"{root}/offers/head"), 409, "first withdraw 'left'")
    assert [each["offer"] for each in problem["errors"]] == ["left", "right"]

    browser, editor = browsing(provider), f"{root[3:]}/offer?id=head&provider={provider.name}"
    typed = {"max_mw": 9, "min_mw": 2, "price": 1, "delivery_time_s": 10, "version": "*"}
    for change, cause in [
        ({"action": "withdraw"}, "cannot be withdrawn while it has a child"),
        ({"periods": "p2-p12"}, "is not offered in period 'p1'"),
        ({"min_mw": 0}, "needs a minimum volume"),
    ]:
        page = browser.post(editor, data=browser.form(editor, **typed | change)).text
        assert "aria-invalid" not in page
        for words in (cause, "first withdraw 'left'", "first withdraw 'right'"):
            assert words in text_of(page)
    assert provider.items(f"{root}/offers")[0]["min_mw"] == 2
