"""The fault drill: `make drill`. Clients trade while their servers are killed under them.

It starts its own PostgreSQL, Redis, two APIs and two workers, all on loopback.
"""

import argparse
import random
import secrets
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import httpx
import psutil

from clearing import Market, Result, verify
from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok
from tests.harness.processes import Api, Process, is_running, until
from tests.harness.servers import Postgres, Redis

CLIENTS = 8
OFFERS_AN_AUCTION = 60


@dataclass
class Trading:
    """Clients share one auction at a time, so that their offers race its gate."""

    urls: list[str]
    stopping: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)
    acknowledged: dict[str, set[str]] = field(default_factory=dict)
    seen: Counter = field(default_factory=Counter)

    def send(self, clients, method, path, **more):
        """Until it has an answer, with one Idempotency-Key."""
        headers = {"Idempotency-Key": secrets.token_hex(8)}
        turns = count(secrets.randbelow(len(clients)))

        def attempt():
            with suppress(httpx.TransportError):
                client = clients[next(turns) % len(clients)]
                reply = client.request(method, path, headers=headers, **more)
                if reply.status_code != 503:
                    return reply
            self.seen["retries"] += 1
            return None

        return until(attempt, f"an answer to {method} {path}", timeout_s=120)

    def current_auction(self, clients):
        with self.lock:
            newest = next(reversed(self.acknowledged), None)
            if newest and len(self.acknowledged[newest]) < OFFERS_AN_AUCTION:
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
            else:
                assert reply.json()["code"] == "gate-closed", reply.text
                self.seen["refused at the gate"] += 1


def break_things(chance, kills, apis, workers, servers):
    """Gives what it killed, and every solver that it saw."""
    faults = [*(["api", "worker", "solver"] * kills)[:kills], *servers]
    chance.shuffle(faults)
    killed, solvers = Counter(), set()
    for fault in faults:
        time.sleep(chance.uniform(0.5, 4))
        solvers.update(each for worker in workers for each in worker.solvers())
        if fault == "solver":
            until(lambda: kill_a_solver(workers), "a solver to kill", timeout_s=180)
        elif fault in ("api", "worker"):
            victim = chance.choice(apis if fault == "api" else workers)
            victim.kill()
            victim.start()
        else:
            fault.crash()
            time.sleep(chance.uniform(1, 3))
            fault.start()
        killed[fault if isinstance(fault, str) else type(fault).__name__] += 1
    return killed, solvers


def kill_a_solver(workers):
    for solver in (each for worker in workers for each in worker.solvers()):
        with suppress(psutil.NoSuchProcess):
            solver.kill()
            return True
    return False


def audit(operator, auction, acknowledged, seen):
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

        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(trading.trade, number) for number in range(CLIENTS)]
            try:
                chance = random.Random(seed)
                killed, solvers = break_things(chance, kills, apis, workers, [postgres, redis])
            finally:
                trading.stopping.set()
        for client in clients:
            client.result()

        operator = Client(apis[0].ready().url)
        assert len(operator.items("/v1/auctions")) == len(trading.acknowledged)
        for auction, offers in trading.acknowledged.items():
            audit(operator, auction, offers, trading.seen)
        until(lambda: not any(map(is_running, solvers)), "every solver to end", timeout_s=10)

    offers = sum(map(len, trading.acknowledged.values()))
    print(f"Killed: {dict(killed)}\nSeen: {dict(trading.seen)}")
    print(f"All {offers} acknowledged offers are in the {len(trading.acknowledged)} results, once.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    drill(**vars(parser.parse_args()))
