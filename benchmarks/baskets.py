"""A synthetic day shaped like Great Britain's auction of response and reserve.

Each unit offers baskets, of which only one may win at a time. A basket is an all-or-nothing parent
with divisible children, for a four-hour window of response or a half-hour of reserve.
"""

import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import count, islice
from math import cos, nan, pi
from pathlib import Path
from random import Random
from statistics import median
from typing import NamedTuple

from benchmarks.measuring import OPTIONS, Run, Target, print_header, print_row, run, speed_target
from benchmarks.synthetic import Document

ORDERS = 80_000
# Each service's two products, with the MW that the buyer usually wants and the usual price.
_RESPONSE = [
    {"DCL": (1250, 4.0), "DCH": (1200, 3.0)},
    {"DML": (400, 6.0), "DMH": (400, 1.0)},
    {"DRL": (450, 14.0), "DRH": (450, -5.0)},
]
_RESERVE = [{"PQR": (500, 6.0), "NQR": (300, 2.0)}, {"PBR": (500, 5.0), "NBR": (400, 2.0)}]
# The buyer's steps: a share of its volume, and what it pays over the usual price.
_STEPS = (0.6, 12.0), (0.2, 6.0), (0.1, 3.0), (0.1, 1.0), (0.1, -1.0)
_HALF_HOURS = range(48)
_WINDOWS = [_HALF_HOURS[start : start + 8] for start in _HALF_HOURS[::8]]
_START = datetime(2027, 1, 10, 23, tzinfo=UTC)
_FORMATS = ".1f", ".1f", ",.0f", ",.0f", ".3%"


class Outcome(NamedTuple):
    """One whole process on one day. The cost and the gap are NaN if it gave no answer."""

    seconds: float
    cpu_s: float
    peak_mb: float
    cost_less_value: float
    gap: float


def compare() -> list[Target]:
    by_seed = {seed: measure(seed) for seed in OPTIONS.seeds}
    print_header(
        "seed", "contender", "process s", "CPU s", "peak MB", "cost less value", "proven gap"
    )
    for seed, outcomes in (*by_seed.items(), ("median", medians(list(by_seed.values())))):
        for name, outcome in outcomes.items():
            print_row([str(seed), name, *map(format, outcome, _FORMATS)])
    if "HiGHS" not in (middle := medians(list(by_seed.values()))):
        return []
    case = f"the day of baskets, median of {len(by_seed)} seeds"
    return [speed_target(case, 5, "HiGHS", middle["freqclear"].seconds, middle["HiGHS"].seconds)]


def measure(seed: int) -> dict[str, Outcome]:
    """Clear and verify one day, and give it to HiGHS too unless baselines are skipped."""
    commands = {"freqclear": ["benchmarks.solver_process", "json"]}
    if limit_s := OPTIONS.baseline_limit_s:
        commands["HiGHS"] = ["benchmarks.basket_script", str(limit_s)]
    with tempfile.TemporaryDirectory() as folder:
        path, market = Path(folder, "day.json"), day(seed=seed)
        path.write_text(json.dumps(market))
        requirements = market["requirements"]
        del market  # A child's peak memory starts at its parent's.
        return {
            name: _outcome(run([sys.executable, "-m", *command, path]), requirements)
            for name, command in commands.items()
        }


def medians(days: Sequence[dict[str, Outcome]]) -> dict[str, Outcome]:
    """Return each contender's median of each figure."""
    return {
        name: Outcome(*map(median, zip(*(each[name] for each in days), strict=True)))
        for name in days[0]
    }


def _outcome(done: Run, requirements: list[Document]) -> Outcome:
    if done.output is None:
        return Outcome(done.seconds, done.cpu_s, done.peak_mb, nan, nan)
    # Dropping the awards as they are read keeps the next child's peak memory its own.
    result = json.loads(done.output, object_hook=lambda row: None if "offer" in row else row)
    assert not result.get("make_whole")
    steps, net = {each["id"]: each["steps"] for each in requirements}, result["cost"]
    for row in result.get("requirements", ()):
        left = row["volume"]
        for step in steps[row["id"]]:
            left -= (bought := min(left, step["max_mw"]))
            net -= bought * step["price"] / 2
    return Outcome(done.seconds, done.cpu_s, done.peak_mb, net, result["solver"]["gap"])


def day(orders: int = ORDERS, seed: int = 1) -> Document:
    chance = Random(seed)
    requirements = list(_requirements(chance, orders / ORDERS))
    offers = (order for unit in count() for order in _Unit(chance, unit).orders())
    times = [(_START + timedelta(hours=at / 2)).isoformat() for at in range(49)]
    return {
        "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
        "rules": {"pricing": "uniform", "price_step": 0.01, "mip_gap": 0.001},
        "products": {name: {} for service in _RESPONSE + _RESERVE for name in service},
        "periods": [
            {"id": f"p{at}", "start": times[at], "end": times[at + 1], "losses_mw": {}}
            for at in _HALF_HOURS
        ],
        "requirements": requirements,
        "offers": list(islice(offers, orders)),
    }


def _requirements(chance: Random, scale: float) -> Iterator[Document]:
    half_hours = [_HALF_HOURS[at : at + 1] for at in _HALF_HOURS]
    for services, windows in ((_RESPONSE, _WINDOWS), (_RESERVE, half_hours)):
        for name, (usual_mw, usual_price) in (pair for each in services for pair in each.items()):
            for window in windows:
                mw = usual_mw * scale * chance.uniform(0.85, 1.15)
                price = _price_at(usual_price, window)
                yield {
                    "id": f"{name}-{window[0]}",
                    "products": [name],
                    "periods": [f"p{at}" for at in window],
                    "steps": [
                        {"max_mw": round(share * mw), "price": round(price + more, 2)}
                        for share, more in _STEPS
                    ],
                }


def _price_at(usual: float, window: range) -> float:
    """Dearest in the early evening."""
    return usual + 0.3 * abs(usual) * cos(2 * pi * (window[len(window) // 2] - 37) / 48)


class _Unit:
    def __init__(self, chance: Random, number: int) -> None:
        self._chance, self._name, self._provider = chance, f"u{number}", f"co{number % 40}"
        self._mw = chance.choice([10, 10, 20, 25, 35, 50, 50, 100])
        self._markup = chance.gauss(0, 1)
        self._numbers = count()

    def orders(self) -> Iterator[Document]:
        """Some baskets are looped: response over two windows, or reserve over two hours."""
        chance = self._chance
        for at, window in enumerate(_WINDOWS):
            for _ in range(4):
                is_looped = chance.random() < 0.15
                yield from self._baskets(_RESPONSE, _WINDOWS[at : at + 1 + is_looped])
            for start in range(8):
                for _ in range(chance.choice([1, 2])):
                    length = 4 if chance.random() < 0.1 else 1
                    spans = [range(each, each + 1) for each in window[start : start + length]]
                    yield from self._baskets(_RESERVE, spans)

    def _baskets(
        self, services: list[dict[str, tuple[int, float]]], windows: list[range]
    ) -> Iterator[Document]:
        chance, loop = self._chance, self._new_id() if len(windows) > 1 else None
        for window in windows:
            service = chance.choice(services)
            first, second = chance.sample(list(service), 2)
            # Half of the parents are of 0 MW, and only hold their basket together.
            fixed = round(self._mw * chance.uniform(0.2, 0.9)) * (chance.random() < 0.5)
            parent = self._order(service, first, fixed, window)
            links = {"exclusive_group": self._name} | ({"together": loop} if loop else {})
            yield parent | {"min_mw": fixed} | links
            child = {"parent": parent["id"]}
            yield self._order(service, first, self._mw - fixed, window) | child
            if len(window) == 1 and chance.random() < 0.5:
                continue
            # The other direction's room may go to any one of some services, or be split.
            side = list(service).index(second)
            others = chance.sample(services, chance.randint(1, len(services)))
            shared = {"shared_capacity": parent["id"]} if len(others) > 1 else {}
            for other in others:
                mw = round(self._mw * chance.uniform(0.6, 1))
                yield self._order(other, list(other)[side], mw, window) | child | shared

    def _order(
        self, service: dict[str, tuple[int, float]], product: str, mw: int, window: range
    ) -> Document:
        usual = _price_at(service[product][1], window)
        price = usual + (1 + 0.2 * abs(usual)) * (self._markup + self._chance.gauss(1, 1))
        return (
            {"id": self._new_id(), "provider": self._provider, "kind": "response"}
            | {"product": product, "max_mw": mw, "price": round(price, 2) if mw else 0}
            | {"periods": [f"p{at}" for at in window], "block": len(window) > 1}
        )

    def _new_id(self) -> str:
        return f"{self._name}.{next(self._numbers)}"
