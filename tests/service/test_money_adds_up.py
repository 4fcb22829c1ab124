"""Whatever happens after the award, and in whatever order, every view agrees with a simple model.

`python -m tests.service.test_money_adds_up sqlite 0 20` runs more seeds, each for longer.
"""

import csv
import random
import sys
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import pytest

from freqclear.db.database import Database
from freqclear.market.audit import audit_database
from tests.harness.clients import Client, ok, own
from tests.harness.processes import Api
from tests.harness.servers import new_database
from tests.service.delivery import assessed_market, frequency, meter, site

PERIODS = "p1", "p2"
NEEDED_MW, CAP_MW = 100, 90


@dataclass
class Model:
    """What the test has done to one auction."""

    path: str
    awards: list = field(default_factory=list)
    outages: dict = field(default_factory=dict)
    hz: float | None = None
    meters: dict = field(default_factory=lambda: defaultdict(dict))
    """The MW that each provider's offers delivered all day. None is all its other offers."""
    is_closed: bool = False
    final: dict = field(default_factory=dict)
    """Each provider's statement, as it was last seen after the closing."""

    def standing_mw(self, award):
        own = (x for x in self.outages.values() if x["offer"] == award["offer"])
        limits = [x["available_mw"] for x in own if award["period"] in x["periods"]]
        return min([award["volume"], *limits])

    def meter_of(self, award):
        meters = self.meters[award["provider"]]
        return meters.get(award["offer"], meters.get(None))

    def factor(self, award, hz):
        readings = self.meter_of(award)
        held_mw = sum(
            self.standing_mw(x)
            for x in self.awards
            if (x["provider"], x["period"]) == (award["provider"], award["period"])
            and self.meter_of(x) == readings
        )
        if hz is None or not held_mw:
            return 1
        if readings is None:
            return 0 if self.is_closed else 1
        error = abs(readings - held_mw * (hz < 50)) / held_mw
        return min(max((0.07 - error) / 0.04, 0), 1)

    def pay(self, award, hz):
        paid = min(award["payment"], award["payment"] * self.standing_mw(award) / award["volume"])
        return paid - (1 - self.factor(award, hz)) * abs(paid)


def total(rows, name="amount"):
    return sum(Decimal(str(row[name] or 0)) for row in rows)


def download(client, path, **query):
    reply = client.get(path, params=query | {"format": "csv"})
    assert reply.is_success, reply.text
    return list(csv.DictReader(reply.text.splitlines()))


class Story:
    """One day with its top-ups and a copy, and a random step at a time."""

    def __init__(self, operator, seed):
        self.operator, self.draw, self.done = operator, random.Random(seed), Counter()
        self.start = datetime(2200 + seed, 1, 31, 23, 59, tzinfo=UTC)
        providers = [operator.provider(max_mw=CAP_MW) for _ in range(4)]
        self.providers = {each.name: each for each in providers}
        offers = [self.new_offer(name) for name in [*self.providers] * 2]
        need = {"id": "droop", "products": ["droop"], "min_mw": NEEDED_MW, "max_mw": NEEDED_MW + 30}
        document = assessed_market(*offers, start=self.start, requirements=[need])
        self.day, self.open = Model(operator.auction(document)), []
        self.cleared = [self.day]
        self.read_awards(self.day, operator.clear(self.day.path))

    def new_offer(self, provider):
        mw, price = self.draw.randint(150, 350) / 10, self.draw.uniform(-700, 900)
        lump = {"min_mw": mw} if self.draw.random() < 0.3 else {}
        id = f"site{self.draw.getrandbits(32)}"
        return site(id, provider, mw, price=round(price, 3), **lump)

    def read_awards(self, auction, clearing):
        won = (x for x in clearing["result"]["awards"] if x["volume"])
        auction.awards = sorted(won, key=lambda x: x["offer"])  # Providers' names are not seeded.

    def hz_of(self, auction):
        return auction.hz if auction.is_closed else auction.hz or self.day.hz

    def step(self):
        steps = {"outage": 5, "take_back": 2, "top_up": 3, "end_top_up": 4, "correct": 2}
        steps |= {"record": 2, "meter": 6, "close": 1.5, "qualify": 1, "copy": 0.5}
        (name,) = self.draw.choices(list(steps), list(steps.values()))
        auction = self.draw.choice(self.cleared)
        label = name + " after closing" * auction.is_closed
        if getattr(self, name)(auction):
            self.done[label] += 1
            self.check()

    def accepted(self, reply):
        assert reply.status_code < 500, reply.text
        return reply.is_success

    # The steps. Each returns whether it changed anything.

    def outage(self, auction):
        if not auction.awards:
            return False
        award = self.draw.choice(auction.awards)
        new = {name: award[name] for name in ("provider", "offer")}
        new["periods"] = sorted({award["period"], self.draw.choice(auction.awards)["period"]})
        new["available_mw"] = self.draw.choice([0, round(self.draw.uniform(0, 30), 1)])
        sender = self.operator if auction.is_closed else self.providers[award["provider"]]
        key = {"Idempotency-Key": f"{self.draw.getrandbits(64)}"}
        first, again = (
            ok(sender.post(f"{auction.path}/outages", json=new | {"reason": "Fire"}, headers=key))
            for _ in range(2)
        )
        assert first == again
        auction.outages[first["id"]] = new
        return True

    def take_back(self, auction):
        if not auction.outages:
            return False
        del auction.outages[id := self.draw.choice(list(auction.outages))]
        return self.operator.delete(f"{auction.path}/outages/{id}?reason=No").raise_for_status()

    def top_up(self, auction):
        wanted = {"periods": self.draw.sample(PERIODS, self.draw.randint(1, 2))}
        made = ok(self.operator.post(f"{auction.path}/top-ups", json=wanted))
        self.open.append(top_up := Model(f"/v1/auctions/{made['id']}"))
        for name, provider in self.providers.items():
            self.accepted(provider.post(f"{top_up.path}/offers", json=own(self.new_offer(name))))
        return True

    def end_top_up(self, _):
        if not self.open:
            return False
        top_up = self.open.pop(self.draw.randrange(len(self.open)))
        if self.draw.random() < 0.25:
            return ok(self.operator.post(f"{top_up.path}/cancellation"))
        self.read_awards(top_up, self.operator.clear(top_up.path))
        self.cleared.append(top_up)
        return True

    def correct(self, auction):
        wanted = {"reason": "Wrong"}
        if (
            excluded := self.operator.items(f"{auction.path}/exclusions")
        ) and self.draw.random() < 0.5:
            wanted["reinstate"] = [{x: excluded[0][x] for x in ("provider", "offer")}]
        elif auction.awards:
            award = self.draw.choice(auction.awards)
            wanted["exclude"] = [{x: award[x] for x in ("provider", "offer")}]
        reply = self.operator.post(f"{auction.path}/corrections?wait=100", json=wanted)
        if not self.accepted(reply):
            return False
        if reply.json()["state"] == "failed":
            assert "qualified for" in reply.json()["error"]
        else:
            self.read_awards(auction, reply.json())
        return True

    def record(self, auction):
        auction.hz = hz = self.draw.choice([49.5, 49.5, 49.4, 50])
        data = frequency(hz, hz, start=self.start)
        return ok(self.operator.put(f"{auction.path}/frequency?reason=Late", content=data))

    def meter(self, auction):
        if not auction.awards:
            return False
        award = self.draw.choice(auction.awards)
        name, offer = award["provider"], self.draw.choice([None, award["offer"]])
        behind = (
            x for x in auction.awards if x["provider"] == name and offer in (None, x["offer"])
        )
        held_mw = sum(auction.standing_mw(x) for x in behind if x["period"] == award["period"])
        mw = round(held_mw * self.draw.uniform(0.92, 1) + self.draw.random() / 100, 6)
        query = {"provider": name, "reason": "Late"} | ({"offer": offer} if offer else {})
        sender = self.operator if auction.is_closed else self.providers[name]
        data = meter(mw, mw, start=self.start)
        ok(sender.put(f"{auction.path}/metering", content=data, params=query))
        auction.meters[name] = (auction.meters[name] if offer else {}) | {offer: mw}
        return True

    def close(self, auction):
        reply = self.operator.post(f"{auction.path}/assessments/closure")
        if self.accepted(reply):
            auction.hz, auction.is_closed = self.hz_of(auction), True
        return reply.is_success

    def qualify(self, _):
        limits = {"max_mw": CAP_MW, "counted_share": self.draw.choice([0.5, 0.85, 1])}
        name = self.draw.choice(list(self.providers))
        return ok(self.operator.put(f"/v1/providers/{name}/qualification", json=limits))

    def copy(self, _):
        """A twin holds offers for the same time, but can never be paid."""
        return self.accepted(self.operator.post(f"{self.day.path}/copies", json={}))

    # The checks

    def check(self):
        paid = Counter()
        for auction in self.cleared:
            totals = {name: self.check_statement(auction, name) for name in self.providers}
            self.check_settlement(auction, sum(totals.values()))
            paid.update(totals)
        self.check_spans(paid)
        self.check_cover_and_caps()

    def check_statement(self, auction, name):
        provider = self.providers[name]
        statement = ok(provider.get(f"{auction.path}/statement"))
        paid, lines = Decimal(statement["total"]), statement["lines"]
        for award in (x for x in auction.awards if x["provider"] == name):
            own = [
                x for x in lines if (x["offer"], x["period"]) == (award["offer"], award["period"])
            ]
            # An award's line is within a cent, which a deduction at a negative price doubles.
            expected = auction.pay(award, self.hz_of(auction))
            assert float(total(own)) == pytest.approx(expected, abs=0.025), (award, own)
        assert all(Decimal(x["amount"]) <= 0 for x in lines if x.get("adjusts"))
        assert total(lines) == paid
        rows = download(provider, f"{auction.path}/statement")
        assert total(rows) == total(download(provider, f"{auction.path}/awards")) == paid
        for each in statement["corrections"]:
            assert total(each["lines"], "difference") == Decimal(each["difference"])
        if earlier := auction.final.get(name):
            listed, count = statement["corrections"], len(earlier["corrections"])
            assert listed[:count] == earlier["corrections"]
            assert paid - Decimal(earlier["total"]) == total(listed[count:], "difference")
            assert listed[count:] or statement == earlier
        if auction.is_closed:
            assert not statement["provisional"]
            auction.final[name] = statement
        return paid

    def check_settlement(self, auction, paid):
        operator = self.operator
        settlement = ok(operator.get(f"{auction.path}/settlement"))
        assert Decimal(settlement["total"]) == total(settlement["providers"], "total") == paid
        assert total(download(operator, f"{auction.path}/settlement"), "total") == paid
        assert total(download(operator, f"{auction.path}/awards")) == paid
        assert total(operator.items(f"{auction.path}/charges")) == paid
        for each in settlement["corrections"]:
            assert total(each["providers"], "difference") == Decimal(each["difference"])
        if auction.is_closed:
            listed = (x for each in auction.final.values() for x in each["corrections"])
            assert total(settlement["corrections"], "difference") == total(listed, "difference")

    def check_spans(self, paid):
        edges = [f"{self.start.year}-0{month}-01" for month in (1, 2, 3)]
        months = [{"from": start, "to": end} for start, end in pairwise(edges)]
        for name, provider in self.providers.items():
            parts = [ok(provider.get("/v1/statement", params=month)) for month in months]
            assert total(parts, "total") == paid[name]
        parts = [ok(self.operator.get("/v1/settlement", params=month)) for month in months]
        assert total(parts, "total") == sum(paid.values())
        for month, part in zip(months, parts, strict=True):
            charges = self.operator.items("/v1/charges", **month)
            assert total(charges) == Decimal(part["total"])
        whole = ok(self.operator.get("/v1/settlement", params={"from": edges[0], "to": edges[2]}))
        listed = (x for each in parts for x in each["corrections"])
        assert total(listed, "difference") == total(whole["corrections"], "difference")

    def check_cover_and_caps(self):
        counted_mw, won_mw = Counter(), Counter()
        for auction in self.cleared:
            for award in auction.awards:
                share = award.get("counted_share", 1)
                counted_mw[award["period"]] += auction.standing_mw(award) * share
                won_mw[award["provider"], award["period"]] += award["volume"]
        assert max(won_mw.values(), default=0) <= CAP_MW + 1e-6
        shortfalls = [x["shortfall_mw"] for x in self.operator.items(f"{self.day.path}/cover")]
        expected = [max(NEEDED_MW - counted_mw[each], 0) for each in PERIODS]
        assert shortfalls == pytest.approx(expected, abs=1e-3)


def tell(operator, seed, steps):
    story = Story(operator, seed)
    for _ in range(steps):
        story.step()
    return story.done


def audit(url):
    database = Database(url)
    findings = audit_database(database).findings
    database.engine.dispose()
    return findings


@pytest.mark.slow
def test_every_view_agrees_with_the_model_after_each_step(database_url, tmp_path):
    with Api(tmp_path, database_url=database_url) as api:
        done = tell(Client(api.ready().url), 0, 26)
    assert {"outage", "correct", "outage after closing"} <= done.keys(), done
    assert audit(database_url) == []


if __name__ == "__main__":
    kind, first, last = sys.argv[1:]
    with (
        tempfile.TemporaryDirectory() as folder,
        new_database(kind, folder) as url,
        Api(Path(folder), database_url=url) as api,
    ):
        for seed in range(int(first), int(last) + 1):
            print(seed, dict(tell(Client(api.ready().url), seed, 40)), flush=True)
            assert audit(url) == []
