"""Managing a book of offers in the console, for an auction and for a schedule alike."""

import pytest

from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.pages import Shown, browsing, text_of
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
    typed = {"max_mw": 9, "min_mw": 2, "price": 1, "delivery_time_s": 10}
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


def pages_of(browser, path, table, **query):
    """The first word of each row, on each page."""
    page = Shown(browser, path, **query)
    while True:
        yield [row[0].partition(" ")[0] for row in page.table(table)[1:]]
        if not (following := page.link("Next page")):
            return
        page = Shown(browser, following)


def test_awards_are_in_natural_order_on_every_page(operator):
    ids = [f"unit-{n}" for n in range(1, 31)]
    offers = [response(id, 50, 1, provider=name) for name in ("co-10", "co-9") for id in ids]
    auction = operator.auction(market(*offers, periods=[period(n) for n in (1, 2, 3)]))
    operator.clear(auction)
    browser, path = browsing(operator), f"{auction}/awards"
    assert list(pages_of(browser, path, "Awards")) == [ids + ids[:20], ids[20:]]
    assert Shown(browser, path).table("Awards")[1][0].startswith("unit-1 from co-9")
    # An offer's id heads its first row on a page. The 100th row is the first of co-10's unit-4.
    first, second = pages_of(browser, path, "Awards", by="period")
    assert first == [x for id in ids + ids[:3] for x in (id, "", "")] + ["unit-4"]
    assert second == ["unit-4", ""] + [x for id in ids[4:] for x in (id, "", "")]
