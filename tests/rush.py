"""The rush at the gate: `python -m tests.rush` runs it at full size, on SQLite and PostgreSQL.

One provider with a large book edits 20 offers in parallel. Thirty others send just before the
gate, to two API processes. The operator clears the moment that the gate closes.
"""

import json
import tempfile
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from pathlib import Path

from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own
from tests.harness.processes import Api, run
from tests.harness.servers import new_database

EDITS, OTHERS = 20, 30


def send(url, key, method, path, document):
    """It returns once the request is sent. `getresponse` on the connection waits for the reply."""
    connection = HTTPConnection(url.removeprefix("http://"), timeout=120)
    connection.request(method, path, json.dumps(document), {"Authorization": f"Bearer {key}"})
    return connection


def sleep_until(moment):
    time.sleep(max(0, (moment - datetime.now(UTC)).total_seconds()))


def rush(urls, book_size, lead_s):
    """Gives the auction, and the seconds from its gate to the start of its clearing."""
    operator = Client(urls[0])
    auction, large = operator.auction(), operator.provider(max_mw=10 * book_size)
    others = [operator.provider() for _ in range(OTHERS)]
    book = [own(response(f"o{n}", 1, 50)) for n in range(book_size)]
    ok(large.post(f"{auction}/offers", json=book))
    gate = datetime.now(UTC) + timedelta(seconds=lead_s + 0.3)
    ok(operator.patch(auction, json={"gate_closure": gate.isoformat()}))

    sleep_until(gate - timedelta(seconds=lead_s))
    edits = [(large, "PUT", f"/o{n}", book[n] | {"price": 1}) for n in range(EDITS)]
    offers = [(each, "POST", "", own(response("mine", 10, 2))) for each in others]
    with ExitStack() as stack:
        sent = [
            stack.enter_context(
                closing(send(urls[n % 2], client.key, method, f"{auction}/offers{path}", offer))
            )
            for n, (client, method, path, offer) in enumerate(edits + offers)
        ]
        assert datetime.now(UTC) < gate, "the test itself was too slow to send on time"
        sleep_until(gate)
        started = ok(operator.post(f"{auction}/clearings"))
        assert [each.getresponse().status for each in sent] == [200] * EDITS + [201] * OTHERS

    market = ok(operator.get(f"/v1/clearings/{started['id']}/market"))
    prices = sorted(offer["price"] for offer in market["offers"])
    assert prices == [1] * EDITS + [2] * OTHERS + [50] * (book_size - EDITS)
    return auction, (datetime.fromisoformat(started["created_at"]) - gate).total_seconds()


def main():
    for kind in ("sqlite", "postgresql"):
        with (
            tempfile.TemporaryDirectory() as folder,
            new_database(kind, folder) as url,
            Api(Path(folder), database_url=url) as first,
            Api(Path(folder), database_url=url) as second,
        ):
            auction, wait_s = rush([first.ready().url, second.ready().url], 30_000, lead_s=0.2)
            operator = Client(first.url)
            cleared = ok(operator.post(f"{auction}/clearings?wait=100&include_result=false"))
            assert cleared["state"] == "done", cleared
            assert len(operator.items(f"{auction}/awards", offer="mine", won=True)) == OTHERS
            audited = run("audit", database_url=url)
            assert audited.returncode == 0, audited.stderr
            print(f"{kind}: all {OTHERS} won. The clearing began {wait_s:.1f} s after the gate.")


if __name__ == "__main__":
    main()
