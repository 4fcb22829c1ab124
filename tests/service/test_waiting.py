"""Waiting for a result, without polling."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from select import select

import psutil
import pytest

from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api


def test_a_wait_ends_with_the_time_a_cancellation_or_the_key(operator):
    auction, leaving = operator.auction(), operator.provider()
    assert refused(operator.get(f"{auction}/awards?wait=0.1"), 409, "open")["code"] == "not-cleared"
    refused(operator.get("/v1/auctions/none/awards?wait=100"), 404)
    refused(operator.get(f"{auction}/awards?wait=-1"), 422, "wait")
    with ThreadPoolExecutor() as pool:
        path = f"{auction}/awards?wait=100&format=csv"
        waiting, revoked = pool.submit(operator.get, path), pool.submit(leaving.get, path)
        # Downloads take turns, and those that wait must not have taken theirs.
        operator.get(f"{auction}/awards?wait=0.2")
        assert operator.get("/v1/offer-template?format=csv").is_success
        assert not waiting.done()
        operator.delete(f"/v1/providers/{leaving.name}/key").raise_for_status()
        ok(operator.post(f"{auction}/cancellation"))
    refused(waiting.result(), 409, "cancelled")
    refused(revoked.result(), 401, "revoked")


@pytest.mark.slow
def test_many_wait_in_one_process_for_a_result_from_another(database_url, tmp_path):
    """There are more of them than the server has threads or database connections."""
    with Api(tmp_path, database_url=database_url) as one:
        operator = Client(one.ready().url)
        auction, seller = operator.auction(), operator.provider()
        ok(seller.post(f"{auction}/offers", json=own(response("r", 2000, 3, 1))))
        path, signed = f"{auction}/awards", {"Authorization": f"Bearer {seller.key}"}
        with Api(tmp_path, database_url=database_url) as other, ExitStack() as stack:
            address = other.ready().url.removeprefix("http://")
            waits = [stack.enter_context(closing(HTTPConnection(address))) for _ in range(200)]
            for each in waits:
                each.request("GET", f"{path}?wait=300", headers=signed)
            refused(Client(other.url, seller.key).get(f"{path}?wait=1"), 409)
            assert select([each.sock for each in waits], [], [], 0)[0] == []
            assert psutil.Process(other.popen.pid).num_threads() < 100
            operator.clear(auction)
            replies = [json.load(each.getresponse()) for each in waits]
    assert {each["items"][0]["volume"] for each in replies} == {1000}
