"""A small daily market, for the tests of schedules."""

from tests.clearing.markets import market
from tests.harness.clients import ok
from tests.harness.processes import until


def plan(day=None, template=None, **fields):
    """Half-hours in London from 23:00, with a loss of 1,000 MW and inertia to spare."""
    periods = {"starts_at": "23:00", "losses_mw": {"unit": 1000}, "inertia_mws": 1e6} | (day or {})
    terms = {"currency": "GBP", "grid": market()["grid"], "periods": periods} | (template or {})
    timing = {"name": "Daily", "time_zone": "Europe/London", "gate_time": "14:00"}
    return timing | {"template": terms} | fields


def schedule(operator, document):
    """The path of a new schedule."""
    return f"/v1/schedules/{ok(operator.post('/v1/schedules', json=document))['id']}"


def days(client, path):
    """The summaries of its auctions that are not cancelled, by date."""
    found = client.items("/v1/auctions", schedule=path.rpartition("/")[2])
    found = [each for each in found if each["state"] != "cancelled"]
    assert len({each["date"] for each in found}) == len(found)
    return {each["date"]: each for each in reversed(found)}


def day(client, path, date, state=None):
    """The path of a day's auction, once it is there and in that state."""

    def is_ready():
        found = days(client, path).get(date)
        return found and state in (None, found["state"]) and found

    return f"/v1/auctions/{until(is_ready, f'the auction for {date}')['id']}"
