"""Managing a book, of an auction or a schedule: its links, its list, and uploads that replace."""

import json
import secrets
from base64 import urlsafe_b64decode
from hashlib import sha256

import pytest

import freqclear
from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.forms import form_at, form_in
from tests.harness.pages import Shown, browsing, text_of
from tests.service.timetables import plan, schedule

OLD_DOWNLOAD = """id,kind,max_mw,price,delivery_time_s
same,response,5,1,10
repriced,response,5,2,10
fresh,response,7,3,10
"""
NEEDS = [{"id": id, "kind": "inertia", "min_mws": 100} for id in ("same", "raised")]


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


@pytest.fixture
def desk(operator, root):
    """Two traders. The colleague has repriced one offer and added another since the download."""
    provider = operator.provider()
    me, colleague = (operator.person("trader", provider) for _ in range(2))
    send(me, root, response("same", 5, 1), response("repriced", 5, 2))
    book = [response("same", 5, 1), response("repriced", 5, 4), response("theirs", 9, 6)]
    ok(colleague.put(f"{root}/offers", json=list(map(own, book))))
    return me, colleague


@pytest.fixture
def needs(operator):
    """An auction in which a colleague has raised one requirement and added another."""
    auction, colleague = operator.auction(requirements=NEEDS), operator.person("operator")
    edits = [NEEDS[1] | {"min_mws": 300}, NEEDS[0] | {"id": "theirs"}]
    ok(colleague.patch(f"{auction}/requirements", json={"requirements": edits}))
    return auction, colleague


def summary(changes):
    def by(each):
        return each["id"], each["last_change"]["person"]

    fields = [x for each in changes["changed"] for x in each["fields"]]
    return (
        changes["added"],
        list(map(by, changes["changed"])),
        [(each["field"], each["before"], each["after"]) for each in fields],
        list(map(by, changes["withdrawn"])),
        changes["unchanged"],
    )


def test_a_dry_run_says_what_the_request_then_does(root, desk):
    me, colleague = desk
    path, history = f"{root}/offers", me.items("/v1/history")
    once = {"Idempotency-Key": "k"}
    trial = me.put(f"{path}?dry_run=true", content=OLD_DOWNLOAD, headers=once)
    by = colleague.name
    due = ["fresh"], [("repriced", by)], [("price", 4, 2)], [("theirs", by)], 1
    assert summary(ok(trial)["changes"]) == due
    assert (me.items("/v1/history"), "receipt" in trial.headers) == (history, False)
    assert ok(trial)["changes"]["withdrawn"][0]["last_change"]["at"] == history[-1]["at"]

    as_seen = once | {"If-Match": trial.headers["etag"]}
    assert ok(me.put(path, content=OLD_DOWNLOAD, headers=as_seen)) == ok(trial)
    assert me.ids(root) == ["fresh", "repriced", "same"]
    refused(me.post(f"{path}?dry_run=true", json=own(response("more", 1, 1))), 422, "dry_run")


def test_a_dry_run_after_the_gate_is_no_late_attempt(operator):
    auction, provider = operator.closed(operator.auction()), operator.provider()
    refused(provider.put(f"{auction}/offers?dry_run=true", json=[]), 409, "gate")
    assert provider.items("/v1/history", action="late_attempt") == []


def test_the_client_sees_what_requirements_and_offers_would_change(operator, needs):
    (path, colleague), client = needs, freqclear.Client(operator.url, operator.key)
    auction, before = path[-16:], ok(operator.get(path))
    changed = [("raised", colleague.name)], [("min_mws", 300, 100)]
    merging = client.update_requirements(auction, NEEDS, dry_run=True)
    assert summary(merging["changes"]) == ([], *changed, [], 2)
    trial = client.replace_requirements(auction, NEEDS, dry_run=True)
    assert summary(trial["changes"]) == ([], *changed, [("theirs", colleague.name)], 1)
    assert ok(operator.get(path)) == before
    assert client.replace_requirements(auction, NEEDS, if_match=trial.etag) == trial

    auction = operator.auction(market(response("r", 1, 1)))
    emptied = client.replace_offers(auction[-16:], [], provider="co", dry_run=True)
    assert summary(emptied.changes) == ([], [], [], [("r", None)], 0)
    assert operator.ids(auction) == ["r"]


def replace_all(browser, path, file, button="Replace all with these"):
    """The reply to an upload, and the form with which it asks."""
    reply = form_at(browser, path, button).send(file=file)
    return Shown.of(reply), form_in(browser, reply, "Make these changes")


def test_the_console_shows_a_replacement_and_stores_only_what_it_showed(root, desk):
    (me, colleague), file = desk, OLD_DOWNLOAD.encode("utf-16")
    browser, history = browsing(me), me.items("/v1/history")
    page, answer = replace_all(browser, f"{root}/offers", file)
    assert "add 1, change 1 and withdraw 1, and leave 1 unchanged" in page.text
    ((id, contents, by),) = page.table("To be withdrawn")[1:]
    assert (id, by.split()[0], "Maximum (MW): 9" in contents) == ("theirs", colleague.name, True)
    assert page.table("To be changed")[1][:2] == ["repriced", "Price from 4 to 2"]
    assert [row[0] for row in page.table("To be added")[1:]] == ["fresh"]
    assert me.items("/v1/history") == history

    send(colleague, root, response("zlatest", 1, 1))
    again = answer.send()
    assert again.status_code == 412
    assert [row[0] for row in Shown.of(again).table("To be withdrawn")[1:]] == ["zlatest", "theirs"]
    assert me.ids(root) == ["repriced", "same", "theirs", "zlatest"]

    assert form_in(browser, again, answer.button).send().status_code == 303
    assert [(x["id"], x["price"]) for x in me.items(f"{root}/offers")] == [
        ("fresh", 3),
        ("repriced", 2),
        ("same", 1),
    ]
    signed = browser.get(f"{root[3:]}/receipt").text.split(".")[1]
    assert (
        json.loads(urlsafe_b64decode(signed + "=="))["request_sha256"] == sha256(file).hexdigest()
    )


def test_a_replacement_arrives_when_it_is_confirmed(operator):
    auction, provider = operator.auction(), operator.provider()
    send(provider, auction, response("old", 1, 1))
    _, answer = replace_all(browsing(provider), f"{auction}/offers", OLD_DOWNLOAD.encode())
    operator.closed(auction)
    assert "the gate has closed" in answer.send().text
    assert provider.ids(auction) == ["old"]
    assert len(provider.items("/v1/history", action="late_attempt")) == 1


def test_a_large_file_and_its_options_are_carried_to_the_answer(operator):
    ids = [secrets.token_hex(90) for _ in range(700)]
    auction = operator.auction(market(*(response(id[:9], 1, 1) for id in ids[:502])))
    file = "id;kind;max_mw;price;delivery_time_s\n" + "".join(
        f"{x};response;1;1,500;1\n" for x in ids
    )
    browser = browsing(operator)
    form = form_at(browser, f"{auction}/offers", "Replace all with these")
    reply = form.send({"provider": "co", "decimal": "comma"}, file.encode())
    assert "the shared key of the operator last changed 2." in text_of(reply.text)
    answer = form_in(browser, reply, "Make these changes")
    assert "changes-64536" in answer.fields
    assert answer.send({"changes-0": "AAAA"}).status_code == 422
    assert answer.send().status_code == 303
    assert {x["id"]: x["price"] for x in operator.items(f"{auction}/offers")} == dict.fromkeys(
        ids, 1.5
    )


@pytest.mark.parametrize("button", ["Replace all with these", "Add or update these"])
def test_a_file_of_requirements_asks_before_it_overwrites(operator, needs, button):
    (auction, colleague), browser = needs, browsing(operator)
    path, file = f"{auction}/requirements", b"id,kind,min_mws\nsame,inertia,100\nraised,inertia,100"

    def stored():
        return {each["id"]: each["min_mws"] for each in ok(operator.get(path))["requirements"]}

    page, answer = replace_all(browser, path, file, button)
    ((id, change, by),) = page.table("To be changed")[1:]
    assert (id, change) == ("raised", "Minimum (MW.s) from 300 to 100")
    assert by.startswith(colleague.name)
    assert ("To be removed" in page.text) == (is_all := button.startswith("Replace"))
    ok(colleague.patch(path, json={"requirements": [NEEDS[1] | {"min_mws": 400}]}))
    again = answer.send()
    assert ("from 400 to 100" in again.text, stored()["raised"]) == (True, 400)
    assert form_in(browser, again, answer.button).send().status_code == 303
    assert stored() == {"same": 100, "raised": 100} | ({} if is_all else {"theirs": 100})
    adding = form_at(browser, path, "Add or update these")
    assert adding.send(file=b"id,kind,min_mws\nnew,inertia,5").status_code == 303


def test_offers_are_listed_in_natural_order_on_every_page(operator, root):
    provider, ids = operator.provider(), [f"{'uU'[n % 2]}nit-{n}" for n in range(1, 131)]
    send(provider, root, *(response(id, 1, 1, periods=["p10", "p2", "p9"]) for id in ids))
    browser, path = browsing(provider), f"{root}/offers"
    assert list(pages_of(browser, path, "Offers")) == [ids[:100], ids[100:]]
    first = Shown(browser, path, search="UNIT")
    assert "p2, p9-p10" in first.table("Offers")[1]
    assert provider.delete(f"{path}/unit-100").is_success  # The one that the next page follows.
    send(provider, root, response("other", 1, 1), response("x", 1, 1))
    assert list(pages_of(browser, first.link("Next page"), "Offers")) == [ids[100:]]


def test_made_up_ids_go_by_the_time_of_their_periods(operator):
    names = ["night", "day", "evening"]
    auction = operator.auction(market(periods=[period(n, id=x) for n, x in enumerate(names, 1)]))
    rows = "".join(f"response,1,1,1,{name}\n" for name in sorted(names))
    file = f"kind,max_mw,price,delivery_time_s,periods\n{rows}"
    ok(operator.post(f"{auction}/offers?provider=co", content=file))
    (listed,) = pages_of(browsing(operator), f"{auction}/offers", "Offers")
    assert [id.split("-")[1] for id in listed] == names


def test_a_search_is_plain_text_within_ones_own_offers(operator, root):
    provider, rival = operator.provider(), operator.provider()
    ids = ["100%", "a_b", "axb", "Ærø-1", 'c\\"<b>']
    send(provider, root, *(response(id, 1, 1) for id in ids))
    send(provider, root, response("linked", 1, 1, shared_capacity="Ærø"))
    send(rival, root, response("ærø-2", 1, 1))
    browser = browsing(provider)
    for search, due in {
        "%": ["100%"],
        "_": ["a_b"],
        "æRØ": ["linked", "Ærø-1"],
        " link  ærø ": ["linked"],
        '\\"<b>': ['c\\"<b>'],
        "price": [],
        "' OR 1=1 --\0": [],
        rival.name: [],
    }.items():
        page = Shown(browser, f"{root}/offers", search=search)
        found = [row[0] for row in page.table("Offers")[1:]] if due else []
        assert (found, "<b>" in page.markup) == (due, False)
        assert f" {len(due)} offer{'s' * (len(due) != 1)} found" in page.text


def test_an_older_file_of_a_schedule_is_shown_before_it_undoes_a_change(operator):
    path, colleague = schedule(operator, plan(paused=True)), operator.person("operator")
    browser = browsing(operator)
    file = browser.get(f"{path[3:]}/file").content
    ok(colleague.patch(path, json={"template": {"periods": {"losses_mw": {"unit": 1200}}}}))
    edited = ok(operator.patch(path, json={"name": "Renamed"}))
    page, answer = replace_all(browser, f"{path}/settings", file, "Replace with the file")
    name, loss = page.table("To be changed")[1:]
    assert name[:2] == ["Name", "Value from Renamed to Daily"]
    assert loss[:2] == ["Losses, unit (MW) in p1-p48", "Value from 1,200 to 1,000"]
    assert (name[2].startswith("the shared key"), loss[2].split()[0]) == (True, colleague.name)
    assert ok(operator.get(path)) == edited
    assert answer.send().status_code == 303
    assert browser.get(f"{path[3:]}/file").content == file
