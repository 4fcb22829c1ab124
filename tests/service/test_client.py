"""`freqclear.Client` against a real service, over a line that can be made to fail."""

import math
import secrets
import threading
from datetime import date, time

import httpx
import numpy as np
import pandas as pd
import pytest

from clearing import Rules
from freqclear import Client, Market
from freqclear import client as errors
from freqclear.client import connection, uploads
from tests.clearing.markets import GRID, inertia, market, period, response
from tests.files.every_offer import AWKWARD_NAMES, EVERY_FIELD
from tests.harness.clients import filled, own
from tests.harness.processes import OPERATOR_KEY, free_port

FAST = own(response("fast", 2000, 3, 1))


class Line(httpx.HTTPTransport):
    """Each fault takes one request: `lost` loses the service's reply, and a status stands in."""

    def __init__(self):
        super().__init__(verify=False)
        self.faults, self.requests = [], []

    def handle_request(self, request):
        self.requests.append(request)
        fault = self.faults.pop(0) if self.faults else None
        if isinstance(fault, httpx.Response):
            return fault
        reply = super().handle_request(request)
        if fault == "lost":
            reply.close()
            raise httpx.ReadError("the reply was lost")
        return reply


@pytest.fixture
def line():
    return Line()


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(connection, "sleep", taken.append)
    return taken


@pytest.fixture
def desk(api, line):
    with Client(api.url, OPERATOR_KEY, transport=line) as client:
        yield client


@pytest.fixture
def trader(api, desk, line):
    made = desk.register_provider(secrets.token_hex(4), losses=None, may_declare=None)
    return Client(api.url, made["api_key"], transport=line)


def test_every_offer_comes_back_through_a_table(desk, trader):
    auction = desk.create_auction(Market(**EVERY_FIELD), offers=[])
    offers = [*EVERY_FIELD["offers"], *(inertia(name, 5, 0.1 + 0.2) for name in AWKWARD_NAMES)]
    stored = trader.submit_offers(auction, [own(each) for each in offers])
    assert trader.replace_offers(auction, pd.DataFrame(map(own, offers))) == stored
    book = trader.offers(auction)
    assert trader.replace_offers(auction, book.table().set_index("id")) == book
    for name in ("..", "a/b?c#d", " lead"):
        trader.replace_offer(auction, trader.offer(auction, name) | {"price": np.float32(2)})
        assert trader.offer(auction, name)["price"] == 2
        assert trader.withdraw_offer(auction, name).receipt
    assert len(trader.offers(auction)) == len(offers) - 3


def test_a_table_may_say_when_by_its_index(desk, trader):
    auction = desk.create_auction(market(periods=[period(1), period(2)]))
    second_hour = pd.DatetimeIndex(["2027-01-11 02:00"], tz="Europe/Paris")
    row = {"kind": "inertia", "max_mws": 5, "price": 1.234}
    (stored,) = trader.submit_offers(auction, pd.DataFrame([row], second_hour))
    assert (stored["periods"], stored["price"]) == (["p2"], 1.234)
    with pytest.raises(errors.InvalidError, match="names no period"):
        trader.submit_offers(auction, pd.DataFrame([row | {"periods": []}]))

    changed = desk.update_forecasts(auction, pd.DataFrame({"losses_mw.unit": [7]}, second_hour))
    assert [each["losses_mw"]["unit"] for each in changed["periods"]] == [1000, 7]
    assert "p1" in changed["notices"][0]


def test_an_empty_list_in_a_table_never_comes_to_mean_all():
    row = {"id": "r", "periods": [], "zones": [], "products": [], "steps": [], "ladder": []}
    lines = uploads.encode_body(pd.DataFrame([row])).content.splitlines()
    assert lines == [b"id,periods,zones,products", b"r,[],[],[]"]


def test_requirements_go_as_a_list_or_as_a_table(desk):
    terms = market(periods=[period(1), period(2)]) | {"products": {"a": {}, "b": {}}}
    auction, cap = desk.create_auction(terms), {"id": "cap", "kind": "inertia", "max_mws": 5}
    desk.update_requirements(auction, [cap])
    rows = {"id": "r", "products": [["a", "b"]] * 2, "periods": ["p1", "p2"], "min_mw": [1, 2]}
    floor = {"id": "r", "kind": "response", "products": ["a", "b"], "min_mw": {"p1": 1, "p2": 2}}
    updated = desk.update_requirements(auction, pd.DataFrame(rows))
    assert filled(updated["requirements"]) == [cap, floor]
    assert filled(desk.replace_requirements(auction, [floor])["requirements"]) == [floor]
    with pytest.raises(errors.NotClearedError):
        desk.requirement_outcomes(auction)


def test_a_list_has_every_page_and_the_etag_of_them_all(desk, trader):
    auction = desk.create_auction(market())
    trader.submit_offers(auction, [FAST | {"id": name} for name in "abcde"])
    book = trader.offers(auction, limit=2)
    assert [each["id"] for each in book] == list("abcde")
    replaced = trader.replace_offers(auction, book[:3], if_match=book.etag)
    with pytest.raises(errors.ChangedError):
        trader.replace_offers(auction, [], if_match=book.etag)
    assert trader.replace_offers(auction, [], if_match=replaced.etag) == []
    assert list(trader.offers(auction).table()) == ["id", "provider", "kind", "price"]


def test_a_change_whose_reply_is_lost_is_stored_once(desk, trader, line, pauses):
    name = secrets.token_hex(4)
    line.faults = ["lost", httpx.Response(502, text="<html>"), "lost"]
    auction = desk.create_auction(market(), name=name)
    assert [each["id"] for each in desk.auctions() if each["name"] == name] == [auction["id"]]
    assert len(pauses) == 3
    assert pauses == sorted(pauses)

    line.faults = ["lost"] * 6
    with pytest.raises(errors.UnavailableError) as gave_up:
        trader.submit_offers(auction, FAST)
    stored = trader.submit_offers(auction, FAST, idempotency_key=gave_up.value.idempotency_key)
    assert stored == trader.offers(auction)
    assert len(trader.history(auction=auction["id"], action="offer_submitted")) == 1


def test_a_call_with_no_idempotency_key_is_repeated_only_if_it_was_not_served(desk, line, pauses):
    name = secrets.token_hex(4)
    line.faults = [httpx.Response(429, headers={"Retry-After": "7"}), "lost"]
    with pytest.raises(errors.UnavailableError):
        desk.issue_key(name, "auditor")
    assert (pauses, len(line.requests)) == ([7], 2)
    (key,) = [each for each in desk.personal_keys() if each["name"] == name]
    desk.revoke_key(key)


def test_it_gives_up_when_nobody_listens_or_the_wait_is_too_long(desk, line, pauses):
    line.faults = [httpx.Response(503, headers={"Retry-After": "Fri, 01 Jan 2100 00:00:00 GMT"})]
    with pytest.raises(errors.UnavailableError, match="503"):
        desk.auctions()
    assert pauses == []
    with pytest.raises(errors.UnavailableError, match="no reply"):
        Client(f"http://127.0.0.1:{free_port()}", retries=2, transport=line).auctions()
    assert len(pauses) == 2


def test_each_refusal_has_its_class(api, desk, trader, line, pauses):
    auction = desk.create_auction(market())
    with pytest.raises(errors.InvalidError) as refusal:
        trader.submit_offers(auction, pd.DataFrame([FAST, FAST | {"id": "b", "max_mw": -1}]))
    assert [(x["row"], x["column"]) for x in refusal.value.errors] == [(3, "max_mw")]
    assert refusal.value.request_id
    desk.change_auction(auction, gate_closure=pd.Timestamp("2000-01-01", tz="UTC"))
    for kind, call in {
        errors.UnauthenticatedError: Client(api.url, "wrong", transport=line).me,
        errors.ForbiddenError: trader.providers,
        errors.NotFoundError: lambda: trader.auction("none"),
        errors.GateClosedError: lambda: trader.submit_offers(auction, FAST),
        errors.NotClearedError: lambda: trader.awards(auction, wait_s=0.05),
    }.items():
        with pytest.raises(kind):
            call()
    assert pauses == []
    assert OPERATOR_KEY not in repr(desk)

    desk.cancel_auction(auction)
    with pytest.raises(errors.NotClearedError, match="cancelled"):
        trader.awards(auction, wait_s=math.inf)


def test_a_trader_waits_while_the_operator_clears(desk, trader, tmp_path):
    day = {"date": "2033-03-01", "time_zone": "UTC", "length_minutes": 720}
    periods = day | {"losses_mw": {"unit": 1000}, "inertia_mws": 200_000}
    auction = desk.create_auction(market(response("rival", 2000, 1, 1), periods=periods))
    trader.submit_offers(auction, FAST)
    desk.change_auction(auction, gate_closure="2000-01-01T00:00:00Z")
    desk.exclude(auction, "co", reason="Not tested")
    waited = []
    waiter = threading.Thread(target=lambda: waited.append(trader.awards(auction, wait_s=100)))
    waiter.start()
    result = desk.clear(auction)
    waiter.join()

    assert result.cost == 1000 * 3 * 24
    assert waited[0].table().equals(result.table("awards"))
    assert trader.prices(auction).table().equals(result.table("prices"))
    assert trader.security(auction).table()["secure"].all()
    noon_on = {"start": pd.Timestamp("2033-03-01 12:00Z"), "end": date(2033, 3, 2)}
    assert trader.statement(**noon_on).total == 1000 * 3 * 12
    assert desk.settlement(auction).total == trader.statement(auction).total == 1000 * 3 * 24
    assert desk.result(desk.clearings(auction)[0]) == result
    assert pd.read_csv(trader.download(auction, "awards", tmp_path / "a.csv"))["volume"][0] == 1000


def test_requirements_come_back_through_a_table(desk, trader):
    terms = market(periods=[period(1), period(2)]) | {"products": {"fast": {}, " 007": {}}}
    steps = [{"max_mw": 5, "price": 9}, {"max_mw": 1.5, "price": 1}]
    total = {"id": "N/A", "products": ["fast", " 007"], "min_mw": {"p1": 10, "p2": 20}}
    share = {"id": "share", "products": {"fast": 0.7, " 007": -0.3}, "min_mw": 0}
    auction = desk.create_auction(terms, requirements=[total | {"steps": steps}])
    desk.update_requirements(auction, share)
    stated = desk.requirements(auction)
    assert [each["id"] for each in stated] == ["N/A", "share"]
    assert trader.requirements(auction).table()["step_price"].isna().all()

    desk.replace_requirements(auction, stated.table(), if_match=stated.etag)
    assert desk.requirements(auction) == stated
    desk.update_requirements(auction, pd.DataFrame([{"id": "N/A", "period": "p2", "min_mw": 30}]))
    assert desk.requirements(auction)[0]["min_mw"] == {"p1": 10, "p2": 30}
    with pytest.raises(errors.ChangedError):
        desk.replace_requirements(auction, [], if_match=stated.etag)


def test_a_schedule_and_its_standing_offers(desk, trader):
    day = {"length_minutes": 720, "losses_mw": {"unit": 1000}}
    timing = {"name": "Daily", "time_zone": "UTC", "gate_time": time(14), "paused": True}
    schedule = desk.create_schedule({"grid": GRID, "periods": day}, days_ahead=3, **timing)
    assert schedule["id"] in trader.timetable().table()["id"].tolist()
    trader.submit_standing_offers(schedule, [FAST, FAST | {"id": "dropped"}])
    trader.withdraw_standing_offer(schedule, "dropped")
    book = trader.standing_offers(schedule)
    trader.replace_standing_offers(schedule, book.table().assign(price=4), if_match=book.etag)

    desk.change_schedule(schedule, paused=False, if_match=desk.schedule(schedule).etag)
    last_day = trader.auctions(schedule=schedule["id"], state="open")[0]
    assert [(x["id"], x["price"]) for x in trader.offers(last_day)] == [("fast", 4)]
    assert trader.refusals(schedule) == []
    desk.end_schedule(schedule)
    for each in desk.auctions(schedule=schedule["id"]):
        desk.cancel_auction(each)


def test_the_operator_admits_a_provider_and_shuts_it_out(api, desk, line):
    name = f"a/b {secrets.token_hex(4)}"
    desk.register_provider(name, max_mw=5)
    desk.qualify_provider(name, {"max_mw": 7}, if_match=desk.provider(name).etag)
    trader = Client(api.url, desk.rotate_provider_key(name)["api_key"], transport=line)
    assert trader.me()["qualification"]["max_mw"] == 7
    desk.revoke_provider_key(name)
    with pytest.raises(errors.UnauthenticatedError):
        trader.me()


def test_the_operator_copies_an_auction_and_changes_the_copy(desk):
    losses = {"losses_mw": {"unit": 1000, "link/2": 900}}
    auction = desk.create_auction(market(response("a", 5, 1), periods=[period() | losses]))
    copy = desk.copy_auction(auction, name="Copy", with_offers=True)
    desk.remove_loss(copy, "link/2")
    changed = desk.market(copy)
    assert (changed.periods[0].losses_mw, len(changed.offers)) == ({"unit": 1000}, 1)
    assert desk.request("GET", f"/auctions/{copy['id']}")["name"] == "Copy"


@pytest.mark.slow
def test_a_what_if_and_a_correction_beside_the_published_result(api, desk, line, pauses):
    offers = response("cheap", 20, 1, None, product="x"), response("dear", 20, 4, None, product="x")
    need = {"id": "need", "products": ["x"], "min_mw": 10}
    terms = market(*offers, security="report") | {"products": {"x": {}}, "requirements": [need]}
    auction = desk.create_auction(terms)
    with api.holding_solvers(), pytest.raises(TimeoutError):
        desk.clear(auction, wait_s=0)
    assert desk.clear(auction).cost == 10 * 1
    more = desk.start_what_if(auction, name="More", requirements=[need | {"min_mw": 30}])
    assert desk.compare(more)["cost"] == {"before": 10, "after": 20 * 1 + 10 * 4, "difference": 50}

    line.faults = ["lost"]
    left_out = [{"provider": "co", "offer": "cheap"}]
    assert desk.correct(auction, reason="Not tested", exclude=left_out).cost == 10 * 4
    (correction,) = desk.corrections(auction)
    earlier = desk.requirement_outcomes(auction, clearing=correction["replaces"]).table()
    assert (earlier["price"].item(), desk.requirement_outcomes(auction)[0]["price"]) == (1, 4)


def test_a_model_changes_only_the_fields_that_it_sets(desk):
    rules = {"security": "report", "volume_step_mw": 1, "mip_gap": 0.01}
    auction = desk.create_auction(market() | {"rules": rules})
    changed = desk.change_auction(auction, rules=Rules(pricing="uniform"))["rules"]
    assert changed.items() >= (rules | {"pricing": "uniform"}).items()


def test_a_markets_own_offers_can_be_sent(desk):
    book = Market(**market(response("a", 5, 1), inertia("b", 5, 1)))
    with_offers, without = desk.create_auction(book), desk.create_auction(book, offers=[])
    desk.submit_offers(without, book.offers)
    assert desk.market(with_offers).offers == desk.market(without).offers == book.offers
