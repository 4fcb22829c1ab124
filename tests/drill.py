"""The fault drill: `make drill`. Clients trade while their servers are killed or frozen under them.

It starts its own PostgreSQL, Redis, two APIs and two workers, all on loopback.
"""

import argparse
import random
import secrets
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import httpx
import psutil
import psycopg

from clearing import Market, Result, verify
from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok
from tests.harness.processes import Api, Process, is_running, run, until
from tests.harness.servers import Postgres, Redis

CLIENTS = 8
OFFERS_AN_AUCTION = 60
# A client gives up on a request after this, and tries the other API.
CLIENT_PATIENCE_S = 20
# The longest that a frozen database may go unreported, and a frozen API may hold up a clearing.
MOST_TO_503_S = 10
MOST_BLOCKED_S = 45


@dataclass
class Trading:
    """Clients share one auction at a time, so that their offers race its gate."""

    urls: list[str]
    stopping: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)
    acknowledged: dict[str, set[str]] = field(default_factory=dict)
    closed: set[str] = field(default_factory=set)
    receipts: list[str] = field(default_factory=list)
    seen: Counter = field(default_factory=Counter)

    def send(self, clients, method, path, **more):
        """Until it has an answer, with one Idempotency-Key."""
        headers = {"Idempotency-Key": secrets.token_hex(8)}
        turns = count(secrets.randbelow(len(clients)))

        def attempt():
            with suppress(httpx.TransportError):
                client = clients[next(turns) % len(clients)]
                reply = client.request(
                    method, path, headers=headers, timeout=CLIENT_PATIENCE_S, **more
                )
                if reply.status_code != 503:
                    return reply
            self.seen["retries"] += 1
            return None

        return until(attempt, f"an answer to {method} {path}", timeout_s=120)

    def current_auction(self, clients):
        with self.lock:
            newest = next(reversed(self.acknowledged), None)
            if (
                newest
                and newest not in self.closed
                and len(self.acknowledged[newest]) < OFFERS_AN_AUCTION
            ):
                return newest, None
            made = ok(self.send(clients, "POST", "/v1/auctions", json=market()))
            self.acknowledged[path := f"/v1/auctions/{made['id']}"] = set()
            return path, newest

    def trade(self, number):
        clients, chance = [Client(url) for url in self.urls], random.Random(number)
        for serial in count():
            if self.stopping.is_set():
                return
            auction, full = self.current_auction(clients)
            if full:
                ok(self.send(clients, "POST", f"{full}/clearings"))
            time.sleep(chance.uniform(0, 1.2))
            offer = response(
                f"{number}-{serial}", 50, chance.randint(1, 99), provider=f"co{number}"
            )
            reply = self.send(clients, "POST", f"{auction}/offers", json=offer)
            if reply.status_code == 201:
                self.acknowledged[auction].add(offer["id"])
                self.receipts.append(reply.headers["Receipt"])
            else:
                assert reply.json()["code"] == "gate-closed", reply.text
                self.closed.add(auction)
                self.seen["refused at the gate"] += 1


@dataclass
class Faults:
    postgres: Postgres
    redis: Redis
    apis: list[Api]
    workers: list[Process]
    trading: Trading
    chance: random.Random
    solvers: set[psutil.Process] = field(default_factory=set)
    """Every one that was seen."""
    seconds: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def cause(self, kills):
        killings = [self.kill_an_api, self.kill_a_worker, self.kill_a_solver] * kills
        freezes = [self.freeze_postgres, self.freeze_an_api] * max(1, kills // 16)
        faults = [*killings[:kills], *freezes, self.crash_postgres, self.crash_redis]
        self.chance.shuffle(faults)
        for fault in faults:
            time.sleep(self.chance.uniform(0.5, 4))
            self.solvers.update(each for worker in self.workers for each in worker.solvers())
            fault()
        return Counter(fault.__name__.replace("_", " ") for fault in faults)

    def kill_an_api(self):
        self._restart(self.chance.choice(self.apis))

    def kill_a_worker(self):
        self._restart(self.chance.choice(self.workers))

    def kill_a_solver(self):
        until(lambda: kill_a_solver(self.workers), "a solver to kill", timeout_s=180)

    def crash_postgres(self):
        self._all_started()
        self._crash(self.postgres)

    def crash_redis(self):
        self._crash(self.redis)

    def freeze_postgres(self):
        def readiness(api):
            return Client(api.url).get("/readyz", timeout=MOST_TO_503_S).status_code

        self._all_started()
        self.postgres.freeze()
        try:
            with self._timing("from a frozen database to 503"), ThreadPoolExecutor() as pool:
                assert list(pool.map(readiness, self.apis)) == [503, 503]
            time.sleep(self.chance.uniform(1, 10))
        finally:
            self.postgres.thaw()
        with self._timing("from its thaw to 200"):
            until(lambda: all(readiness(api) == 200 for api in self.apis), "readiness")

    def freeze_an_api(self):
        """While it holds an auction's lock. The other must still close that auction's gate."""
        self._all_started()
        victim, other = self.chance.sample(self.apis, 2)
        with psycopg.connect(self.postgres.url, autocommit=True) as observer:
            until(lambda: freeze_if_it_holds_a_lock(victim, observer), "a lock", timeout_s=300)
        try:
            with self._timing("from a frozen API to a queued clearing"):
                for auction in list(self.trading.acknowledged)[-2:]:
                    ok(Client(other.url).post(f"{auction}/clearings", timeout=MOST_BLOCKED_S))
        finally:
            victim.thaw()

    def _restart(self, process):
        process.kill()
        process.log.write_text("")
        process.start()

    def _crash(self, server):
        server.crash()
        time.sleep(self.chance.uniform(1, 3))
        server.start()

    def _all_started(self):
        """A process that finds no database as it starts exits, for its supervisor to restart."""
        for api in self.apis:
            api.ready()
        for worker in self.workers:
            until(lambda log=worker.log: "worker ready" in log.read_text(), "a worker")

    @contextmanager
    def _timing(self, what):
        started = time.monotonic()
        yield
        self.seconds[what].append(round(time.monotonic() - started, 1))


def freeze_if_it_holds_a_lock(api, observer):
    api.freeze()
    ports = [each.laddr.port for each in psutil.Process(api.popen.pid).net_connections()]
    time.sleep(0.02)  # For the server to finish what was already sent.
    holders = """
        SELECT FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory'
        AND granted AND state = 'idle in transaction' AND client_port = ANY(%s)
    """
    if observer.execute(holders, [ports]).rowcount:
        return True
    api.thaw()
    return False


def kill_a_solver(workers):
    for solver in (each for worker in workers for each in worker.solvers()):
        with suppress(psutil.NoSuchProcess):
            solver.kill()
            return True
    return False


def check(operator, auction, acknowledged, seen):
    """No offer lost, no result doubled, no clearing stuck."""
    if ok(operator.get(auction))["state"] == "open":
        ok(operator.post(f"{auction}/clearings"))
    # It must end by itself. Only one that has used up its attempts needs the operator.
    (newest,) = ok(operator.get(f"{auction}/clearings?limit=1"))["items"]
    clearing = ok(operator.get(f"/v1/clearings/{newest['id']}?wait=110"))
    assert clearing["state"] in ("done", "failed"), f"stuck: {clearing}"
    if clearing["state"] == "failed":
        assert "5 attempts" in clearing["error"], clearing
        seen["gave up after 5 attempts, and started again"] += 1
        clearing = operator.clear(auction)
    seen["attempts repeated"] += clearing["attempts"] - 1

    assert sorted(row["offer"] for row in operator.items(f"{auction}/awards")) == sorted(
        acknowledged
    )
    assert [each["state"] for each in operator.items(f"{auction}/clearings")].count("done") == 1
    history = Counter(
        x["action"] for x in operator.items("/v1/history", auction=clearing["auction"])
    )
    assert (history["clearing_done"], history["offer_submitted"]) == (1, len(acknowledged))
    cleared = Market(**ok(operator.get(f"{auction}/market")))
    assert verify(cleared, Result(**clearing["result"])) == []


def drill(kills, seed):
    with ExitStack() as stack:
        enter = stack.enter_context
        folder = Path(enter(tempfile.TemporaryDirectory(prefix="freqclear-drill-")))
        postgres, redis = enter(Postgres()), enter(Redis())
        settings = {"database_url": postgres.url, "broker_url": redis.url, "clearings_at_once": 1}
        apis = [enter(Api(folder, **settings)) for _ in range(2)]
        workers = [enter(Process(folder, "worker", **settings)) for _ in range(2)]
        trading = Trading([api.ready().url for api in apis])
        faults = Faults(postgres, redis, apis, workers, trading, random.Random(seed))

        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(trading.trade, number) for number in range(CLIENTS)]
            try:
                caused = faults.cause(kills)
            finally:
                trading.stopping.set()
        for client in clients:
            client.result()

        operator = Client(apis[0].ready().url)
        assert len(operator.items("/v1/auctions")) == len(trading.acknowledged)
        for auction, offers in trading.acknowledged.items():
            check(operator, auction, offers, trading.seen)
        until(lambda: not any(map(is_running, faults.solvers)), "solvers to end", timeout_s=10)
        (receipts := folder / "receipts.txt").write_text("\n".join(trading.receipts))
        audit = run("audit", "--receipts", receipts, database_url=postgres.url)
        assert audit.returncode == 0, audit.stderr

    offers = sum(map(len, trading.acknowledged.values()))
    print(f"Faults: {dict(caused)}\nSeen: {dict(trading.seen)}\nSeconds: {dict(faults.seconds)}")
    print(f"All {offers} acknowledged offers are in the {len(trading.acknowledged)} results, once.")
    print(audit.stdout, end="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    drill(**vars(parser.parse_args()))
