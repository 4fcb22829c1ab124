"""The service, on loopback and SQLite."""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from statistics import median, quantiles
from time import perf_counter, sleep
from typing import Any, NamedTuple

import psutil

from benchmarks import synthetic
from benchmarks.measuring import FREQCLEAR, OPTIONS, Target, print_header, print_row

CLIENTS, POSTS_EACH, ROUNDS = 16, 100, 3
KEY = secrets.token_hex()
OFFER = {"kind": "response", "max_mw": 10, "price": 5, "delivery_time_s": 1}


class Server(NamedTuple):
    port: int
    process: psutil.Process

    def cpu_s(self) -> float:
        times = self.process.cpu_times()
        return float(times.user + times.system)


class Rate(NamedTuple):
    per_second: float
    server_cpu_ms: float
    """For each request."""


def call(port: int, path: str, body: object = None, key: str = KEY) -> Any:
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        return _send(connection, path, body, key)


def _send(connection: HTTPConnection, path: str, body: object, key: str) -> Any:
    # The plainest client, as it shares the server's cores.
    headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    connection.request("GET" if body is None else "POST", path, data, headers)
    reply = connection.getresponse()
    content = reply.read()
    assert reply.status < 300, content
    return json.loads(content)


@contextmanager
def serving(*command: str, database_url: str | None = None) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        env = {name: v for name, v in os.environ.items() if not name.startswith("FREQCLEAR_")}
        url = database_url or f"sqlite:///{folder}/db"
        env |= {"FREQCLEAR_DATABASE_URL": url, "FREQCLEAR_OPERATOR_KEY": KEY}
        server = subprocess.Popen([*command, "--port", str(port)], env=env, stdout=log, stderr=log)
        try:
            while server.poll() is None:
                with suppress(ConnectionError):
                    call(port, "/openapi.json")
                    break
                sleep(0.1)
            yield Server(port, psutil.Process(server.pid))
        finally:
            server.terminate()
            server.wait()


def measure() -> None:
    market = synthetic.book("linked-80000", OPTIONS.folder)
    offers = market.pop("offers")
    print_header("the service", "measured")
    with serving(FREQCLEAR, "serve") as server:
        _clear_a_national_book(server.port, market, json.dumps(offers).encode())


def post_single_offers() -> list[Target]:
    print_header(f"from {CLIENTS} clients", "a second", "the server's CPU ms for each")
    labels = "single offers", "a bare route that inserts one row"
    rates = _measure_single_offers()
    for label, rate in zip(labels, rates, strict=True):
        print_row([label, f"{rate.per_second:,.0f}", f"{rate.server_cpu_ms:.2f}"])
    ours, bare = (rate.per_second for rate in rates)
    measured = f"{ours / bare:.2f}: {ours:,.0f} and {bare:,.0f} a second"
    case = f"single offers from {CLIENTS} clients"
    return [Target(case, "half the rate of the bare route", measured, 2 * ours >= bare)]


def _measure_single_offers() -> tuple[Rate, Rate]:
    """Return the median rate of single offers, and that of the bare route in the same rounds."""
    terms = synthetic.market(12, periods=6)
    del terms["offers"]
    with (
        serving(FREQCLEAR, "serve") as ours,
        serving(sys.executable, "-m", "uvicorn", "benchmarks.bare_api:app") as bare,
    ):
        providers = (call(ours.port, "/v1/providers", {"name": str(n)}) for n in range(CLIENTS))
        keys = [provider["api_key"] for provider in providers]
        rounds = [
            (
                _post(ours, f"{_new_auction(ours.port, terms)}/offers", keys),
                _post(bare, "/rows", keys),
            )
            for _ in range(ROUNDS)
        ]
    offers, rows = zip(*rounds, strict=True)
    return _median(offers), _median(rows)


def _median(rates: Sequence[Rate]) -> Rate:
    return Rate(*map(median, zip(*rates, strict=True)))


def _post(server: Server, path: str, keys: list[str]) -> Rate:
    """Post offers from all clients at once."""

    def post(key: str) -> None:
        with closing(HTTPConnection("127.0.0.1", server.port)) as connection:
            for number in range(POSTS_EACH):
                _send(connection, path, OFFER | {"id": str(number)}, key)

    requests, cpu_s = CLIENTS * POSTS_EACH, server.cpu_s()
    with ThreadPoolExecutor(CLIENTS) as clients:
        seconds = _timed(lambda: list(clients.map(post, keys)))
    return Rate(requests / seconds, 1000 * (server.cpu_s() - cpu_s) / requests)


def _clear_a_national_book(port: int, terms: object, offers: bytes) -> None:
    auction = _new_auction(port, terms)
    upload_s = _timed(lambda: call(port, f"{auction}/offers", offers))
    print_row(["linked-80000: one upload", f"{upload_s:.1f} s"])

    def latency_ms() -> float:
        sleep(0.005)
        return 1000 * _timed(lambda: call(port, auction))

    idle, busy = [latency_ms() for _ in range(1000)], []
    with ThreadPoolExecutor(1) as operator:
        start = f"{auction}/clearings?wait=600&include_result=false"
        clearing = operator.submit(_timed, lambda: call(port, start, b""))
        while not clearing.done():
            busy.append(latency_ms())
    print_row(["its clearing, from request to stored result", f"{clearing.result():.1f} s"])

    started, rows, path = perf_counter(), 0, f"{auction}/awards?limit=10000"
    while path:
        page = call(port, path)
        rows, path = rows + len(page["items"]), (page["next"] or "").partition(f":{port}")[2]
    print_row([f"its {rows:,} awards, in pages", f"{perf_counter() - started:.1f} s"])
    for name, times in (("idle", idle), ("during that clearing", busy)):
        print_row([f"p99 of reading the auction, {name}", f"{quantiles(times, n=100)[98]:.1f} ms"])


def _new_auction(port: int, terms: object) -> str:
    return f"/v1/auctions/{call(port, '/v1/auctions', terms)['id']}"


def _timed(work: Callable[[], object]) -> float:
    started = perf_counter()
    work()
    return perf_counter() - started
