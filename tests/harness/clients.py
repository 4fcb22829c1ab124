"""The API as its users call it."""

import re
import secrets

import httpx

from tests.clearing.markets import market
from tests.harness.processes import OPERATOR_KEY


class Client(httpx.Client):
    def __init__(self, url, key=OPERATOR_KEY, name=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        # Plain HTTP on loopback. Loading certificates would cost more than most tests.
        super().__init__(base_url=url, headers=headers, timeout=120, trust_env=False, verify=False)
        self.url, self.key, self.name = url, key, name

    def provider(self, **qualification):
        name = f"co-{secrets.token_hex(4)}"
        made = ok(self.post("/v1/providers", json={"name": name, "qualification": qualification}))
        return Client(self.url, made["api_key"], name)

    def person(self, role, provider=None):
        """Someone with a key of their own. `provider` is that provider's client."""
        new = {"name": f"desk-{secrets.token_hex(4)}", "role": role}
        made = ok(self.post("/v1/keys", json=new | {"provider": provider and provider.name}))
        person = Client(self.url, made["api_key"], made["name"])
        person.key_id = made["id"]
        return person

    def auction(self, document=None, **fields):
        """The path of a new auction."""
        made = ok(self.post("/v1/auctions", json=(document or market()) | fields))
        return f"/v1/auctions/{made['id']}"

    def closed(self, auction):
        """The same path, once its gate has closed."""
        ok(self.patch(auction, json={"gate_closure": "2000-01-01T00:00:00Z"}))
        return auction

    def clear(self, auction):
        clearing = ok(self.post(f"{auction}/clearings?wait=100"))
        assert clearing["state"] == "done", clearing
        return clearing

    def items(self, path, **params):
        page = ok(self.get(path, params=params))
        items = page["items"]
        while page["next"]:
            page = ok(self.get(page["next"]))
            items += page["items"]
        return items

    def form(self, page, **fields):
        """The fields to post to a page of the console."""
        return fields | {"csrf": re.search(r'name="csrf" value="(\w+)"', self.get(page).text)[1]}

    def signed_in(self, key):
        self.post("/sign-in", data=self.form("/sign-in", key=key))
        return self

    def ids(self, auction):
        return [offer["id"] for offer in self.items(f"{auction}/offers")]


def own(offer):
    """An offer as its provider sends it."""
    return {name: value for name, value in offer.items() if name != "provider"}


def filled(document):
    """The document without its nulls and empty lists, to compare with what was sent."""
    if isinstance(document, dict):
        return {name: filled(x) for name, x in document.items() if x not in (None, [])}
    return list(map(filled, document)) if isinstance(document, list) else document


def ok(response):
    assert response.is_success, response.text
    return response.json()


def refused(response, status, *words):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status
    for word in words:
        assert word in problem["detail"]
    return problem
