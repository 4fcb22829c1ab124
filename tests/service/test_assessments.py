"""Readings, scores and closing, and the statements that follow from them."""

import csv
import gzip
import io
import json
from decimal import Decimal

import pandas as pd
import pytest
import sqlalchemy as sa

import freqclear
from freqclear.access.callers import OPERATOR
from freqclear.db import schema
from freqclear.db.database import Database
from freqclear.files.errors import MAX_FILE_BYTES
from freqclear.market import audit
from freqclear.market.after_delivery import uploads as reading_uploads
from freqclear.market.after_delivery.assessments import Assessor
from freqclear.market.after_delivery.share_suggestions import delivery_record
from freqclear.market.results import ResultView
from tests.harness.clients import ok, refused
from tests.harness.forms import form_at
from tests.harness.pages import Shown, browsing
from tests.paths import ROOT
from tests.service.delivery import START, Day, assessed_market, frequency, meter, site
from tests.service.timetables import plan, schedule

BOTH = ["north", "south"]


@pytest.fixture(scope="module")
def database(api):
    return Database(api.settings["database_url"])


def lowered(statement):
    return [
        (x["kind"], x["offer"], x["period"], x["amount"])
        for x in statement["lines"]
        if x["adjusts"]
    ]


def states(statement):
    return {(x["offer"], x["period"]): x["assessment"] for x in statement["lines"]}


def rows_of(client, path, **query):
    return list(
        csv.DictReader(
            io.StringIO(
                client.get(path, params=query | {"format": "csv"}).content.decode("utf-8-sig")
            )
        )
    )


def total_of(rows, column="amount"):
    return sum(Decimal(row[column]) for row in rows)


def is_scored_already(database, day):
    """Whether a statement can be read with no scoring, which takes seconds for a real day."""
    with database.reading() as connection:
        assessor = Assessor(ResultView.published(connection, OPERATOR, day.id))
        assessor.score_all()
    return not any(assessor.scorer.new.values())


def test_a_day_from_its_first_readings_to_a_correction(operator, database, anyone):
    day = Day(operator, site("slow", "", 10, "ramp"), publish_book=True)
    owner, rival = day.owner, day.rival

    # The meter comes first, and is 5% short in p2: 3.5 MW of 70.
    day.metered(owner, 70, 66.5, offer=BOTH)
    assert (day.scores(owner), day.statement(owner)["total"]) == ([], "1600.00")
    day.recorded()
    assert day.scores(owner) == [("p1", BOTH, 0, 1, 0), ("p2", BOTH, 0.05, 0.5, 350)]
    paid = day.statement(owner)
    assert lowered(paid) == [
        ("deduction", "north", "p2", "-250.00"),
        ("deduction", "south", "p2", "-100.00"),
    ]
    assert (paid["total"], paid["deductions"], paid["provisional"]) == ("1250.00", "-350.00", True)
    assert (states(paid)["north", "p1"], states(paid)["slow", "p1"]) == (
        "provisional",
        "not assessed",
    )
    assert day.scores(rival, unscored=True) == [(p, ["east"], None, 1, 0) for p in ("p1", "p2")]
    assert set(states(day.statement(rival)).values()) == {"pending"}

    # The score follows an outage: 46.5 MW and 20 MW are just what was delivered.
    ok(day.outage(owner, "north", 46.5, "p2"))
    assert lowered(day.statement(owner)) == [("outage", "north", "p2", "-35.00")]
    assert is_scored_already(database, day)

    ok(day.close())
    assert day.scores(rival) == [(p, ["east"], 1, 0, 300) for p in ("p1", "p2")]
    assert (day.statement(rival)["total"], day.statement(owner)["provisional"]) == ("0.00", False)
    refused(day.put(rival, "metering", meter(30, 30), reason="Late"), 409, "closed")
    refused(day.outage(rival, "east", 0, "p1", reason="Late"), 409, "closed")
    refused(day.put(operator, "metering", meter(30, 30), provider=rival.name), 422, "reason")
    refused(day.outage(operator, "east", 0, "p1", provider=rival.name), 422, "reason")

    before = day.statement(owner), owner.items("/v1/history", auction=day.id)
    for _ in range(2):  # The same file again is no second correction.
        day.metered(operator, 30, 0, provider=rival.name, reason="Lost in the post")
    (correction,) = day.statement(rival)["corrections"]
    assert [correction[x] for x in ("subject", "reason", "earlier_total", "total")] == [
        *("metering", "Lost in the post", "0.00", "300.00")
    ]
    assert [(x["period"], x["difference"]) for x in correction["lines"]] == [("p1", "300.00")]
    assert (day.statement(owner), owner.items("/v1/history", auction=day.id)) == before

    # Every way of adding it up agrees: 1,565 for the owner, and 300 for its rival.
    settled = ok(operator.get(f"{day.path}/settlement"))
    assert [settled[x] for x in ("total", "outages", "deductions")] == [
        "1865.00",
        "-35.00",
        "-300.00",
    ]
    assert [x["provider"] for x in settled["corrections"][0]["providers"]] == [rival.name]
    awards = rows_of(operator, f"{day.path}/awards")
    assert total_of(awards) == round(total_of(awards, "payment"), 2) == 1865
    assert total_of(rows_of(rival, f"{day.path}/statement")) == 300
    assert total_of(rows_of(operator, f"{day.path}/assessments"), "deduction") == 300
    months = [{"to": "2090-02-01T00:00Z"}, {"from": "2090-02-01T00:00Z"}]
    spans = [ok(owner.get("/v1/statement", params=each))["total"] for each in months]
    assert spans == ["800.00", "765.00"]

    # The book is public, but what became of it is not.
    assert total_of(rows_of(anyone, f"{day.path}/awards")) == 2200
    assert total_of(rows_of(rival, f"{day.path}/awards")) == 2200 - 300
    assert total_of(rows_of(rival, f"{day.path}/awards", provider=owner.name)) == 1600
    assert day.scores(rival, provider=owner.name) == []
    assert [x["provider"] for x in ok(rival.get(f"{day.path}/readings"))["meters"]] == [rival.name]

    with database.reading() as connection:
        record = delivery_record(connection, owner.name, since=START.replace(2090, 2, 1, 0, 0))
    assert [
        (x.offer, round(60 * x.awarded_mwh), 60 * x.standing_mwh, x.factor) for x in record
    ] == [
        ("north", 50, pytest.approx(46.5), 1),
        ("south", 20, pytest.approx(20), 1),
    ]


def test_each_offer_is_behind_one_meter_and_bad_files_change_nothing(operator):
    day = Day(operator).recorded()
    owner = day.owner
    day.metered(owner, 70, 70).metered(owner, 20, 19, offer="south")
    # What the first meter read now counts for `north` alone, which is 20 MW too much.
    assert day.scores(owner, period="p2") == [
        ("p2", ["north"], 0.4, 0, 500),
        ("p2", ["south"], 0.05, 0.5, 100),
    ]
    day.metered(owner, 50, 50, offer="north")
    stored, scores = ok(owner.get(f"{day.path}/readings")), day.scores(owner, limit=1)
    assert [factor for *_, factor, _ in scores] == [1, 1, 1, 0.5]

    tomorrow = meter(50, 50, start=START.replace(2090, 2, 2))
    refused(day.put(owner, "metering", meter(50, 50), offer="south"), 409, "'north'")
    refused(day.put(owner, "metering", meter(50, 50), offer="east"), 422, "won no response")
    refused(day.put(owner, "metering", meter(50, 50), provider=day.rival.name), 403)
    refused(day.put(owner, "metering", meter(50, 50).replace(b",40,", b",forty,")), 422, "row 2")
    refused(day.put(owner, "metering", tomorrow), 422)
    refused(day.put(owner, "metering", b""), 422)
    refused(day.put(owner, "frequency", frequency(50, 50)), 403)
    refused(day.put(operator, "metering", meter(50, 50)), 422, "provider")
    assert (ok(owner.get(f"{day.path}/readings")), day.scores(owner)) == (stored, scores)

    ok(day.put(owner, "metering", gzip.compress(meter(70, 70))))
    assert day.scores(owner) == [(p, BOTH, 0, 1, 0) for p in ("p1", "p2")]
    assert len(ok(owner.get(f"{day.path}/readings"))["meters"]) == 1


def test_the_operators_missing_record_is_neither_unnoticed_nor_held_against_anyone(operator):
    day = Day(operator)
    refused(day.close(accept_missing_frequency=True), 409, "not ended")
    day.recorded(49.5, None).metered(day.owner, 0, 0)
    refused(day.close(), 409, "p2", "accept_missing_frequency")
    ok(day.close(accept_missing_frequency=True))
    paid = day.statement(day.owner)
    assert (paid["total"], states(paid)["north", "p2"]) == ("700.00", "not assessed")

    day.recorded(reason="The rest was found")
    for client, earlier in ((day.owner, "700.00"), (day.rival, "300.00")):
        (each,) = day.statement(client)["corrections"]
        assert (each["subject"], each["earlier_total"], each["total"]) == (
            "frequency",
            earlier,
            "0.00",
        )


@pytest.mark.slow
def test_corrections_of_the_result_and_of_the_assessment_form_one_chain(operator, database):
    day = Day(operator).recorded()
    day.metered(day.owner, 70, 50)
    ok(day.close())
    named = {"provider": day.owner.name, "reason": "It had tripped"}
    outage = ok(day.outage(operator, "south", 0, "p2", **named))
    # With `south` left out, the meter's 70 MW in p1 is too much. The price stays at 600.
    less = [{"id": "droop", "products": ["droop"], "min_mw": 80}]
    body = {"reason": "Unqualified", "exclude": [named | {"offer": "south"}], "requirements": less}
    ok(operator.post(f"{day.path}/corrections?wait=100", json=body))
    day.metered(operator, 50, 50, **named)
    assert operator.delete(f"{day.path}/outages/{outage['id']}?reason=Moot").status_code == 204

    chain = day.statement(day.owner)["corrections"]
    assert [(x["subject"], x["earlier_total"], x["total"]) for x in chain] == [
        ("outage", "700.00", "1200.00"),
        ("result", "1200.00", "500.00"),
        ("metering", "500.00", "1000.00"),
        ("outage", "1000.00", "1000.00"),
    ]
    assert day.statement(day.owner, clearing=chain[1]["replaces"])["total"] == "1200.00"
    assert [x["subject"] for x in day.statement(day.rival)["corrections"]] == ["result"]
    assert [x for x in audit.audit_database(database).findings if day.id in x] == []
    assert is_scored_already(database, day)


@pytest.mark.slow
def test_a_correction_before_delivery_is_not_rewritten_by_what_follows(operator):
    day = Day(operator)
    ok(day.outage(day.owner, "south", 10, "p1"))
    less = [{"id": "droop", "products": ["droop"], "min_mw": 80}]
    exclude = [{"provider": day.owner.name, "offer": "south"}]
    body = {"reason": "Unqualified", "exclude": exclude, "requirements": less}
    ok(operator.post(f"{day.path}/corrections?wait=100", json=body))
    (first,) = day.statement(day.owner)["corrections"]
    assert (first["earlier_total"], first["total"]) == ("1300.00", "1000.00")

    ok(day.outage(day.owner, "north", 40, "p2"))
    ok(day.recorded().metered(day.owner, 50, 38).close())
    paid = day.statement(day.owner)
    assert (paid["total"], paid["corrections"]) == ("700.00", [first])
    assert day.statement(day.owner, clearing=first["replaces"])["total"] == "1300.00"


@pytest.mark.slow
def test_a_top_up_borrows_the_frequency_but_not_the_meter(operator, database):
    day = Day(operator)
    ok(day.outage(day.rival, "east", 10, "p2"))
    top_up = ok(operator.post(f"{day.path}/top-ups", json={"periods": ["p2"]}))["id"]
    path = f"/v1/auctions/{top_up}"
    ok(day.owner.post(f"{path}/offers", json=site("more", day.owner.name, 20)))
    operator.clear(path)

    day.metered(day.owner, 70, 70)
    refused(day.owner.put(f"{path}/metering", content=meter(70, 70)), 409, day.id, "baseline_mw")
    ok(day.owner.put(f"{path}/metering", content=meter(None, 19, baseline=60)))
    day.recorded()
    ok(operator.post(f"{path}/assessments/closure"))
    day.recorded(50, 50)  # The closed top-up keeps the record that it was closed on.
    assert [(x["error"], x["factor"]) for x in day.owner.items(f"{path}/assessments")] == [
        (0.05, 0.5)
    ]
    assert [x for x in audit.audit_database(database).findings if top_up in x] == []


def test_make_whole_falls_with_an_outage_where_delivery_is_not_assessed(operator):
    """The lump is paid 100 for each MW and hour, and made whole up to 600."""
    owner = operator.provider()
    offers = site("lump", owner.name, 60, min_mw=60), site("rest", "other-co", 50, price=100)
    needed = [{"id": "total", "products": ["droop"], "min_mw": 100}]
    path = operator.auction(assessed_market(*offers, requirements=needed, rules={}))
    operator.clear(path)
    ok(owner.post(f"{path}/outages", json={"offer": "lump", "periods": ["p1"], "available_mw": 30}))
    paid = ok(owner.get(f"{path}/statement"))
    assert lowered(paid) == [
        ("outage", "lump", "p1", "-50.00"),
        ("outage", "lump", None, "-250.00"),
    ]
    assert [paid[x] for x in ("payments", "make_whole", "total")] == ["150.00", "750.00", "900.00"]
    assert total_of(rows_of(owner, f"{path}/awards")) == 900
    refused(owner.put(f"{path}/metering", content=meter(60, 60)), 409, "performance")
    assert owner.items(f"{path}/assessments") == []


@pytest.mark.slow
def test_the_shared_cases_score_as_expected(operator):
    folder = ROOT / "tests" / "cases" / "delivery"
    expected = json.loads(folder.with_suffix(".expected.json").read_text())["meters"]
    document, owner = json.loads((folder / "metered.json").read_text()), operator.provider()
    document["offers"][0]["provider"] = owner.name
    operator.clear(path := operator.auction(document))
    ok(operator.put(f"{path}/frequency", content=(folder / "frequency.csv.gz").read_bytes()))
    for name, wanted in expected.items():
        ok(owner.put(f"{path}/metering", files={"file": (folder / f"{name}.csv.gz").read_bytes()}))
        (row,) = owner.items(f"{path}/assessments")
        assert {field: row[field] for field in wanted} == pytest.approx(wanted, abs=1e-6), name
        assert float(ok(owner.get(f"{path}/statement"))["total"]) == 50 - wanted["deduction"]


@pytest.mark.slow
@pytest.mark.parametrize("owner", ["auction", "schedule"])
def test_a_form_turns_assessment_on_and_off(operator, owner):
    browser, usual = browsing(operator), {"tolerance": 0.03, "failure": 0.07, "lasting_s": 0.2}
    is_auction = owner == "auction"
    path = operator.auction() if is_auction else schedule(operator, plan(paused=True))
    page = path + ("/terms" if is_auction else "/settings")

    def after(text, **others):
        reply = form_at(browser, page, "Save").send({"rules.performance": text} | others)
        stored = ok(operator.get(path))
        return reply, stored.get("template", stored)["rules"].get("performance")

    assert after("yes")[1] == usual
    assert after("failure=0.1")[1] == usual | {"failure": 0.1}
    reply, kept = after("tolerance=0.5")
    assert (kept["tolerance"], "must be over" in Shown.of(reply).text) == (0.03, True)
    shown = form_at(browser, page, "Save").fields["rules.performance"]
    assert after(shown, name="Renamed")[1] == kept
    assert after("")[1] is None
    assert "Assessing delivery, failure: from 0.07 to 0.1" in Shown(browser, "/history").text


@pytest.fixture(scope="module")
def corrected(operator):
    day = Day(operator).recorded()
    day.metered(day.owner, 0, 0).metered(day.owner, 70, 0)
    ok(day.close())
    return day.metered(operator, 70, 70, provider=day.owner.name, reason="A wrong file")


TAMPERING = {
    "readings": (schema.recordings, {"data": b"x"}, "has been changed"),
    "summary": (schema.recordings, {"sha256": schema.recordings.c.sha256 + "0"}, "is missing"),
    "lost readings": (schema.recordings, None, "is missing"),
    "meter": (schema.meters, {"offer": "north"}, "in force"),
    "score": (schema.scores, {"document": "[]"}, "its scores"),
    "reopening": (schema.closed_assessments, None, "the closing"),
    "correction": (schema.assessment_corrections, None, "a correction"),
}


@pytest.mark.parametrize("what", TAMPERING)
def test_the_audit_finds_tampering(corrected, database, what):
    table, values, words = TAMPERING[what]

    def findings(connection):
        chains = [(corrected.id, name) for name in ("", corrected.owner.name)]
        heads = [audit.read_head(connection, *chain) for chain in chains]
        return [x for head in heads for x in audit._check_chain(connection, head, [])]

    with database.writing() as connection:
        assert findings(connection) == []
        change = table.update().values(values) if values else table.delete()
        connection.execute(change.filter_by(auction=corrected.id))
        assert [each for each in findings(connection) if words in each]
        connection.rollback()


def test_a_provider_stores_only_so_much(corrected, database, monkeypatch):
    with database.reading() as connection:
        to = reading_uploads.Destination(corrected.id, corrected.owner.name, reason="To count")
        admission = reading_uploads.Admission.check(connection, OPERATOR, to)
        admission._check_allowance()
        for limit, words in (("MAX_STORED_BYTES", "bytes"), ("MAX_UPLOADS", "2 times")):
            monkeypatch.setattr(reading_uploads, limit, 2)
            with pytest.raises(reading_uploads.RequestError, match=words):
                admission._check_allowance()
        # The first upload was replaced before the closing, and so is not kept.
        count = sa.select(sa.func.count()).select_from(schema.recordings)
        assert connection.scalar(count.filter_by(auction=corrected.id, provider=to.owner)) == 2


@pytest.mark.slow
def test_the_client_sends_tables_and_files_past_the_usual_limit(operator, tmp_path):
    day = Day(operator)
    runs, sells = (freqclear.Client(x.url, x.key) for x in (operator, day.owner))
    seconds = pd.date_range(START, periods=120, freq="s")
    runs.upload_frequency(day.id, pd.DataFrame({"frequency_hz": 49.5}, seconds))
    header, *rows = meter(70, 66.5).splitlines()
    wide = [header + b",note", *(row + b"," + b"x" * 20_000 for row in rows * 30)]
    assert (file := tmp_path / "meter.csv").write_bytes(b"\n".join(wide)) > MAX_FILE_BYTES
    assert sells.upload_metering(day.id, file, offer=BOTH)["meters"][0]["rows"] == 120
    assert runs.close_assessment(day.id)["closed_at"] == sells.readings(day.id)["closed_at"]
    assert list(sells.assessments(day.id).table()["deduction"]) == [0, 350]
    paid = sells.statement(day.id)
    assert paid.table()["amount"].sum() == paid.total == 1050
