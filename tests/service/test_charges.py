"""Who pays, in the service: after outages and deductions, over spans, and for whose eyes."""

import csv
import gzip
from decimal import Decimal
from itertools import pairwise
from types import SimpleNamespace

import pytest

import freqclear
from freqclear.db.database import Database
from freqclear.db.schema import inputs
from freqclear.market.audit import audit_database
from tests.clearing.markets import generator, market, offer, period
from tests.harness.clients import ok, own, refused
from tests.harness.pages import Shown, browsing

DAY = "2041-03-05"
PRODUCTS = {
    "low": {"curve": [{"deviation_hz": 0.2, "share": 1}]},
    "high": {"delivery_time_s": 1, "direction": "down"},
}


def hours(count, day=DAY, **forecast):
    times = [f"{day}T0{hour}:00:00Z" for hour in range(count + 1)]
    return [
        period(number, inertia_mws=9e6) | {"start": start, "end": end} | forecast
        for number, (start, end) in enumerate(pairwise(times), start=1)
    ]


def total(rows):
    return sum(Decimal(str(row["amount"])) for row in rows)


def by_loss(rows, period_id):
    return {row["loss"]: row["amount"] for row in rows if row["period"] == period_id}


@pytest.fixture(scope="module")
def day(operator):
    """Each hour, 1,200 MW at 10 meet the fall, and a lump of 500 MW is made whole for 3.33333."""
    losses = {"losses_mw": {"=nuclear": 1200, "<b>gas": 600}, "demand_losses_mw": {"export": 400}}
    document = market(periods=hours(3, **losses), price_guard=None) | {"products": PRODUCTS}
    auction = operator.auction(document, currency="GBP", name="Tuesday", publish_book=True)
    riser, faller = operator.provider(), operator.provider()
    up = offer("response", "up", 10, delivery_time_s=1, max_mw=2000)
    down = offer("response", "down", 3.33333, product="high", min_mw=500, max_mw=500)
    ok(riser.post(f"{auction}/offers", json=own(up)))
    ok(faller.post(f"{auction}/offers", json=own(down)))
    result = operator.clear(auction)["result"]
    ok(
        riser.post(
            f"{auction}/outages", json={"offer": "up", "periods": ["p2"], "available_mw": 300}
        )
    )
    return SimpleNamespace(auction=auction, id=auction[-16:], riser=riser, as_cleared=result)


def test_an_outage_lowers_the_charges_of_those_who_paid_for_that_award(operator, day):
    rows = operator.items(f"{day.auction}/charges", limit=2)
    assert by_loss(rows, "p1") == pytest.approx(
        {"=nuclear": 9000, "<b>gas": 3000, "export": 1666.665}, abs=0.006
    )
    assert by_loss(rows, "p2") == pytest.approx(
        {"=nuclear": 2250, "<b>gas": 750, "export": 1666.665}, abs=0.006
    )
    assert total(rows) == Decimal(ok(operator.get(f"{day.auction}/settlement"))["total"])
    assert by_loss(day.as_cleared["charges"], "p2")["=nuclear"] == 9000
    assert operator.items(f"{day.auction}/charges", period="p2") == rows[3:6]


def test_spans_add_up_to_each_other_and_to_their_settlements(operator, day):
    """The first ends within the auction, so its make-whole falls due in the second."""
    edges = [f"{DAY}T00:00Z", f"{DAY}T02:00Z", "2041-03-06"]
    parts = []
    for start, end in pairwise(edges):
        span = {"from": start, "to": end}
        parts.append(operator.items("/v1/charges", limit=2, **span))
        paid = ok(operator.get("/v1/settlement", params=span))["total"]
        assert total(parts[-1]) == Decimal(paid)
    assert [total(each) for each in parts] == [15_000, Decimal("17000.00")]
    assert {(row["auction"], row["currency"]) for row in parts[1]} == {(day.id, "GBP")}
    whole = {"from": DAY, "to": edges[-1]}
    assert total(operator.items("/v1/charges", **whole)) == 32_000
    assert operator.items("/v1/charges", currency="EUR", **whole) == []
    refused(operator.get("/v1/charges", params=whole | {"cursor": "WyJ4IiwgMV0"}), 422, "cursor")


def test_the_client_the_files_and_the_pages_agree(operator, day, tmp_path):
    client = freqclear.Client(operator.url, operator.key)
    month = {"start": "2041-03-01", "end": "2041-04-01"}
    assert client.charges(day.id).table().groupby("loss")["amount"].sum()["=nuclear"] == 20_250
    assert set(client.charges(**month).table()["auction_name"]) == {"Tuesday"}
    desk, page = browsing(operator), day.auction.removeprefix("/v1")
    files = [
        client.download(day.id, "charges", tmp_path / "day.csv").read_text(),
        client.download(None, "charges", tmp_path / "month.csv", **month).read_text(),
        desk.get(f"{page}/charges", params={"format": "csv"}).text,
        desk.get(page, params={"table": "charges", "format": "csv"}).text,
        desk.get("/charges", params={"first": DAY, "last": DAY, "format": "csv"}).text,
    ]
    for rows in (list(csv.DictReader(text.splitlines())) for text in files):
        assert (total(rows), rows[1]["loss"], rows[1]["date"]) == (32_000, "'=nuclear", DAY)
    for shown in Shown(desk, f"{page}/charges"), Shown(desk, "/charges", first=DAY, last=DAY):
        assert shown.table("Who pays")[1:] == [
            ["=nuclear loss of supply", "1,200", "20,250.00", "0.00"],
            ["<b>gas loss of supply", "600", "6,750.00", "0.00"],
            ["export loss of demand", "400", "5,000.00", "5,000.00"],
        ]
    assert Shown(desk, f"{page}/charges").chart("Charges")["=nuclear"] == [9000, 2250, 9000, 9000]


def test_only_the_operator_sees_them_even_with_a_public_book(day, anyone):
    page = day.auction.removeprefix("/v1")
    for path in (f"{day.auction}/charges", "/v1/charges"):
        refused(day.riser.get(path), 403)
        refused(anyone.get(path), 401)
    for client in (anyone, browsing(day.riser)):
        reply = client.get(page, params={"table": "charges", "format": "csv"})
        assert not reply.is_success
        assert "2250" not in reply.text


def test_a_deduction_lowers_them_and_they_are_provisional_until_it_is_final(operator):
    """Frequency is low for the whole period, and the one provider gives nothing."""
    (minute,) = hours(1, "2041-05-01", losses_mw={"gas": 600}, end="2041-05-01T00:01:00Z")
    document = market(periods=[minute], performance={}) | {"products": PRODUCTS}
    auction, idler = operator.auction(document), operator.provider()
    ok(
        idler.post(
            f"{auction}/offers", json=own(offer("response", "r", 60, product="low", max_mw=900))
        )
    )
    operator.clear(auction)
    (before,) = operator.items(f"{auction}/charges")
    assert (before["amount"], before["provisional"]) == (pytest.approx(600, abs=1), True)
    times = [f"2041-05-01T00:{s // 60:02}:{s % 60:02}Z" for s in range(61)]
    recorded = "time,frequency_hz\n" + "".join(f"{time},49.7\n" for time in times)
    ok(operator.put(f"{auction}/frequency", content=recorded, headers={"content-type": "text/csv"}))
    ok(operator.post(f"{auction}/assessments/closure"))
    (after,) = operator.items(f"{auction}/charges")
    assert (after["amount"], after["provisional"]) == (0, False)


@pytest.mark.slow
def test_a_units_charge_is_audited_and_a_result_that_stored_none_gets_them(api, operator):
    """The unit gives 900 MW, so it pays for all but half of the link's 600 MW."""
    busy = hours(1, "2041-06-01", losses_mw={"link": 600}, demand_mw=900)
    book = generator("big", 900, 1), offer("response", "r", 10, delivery_time_s=1, max_mw=2000)
    clearing = operator.clear(auction := operator.auction(market(*book, periods=busy)))
    stored, database = clearing["result"]["charges"], Database(api.settings["database_url"])
    assert by_loss(stored, "p1") == {"link": 3000, "big": 6000}

    def relabel(old, new):
        with database.writing() as connection:
            connection.exec_driver_sql(
                f"UPDATE result_rows SET part = '{new}' "
                f"WHERE part = '{old}' AND clearing = '{clearing['id']}'"
            )

    def store_input(market_json):
        with database.writing() as connection:
            own_input = inputs.update().filter_by(clearing=clearing["id"])
            connection.execute(own_input.values(market_gzip=gzip.compress(market_json)))

    sealed = operator.get(f"/v1/clearings/{clearing['id']}/market").content
    relabel("charges", "hidden")
    try:
        assert operator.items(f"{auction}/charges") == stored
        assert ok(operator.get(f"/v1/clearings/{clearing['id']}"))["result"]["charges"] == stored
        (finding,) = (x for x in audit_database(database).findings if clearing["id"] in x)
        assert "its result has a changed, missing or added row" in finding
        store_input(sealed.replace(b'"max_mw":900.0', b'"max_mw":1e30'))
        refused(operator.get(f"{auction}/charges"), 409, "an offer that this release cannot read")
        assert ok(operator.get(f"/v1/clearings/{clearing['id']}"))["result"]["charges"] == []
    finally:
        store_input(sealed)
        relabel("hidden", "charges")
        database.engine.dispose()
