"""After the gate the operator can leave out an offer or a provider, and clear again."""

from types import SimpleNamespace

import pytest

from tests.clearing.markets import response
from tests.harness.clients import ok, own, refused

PAST = {"gate_closure": "2000-01-01T00:00:00Z"}
REASON = "It failed its test.\nSee <report> 7."


@pytest.fixture
def sale(operator):
    """The owner's family is the cheaper way to the 1,000 MW that are needed."""
    auction, owner, rival = operator.auction(), operator.provider(), operator.provider()
    family = [
        response("parent", 400, 1, 1, min_mw=400),
        response("child", 300, 1, 1, min_mw=300, parent="parent"),
        response("grandchild", 300, 1, 1, parent="child"),
        response("alone", 100, 2, 1),
    ]
    ok(owner.post(f"{auction}/offers", json=list(map(own, family))))
    ok(rival.post(f"{auction}/offers", json=own(response("parent", 2000, 5, 1))))
    path = f"{auction}/exclusions"

    def exclude(**fields):
        return operator.post(path, json={"provider": owner.name, "reason": REASON} | fields)

    return SimpleNamespace(auction=auction, owner=owner, rival=rival, path=path, exclude=exclude)


def in_market(operator, path):
    return sorted(
        (each["price"], each["id"]) for each in ok(operator.get(f"{path}/market"))["offers"]
    )


def test_an_exclusion_stops_a_clearing_and_the_next_leaves_the_family_out(sale, api, operator):
    with api.holding_solvers():
        first = operator.post(f"{sale.auction}/clearings").headers["location"]
        made = sale.exclude(offer="parent")
    assert (made.status_code, made.json()["descendants"]) == (201, ["child", "grandchild"])
    assert "exclusions" in ok(operator.get(first))["error"]
    assert operator.clear(sale.auction)["result"]["cost"] == 100 * 2 + 900 * 5
    assert len(in_market(operator, first)) == 5
    assert len(sale.owner.ids(sale.auction)) == 4

    refused(sale.exclude(offer="alone"), 409, "cleared")
    lifting = {"provider": sale.owner.name, "offer": "parent"}
    refused(operator.delete(sale.path, params=lifting), 409, "cleared")


def test_the_provider_sees_the_reason_and_a_rival_nothing(sale, operator):
    ok(operator.patch(sale.auction, json=PAST))
    made = ok(sale.exclude())
    assert sale.owner.items(sale.path) == operator.items(sale.path) == [made]
    assert (made["offer"], made["reason"]) == (None, REASON)
    (event,) = sale.owner.items("/v1/history", action="exclusion_added")
    assert event["document"] == {"reason": REASON}
    assert (
        sale.rival.items(sale.path)
        == sale.rival.items("/v1/history", action="exclusion_added")
        == []
    )


def test_the_market_and_what_ifs_follow_exclusions_until_they_are_lifted(sale, operator):
    ok(operator.patch(sale.auction, json=PAST))
    ok(sale.exclude())
    ok(sale.exclude(offer="child"))
    what_if = operator.post(f"{sale.auction}/what-ifs").headers["location"]
    assert in_market(operator, what_if) == in_market(operator, sale.auction) == [(5, "parent")]
    whole = {"provider": sale.owner.name}
    assert operator.delete(sale.path, params=whole).status_code == 204
    refused(operator.delete(sale.path, params=whole), 404)
    assert in_market(operator, sale.auction) == [(1, "parent"), (2, "alone"), (5, "parent")]
    ok(operator.post(f"{sale.auction}/cancellation"))
    refused(sale.exclude(), 409, "cancelled")


def test_a_refused_exclusion_changes_nothing(sale, operator):
    refused(sale.exclude(), 409, "still open")
    ok(operator.patch(sale.auction, json=PAST))
    refused(sale.exclude(offer="typo"), 404, "typo")
    refused(sale.exclude(provider="nobody"), 404, "nobody")
    for reason in (None, " ", "a\0b", "x" * 2001):
        refused(sale.exclude(reason=reason), 422, "reason")
    assert operator.items(sale.path) == []
    ok(sale.exclude(offer="alone"))
    refused(sale.exclude(offer="alone"), 409, "already")
