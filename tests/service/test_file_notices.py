"""What a file leaves out or hides reaches its sender in the reply."""

import json

import pytest

from tests.files.reading import SAMPLES, zipped
from tests.harness.clients import ok, refused
from tests.service.timetables import plan, schedule

LONDON = {"time_zone": "Europe/London"}


def sample(name):
    return (SAMPLES / name).read_bytes()


def test_periods_with_no_row_are_told(operator):
    auction = operator.auction(json.loads(sample("long-day.json")))
    data = zipped({"day.csv": sample("48-rows.csv")})
    reply = operator.patch(f"{auction}/forecasts", content=data, params=LONDON)
    told = ok(reply)
    assert told.pop("notices") == [
        "no row covers these periods, which keep their figures: p49, p50"
    ]
    assert [each["inertia_mws"] for each in told["periods"]] == [100_000] * 48 + [200_000] * 2
    stored = operator.get(auction)
    assert (ok(stored), stored.headers["etag"]) == (told, reply.headers["etag"])


def test_a_code_page_is_told_on_a_retry_too(operator):
    offers, provider = f"{operator.auction()}/offers", operator.provider()
    data = "id,kind,max_mws,price\nPřelouč,inertia,1,7\n".encode("cp1250")
    once = {"content": data, "headers": {"Idempotency-Key": "k"}}
    first, again = provider.post(offers, **once), provider.post(offers, **once)
    assert again.headers["idempotent-replayed"] == "true"
    for reply in (first, again, provider.put(offers, content=data)):
        assert ok(reply)["items"][0]["id"] == "Přelouč"
        assert "was read as Windows-1250" in ok(reply)["notices"][0]
    assert "notices" not in ok(provider.put(offers, content=sample("format-kw.xlsx")))


def test_the_charset_names_the_encoding_unless_the_option_does(operator):
    offers, provider = f"{operator.auction()}/offers", operator.provider()
    table = "id,kind,max_mws,price\nRīga,inertia,1,7\n".encode("cp1257")
    listed = '[{"id": "Rīga", "kind": "inertia", "max_mws": 1, "price": 7}]'.encode("cp1257")
    for how in (
        {"content": table, "headers": {"Content-Type": "text/csv; charset=windows-1257"}},
        {"files": {"file": ("a.csv", table, 'text/csv; charset="CP1257"')}},
        {"content": listed, "headers": {"Content-Type": "application/json;charset=cp1257"}},
        {
            "content": table,
            "headers": {"Content-Type": "text/csv; charset=utf-8"},
            "params": {"encoding": "cp1257"},
        },
    ):
        reply = ok(provider.put(offers, **how))
        assert (reply["items"][0]["id"], reply.get("notices")) == ("Rīga", None)


def test_a_hidden_row_is_refused_until_an_option_settles_it(operator):
    offers = f"{operator.auction(json.loads(sample('day.json')))}/offers"
    provider, data = operator.provider(), sample("hidden-row.xlsx")
    refused(provider.post(offers, content=data), 422, "row 3", "the option hidden_rows")
    stored = ok(provider.post(offers, content=data, params={"hidden_rows": "skip"}))
    assert [each["max_mw"] for each in stored["items"]] == [100]


def test_a_file_that_is_no_table_is_refused_by_its_name(operator):
    offers = f"{operator.auction()}/offers"
    provider = operator.provider()
    refused(provider.post(offers, content=sample("plain.ods")), 422, "save it as .xlsx")
    refused(provider.post(offers, content=zipped({"a.csv": bytes(65 * 2**20)})), 413, "64 MiB")


def test_a_title_is_used_or_refused_until_an_option_settles_it(operator):
    offers = f"{operator.auction(json.loads(sample('day.json')))}/offers"
    provider, data = (
        operator.provider(),
        sample("misread/titles/kilowatts.csv").replace(b",b,", b",,"),
    )
    refused(provider.post(offers, content=data), 422, "prices in EUR", "option exchange_rate")
    reply = ok(provider.post(offers, content=data, params={"exchange_rate": "EUR=0.85"}))
    assert [(each["max_mw"], each["price"]) for each in reply["items"]] == [(0.5, 3.4)]
    assert "it is read in kW" in reply["notices"][0]


@pytest.mark.parametrize("is_standing", [False, True])
def test_a_second_upload_cannot_double_a_volume_in_silence(operator, is_standing):
    if is_standing:
        owner = schedule(operator, plan(paused=True))
    else:
        owner = operator.auction(json.loads(sample("day.json")))
    provider, row = operator.provider(), "kind,periods,max_mws,price\ninertia,{},10,{}".format
    once = {"content": row("", 5), "headers": {"Idempotency-Key": "k"}}
    (first,) = ok(provider.post(f"{owner}/offers", **once))["items"]
    assert ok(provider.post(f"{owner}/offers", **once))["items"] == [first]
    for periods in ("p1-p48", "all", "p3-p6"):
        reply = provider.post(f"{owner}/offers", content=row(periods, 5))
        refused(reply, 422, first["id"], "would add up")
    assert provider.ids(owner) == [first["id"]]
    (notice,) = ok(provider.post(f"{owner}/offers", content=row("p3-p6", 6)))["notices"]
    assert first["id"] in notice
    assert len(ok(provider.put(f"{owner}/offers", content=row("p1-p48", 5)))["items"]) == 1
