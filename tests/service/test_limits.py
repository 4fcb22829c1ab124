"""Past a limit the refusal is clear, also with 1 GB of memory."""

import gzip
import io
import json
import sqlite3
import zipfile
from contextlib import closing

import pytest

from tests.clearing.markets import demands, generator, market, period, response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api
from tests.harness.servers import program

MIB = 2**20
LIMITS = {"max_offers": 40, "max_offer_periods": 120, "max_speeds": 12, "max_periods": 5}


@pytest.fixture(scope="module")
def operator(tmp_path_factory):
    cap = program("prlimit"), f"--data={1024 * MIB}"
    with Api(tmp_path_factory.mktemp("limits"), wrapper=cap, **LIMITS) as api:
        yield Client(api.ready().url)


def swollen_workbook(template):
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(template)) as old,
        zipfile.ZipFile(packed, "w", 8, compresslevel=1) as new,
    ):
        for name in old.namelist():
            before, mark, after = old.read(name).partition(b"<sheetData>")
            with new.open(name, "w") as part:
                part.writelines([before, mark, *[b" " * MIB] * (210 if mark else 0), after])
    return packed.getvalue()


BODIES = {
    "declared": (lambda _: b" " * 65 * MIB, 413, "over the limit"),
    "streamed": (lambda _: (b" " * MIB for _ in range(65)), 413, "over the limit"),
    "gzip": (lambda _: gzip.compress(b" " * 16 * MIB, 1) * 100, 413, "64 MiB, unpacked"),
    "xlsx": (swollen_workbook, 413, "200 MiB, unpacked"),
    "nested": (lambda _: b"[" * 100_000 + b"]" * 100_000, 422, "nested"),
    "values": (lambda _: b"[" + b"{}," * 20 * MIB + b"{}]", 422, "names and values"),
    "fields": (lambda _: json.dumps(dict.fromkeys(range(300_000), 0)), 422, "values"),
    "rows": (lambda _: b"id,kind,price\n" + b"a,b,1\n" * 10 * MIB, 422, "limit"),
    "text": (lambda _: json.dumps(own(response("x" * 60 * MIB, 1, 1))), 422, "200 characters"),
}


@pytest.mark.parametrize("name", BODIES)
@pytest.mark.slow
def test_a_vast_body_is_refused_in_few_words(operator, name):
    make, status, words = BODIES[name]
    auction, provider = operator.auction(), operator.provider()
    body = make(operator.get("/v1/offer-template?format=xlsx").content)
    reply = provider.post(f"{auction}/offers", content=body)
    refused(reply, status, words)
    assert len(reply.content) < 5000
    assert provider.ids(auction) == []


@pytest.mark.parametrize(
    ("offers", "words"),
    [
        ([response(f"o{n}", 1, 1, periods=["p1"]) for n in range(11)], "10 offers"),
        ([response(f"o{n}", 1, 1) for n in range(7)], "30 offers x periods"),
        ([response(f"o{n}", 1, 1, n) for n in range(4)], "3 distinct speeds"),
    ],
)
def test_a_provider_may_use_only_its_share(operator, offers, words):
    auction = operator.auction(market(periods=[period(n) for n in range(1, 6)]))
    provider, (*fitting, beyond) = operator.provider(), map(own, offers)
    ok(provider.post(f"{auction}/offers", json=fitting))
    assert (
        refused(provider.post(f"{auction}/offers", json=beyond), 422, words)["code"] == "over-limit"
    )
    ok(operator.provider().post(f"{auction}/offers", json=beyond))
    provider.delete(f"{auction}/offers/o0")
    ok(provider.post(f"{auction}/offers", json=beyond))


def test_no_rival_can_use_up_an_allowance_or_be_seen_through_it(operator):
    def filling(first_speed_s):
        return [own(response(f"o{n}", 1, 1, first_speed_s + n % 3)) for n in range(10)]

    empty, crowded = operator.auction(), operator.auction()
    for rival in range(4):  # Together they reach all of the limits on offers and on speeds.
        ok(operator.provider().post(f"{crowded}/offers", json=filling(3 * rival)))
    provider = operator.provider()
    for auction in (empty, crowded):
        ok(provider.post(f"{auction}/offers", json=filling(100)[1:]))
        for speed_s in (0, 50):  # A rival uses the first, and nobody the second.
            fourth = own(response("o0", 1, 1, speed_s))
            refused(provider.post(f"{auction}/offers", json=fourth), 422, "3 distinct speeds")
        ok(operator.post(f"{auction}/offers?provider={provider.name}", json=filling(100)[0]))


def test_a_cluster_that_is_modelled_unit_by_unit_counts_as_its_units(operator):
    auction, provider = operator.auction(market(periods=demands(5))), operator.provider()
    cluster = own(generator("g", 1, 1, units=31))
    ramped = cluster | {"ramp_mw_per_h": 1}
    refused(provider.post(f"{auction}/offers", json=ramped), 422, "30 offers x periods")
    ok(provider.post(f"{auction}/offers", json=cluster))


def test_the_operator_can_set_a_providers_share(operator):
    auction, provider = operator.auction(), operator.provider(allowance_share=0.05)
    offers = [own(response(id, 1, 1)) for id in "abc"]
    refused(provider.post(f"{auction}/offers", json=offers), 422, "2 offers")
    ok(provider.post(f"{auction}/offers", json=offers[:2]))
    ok(operator.put(f"/v1/providers/{provider.name}/qualification", json={"allowance_share": 0.01}))
    ok(provider.put(f"{auction}/offers/a", json=offers[0] | {"price": 2}))
    refused(provider.post(f"{auction}/offers", json=offers[2]), 422, "1 offers")


def test_names_that_are_not_registered_must_fit_the_auctions_limits(operator):
    full = [response(f"o{n}", 1, 1, provider=f"co{n % 4}") for n in range(40)]
    auction = operator.auction(market(*full))
    refused(
        operator.post(f"{auction}/offers", json=response("o", 1, 1)), 422, "auction", "40 offers"
    )
    refused(
        operator.post("/v1/auctions", json=market(periods=list(map(period, range(6))))),
        422,
        "6 periods",
    )


@pytest.mark.slow
def test_each_provider_has_its_own_rate_however_many_keys_it_has(tmp_path):
    with Api(tmp_path, requests_per_minute=5) as api:
        operator = Client(api.ready().url)
        busy, quiet = operator.provider(), operator.provider()
        trader, auditor = operator.person("trader", busy), operator.person("auditor")
        replies = [client.get("/v1/auctions") for client in [busy, trader] * 4]
        assert [reply.status_code for reply in replies[:5]] == [200] * 5
        refused(replies[-1], 429, "5 requests a minute")
        assert 0 < int(replies[-1].headers["retry-after"]) <= 12
        assert quiet.get("/v1/auctions").is_success
        # An auditor uses up none of the operator's.
        assert [auditor.get("/v1/auctions").status_code for _ in range(7)][-1] == 429
        assert operator.get("/v1/auctions").is_success


@pytest.mark.slow
def test_a_change_that_is_always_overtaken_gives_up(tmp_path):
    path = tmp_path / "busy.db"
    with Api(tmp_path, database_url=f"sqlite:///{path}", gate_wait_s=0.5) as api:
        operator = Client(api.ready().url)
        auction = operator.auction()
        with closing(sqlite3.connect(path)) as connection:
            # No chain's end can be moved, which is how it looks when another change has moved it.
            connection.execute(
                "CREATE TRIGGER stuck BEFORE UPDATE ON chains BEGIN SELECT RAISE(IGNORE); END"
            )
        refused(operator.post(f"{auction}/offers", json=response("r", 1, 1)), 503, "stayed busy")
        assert operator.ids(auction) == []
