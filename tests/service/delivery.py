"""A day whose scores follow from arithmetic.

Frequency stays 0.5 Hz low, where the droop asks for everything. So a meter that reads a share k of
its MW has an error of 1 - k. Each period lasts a minute, and pays 10 for each MW.
"""

from datetime import UTC, datetime, timedelta

from tests.harness.clients import ok

START = datetime(2090, 1, 31, 23, 59, tzinfo=UTC)
"""The first period is in January, and the second in February."""
DROOP = {"delay_s": 0.5, "delivery_time_s": 0.5, "curve": [{"deviation_hz": 0.5, "share": 1}]}


def assessed_market(*offers, start=START, **more):
    """It takes all of every offer, unless its requirements are given."""
    times = [(start + timedelta(minutes=n)).isoformat() for n in range(3)]
    forecast = {"losses_mw": {}, "inertia_mws": 200_000}
    totals = {
        x["product"]: sum(y["max_mw"] for y in offers if y["product"] == x["product"])
        for x in offers
    }
    return {
        "currency": "GBP",
        "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
        "periods": [
            {"id": f"p{n}", "start": times[n - 1], "end": times[n]} | forecast for n in (1, 2)
        ],
        "products": {"droop": DROOP, "ramp": {"delivery_time_s": 10}},
        "requirements": [{"id": x, "products": [x], "min_mw": mw} for x, mw in totals.items()],
        "rules": {"performance": {}},
        "offers": list(offers),
    } | more


def site(id, provider, mw, product="droop", **more):
    offer = {"id": id, "provider": provider, "kind": "response", "product": product}
    return offer | {"max_mw": mw, "price": 600} | more


def _file(header, cells, start):
    """A row for each second. `cells` has the rest of the row for each minute, or None for none."""
    rows = (
        f"{start + timedelta(seconds=second):%Y-%m-%dT%H:%M:%SZ},{text}\n"
        for minute, text in enumerate(cells)
        for second in range(60 * minute, 60 * minute + 60)
        if text is not None
    )
    return f"time,{header}\n{''.join(rows)}".encode()


def frequency(*hz, start=START):
    return _file("frequency_hz", hz or (49.5, 49.5), start)


def meter(*mw, baseline=-10, start=START):
    """Delivers these MW in each period."""
    cells = [None if each is None else f"{each + baseline},{baseline}" for each in mw]
    return _file("power_mw,baseline_mw", cells, start)


class Day:
    """`owner` holds 50 MW in `north` and 20 MW in `south`, and `rival` 30 MW."""

    def __init__(self, operator, *others, **more):
        self.operator, self.owner, self.rival = operator, operator.provider(), operator.provider()
        offers = [site("north", self.owner.name, 50), site("south", self.owner.name, 20)]
        offers += [site("east", self.rival.name, 30)]
        offers += [each | {"provider": self.owner.name} for each in others]
        self.path = operator.auction(assessed_market(*offers, **more))
        self.id = self.path.rpartition("/")[2]
        operator.clear(self.path)

    def put(self, client, what, data, **query):
        return client.put(f"{self.path}/{what}", content=data, params=query)

    def recorded(self, *hz, **query):
        ok(self.put(self.operator, "frequency", frequency(*hz), **query))
        return self

    def metered(self, client, *mw, **query):
        ok(self.put(client, "metering", meter(*mw), **query))
        return self

    def close(self, **body):
        return self.operator.post(f"{self.path}/assessments/closure", json=body)

    def outage(self, client, offer, mw, *periods, **more):
        outage = {"offer": offer, "available_mw": mw, "periods": periods} | more
        return client.post(f"{self.path}/outages", json=outage)

    def statement(self, client, **query):
        return ok(client.get(f"{self.path}/statement", params=query))

    def scores(self, client, **query):
        rows = client.items(f"{self.path}/assessments", **query)
        return [(x["period"], x["offers"], x["error"], x["factor"], x["deduction"]) for x in rows]
