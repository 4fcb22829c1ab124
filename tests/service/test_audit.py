"""Receipts, and an audit that finds what was changed behind the service's back."""

import base64
import gzip
import json
import shutil
from contextlib import contextmanager, suppress
from datetime import datetime
from hashlib import sha256
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from typer.testing import CliRunner

from freqclear.access.signing import Signer, public_keys
from freqclear.cli.main import main
from freqclear.db.database import Database
from freqclear.db.maintenance import migrate
from freqclear.db.schema import chains, events
from freqclear.market import audit
from freqclear.market.history import hash_event
from freqclear.settings import Settings
from tests.clearing.markets import market, response
from tests.docs.test_docs import run_page
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api
from tests.harness.servers import new_database

OFFER = own(response("r", 2000, 3, 1))


def decoded(part):
    return base64.urlsafe_b64decode(part + "==")


def said(reply):
    return json.loads(decoded(reply.headers["receipt"].split(".")[1]))


@pytest.fixture(scope="module")
def past(database_kind, tmp_path_factory):
    """A database in which every kind of thing has happened, and the replies that it gave."""
    folder = tmp_path_factory.mktemp("audit")
    with new_database(database_kind, folder) as url:
        with Api(folder, database_url=url) as api:
            operator = Client(api.ready().url)
            key = ok(operator.post("/v1/providers", json={"name": "co"}))["api_key"]
            ok(operator.put("/v1/providers/co/qualification", json={"max_mw": 9000}))
            provider, auction = Client(api.url, key), operator.auction()
            book, several = f"{auction}/offers", [OFFER | {"provider": name} for name in "xy"]
            replies = [
                provider.post(book, json=OFFER, headers={"Idempotency-Key": "k"}),
                provider.put(book, json=[OFFER | {"price": 4}, OFFER | {"id": "é"}]),
                provider.delete(f"{book}/é"),
                provider.put(f"{book}/r", json=OFFER | {"price": 2}),
                operator.post(book, json=several),
            ]
            replies.append(operator.post("/v1/auctions", json=market(response("first", 1, 1))))
            ok(operator.patch(auction, json={"name": "Été"}))
            ok(operator.put(f"{auction}/requirements", content="id,max_mws\ncap,777"))
            ok(operator.patch(auction, json={"products": {"dc": {}}}))
            for forecast in (
                {"held_mw": {"dc": 444}},
                {"inertia_mws": 3e5, "damping_mw_per_hz": 50, "demand_losses_mw": {"export": 0}},
                {"damping_mw_per_hz": 0},  # A document leaves this out, as it is the default.
            ):
                ok(operator.patch(f"{auction}/forecasts", json={"periods": [forecast]}))
            ok(operator.patch(auction, json={"gate_closure": "2001-01-01T01:00:00+01:00"}))
            again = provider.post(book, json=OFFER, headers={"Idempotency-Key": "k"})
            ok(operator.post(f"{auction}/exclusions", json={"provider": "x", "reason": "Why"}))
            what_if = operator.post(f"{auction}/what-ifs").headers["location"]
            ok(operator.post(f"{auction}/clearings?wait=100&time_limit_s=90"))
            ok(operator.get(what_if, params={"wait": 100}))
            clerk, leaver = operator.person("operator"), operator.person("auditor")
            clerk.delete(f"/v1/keys/{leaver.key_id}")
            cancelled = clerk.auction(market(response("z", 1, 1, provider="z")))
            ok(clerk.delete(f"{cancelled}/losses/unit"))
            ok(operator.post(f"{cancelled}/cancellation"))
            history = provider.items("/v1/history", auction=auction.split("/")[-1])
            (folder / "keys.json").write_bytes(Client(api.url, None).get("/v1/public-key").content)
        lines = (f"{reply.headers['receipt']}\n" for reply in replies)
        (folder / "receipts.txt").write_text("".join(lines))
        database = Database(url)
        yield SimpleNamespace(
            url=url, database=database, folder=folder, replies=replies, again=again, history=history
        )
        database.engine.dispose()


def command(past, *arguments):
    files = [str(past.folder / each) if "." in each else each for each in arguments]
    return CliRunner().invoke(main, files, env={"FREQCLEAR_DATABASE_URL": past.url})


class UndoError(Exception):
    pass


@contextmanager
def tampering(database):
    """As the database's owner, who can drop its triggers. It is all rolled back."""
    with suppress(UndoError), database.writing() as connection:
        for trigger in ("events_no_update", "events_no_delete") if database.is_sqlite else ():
            connection.exec_driver_sql(f"DROP TRIGGER {trigger}")
        if not database.is_sqlite:
            connection.exec_driver_sql("DROP TRIGGER events_append_only ON events")
        yield connection
        raise UndoError


def test_a_receipt_is_a_standard_signature_on_what_was_sent_and_stored(past):
    (key,) = json.loads((past.folder / "keys.json").read_text())["keys"]
    for reply in past.replies:
        signed, _, signature = reply.headers["receipt"].rpartition(".")
        Ed25519PublicKey.from_public_bytes(decoded(key["x"])).verify(
            decoded(signature), signed.encode()
        )
        for name, data in (("request", reply.request.content), ("reply", reply.content)):
            assert said(reply)[f"{name}_sha256"] == (sha256(data).hexdigest() if data else None)
    names = "provider", "offer", "submitted", "replaced", "withdrawn", "position"
    assert [[said(reply)[name] for name in names] for reply in past.replies] == [
        ["co", "r", 1, 0, 0, 1],
        ["co", None, 1, 1, 0, 3],
        ["co", "é", 0, 0, 1, 4],
        ["co", "r", 0, 1, 0, 5],
        [None, None, 2, 0, 0, 2],
        ["co", "first", 1, 0, 0, 1],
    ]
    assert past.again.headers["receipt"] == past.replies[0].headers["receipt"]


def test_the_console_gives_a_receipt_to_its_owner_alone(operator):
    page, provider = operator.auction().removeprefix("/v1"), operator.provider()
    owner, rival = (
        Client(operator.url, key=None).signed_in(each.key)
        for each in (provider, operator.provider())
    )
    typed = owner.form(f"{page}/offers/new", id="typed", price=1, max_mw=1, delivery_time_s=1)
    reply = owner.post(f"{page}/offers/new", data=typed)
    assert (said(reply)["provider"], said(reply)["offer"]) == (provider.name, "typed")
    assert owner.get(f"{page}/receipt").text == f"{reply.headers['receipt']}\n"
    refused(rival.get(f"{page}/receipt"), 404)
    refused(rival.get(f"{page}/receipt", params={"provider": provider.name}), 403)


def test_an_events_hash_is_the_one_that_the_manual_gives(past):
    first, event = past.replies[0], past.history[0]
    at = f"{datetime.fromisoformat(event['at']):%Y-%m-%dT%H:%M:%S.%f}+00:00"
    heading = f'["", 1, "{at}", "provider", "offer_submitted", "{event["auction"]}", "co", "r"]'
    expected = sha256(heading.encode() + b"\n" + first.content).hexdigest()
    assert event["hash"] == said(first)["hash"] == expected
    assert event["at"] == said(first)["arrived_at"]


def test_the_command_checks_a_receipt_offline(past):
    reply = past.replies[0]
    headers = "".join(f"{name}: {value}\r\n" for name, value in reply.headers.items())
    header, _, signature = reply.headers["receipt"].split(".")
    forged = base64.urlsafe_b64encode(json.dumps(said(reply) | {"offer": "s"}).encode()).decode()
    for name, text in {
        "headers.txt": f"HTTP/1.1 201 Created\r\n{headers}\r\n",
        "reply.json": reply.text,
        "forged.txt": f"{header}.{forged}.{signature}",
        "none.json": '{"keys": []}',
    }.items():
        (past.folder / name).write_text(text)

    def check(file, *more, keys="keys.json"):
        done = command(past, "receipt", file, "--public-key", keys, *more)
        return done.exit_code, done.output

    code, printed = check("headers.txt", "--reply", "reply.json")
    assert (code, json.loads(printed)) == (0, said(reply))
    for (code, printed), expected_code, words in [
        (check("forged.txt"), 1, "signature is wrong"),
        (check("headers.txt", keys="none.json"), 1, "unknown key"),
        (check("headers.txt", "--request", "reply.json"), 1, "not for these bytes"),
        (check("reply.json"), 1, "not a receipt"),
        (check("headers.txt", keys="reply.json"), 2, "not a set of public keys"),
    ]:
        assert (code, words in printed) == (expected_code, True), printed


def test_an_untouched_database_passes_with_its_receipts_and_a_checkpoint(past):
    saved = command(past, "audit", "--receipts", "receipts.txt", "--save-checkpoint", "end.json")
    assert (saved.exit_code, "agrees with its history" in saved.output) == (0, True), saved.output
    assert command(past, "audit", "--checkpoint", "end.json").exit_code == 0
    later = json.loads((past.folder / "end.json").read_text())
    later["heads"][0]["position"] += 1
    (past.folder / "later.json").write_text(json.dumps(later))
    cut = command(past, "audit", "--checkpoint", "later.json")
    missing = f"event {later['heads'][0]['position']}, which is missing"
    assert (cut.exit_code, missing in cut.output) == (1, True), cut.output


def test_saving_a_checkpoint_first_checks_the_one_that_it_would_replace(past):
    daily, save = past.folder / "daily.json", ("audit", "--save-checkpoint", "daily.json")
    assert command(past, *save).exit_code == 0
    current = json.loads(daily.read_text())
    daily.write_text(json.dumps({"heads": current["heads"][:1]}))
    assert command(past, *save, "--checkpoint", "daily.json").exit_code == 0
    assert json.loads(daily.read_text()) == current

    current["heads"][0]["position"] += 1  # The database has since been rolled back by one event.
    for text, code, words in [(json.dumps(current), 1, "is missing"), ("x", 2, "not a checkpoint")]:
        daily.write_text(text)
        refused = command(past, *save)
        assert (refused.exit_code, words in refused.output) == (code, True), refused.output
        assert daily.read_text() == text


OWN = "provider = 'co' AND auction IS NOT NULL"
REAL = "(SELECT id FROM clearings WHERE NOT indicative)"
TAMPERINGS = {
    "UPDATE offers SET document = replace(document, ':2.0', ':9.0')": "offer 'r' has been changed",
    "UPDATE offers SET parent = 'x' WHERE provider = 'co'": "offer 'r' has been changed",
    "DELETE FROM offers WHERE provider = 'z'": "offer 'z' is missing",
    "INSERT INTO offers (auction, provider, id, kind, document) "
    "SELECT auction, 'new', id, kind, document FROM offers WHERE provider = 'z'": "is not in the",
    f"UPDATE events SET document = '{{}}' WHERE position = 2 AND {OWN}": "event 2 has been changed",
    f"UPDATE events SET at = '2000-01-01 00:00:00' WHERE {OWN}": "event 1 has been changed",
    "UPDATE events SET actor = 'provider' WHERE auction IS NULL": "event 1 has been changed",
    f"DELETE FROM events WHERE position = 1 AND {OWN}": "event 1 is missing",
    f"DELETE FROM events WHERE position > 3 AND {OWN}": "events 4 to 5 are missing",
    "INSERT INTO events (at, actor, action, provider, position, hash) "
    "SELECT at, actor, 'key_revoked', provider, 3, hash FROM events "
    "WHERE action = 'provider_qualified'": "event 3 has been changed or added",
    "DELETE FROM offers WHERE provider = 'y'; DELETE FROM events WHERE provider = 'y';"
    "DELETE FROM chains WHERE provider = 'y'": "its input is not the auction's offers",
    "UPDATE events SET document = 'rubbish' WHERE provider IS NULL": "cannot be read",
    "UPDATE inputs SET market_gzip = :market": "its input has been changed",
    "UPDATE inputs SET market_gzip = :market; UPDATE clearings SET input_sha256 = :sha": "changed",
    "INSERT INTO offers (auction, provider, id, kind, document) "
    "SELECT auction, '', id, kind, document FROM offers WHERE provider = 'z'": "provider is empty",
    "UPDATE offers SET by_operator = TRUE": "offer 'r' is marked as the operator's",
    "UPDATE result_shapes SET won = NOT won": "shapes that won and lost has been changed",
    "DELETE FROM result_shapes WHERE provider = 'y'": "shapes that won and lost has been changed",
    "DELETE FROM inputs": "its input is missing",
    "UPDATE result_rows SET document = replace(document, ':2.0', ':9.0') "
    f"WHERE part = 'prices' AND clearing = {REAL}": "its result has a changed",
    f"UPDATE result_rows SET won = NOT won WHERE clearing <> {REAL}": "its result has a changed",
    "DELETE FROM result_rows WHERE provider = 'y'": "its result has a changed",
    "INSERT INTO result_rows (clearing, part, provider, position, document) "
    f"VALUES ({REAL}, 'make_whole', 'co', 1, '{{}}')": "its result has a changed",
    "UPDATE clearings SET summary = replace(summary, '2000', '20')": "a changed summary",
    "UPDATE clearings SET state = 'failed'": "its result is missing",
    "DELETE FROM result_rows; DELETE FROM inputs; DELETE FROM clearings": "' is missing",
    "UPDATE auctions SET terms = replace(terms, ':777.0', ':778.0')": "terms have been changed",
    "UPDATE auctions SET terms = replace(terms, '300000', '200000')": "terms have been changed",
    "UPDATE auctions SET terms = replace(terms, ':444.0', ':445.0')": "terms have been changed",
    "UPDATE auctions SET end_us = start_us": "its span of time",
    """UPDATE events SET document = replace(document, '"input_sha256"', '"counted_shares": """
    """{"co": 0.5}, "input_sha256"') WHERE action = 'clearing_started'""": "input is not the",
    "UPDATE auctions SET gate_closure = NULL": "gate closure has been changed",
    "UPDATE auctions SET state = 'open'": "its history leaves it 'cancelled'",
    "DELETE FROM exclusions": "the exclusion of all its offers is missing",
    "UPDATE events SET person = NULL WHERE action = 'loss_removed'": "event 2 has been changed",
    f"UPDATE events SET person = 'night-desk' WHERE {OWN}": "event 1 has been changed",
    "UPDATE personal_keys SET role = 'operator'": "' has been changed",
    "UPDATE personal_keys SET revoked_at = NULL": "' has been changed",
    "UPDATE personal_keys SET key_hash = :sha WHERE role = 'operator'": "' has been changed",
    "UPDATE personal_keys SET provider = 'co'": "is not in the history",
    "UPDATE providers SET qualification = '{}'": "qualification of 'co' has been changed",
}


def test_the_audit_finds_each_kind_of_tampering(past):
    values = {"market": gzip.compress(b"{}"), "sha": sha256(b"{}").hexdigest()}
    for statements, words in TAMPERINGS.items():
        with tampering(past.database) as connection:
            for statement in statements.split(";"):
                connection.execute(sa.text(statement.replace("':", "'\\:")), values)
            findings = audit.audit_connection(connection).findings
        assert any(words in finding for finding in findings), (statements, findings)


@pytest.mark.slow
def test_the_audit_finds_an_assessments_rows_that_belong_to_no_auction(tmp_path):
    migrate(database := Database(f"sqlite:///{tmp_path}/stray.db"))
    with database.reading() as connection:
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        connection.exec_driver_sql("INSERT INTO meters VALUES ('', 'co', 'site', '0')")
        connection.exec_driver_sql("INSERT INTO closed_assessments VALUES ('gone', '2030-01-01')")
    assert audit.audit_database(database).findings == [
        f"the table {name} has a row of no auction" for name in ("meters", "closed_assessments")
    ]


def test_only_a_receipt_shows_a_history_that_was_rewritten_with_new_hashes(past):
    receipt = said(past.replies[3])
    head = audit.ChainHead(receipt["auction"], "co", receipt["position"], receipt["hash"])
    chain = {"auction": head.auction, "provider": "co"}
    with tampering(past.database) as connection:
        previous, rows = "", events.select().filter_by(**chain).order_by(events.c.number)
        for row in connection.execute(rows).mappings().all():
            previous = hash_event(previous, {**row, "actor": "operator"})
            update = events.update().filter_by(number=row["number"])
            connection.execute(update.values(actor="operator", hash=previous))
        connection.execute(chains.update().filter_by(**chain).values(hash=previous))
        assert audit.audit_connection(connection).findings == []
        (finding,) = audit.audit_connection(connection, [audit.Witness("a receipt", head)]).findings
    assert "a receipt vouches for event 5, which differs" in finding


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.slow
def test_the_manuals_commands(tmp_path):
    (tmp_path / "offer.json").write_text(json.dumps(OFFER))
    with Api(tmp_path) as api:
        operator = Client(api.ready().url)
        names = {"URL": api.url, "AUCTION": operator.auction(), "KEY": operator.provider().key}
        printed = run_page("audit.md", tmp_path, **names).splitlines()
    assert json.loads(printed[0])["offer"] == "r"
    assert printed[1:] == ["The database agrees with its history: 3 events in 3 chains."] * 2


def test_a_key_in_the_settings_stays_out_of_the_database_and_old_receipts_hold(tmp_path):
    database = Database(f"sqlite:///{tmp_path}/db")
    migrate(database)
    old = Signer(database, Settings()).sign("old")
    assert Signer(database, Settings()).sign("old") == old
    # The first test vector of RFC 8032.
    secret = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60"
    new = Signer(database, Settings(signing_key=secret)).sign("new")
    with database.reading() as connection:
        keys = public_keys(connection)
        kept = connection.exec_driver_sql("SELECT private_key FROM signing_keys").scalars().all()
    assert decoded(keys.keys[1].x).hex().startswith("d75a980182b10ab7d54bfed3c964073a")
    assert (keys.verified(old), keys.verified(new), kept) == (b"old", b"new", [None, None])
    database.engine.dispose()
