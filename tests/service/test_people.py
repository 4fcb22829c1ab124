"""People's own keys: their lives, their names, and what the history says of them."""

import base64
import html
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok, own, refused

OFFER = own(response("r", 100, 3))


def issue(operator, name, role="operator", provider=None):
    return operator.post("/v1/keys", json={"name": name, "role": role, "provider": provider})


def browser_of(person):
    return Client(person.url, key=None).signed_in(person.key)


def test_the_history_and_the_receipt_name_the_person(operator):
    provider, clerk = operator.provider(), operator.person("operator")
    trader, auction = operator.person("trader", provider), clerk.auction()
    receipt = trader.post(f"{auction}/offers", json=OFFER).headers["receipt"]
    ok(provider.put(f"{auction}/offers/r", json=OFFER | {"price": 4}))
    clerk.delete(f"{auction}/offers/r")
    events = operator.items("/v1/history", auction=auction.split("/")[-1])
    assert [(x["actor"], x["person"], x["action"]) for x in events] == [
        ("operator", clerk.name, "auction_created"),
        ("provider", trader.name, "offer_submitted"),
        ("provider", None, "offer_replaced"),
        ("operator", clerk.name, "offer_withdrawn"),
    ]
    assert provider.items("/v1/history", person=clerk.name) == events[-1:]
    payload = json.loads(base64.urlsafe_b64decode(receipt.split(".")[1] + "=="))
    assert (payload["person"], payload["hash"]) == (trader.name, events[1]["hash"])


def test_a_key_tells_whose_it_is(operator):
    provider = operator.provider(max_mw=900)
    viewer, auditor = operator.person("viewer", provider), operator.person("auditor")
    answers = [ok(each.get("/v1/me")) for each in (viewer, provider, auditor, operator)]
    assert [(x["name"], x["role"], x["provider"]) for x in answers] == [
        (viewer.name, "viewer", provider.name),
        (None, "trader", provider.name),
        (auditor.name, "auditor", None),
        (None, "operator", None),
    ]
    assert [x["qualification"] and x["qualification"]["max_mw"] for x in answers[1:3]] == [
        900,
        None,
    ]


def test_revoking_a_key_ends_its_sessions_and_nobody_elses(operator):
    provider, auction = operator.provider(), operator.auction()
    leaver, colleague = (operator.person("trader", provider) for _ in range(2))
    browser = browser_of(leaver)
    ok(leaver.post(f"{auction}/offers", json=OFFER))
    assert browser.get("/history").status_code == 200
    for _ in range(2):
        assert operator.delete(f"/v1/keys/{leaver.key_id}").status_code == 204
    refused(leaver.get("/v1/me"), 401)
    assert browser.get("/history").status_code == 401
    assert colleague.ids(auction) == ["r"]
    keys = operator.items("/v1/keys", provider=provider.name, limit=1)
    assert {x["name"]: bool(x["revoked_at"]) for x in keys} == {leaver.name: 1, colleague.name: 0}
    history = provider.get("/v1/history")
    assert history.text.count("personal_key_revoked") == 1
    assert "fc_" not in history.text + json.dumps(keys)
    refused(operator.delete("/v1/keys/none"), 404)

    # The same name may be given a new key, and that does not revive the old one.
    ok(issue(operator, leaver.name, "trader", provider.name))
    refused(leaver.get("/v1/me"), 401)


def test_a_request_that_is_held_open_does_not_outlast_its_key(operator):
    def slowly():
        yield json.dumps(OFFER).encode()
        time.sleep(0.3)
        operator.delete(f"/v1/keys/{leaver.key_id}")
        time.sleep(0.6)
        yield b" "

    leaver, auction = operator.person("trader", operator.provider()), operator.auction()
    refused(leaver.post(f"{auction}/offers", content=slowly()), 401, "revoked")
    assert operator.ids(auction) == []


def test_revoking_a_provider_shuts_its_people_out_for_good(operator):
    provider, other = operator.provider(), operator.provider()
    trader, outsider = operator.person("trader", provider), operator.person("trader", other)
    key = f"/v1/providers/{provider.name}/key"
    ok(provider.post(key))
    ok(trader.get("/v1/me"))
    operator.delete(key)
    ok(operator.post(key))
    refused(trader.get("/v1/me"), 401)
    ok(outsider.get("/v1/me"))


def test_colleagues_idempotency_keys_are_apart(operator):
    provider, auction = operator.provider(), operator.auction()
    first, second = (operator.person("trader", provider) for _ in range(2))
    for client, id in ((first, "a"), (second, "b"), (provider, "c"), (first, "a")):
        sent = OFFER | {"id": id}
        ok(client.post(f"{auction}/offers", json=sent, headers={"Idempotency-Key": "1"}))
    assert provider.ids(auction) == ["a", "b", "c"]


def test_a_name_cannot_pass_for_another(operator):
    provider, rival = operator.provider().name, operator.provider().name
    ok(issue(operator, "Night desk", "trader", provider))
    for name, status, words in [
        ("night-DESK ", 409, "'Night desk' already has a key"),
        ("Ｎíght desk", 409, "already has a key"),  # noqa: RUF001
        ("Night d\N{CYRILLIC SMALL LETTER IE}sk", 422, "look alike"),
        ("Night\N{RIGHT-TO-LEFT OVERRIDE}ksed", 422, "invisible"),
        ("Operator", 422, "taken for 'operator'"),
        ("service.", 422, "taken for 'service'"),
        (rival.upper(), 422, f"taken for {rival!r}"),
        ("--", 422, "a letter or a digit"),
    ]:
        refused(issue(operator, name, "trader", provider), status, words)
    for name, whose in (("Night desk", rival), (provider, provider), ("Диспетчер", provider)):
        ok(issue(operator, name, "viewer", whose))


def test_one_of_several_requests_for_a_name_gets_it(operator):
    provider = operator.provider().name
    names = [f"desk-{n // 4}" for n in range(32)]
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda name: issue(operator, name, "trader", provider), names)
    assert sorted(reply.status_code for reply in replies) == [201] * 8 + [409] * 24


@pytest.mark.parametrize(
    ("role", "provider", "words"),
    [
        ("trader", None, "a trader needs one"),
        ("viewer", "unheard-of", "register it first"),
        ("auditor", "any", "must be left out"),
        ("root", None, "role"),
    ],
)
def test_a_role_and_a_provider_must_agree(operator, role, provider, words):
    refused(issue(operator, "desk", role, provider), 422, words)


def test_the_history_page_is_not_shifted_by_new_events(operator):
    def offers_on(page):
        return re.findall(r'offer=(\w+)"', page.text)

    provider, rival = operator.provider(), operator.provider()
    auction, ids = operator.auction(market()), [f"n{n}" for n in range(70)]
    ok(provider.post(f"{auction}/offers", json=[OFFER | {"id": id} for id in ids]))
    browser, address = browser_of(provider), f"{auction.removeprefix('/v1')}/history"
    first = browser.get(address)
    ok(provider.post(f"{auction}/offers", json=OFFER))
    following = html.unescape(re.search(r'href="([^"]+)">Next page', first.text)[1])
    assert offers_on(first) + offers_on(browser.get(following)) == ids[::-1]
    # A cursor cannot be used to ask whether a rival has an event.
    for cursor in (following, re.sub(r"=\d+\.", "=999.", following)):
        assert browser_of(rival).get(cursor).status_code == 422

    assert offers_on(browser.get(address, params={"offer": "n7", "until": ""})) == ["n7"]
    assert offers_on(browser.get(address, params={"until": "2001-01-01"})) == []
    rest = browser.get("/history", params={"action": "all-but-offers"})
    assert (offers_on(rest), rest.text.count('class="event"')) == ([], 1)
