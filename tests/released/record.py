"""Stores what this release promises: `python -m tests.released.record`. Never replace a file."""

import gzip
import json
import sqlite3
import subprocess
import tempfile
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from pathlib import Path

from clearing import Market
from tests.clearing.markets import case, market, period, response
from tests.clearing.pglib import converted, random_instance
from tests.harness.clients import Client, ok, own
from tests.harness.processes import Api
from tests.harness.servers import new_database, program
from tests.service.timetables import day, plan, schedule

FOLDER, RELEASE = Path(__file__).parent, version("freqclear")
CASES = (
    *("linked/parent", "energy/commitment", "controllers/both-ways-lumpy", "controllers/relays"),
    *("requirements/zones", "requirements/loop", "requirements/report-only"),
)


def fill(operator):
    """Something in every table. Gives the replies that later releases must still give."""
    provider = operator.provider(max_mw=5000, losses=["unit"])
    cleared = [operator.auction(each) for each in (*map(case, CASES), real_plant())]
    still_open = operator.auction(market(periods=[period(1), period(2)]), name="Été")
    offer = own(response("r", 2000, 4, 1))
    ok(provider.post(f"{still_open}/offers", json=offer, headers={"Idempotency-Key": "k"}))
    ok(provider.put(f"{still_open}/offers/r", json=offer | {"price": 3}))
    ok(operator.post(f"{operator.auction()}/cancellation"))

    paths = ["/v1/providers", "/v1/auctions", "/v1/history", still_open, f"{still_open}/offers"]
    paths += [*run_a_day(operator), *correct_a_result(operator), "/v1/keys"]
    for auction in cleared:
        clearing = f"/v1/clearings/{operator.clear(auction)['id']}"
        parts = "market", "awards", "prices", "security", "commitment", "settlement"
        parts += "requirements", "requirement-outcomes"
        paths += [clearing, f"{clearing}/market", *(f"{auction}/{part}" for part in parts)]
    replies = {path: ok(operator.get(path)) for path in paths}
    return {"provider_key": provider.key, "open_auction": still_open, "replies": replies}


def real_plant():
    return json.loads(Market.model_validate(converted(random_instance(1, 4))).model_dump_json())


def run_a_day(operator):
    """It leaves nothing for the clock to do, so that the replies stay as they are."""
    day_after_next = str(datetime.now(UTC).date() + timedelta(days=2))
    timing = {"first_date": day_after_next, "last_date": day_after_next, "paused": True}
    path = schedule(operator, plan({"length_minutes": 720}, **timing))
    kept, refused = operator.provider(), operator.provider()
    for provider in (kept, refused):
        ok(provider.put(f"{path}/offers", json=[own(response("r", 600, 2, 1))]))
    ok(operator.put(f"/v1/providers/{refused.name}/qualification", json={"max_mw": 100}))
    ok(operator.patch(path, json={"paused": False}))
    auction = day(operator, path, day_after_next)
    ok(operator.post(f"{auction}/cancellation"))
    return [path, f"{path}/offers", auction, f"{path}/refusals", f"{auction}/offers"]


def correct_a_result(operator):
    clerk = operator.person("operator")
    Client(operator.url, key=None).signed_in(clerk.key)
    auction = clerk.auction(market(response("a", 1000, 2, 1), response("b", 1000, 5, 1)))
    changes = {"name": "Smaller", "periods": [{"losses_mw": {"unit": 500}}]}
    what_if = ok(clerk.post(f"{auction}/what-ifs?wait=100", json=changes))
    first, (cheap, _) = clerk.clear(auction), clerk.items(f"{auction}/offers")
    excluded = {"provider": cheap["provider"], "offer": "a", "reason": "It was offline."}
    correction = {"reason": "An offer could not deliver.", "exclude": [excluded]}
    second = ok(clerk.post(f"{auction}/corrections?wait=100", json=correction))
    assert second["state"] == "done"
    clearings = [f"/v1/clearings/{each['id']}" for each in (what_if, first, second)]
    parts = "exclusions", "awards", "settlement"
    span = "/v1/prices?from=2027-01-01&to=2027-02-01"
    return [*clearings, span, *(f"{auction}/{part}" for part in parts)]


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
