"""Managing a book, of an auction or a schedule: its links, its list, and uploads that replace."""

import pytest

import freqclear
from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, own, refused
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
