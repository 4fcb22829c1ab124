"""The buyer's steps are for the operator and its auditor alone, until the auction has cleared."""

import pytest

from clearing.documents.terms import Terms
from tests.clearing.markets import market, offer, period
from tests.harness.clients import Client, filled, ok, own

SIZE, PRICE = "177.125", "131.625"
STEP = {"max_mw": float(SIZE), "price": float(PRICE)}
BID = offer("response", "bid", 5, max_mw=200, product="reserve")


def stepped(step=STEP, **more):
    requirements = [
        {"id": "firm", "products": ["reserve"], "min_mw": 10, "steps": [step]},
        {"id": "spare", "kind": "inertia", "steps": [{"max_mws": float(SIZE), "price": 0.5}]},
    ]
    products = {"products": {"reserve": {}}, "requirements": requirements}
    return market(periods=[period(loss_mw=0)]) | products | more


def shows_steps(reply):
    return SIZE in reply.text or PRICE in reply.text


def everything_read_by(client, auction):
    """Every route and page that takes a GET and needs no name but the auction's."""
    id = auction.split("/")[-1]
    routes = ok(client.get("/openapi.json"))["paths"]
    paths = [path.replace("{auction}", id) for path, methods in routes.items() if "get" in methods]
    for path in (each for each in paths if "{" not in each and each != "/metrics"):
        about = {"auction": id} if path == "/v1/history" else {}
        if path not in ("/v1/prices", "/v1/statement", "/v1/settlement"):
            yield from (client.get(path, params=about | x) for x in ({}, {"format": "csv"}))
    browser = Client(client.url, key=None)
    if client.key:
        browser.signed_in(client.key)
    ends = "", "/offers", "/offers/new", "/run", "/requirements", "/requirements/edit?id=firm"
    for page in ("/", f"/history?auction={id}", *(f"/auctions/{id}{end}" for end in ends)):
        yield browser.get(page)
    for end in ("/requirement?id=firm", "/requirements?format=csv", "/terms"):
        yield browser.get(f"/auctions/{id}{end}")


def test_no_route_or_page_shows_them_to_a_provider_or_to_the_public(operator, anyone):
    auction, provider = operator.auction(stepped()), operator.provider()
    ok(provider.post(f"{auction}/offers", json=own(BID)))
    refusal = provider.post(f"{auction}/offers", json=own(BID) | {"zone": "nowhere"})
    replies = [refusal, *(x for c in (anyone, provider) for x in everything_read_by(c, auction))]
    assert [str(each.url) for each in replies if shows_steps(each) or each.is_server_error] == []
    for insider in (operator, operator.person("auditor")):
        assert filled(ok(insider.get(auction))["requirements"][0]["steps"]) == [STEP]


def test_the_rest_of_a_requirement_is_public_and_still_valid(operator, anyone):
    shown = ok(anyone.get(operator.auction(stepped())))
    terms = Terms.model_validate({name: shown[name] for name in shown.keys() & Terms.model_fields})
    firm, spare = terms.requirements
    assert (firm.min_mw, firm.steps, spare.min_mws, spare.steps) == (10, [], 0, [])


@pytest.mark.parametrize("ending", ["closed", "cancelled"])
def test_they_stay_sealed_without_a_result(operator, anyone, ending):
    auction = operator.closed(operator.auction(stepped()))
    if ending == "cancelled":
        ok(operator.post(f"{auction}/cancellation"))
    reply = anyone.get(auction)
    assert (ok(reply)["state"], shows_steps(reply)) == (ending, False)
