"""A year with nobody on duty: `python -m tests.year` runs 400 days of a schedule on PostgreSQL.

Two API processes share a clock that is put forward from gate to gate. Now and then one is killed
while a day clears, and twice both are down for three gates, over each change of the clocks.
"""

import tempfile
import time
from collections import Counter
from datetime import date, datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own
from tests.harness.clock import Clock
from tests.harness.processes import Api, run, until
from tests.harness.servers import new_database
from tests.service.timetables import days, plan, schedule

DAY = timedelta(days=1)
HALF_HOURS = {date(2027, 3, 28): 46, date(2027, 10, 31): 50}
KILL_EVERY_DAYS, OVERRIDE_EVERY_DAYS = 23, 7
# The clock moves on while these many days are still being solved, to keep every core busy.
SOLVED_AT_ONCE = 3
# The loss is 1,000 MW. The base offer wins whole, and the marginal one sets the price.
BASE_MW, OVERRIDE_MW, PRICE, SPARE_PRICE = map(Decimal, ("600.7", "412.3", "5.37", "7.11"))


def gate_of(day):
    return datetime.fromisoformat(f"{day - DAY}T14:00").replace(tzinfo=ZoneInfo("Europe/London"))


class Year:
    def __init__(self, apis, clock, first, count):
        self.apis, self.clock = apis, clock
        self.dates = [first + n * DAY for n in range(count)]
        self.outage = {day + n * DAY for day in HALF_HOURS for n in (-2, -1, 0)}
        self.base_mw, self.restarts = dict.fromkeys(self.dates, BASE_MW), 0

        clock.set(gate_of(first) - 3 * DAY)
        self.operator = Client(apis[0].ready().url)
        span = {"first_date": str(first), "last_date": str(self.dates[-1])}
        self.path = schedule(self.operator, plan(**span))
        self.base, self.marginal, self.spare = (self.operator.provider() for _ in range(3))
        for provider, mw, price in [
            (self.base, BASE_MW, 2),
            (self.marginal, 900, PRICE),
            (self.spare, 900, SPARE_PRICE),
        ]:
            offer = own(response("standing", float(mw), float(price), 1))
            ok(provider.put(f"{self.path}/offers", json=[offer]))
        apis[1].ready()

    def live(self):
        """Each day is opened and cleared by the service alone."""
        for number, day in enumerate(self.dates):
            if day in self.outage:
                self._miss(day)
                continue
            if number % OVERRIDE_EVERY_DAYS == 0:
                self._override(day)
            self.clock.set(gate_of(day))
            if number % KILL_EVERY_DAYS == 0:
                self._kill_whoever_clears(day)
            until(lambda day=day: self._has_started(day), f"the clearing for {day}", 300)
            if number >= SOLVED_AT_ONCE:
                self._wait_for(day - SOLVED_AT_ONCE * DAY)
        for day in self.dates[-SOLVED_AT_ONCE:]:
            self._wait_for(day)

    def _miss(self, day):
        if day - DAY not in self.outage:
            for api in self.apis:
                api.kill()
        if day + DAY not in self.outage:
            self.clock.set(gate_of(day) + timedelta(hours=2))
            self._restart(*self.apis)
            for missed in (day - 2 * DAY, day - DAY, day):
                self._wait_for(missed)

    def _override(self, day):
        self.clock.set(gate_of(day) - timedelta(hours=1))
        auction = until(lambda: self._auction(day), f"the auction for {day}")
        offer = own(response("standing", float(OVERRIDE_MW), 2, 1))
        ok(self.base.put(f"/v1/auctions/{auction['id']}/offers/standing", json=offer))
        self.base_mw[day] = OVERRIDE_MW

    def _kill_whoever_clears(self, day):
        until(lambda: any(x.solvers() for x in self.apis) or self._is_cleared(day), "a solver")
        victim = max(self.apis, key=lambda api: len(api.solvers()))
        victim.kill()
        self._restart(victim)

    def _restart(self, *apis):
        for api in apis:
            api.start()
        for api in apis:
            api.ready()
        self.restarts += len(apis)

    def _auction(self, day):
        newest = ok(self.operator.get("/v1/auctions?limit=10"))["items"]
        return next((each for each in newest if each["date"] == str(day)), None)

    def _has_started(self, day):
        time.sleep(0.15)
        auction = self._auction(day)
        return auction and self.operator.items(f"/v1/auctions/{auction['id']}/clearings")

    def _is_cleared(self, day):
        return (self._auction(day) or {}).get("state") == "cleared"

    def _wait_for(self, day):
        until(lambda: self._is_cleared(day) or time.sleep(0.15), f"the result for {day}", 300)

    def check_days(self):
        """Gives the number of results that have each number of periods."""
        opened = days(self.operator, self.path)
        assert list(opened) == list(map(str, self.dates))
        for earlier, later in pairwise(opened.values()):
            assert datetime.fromisoformat(earlier["end"]) == datetime.fromisoformat(later["start"])
        published = self.operator.items("/v1/history", action="clearing_done")
        assert sorted(x["auction"] for x in published) == sorted(x["id"] for x in opened.values())
        self.paths = {day: f"/v1/auctions/{opened[str(day)]['id']}" for day in self.dates}
        lengths = Counter()
        for day, path in self.paths.items():
            assert datetime.fromisoformat(opened[str(day)]["gate_closure"]) == gate_of(day)
            (clearing,) = self.operator.items(f"{path}/clearings")
            delay = datetime.fromisoformat(clearing["created_at"]) - gate_of(day)
            assert timedelta() <= delay < (3 * DAY if day in self.outage else timedelta(minutes=5))
            count = len(self.operator.items(f"{path}/prices"))
            assert count == HALF_HOURS.get(day, 48), day
            assert total(self.base, f"{path}/statement") == self._base_pay(day, PRICE), day
            lengths[count] += 1
        return lengths

    def check_month(self, corrected):
        """Gives the base provider's total for that day's month, before and after its correction."""
        month = [day for day in self.dates if day.replace(day=1) == corrected.replace(day=1)]
        before = self._month_total(month)
        exclusion = {"provider": self.marginal.name}
        wanted = {"reason": "A site failed its test.", "exclude": [exclusion]}
        done = self.operator.post(f"{self.paths[corrected]}/corrections?wait=100", json=wanted)
        assert ok(done)["state"] == "done"
        after = self._month_total(month)
        gain = self._base_pay(corrected, SPARE_PRICE) - self._base_pay(corrected, PRICE)
        assert after - before == gain
        return before, after

    def _month_total(self, month):
        def between(provider, start, end):
            return total(provider, "/v1/statement", {"from": str(start), "to": str(end)})

        delivery = f"{month[0] - DAY}T23:00", f"{month[-1]}T23:00"
        for provider in (self.base, self.marginal, self.spare):
            by_auction = sum(total(provider, f"{self.paths[day]}/statement") for day in month)
            assert between(provider, *delivery) == by_auction
            assert between(provider, month[0], month[-1] + DAY) == by_auction
            assert sum(between(provider, day, day + DAY) for day in month) == by_auction
        return between(self.base, *delivery)

    def _base_pay(self, day, price):
        exact = self.base_mw[day] * price * HALF_HOURS.get(day, 48) / 2
        return exact.quantize(Decimal("0.01"), ROUND_HALF_UP)


def total(provider, path, query=None):
    return Decimal(ok(provider.get(path, params=query))["total"])


def live_through(folder, url, first, count, corrected):
    """Gives a line that says what it found. It fails if anything is amiss."""
    clock = Clock(folder / "ahead_s").set(gate_of(first) - 3 * DAY)
    settings = {"database_url": url, "wrapper": clock.wrapper}
    with Api(folder, **settings) as one, Api(folder, **settings) as other:
        year = Year([one, other], clock, first, count)
        year.live()
        lengths = year.check_days()
        before, after = year.check_month(corrected)
    audited = run("audit", database_url=url)
    assert audited.returncode == 0, audited.stdout + audited.stderr
    by_length = ", ".join(f"{n} with {length}" for length, n in sorted(lengths.items()))
    return (
        f"{count} days gave {lengths.total()} results: {by_length} half-hours. "
        f"There were {year.restarts} restarts. {corrected:%B}'s statement equals the sum of its "
        f"days: {before:,} before a correction, and {after:,} after it. The audit is clean."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, new_database("postgresql", folder) as url:
        print(live_through(Path(folder), url, date(2027, 1, 1), 400, date(2027, 10, 31)))
