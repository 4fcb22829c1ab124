"""An offer that an earlier release stored, with fewer fields, is still the same offer."""

import json

import pytest

from freqclear.db.database import Database
from freqclear.db.schema import offers
from tests.clearing.markets import demands, generator, market, renewable, storage
from tests.harness.clients import ok, own

ADDED_SINCE = {
    "generator": ["aggregate", "ladder", "cold_starts"],
    "renewable": ["must_take_mw", "credible_loss"],
    "storage": ["min_mwh", "final_mwh", "final_price", "credible_loss", "aggregate"],
}


@pytest.mark.parametrize("offer", [generator("x", 9, 1), renewable("x", 9), storage("x", 9, 9)])
def test_it_keeps_its_tag_and_is_unchanged_when_sent_back(api, operator, offer):
    auction, provider = operator.auction(market(periods=demands(9))), operator.provider()
    book, row = f"{auction}/offers", offers.c.auction == auction.split("/")[-1]
    ok(provider.post(book, json=own(offer)))
    first = provider.get(f"{book}/x")
    earlier = {k: v for k, v in ok(first).items() if k not in ADDED_SINCE[offer["kind"]]}
    database = Database(api.settings["database_url"])
    with database.writing() as connection:
        document = json.dumps(earlier, separators=(",", ":"))
        connection.execute(offers.update().where(row).values(document=document))
    database.engine.dispose()

    listed, tag = provider.get(book), {"If-Match": first.headers["etag"]}
    assert ok(listed)["items"] == [ok(first)]
    reply = provider.put(book, json=[earlier], headers={"If-Match": listed.headers["etag"]})
    assert ok(reply)["changes"] == {"added": [], "changed": [], "withdrawn": [], "unchanged": 1}
    assert provider.delete(f"{book}/x", headers=tag).status_code == 204


def test_one_that_breaks_a_newer_rule_is_still_listed(api, operator):
    auction = operator.auction(market(generator("x", 9, 1), periods=demands(9)))
    (stored,) = ok(operator.get(f"{auction}/offers"))["items"]
    earlier, row = stored | {"max_mw": 1e30}, offers.c.auction == auction.split("/")[-1]
    database = Database(api.settings["database_url"])
    with database.writing() as connection:
        document = json.dumps(earlier, separators=(",", ":"))
        connection.execute(offers.update().where(row).values(document=document))
    database.engine.dispose()
    assert ok(operator.get(f"{auction}/offers"))["items"] == [earlier]
