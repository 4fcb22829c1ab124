"""What-ifs have names, say what they changed, and are compared with a baseline."""

from types import SimpleNamespace

import pytest

from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.forms import form_in
from tests.harness.pages import browsing, text_of


@pytest.fixture(scope="module")
def tried(operator):
    """An open auction for 1,000 MW at 3 in each of three hours, and a smaller loss in two."""
    periods = [period(1), period(2), period(3, loss_mw=700)]
    auction, seller = operator.auction(market(periods=periods)), operator.provider()
    ok(seller.post(f"{auction}/offers", json=own(response("r", 2000, 3, 1))))
    wanted = {
        "name": "Smaller <loss>",
        "grid": {"max_deviation_hz": 0.5},
        "periods": [{"losses_mw": {"unit": 700}}],
    }
    what_if = ok(operator.post(f"{auction}/what-ifs?wait=100", json=wanted))
    return SimpleNamespace(auction=auction, seller=seller, what_if=what_if, id=what_if["id"])


def test_it_says_what_was_changed(tried):
    assert tried.what_if["name"] == "Smaller <loss>"
    assert tried.what_if["changes"] == [
        {"field": "grid.max_deviation_hz", "periods": [], "before": 0.8, "after": 0.5},
        {"field": "losses_mw.unit", "periods": ["p1", "p2"], "before": 1000, "after": 700},
    ]


def test_an_open_auction_is_cleared_unchanged_as_its_baseline(tried, operator):
    found = ok(operator.get(f"/v1/clearings/{tried.id}/comparison?wait=100"))
    assert found["cost"] == {"before": 2700 * 3, "after": 2100 * 3, "difference": -600 * 3}
    listed = operator.items(f"{tried.auction}/clearings")
    assert [each["name"] for each in listed] == ["Smaller <loss>", "Baseline"]
    assert ok(operator.get(tried.auction))["state"] == "open"
    refused(operator.get(f"/v1/clearings/{listed[1]['id']}/comparison"), 409, "baseline")
    refused(operator.get(f"/v1/clearings/{tried.id}/comparison?baseline=none"), 404, "none")


def test_only_the_operator_reads_its_awards(tried, operator, anyone):
    named = {"clearing": tried.id}
    assert [x["volume"] for x in operator.items(f"{tried.auction}/awards", **named)] == [700] * 3
    file = operator.get(f"{tried.auction}/awards", params=named | {"format": "xlsx"})
    assert file.headers["content-disposition"].endswith('_2027-01-11_what-if-Smaller-loss.xlsx"')
    refused(tried.seller.get(f"{tried.auction}/awards", params=named), 404)
    refused(anyone.get(f"{tried.auction}/prices", params=named), 404)
    refused(operator.get(f"{operator.auction()}/awards", params=named), 404)


def test_a_baseline_serves_only_while_the_book_stays_the_same(tried, operator):
    def baseline():
        wanted = {"name": "Another", "pricing": "relaxed"}
        return ok(operator.post(f"{tried.auction}/what-ifs", json=wanted))["baseline"]

    assert baseline() == tried.what_if["baseline"]
    ok(tried.seller.post(f"{tried.auction}/offers", json=own(response("s", 10, 1, 1))))
    assert baseline() != tried.what_if["baseline"]
    ok(operator.post(f"{tried.auction}/cancellation"))


@pytest.mark.parametrize("requirements", [{}, pytest.param({"requirements": []}, id="dropped")])
@pytest.mark.slow
def test_what_enforcing_the_limits_would_change(operator, reported, requirements):
    """700 MW is required, against losses of 1,000 and 500 MW."""
    wanted = {"security": "enforce", **requirements}
    what_if = ok(operator.post(f"{reported}/what-ifs", json=wanted))
    assert what_if["changes"][0] == {
        "field": "rules.security",
        "periods": [],
        "before": "report",
        "after": "enforce",
    }
    found = ok(operator.get(f"/v1/clearings/{what_if['id']}/comparison?wait=100"))
    assert (found["not_secure_before"], found["not_secure_after"]) == (["p1"], [])
    (product,) = found["products"]
    volumes = [(each["before"], each["after"]) for each in product["by_period"].values()]
    assert volumes == [(700, 1000), (700, 500 if requirements else 700)]
    # 1,000 MW made up in 1 s takes 500 MW.s, out of 200,000.
    nadir = found["periods"][0]["nadir_hz"]
    assert (nadir["before"], nadir["after"]) == (None, pytest.approx(50 - 50 * 500 / 400_000))
    assert ok(operator.get(reported))["rules"]["security"] == "report"


@pytest.fixture(scope="module")
def reported(operator):
    offer = {"id": "r", "provider": "co", "kind": "response", "product": "fast"}
    auction = operator.auction(
        market(
            offer | {"max_mw": 2000, "price": 3},
            periods=[period(1), period(2, loss_mw=500)],
            security="report",
        ),
        products={"fast": {"delivery_time_s": 1}},
        requirements=[{"id": "fixed", "products": ["fast"], "min_mw": 700}],
    )
    operator.clear(auction)
    return auction


@pytest.fixture(scope="module")
def linked(operator):
    """1,000 MW from a parent, its child and a loner at 1, 2 and 3, or from a rival at 9."""
    auction, seller = operator.auction(), operator.provider()
    offers = [
        response("parent", 300, 1, 1, min_mw=300),
        response("child", 300, 2, 1, parent="parent"),
        response("loner", 600, 3, 1),
    ]
    ok(seller.post(f"{auction}/offers", json=list(map(own, offers))))
    ok(operator.post(f"{auction}/offers", json=response("dear", 2000, 9, 1, provider="rival")))
    return SimpleNamespace(auction=auction, seller=seller)


def test_it_leaves_out_an_offer_with_its_child_and_tells_nobody(linked, operator):
    auction, seller = linked.auction, linked.seller
    seen = seller.items("/v1/history")
    wanted = {"name": "No parent", "exclude": [{"provider": seller.name, "offer": "parent"}]}
    what_if = ok(operator.post(f"{auction}/what-ifs?wait=100", json=wanted))
    assert {x["offer"]: x["volume"] for x in what_if["result"]["awards"]} == {
        "loner": 600,
        "dear": 400,
    }
    assert [(x["provider"], x["offer"]) for x in what_if["excluded"]] == [(seller.name, "parent")]
    cost = ok(operator.get(f"/v1/clearings/{what_if['id']}/comparison?wait=100"))["cost"]
    assert (cost["before"], cost["after"]) == (300 + 600 + 400 * 3, 600 * 3 + 400 * 9)
    assert seller.items("/v1/history") == seen
    assert operator.items(f"{auction}/exclusions") == []
    assert len(ok(operator.get(f"{auction}/market"))["offers"]) == 4


def test_it_refuses_what_a_correction_would(linked, operator):
    def without(*named):
        return operator.post(f"{linked.auction}/what-ifs", json={"exclude": named})

    refused(without({"provider": "nobody"}), 404, "nobody")
    refused(without({"provider": "rival", "offer": "loner"}), 404, "loner")
    refused(without({"provider": "rival"}, {"provider": "rival", "offer": "dear"}), 409, "already")


@pytest.mark.slow
def test_the_console_leaves_out_a_provider(linked, operator):
    browser = browsing(operator)
    form = form_in(browser, browser.get(linked.auction.removeprefix("/v1") + "/run"), "Try it")
    page = form.send({"if-exclude.provider": linked.seller.name}).headers["location"]
    assert ok(operator.get(f"/v1{page}?wait=100"))["result"]["cost"] == 1000 * 9
    for shown in (page, linked.auction.removeprefix("/v1") + "/history"):
        text = text_of(browser.get(shown).text)
        assert f"Every offer of {linked.seller.name}" in text
        assert "Nothing was changed" not in text
