"""Every page and form of the console, for every role. `test_access.py` has the API's routes.

A row has the statuses for nobody, another provider, the owner and the operator. IN is any answer
of a form that has let its sender in, as most are sent empty and so are refused for that.
"""

import re
from copy import copy
from typing import get_args

import pytest
from fastapi import FastAPI
from fastapi.routing import iter_route_contexts

from freqclear.console import mount_console
from freqclear.console.pages.run import Action
from tests.harness.clients import Client, ok
from tests.service.roles import (
    ONLY_READ,
    SEE_EVERYTHING,
    SEE_NOTHING,
    by_role,
    client_of,
    outsiders_of,
)
from tests.service.timetables import days, plan, schedule
from tests.service.walkthrough import Stage

IN = "in"
PUBLIC = 200, 200, 200, 200
KEYED = 401, 200, 200, 200
OWN = 401, 404, 200, 200
OPERATOR = 401, 403, 403, 200
OPERATORS_FORM = 401, 403, 403, IN
A, S = "/auctions/{auction_id}", "/schedules/{schedule_id}"

# Each is opened for an auction that is cleared, or if it is in WHILE_OPEN, for one that is open.
PAGES = {
    "/sign-in": PUBLIC,
    "/": PUBLIC,
    "/auctions/new": OPERATOR,
    A: PUBLIC,
    f"{A}/period?id=p1": PUBLIC,
    f"{A}/products": OPERATOR,
    f"{A}/product": OPERATOR,
    f"{A}/requirements": PUBLIC,
    f"{A}/requirement?id=cap": PUBLIC,
    f"{A}/requirements/edit?id=cap": OPERATOR,
    f"{A}/offers?provider=battery-co": KEYED,
    f"{A}/offers/new": KEYED,
    f"{A}/offer?id=fast&provider=battery-co": OWN,
    f"{A}/receipt?provider=battery-co": (401, 403, 200, 200),
    f"{A}/awards?provider=battery-co": KEYED,
    f"{A}/statement?provider=battery-co": (401, 403, 200, 200),
    f"{A}/settlement": OPERATOR,
    f"{A}/delivery": KEYED,
    f"{A}/delivery/band?provider=battery-co&offer=fast&period=p1": (401, 403, 200, 200),
    f"{A}/corrections": KEYED,
    f"{A}/outages": KEYED,
    f"{A}/cover": OPERATOR,
    "/prices?first=2027-01-11&last=2027-01-11": PUBLIC,
    "/statement?provider=battery-co&first=2027-01-11&last=2027-01-11": (401, 403, 200, 200),
    "/settlement?first=2027-01-11&last=2027-01-11": OPERATOR,
    f"{A}/charges": OPERATOR,
    "/charges?first=2027-01-11&last=2027-01-11": OPERATOR,
    f"{A}/run": OPERATOR,
    f"{A}/market-power": OPERATOR,
    f"{A}/requirements/exposure": OPERATOR,
    "/exposure": OPERATOR,
    f"{A}/history": KEYED,
    "/clearings/{clearing_id}": OPERATOR,
    "/providers": OPERATOR,
    "/provider?name=battery-co": OWN,
    "/people": OPERATOR,
    "/history": KEYED,
    f"{A}/terms": OPERATOR,
    "/schedules": PUBLIC,
    "/schedules/new": OPERATOR,
    S: PUBLIC,
    f"{S}/settings": OPERATOR,
    f"{S}/file": OPERATOR,
    f"{S}/offers?provider=battery-co": KEYED,
    f"{S}/offers/new": KEYED,
    f"{S}/receipt?provider=battery-co": (401, 403, 200, 200),
    f"{S}/offer?id=fast&provider=battery-co": OWN,
}
WHILE_OPEN = {f"{A}/offers/new", f"{A}/requirements/edit", f"{A}/receipt", f"{A}/product"}
ALSO_WHILE_OPEN = {A, f"{A}/offers", f"{A}/offer", f"{A}/run", f"{A}/terms"}
ALSO_WHILE_OPEN |= {f"{A}/requirements", f"{A}/requirement", f"{A}/products"}
FORMS = {
    "/auctions/new": OPERATORS_FORM,
    "/auctions/upload": OPERATORS_FORM,
    f"{A}/offers": (401, IN, IN, IN),
    f"{A}/offers/new": (401, IN, IN, IN),
    f"{A}/offer?id=fast&provider=battery-co": (401, 404, IN, IN),
    **{f"{A}/run/{action}": OPERATORS_FORM for action in get_args(Action)},
    f"{A}/corrections": OPERATORS_FORM,
    f"{A}/delivery/frequency": OPERATORS_FORM,
    f"{A}/delivery/metering": (401, IN, IN, IN),
    f"{A}/delivery/closure": OPERATORS_FORM,
    f"{A}/outages": (401, IN, IN, IN),
    f"{A}/outages/take-back": OPERATORS_FORM,
    f"{A}/cover": OPERATORS_FORM,
    f"{A}/product": OPERATORS_FORM,
    f"{A}/requirements": OPERATORS_FORM,
    f"{A}/requirements/edit": OPERATORS_FORM,
    "/providers": OPERATORS_FORM,
    "/provider?name=hydro-co": OPERATORS_FORM,
    "/provider/key?name=hydro-co": OPERATORS_FORM,
    "/people": OPERATORS_FORM,
    "/people/revocation?id={key_id}": OPERATORS_FORM,
    f"{A}/terms": OPERATORS_FORM,
    f"{A}/copy": OPERATORS_FORM,
    "/schedules/new": OPERATORS_FORM,
    "/schedules/upload": OPERATORS_FORM,
    f"{S}/settings": OPERATORS_FORM,
    f"{S}/file": OPERATORS_FORM,
    f"{S}/forecasts": OPERATORS_FORM,
    f"{S}/template?auction={{auction_id}}": OPERATORS_FORM,
    f"{S}/state?to=paused": OPERATORS_FORM,
    f"{S}/offers": (401, IN, IN, IN),
    f"{S}/offers/new": (401, IN, IN, IN),
    f"{S}/offer?id=fast&provider=battery-co": (401, 404, IN, IN),
}
# The last test tries these for every role.
SESSION_FORMS = {"/sign-in", "/sign-out"}
# A gate that would close is asked about first.
CAN_BE_UNDONE = {
    *("Sign in", "Draw the products, and add another", "Draw the product", "Try it"),
    *("Save", "Save the offer", "Save the requirement", "Save the limits", "Issue the key"),
    *("Add these offers", "Add or update these", "Update", "Upload", "Update these periods"),
    *("Upload the frequency", "Upload the readings"),
    *("Move the gate", "Exclude", "Open a top-up"),
}


class Visits:
    """The examples' auction, both open and cleared, and a signed-in browser for each role."""

    def __init__(self, operator):
        self.stage, outsiders = Stage(operator), outsiders_of(operator)
        roles = by_role(PUBLIC, only_reads=True)
        self.keys = {role: client_of(role, outsiders, self.stage.owner).key for role in roles}
        self.browsers = {role: Client(operator.url, key=None) for role in roles}
        self.tokens = {role: self.sign_in(role) for role in roles}
        cap = {"id": "cap", "kind": "inertia", "max_mws": 1000}
        ok(operator.put(f"{self.stage.auction}/requirements", json={"requirements": [cap]}))
        document = ok(operator.get(f"{self.stage.auction}/market"))
        self.open, self.cancelled = operator.auction(document), operator.auction(document)
        ok(operator.post(f"{self.cancelled}/cancellation"))
        ok(operator.post("/v1/providers", json={"name": self.stage.names["hydro-co"]}))
        self.ids = {
            "clearing_id": operator.clear(self.stage.auction)["id"],
            "key_id": operator.person("auditor").key_id,
            "schedule_id": self.stage.with_schedule().schedule_id,
        }
        other = copy(self.stage)
        other.names = {}
        self.assessed = other.assessed().auction
        offer = {"id": "new", "price": 1, "max_mw": 1, "delivery_time_s": 1}
        for book in (A, S):
            assert self.post("owner", f"{book}/offers/new", self.open, **offer).status_code == 303

    def sign_in(self, role):
        """Gives the token for its forms."""
        browser, key = self.browsers[role], self.keys[role]
        return (browser.signed_in(key) if key else browser).form("/sign-in")["csrf"]

    def get(self, role, address, auction):
        return self.browsers[role].get(self._url(address, auction))

    def post(self, role, address, auction, **fields):
        fields["csrf"] = self.tokens[role]
        return self.browsers[role].post(self._url(address, auction), data=fields)

    def _url(self, address, auction):
        auction = self.assessed if "/delivery" in address else auction
        for usual, own in self.stage.names.items():
            address = address.replace(usual, own)
        return address.format(auction_id=auction.split("/")[-1], **self.ids)


@pytest.fixture(scope="module")
def visits(operator):
    return Visits(operator)


def path_of(address):
    return address.partition("?")[0]


def test_no_page_or_form_is_missing_from_the_tables():
    mount_console(app := FastAPI(openapi_url=None))
    served = {
        (method, route.path)
        for route in iter_route_contexts(app.routes)
        for method in route.methods or ()
    }
    forms = {re.sub(r"/run/.*", "/run/{action}", path_of(each)) for each in FORMS} | SESSION_FORMS
    assert served == {("GET", path_of(x)) for x in PAGES} | {("POST", x) for x in forms}


@pytest.mark.parametrize("address", PAGES)
def test_who_may_see(address, visits):
    auctions = [visits.open] if path_of(address) in WHILE_OPEN | ALSO_WHILE_OPEN else []
    auctions += [] if path_of(address) in WHILE_OPEN else [visits.stage.auction]
    for auction in auctions:
        for role, status in by_role(PAGES[address], only_reads=True).items():
            reply = visits.get(role, address, auction)
            assert (role, reply.status_code) == (role, status), reply.text
            if role not in SEE_EVERYTHING:
                assert "gas-co" not in reply.text, role
            if role in SEE_NOTHING and reply.is_success:
                assert not re.search(r">\s*fast\b|=fast\b", reply.text), role
            if role in ONLY_READ:
                forms = re.findall(r'method="post" action="([^"?]+)', reply.text)
                assert set(forms) <= SESSION_FORMS, role


def test_enter_in_a_field_sets_off_nothing_that_cannot_be_undone(visits):
    """Enter presses a form's first button, or does nothing if that is disabled."""
    operator, pressed = visits.stage.operator, set()
    day, *_ = days(operator, daily := schedule(operator, plan({"length_minutes": 720}))).values()
    for address in [*PAGES, f"/auctions/{day['id']}/terms"]:
        for auction in (visits.open, visits.stage.auction):
            page = visits.get("operator", address, auction).text
            for form in re.findall(r'<form[^>]* method="post".*?</form>', page, re.S):
                if re.search(r'<select|<input(?![^>]*type="hidden")', form):
                    pressed.update(re.findall(r"<button[^>]*>(.*?)</button>", form)[:1])
    ok(operator.delete(daily))
    assert pressed - CAN_BE_UNDONE == {""}


@pytest.mark.parametrize("address", FORMS)
def test_who_may_post(address, visits):
    # A cancelled auction refuses whoever is let in, so that no solver starts.
    auction = visits.cancelled if FORMS[address] == OPERATORS_FORM else visits.open
    for role, expected in by_role(FORMS[address], only_reads=False).items():
        reply = visits.post(role, address, auction)
        status = IN if reply.status_code in (200, 303, 409, 412, 422) else reply.status_code
        assert (role, status) == (role, expected), reply.text


def test_every_role_may_sign_out_and_in(visits):
    for role in visits.keys.keys() - {"nobody"}:
        assert visits.post(role, "/sign-out", "").status_code == 303
        assert visits.get(role, "/history", "").status_code == 401
        visits.tokens[role] = visits.sign_in(role)
        assert visits.get(role, "/history", "").status_code == 200
