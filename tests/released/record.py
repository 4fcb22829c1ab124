"""Stores what this release promises: `python -m tests.released.record`. Never replace a file."""

import gzip
import json
import sqlite3
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

from tests.clearing.markets import case, market, period, response
from tests.harness.clients import Client, ok, own
from tests.harness.processes import Api
from tests.harness.servers import new_database, program

FOLDER, RELEASE = Path(__file__).parent, version("freqclear")


def fill(operator):
    """Something in every table. Gives the replies that later releases must still give."""
    provider = operator.provider(max_mw=5000, losses=["unit"])
    cleared = [operator.auction(case(name)) for name in ("linked/parent", "energy/commitment")]
    still_open = operator.auction(market(periods=[period(1), period(2)]), name="Été")
    offer = own(response("r", 2000, 4, 1))
    ok(provider.post(f"{still_open}/offers", json=offer, headers={"Idempotency-Key": "k"}))
    ok(provider.put(f"{still_open}/offers/r", json=offer | {"price": 3}))
    ok(operator.post(f"{operator.auction()}/cancellation"))

    paths = ["/v1/providers", "/v1/auctions", "/v1/history", still_open, f"{still_open}/offers"]
    for auction in cleared:
        clearing = f"/v1/clearings/{operator.clear(auction)['id']}"
        parts = "market", "awards", "prices", "security", "commitment", "settlement"
        paths += [clearing, f"{clearing}/market", *(f"{auction}/{part}" for part in parts)]
    replies = {path: ok(operator.get(path)) for path in paths}
    return {"provider_key": provider.key, "open_auction": still_open, "replies": replies}


def dump(kind, url):
    if kind == "sqlite":
        return "\n".join(sqlite3.connect(url.removeprefix("sqlite:///")).iterdump())
    text = subprocess.check_output([program("pg_dump"), "--inserts", "--no-owner", url], text=True)
    return "\n".join(line for line in text.splitlines() if not line.startswith(("\\", "--")))


if __name__ == "__main__":
    for kind in ("sqlite", "postgresql"):
        with (
            tempfile.TemporaryDirectory() as folder,
            new_database(kind, folder) as url,
            Api(Path(folder), database_url=url) as api,
        ):
            operator = Client(api.ready().url)
            stored = fill(operator) | {"sql": dump(kind, url)}
            with gzip.open(FOLDER / f"{kind}-{RELEASE}.json.gz", "xt") as file:
                json.dump(stored, file)
            openapi = ok(operator.get("/openapi.json"))
    with (FOLDER / f"openapi-{RELEASE}.json").open("x") as file:
        json.dump(openapi, file)
