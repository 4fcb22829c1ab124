"""One refusal names every bad row, whichever check finds it, and no row that is not at fault."""

import html
import json
import re

import pytest
from pydantic import ValidationError

from clearing import Market
from tests.clearing.markets import market, response
from tests.files.reading import workbook
from tests.harness.clients import Client, ok, refused
from tests.harness.forms import form_in, forms_in
from tests.service.timetables import plan, schedule

HEADER = ["id", "kind", "max_mws", "min_mws", "price", "parent", "max_mw", "delivery_time_s"]
# Each row, and the field that is at fault in it.
ROWS = [
    (["unreadable", "inertia", 10, 1, "x"], ["price"]),
    (["child-1", "inertia", 10, None, 1, "unreadable"], []),
    (["invalid", "inertia", -1, None, 1, "ghost"], ["max_mws", "parent"]),
    (["child-2", "inertia", 10, None, 1, "invalid"], []),
    (["dear", "inertia", 10, None, 1e6], ["price"]),
    (["unreadable", "inertia", 10, None, 1], ["id"]),
    (["orphan", "inertia", 10, None, 1, "nobody"], ["parent"]),
    (["stored", "inertia", 10, None, 1], ["id"]),
    (["child-3", "inertia", 10, None, 1, "stored"], []),
    (["unqualified", "response", None, None, 1, "ghost", 5, 1], ["kind", "parent"]),
]
STORED = {"id": "stored", "kind": "inertia", "max_mws": 10, "min_mws": 1, "price": 1}
FAULTS = [(index, field) for index, (_, fields) in enumerate(ROWS) for field in fields]


def as_csv(rows):
    padded = (row + [None] * (len(HEADER) - len(row)) for row in rows)
    return "\n".join(",".join("" if x is None else str(x) for x in row) for row in padded).encode()


def as_json(rows):
    pairs = (zip(rows[0], row, strict=False) for row in rows[1:])
    return json.dumps([{name: x for name, x in row if x is not None} for row in pairs]).encode()


FORMS = {"csv": as_csv, "xlsx": lambda rows: workbook(*rows), "json": as_json}


def file(form="csv"):
    return FORMS[form]([HEADER, *(row for row, _ in ROWS)])


def faults(reply, status=422):
    """Each error's offer, counted from 0, and its field."""
    found = []
    for error in refused(reply, status)["errors"]:
        index, _, field = (error.get("field") or "").removeprefix("offers").rpartition(".")
        index = error["row"] - 2 if error.get("row") else int(index.strip("[]"))
        found.append((index, error.get("column") or field))
    assert found == sorted(found, key=lambda each: each[0])
    return sorted(found)


@pytest.mark.parametrize("form", FORMS)
def test_faults_of_every_stage_are_in_one_refusal(operator, form):
    auction, trader = operator.auction(), operator.provider(kinds=["inertia"])
    ok(trader.post(f"{auction}/offers", json=STORED))
    assert faults(trader.post(f"{auction}/offers", content=file(form))) == FAULTS
    # A replacement frees the stored id, and that row has no minimum, which a parent needs.
    replacing = sorted({*FAULTS, (8, "parent")} - {(7, "id")})
    assert faults(trader.put(f"{auction}/offers", content=file(form))) == replacing
    assert trader.ids(auction) == ["stored"]


def test_standing_offers_are_refused_in_the_same_way(operator):
    book = f"{schedule(operator, plan(first_date='2100-01-01'))}/offers"
    trader = operator.provider(kinds=["inertia"])
    ok(trader.post(book, json=STORED))
    assert faults(trader.post(book, content=file())) == FAULTS
    assert [each["id"] for each in trader.items(book)] == ["stored"]


def test_the_console_shows_them_all(operator):
    auction, trader = operator.auction(), operator.provider(kinds=["inertia"])
    browser, page = Client(operator.url, None).signed_in(trader.key), f"{auction[3:]}/offers"
    reply = browser.post(page, data=browser.form(page), files={"file": ("a.csv", file())})
    assert reply.status_code == 422
    for words in ("'x' is not a number", "no offer 'nobody'", "not qualified for response"):
        assert words in html.unescape(reply.text)
    assert trader.ids(auction) == []


def test_a_new_auction_names_them_all(operator):
    offers = [each | {"provider": "co"} for each in json.loads(file("json"))]
    reply = operator.post("/v1/auctions", json=market() | {"offers": offers})
    assert faults(reply) == sorted({*FAULTS, (8, "parent")} - {(7, "id"), (9, "kind")})


def test_a_child_is_not_blamed_for_a_parent_that_is_misplaced_or_someone_elses(operator):
    auction, trader = operator.auction(), operator.provider()
    table = (
        "kind,id,max_mws,price,parent,provider\n"
        "inertia,,shifted,1,1,,\ninertia,a,1,1,shifted,\n"
        "inertia,theirs,1,1,,rival\ninertia,b,1,1,theirs,\n"
        "inertia,c,1,1,nobody,\n"
    )
    reply = trader.post(f"{auction}/offers", content=table)
    assert faults(reply, 403) == [(0, ""), (2, "provider"), (4, "parent")]


def test_a_misspelt_provider_does_not_make_a_parent_unknown(operator):
    offers = [
        response("a", 5, 1, min_mw=1) | {"provider": "Acme Power"},
        response("b", 5, 1, parent="a") | {"provider": "acme power"},
    ]
    reply = operator.post(f"{operator.auction()}/offers", json=offers)
    assert faults(reply) == [(1, "provider")]
    with pytest.raises(ValidationError) as refusal:
        Market(**market(*offers))
    assert [each["loc"] for each in refusal.value.errors()] == [("offers", 1, "provider")]


def test_a_cap_counts_only_what_the_mended_file_would_offer(operator):
    """The two baskets exclude each other, so they could win 60 MW.s, or 110 with the last row."""
    auction, trader = operator.auction(), operator.provider(max_mws=100)
    table = (
        "id,kind,min_mws,max_mws,price,parent,exclusive_group\n"
        "a,inertia,1,5,x,,g\na1,inertia,,55,1,a,\nb,inertia,1,5,1,,g\nb1,inertia,,55,1,b,\n"
        "b1,inertia,,55,1,,\n"
    )
    assert faults(trader.post(f"{auction}/offers", content=table)) == [(0, "price"), (4, "id")]
    reply = trader.post(
        f"{auction}/offers", content=table.replace("b1,inertia,,55,1,,", "c,inertia,,50,1,,")
    )
    assert faults(reply) == [(0, "price"), (4, "max_mws")]


def test_json_forecasts_and_requirements_are_refused_whole(operator):
    auction = operator.auction(market() | {"products": {"fast": {}}})
    periods = [{"id": "p8"}, {"id": "p1", "inertia_mws": -1}, {"id": "p9"}]
    errors = refused(operator.patch(f"{auction}/forecasts", json={"periods": periods}), 422)[
        "errors"
    ]
    assert {each["field"] for each in errors} == {
        "periods[0].id",
        "periods[1].inertia_mws",
        "periods[2].id",
    }

    good = {"id": "a", "products": ["fast"], "min_mw": 1}
    sent = [good, good | {"id": "b", "min_mw": "x"}, good | {"id": "c", "zones": ["west"]}, good]
    reply = operator.put(f"{auction}/requirements", json={"requirements": sent})
    assert {each["field"][:15] for each in refused(reply, 422)["errors"]} == {
        f"requirements[{index}]" for index in (1, 2, 3)
    }


@pytest.mark.slow
@pytest.mark.parametrize(("page", "action"), [("run", "run/what-if"), ("corrections",) * 2])
def test_a_what_if_and_a_correction_take_the_options_that_a_refusal_names(operator, page, action):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = True

    auction = operator.auction(market(response("r", 2000, 3)) | {"products": {"fast": {}}})
    operator.clear(auction)
    rows = ["id", "products", "min_mw"], ["a", "fast", 1], ["b", "fast", 2], ["c", "fast", "x"]
    browser, root = Client(operator.url, None).signed_in(operator.key), auction[3:]

    def send(rows, **fields):
        fields |= {"reason": "Why", "upload.holds": "changes to requirements"}
        files = {"file": ("a.xlsx", workbook(*rows, change=hide))}
        return browser.post(
            f"{root}/{action}", data=browser.form(f"{root}/{page}", **fields), files=files
        )

    text = html.unescape(send(rows).text)
    assert "row is hidden" in text
    assert "'x' is not a number" in text
    option = re.search(r'name="([\w-]*options.hidden_rows)"', text)[1]
    assert send(rows[:3], **{option: "skip"}).status_code == 303


def test_a_what_if_shows_its_files_notices_before_it_starts(operator):
    auction = operator.auction(market(response("r", 2000, 3)) | {"products": {"fast": {}}})
    browser = Client(operator.url, None).signed_in(operator.key)
    what_if = next(
        x for x in forms_in(browser, browser.get(f"{auction[3:]}/run")) if "what-if" in x.action
    )
    file = "id,products,min_mw\nréserve à côté,fast,5\n".encode("cp1252")

    question = what_if.send(file=file)
    assert "1252" in question.text
    assert operator.items(f"{auction}/clearings") == []

    started = form_in(browser, question, "Try the what-if").send().headers["location"]
    (requirement,) = ok(operator.get(f"/v1{started}/market"))["requirements"]
    assert (requirement["id"], requirement["min_mw"]) == ("réserve à côté", 5)
