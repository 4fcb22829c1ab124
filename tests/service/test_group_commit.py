"""Offers that wait together are committed together, and each fares as it would have alone."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from hashlib import sha256

import pytest
import sqlalchemy as sa
from typer.testing import CliRunner

from freqclear.access.callers import OPERATOR
from freqclear.cli.main import main
from freqclear.db.database import Database
from freqclear.db.group_commit import GroupCommit
from freqclear.market.auctions import lock_auction
from freqclear.market.providers import qualify_provider
from freqclear.market.qualification import Qualification
from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api, until
from tests.harness.servers import new_database
from tests.service.test_audit import said

OFFER = own(response("r", 10, 3))


class Numbers:
    """A table of numbers. It refuses one below 0 at once, and one above 99 at the commit."""

    def __init__(self, database):
        self.database, self.groups = database, []
        self.commits = GroupCommit(database, self.store)
        with database.writing() as connection:
            connection.exec_driver_sql(
                "CREATE TABLE numbers (n INTEGER PRIMARY KEY CHECK (n >= 0),"
                " too_large REFERENCES numbers DEFERRABLE INITIALLY DEFERRED)"
            )

    def store(self, connection, numbers):
        self.groups.append(sorted(numbers))
        for n in numbers:
            connection.exec_driver_sql(
                "INSERT INTO numbers VALUES (?, ?)", (n, -1 if n > 99 else None)
            )
        return [10 * n for n in numbers]

    def stored(self):
        with self.database.reading() as connection:
            return connection.exec_driver_sql("SELECT n FROM numbers ORDER BY n").scalars().all()

    def commit(self, n):
        answer = self.commits.commit(n)
        assert n in self.stored()
        return answer

    def commit_together(self, *numbers):
        """They queue behind a 0, which waits for a lock. Gives the future of each."""
        with ThreadPoolExecutor(len(numbers) + 1) as pool, self.database.writing():
            pool.submit(self.commit, 0)
            until(lambda: self.commits._has_leader and not self.commits._waiting, "the first")
            futures = [pool.submit(self.commit, n) for n in numbers]
            until(lambda: len(self.commits._waiting) == len(numbers), "the queue")
            assert not wait(futures, timeout=0).done
        return futures


@pytest.fixture
def numbers(tmp_path):
    database = Database(f"sqlite:///{tmp_path}/db")
    yield Numbers(database)
    database.engine.dispose()


def test_waiting_writes_share_a_commit_and_each_gets_its_own_answer_after_it(numbers):
    assert [each.result() for each in numbers.commit_together(3, 1, 2)] == [30, 10, 20]
    assert numbers.groups == [[0], [1, 2, 3]]


def test_a_refused_write_fails_alone(numbers):
    first, bad, last = numbers.commit_together(1, -1, 2)
    assert (first.result(), last.result()) == (10, 20)
    assert "CHECK" in str(bad.exception())
    assert numbers.stored() == [0, 1, 2]


def test_a_failed_commit_acknowledges_nobody_and_is_not_repeated(numbers):
    for each in numbers.commit_together(1, 100):
        assert isinstance(each.exception(), sa.exc.IntegrityError)
    assert numbers.groups == [[0], [1, 100]]
    assert numbers.stored() == [0]
    assert numbers.commit(5) == 50


def test_a_thread_that_overruns_its_turn_holds_up_no_write(numbers):
    has_turn, may_finish = threading.Event(), threading.Event()

    def overrun():
        with numbers.database.short_turn():
            has_turn.set()
            may_finish.wait()

    with ThreadPoolExecutor() as pool:
        pool.submit(overrun)
        has_turn.wait()
        try:
            assert pool.submit(numbers.commit, 1).result(timeout=20) == 10
        finally:
            may_finish.set()


@pytest.fixture(scope="module")
def apis(database_kind, tmp_path_factory):
    """Two processes on a database of their own, which is small enough to audit."""
    folder = tmp_path_factory.mktemp("groups")
    with (
        new_database(database_kind, folder) as url,
        Api(folder, database_url=url) as first,
        Api(folder, **first.ready().settings) as second,
    ):
        yield first, second.ready()


@contextmanager
def held_up(api, auction):
    """Offers to the auction are checked meanwhile, but wait to be stored. Gives the transaction."""
    database = Database(api.settings["database_url"])
    with database.writing() as connection:
        lock_auction(connection, auction.rpartition("/")[2])
        yield connection
    database.engine.dispose()


def post(api, provider, auction, offer, key):
    with closing(Client(api.url, provider.key)) as client:
        return client.post(f"{auction}/offers", json=offer, headers={"Idempotency-Key": key})


# What one provider sends to each process, as an id and an idempotency key, and what follows.
ODD_CASES = {
    "in order": ([("r", "a")], [201], ["r"]),
    "key used": ([("r", "used")], [422], []),
    "cap lowered": ([("r", "a")], [422], []),
    "two offers": ([("r", "a"), ("s", "b")], [201, 201], ["r", "s"]),
    "same id": ([("r", "a"), ("r", "b")], [201, 422], ["r"]),
    "sent twice": ([("r", "a"), ("r", "a")], [201, 201], ["r"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", ODD_CASES)
def test_in_a_queue_each_offer_is_stored_whole_or_refused_alone(apis, case, tmp_path):
    requests, statuses, stored_ids = ODD_CASES[case]
    operator = Client(apis[0].url)
    auctions, odd = [operator.auction(), operator.auction()], operator.provider()
    others = [operator.provider() for _ in range(8)]
    ok(post(apis[0], odd, auctions[1], OFFER | {"max_mw": 1}, "used"))
    with ThreadPoolExecutor(12) as pool, held_up(apis[0], auctions[0]) as connection:
        # Each process has a group of offers for both auctions, behind one that is waiting.
        sent = [
            pool.submit(post, apis[n % 2], each, auctions[n % 3 // 2], OFFER | {"price": n}, "k")
            for n, each in enumerate(others)
        ]
        time.sleep(0.2)
        odd_sent = [
            pool.submit(post, api, odd, auctions[0], OFFER | {"id": id}, key)
            for api, (id, key) in zip(apis, requests, strict=False)
        ]
        time.sleep(0.3)
        if case == "cap lowered":
            qualify_provider(connection, OPERATOR, odd.name, Qualification(max_mw=9))

    for n, (provider, future) in enumerate(zip(others, sent, strict=True)):
        reply, auction = future.result(), auctions[n % 3 // 2]
        assert provider.items(f"{auction}/offers") == [ok(reply)]
        assert (ok(reply)["provider"], ok(reply)["price"]) == (provider.name, n)
        (event,) = provider.items("/v1/history", action="offer_submitted")
        receipt = said(reply)
        assert (receipt["provider"], receipt["hash"]) == (provider.name, event["hash"])
        assert receipt["reply_sha256"] == sha256(reply.content).hexdigest()
        again = post(apis[0], provider, auction, OFFER | {"price": n}, "k")
        assert (again.content, said(again)) == (reply.content, receipt)

    assert sorted(each.result().status_code for each in odd_sent) == statuses
    assert odd.ids(auctions[0]) == stored_ids
    assert len(odd.items("/v1/history", action="offer_submitted")) == 1 + len(stored_ids)
    receipts = [each.result().headers.get("receipt", "") for each in sent + odd_sent]
    (tmp_path / "receipts").write_text("\n".join(receipts))
    env = {"FREQCLEAR_DATABASE_URL": apis[0].settings["database_url"]}
    audit = CliRunner().invoke(main, ["audit", "--receipts", f"{tmp_path}/receipts"], env=env)
    assert audit.exit_code == 0, audit.output


@pytest.mark.slow
def test_offers_that_share_a_commit_each_count_against_their_own_allowance(apis):
    operator = Client(apis[0].url)
    auction = operator.auction()
    providers = {cap_mw: operator.provider(max_mw=cap_mw) for cap_mw in (10, 20, 30, 40)}
    for number in range(4):
        with ThreadPoolExecutor() as pool, held_up(apis[0], auction):
            offer = OFFER | {"id": str(number)}
            for each in providers.values():
                pool.submit(post, apis[0], each, auction, offer, str(number))
            time.sleep(0.2)
    assert [len(each.ids(auction)) for each in providers.values()] == [1, 2, 3, 4]


@pytest.mark.parametrize("case", ["new", "invalid", "repeat", "dry run", "late", "bad path"])
def test_a_key_in_busy_use_is_refused_as_soon_as_it_is_replaced(api, operator, case):
    auction, provider, headers = operator.auction(), operator.provider(), {"Idempotency-Key": "k"}
    book, late = f"{auction}/offers", f"{operator.closed(operator.auction())}/offers"
    ok(provider.post(book, json=OFFER, headers=headers))
    ok(provider.post(f"/v1/providers/{provider.name}/key"))
    method, path, body = {
        "new": ("POST", book, OFFER | {"id": "new"}),
        "invalid": ("POST", book, {}),
        "repeat": ("POST", book, OFFER),
        "dry run": ("PUT", f"{book}?dry_run=true", []),
        "late": ("POST", late, OFFER),
        "bad path": ("DELETE", f"{book}/{'x' * 300}", None),
    }[case]
    reply = provider.request(method, path, json=body, headers=headers if case == "repeat" else {})
    refused(reply, 401, "unknown or revoked")
    actions = [each["action"] for each in operator.items("/v1/history", provider=provider.name)]
    assert actions == ["provider_registered", "offer_submitted", "key_rotated"]
