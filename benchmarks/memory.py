"""The memory that the service's solver process needs, for each kind of book at two sizes."""

import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.measuring import print_header, print_row, run
from benchmarks.synthetic import Document
from clearing import Market

_SOLVE = sys.executable, "-m", "benchmarks.solver_process", "rows"
_TIMEOUT_S = 1800


def measure() -> None:
    print_header("book", "offers", "size", "process s", "peak MB")
    books: list[tuple[str, Callable[[int], Document], tuple[int, ...]]] = [
        ("response in 5 periods, as one book", _services, (25_000, 100_000)),
        ("credible losses in 1 period", _trips, (1_000, 19_000)),
        ("ramped generators in 24 periods", _generators, (100, 400)),
        ("the same, with a gap after each", partial(_generators, gap_h=3), (100, 400)),
    ]
    for label, make, counts in books:
        for count in counts:
            with tempfile.NamedTemporaryFile(suffix=".json") as file:
                # A child's peak memory starts at its parent's, so this process never holds a book.
                with ProcessPoolExecutor(1) as writer:
                    size = writer.submit(_write, make, count, Path(file.name)).result()
                done = run([*_SOLVE, Path(file.name)], _TIMEOUT_S)
            peak = "failed" if done.output is None else f"{done.peak_mb:,.0f}"
            print_row([label, f"{count:,}", f"{size:,}", f"{done.seconds:.0f}", peak])


def _write(make: Callable[[int], Document], count: int, path: Path) -> int:
    """Write the book, and return its size, as the service's limits count it."""
    market = Market.model_validate(make(count))
    path.write_text(market.model_dump_json())
    return sum(map(market.size_of, market.offers))


def _services(count: int) -> Document:
    chance = Random(1)
    offers = [
        {"kind": "response", "max_mw": chance.randint(20, 60), "min_mw": 10 * (number % 2)}
        | {"price": chance.uniform(10, 50), "delivery_time_s": 1 + number % 9, "block": number == 0}
        for number in range(count)
    ]
    return _market(offers, [{"losses_mw": {"unit": 1000}, "inertia_mws": 200_000}] * 5)


def _trips(count: int) -> Document:
    chance = Random(1)
    offers = [_generator(chance) | {"credible_loss": True} for _ in range(count)]
    return _market(offers, [{"losses_mw": {}, "demand_mw": 10 * count}])


def _generators(count: int, gap_h: int = 0) -> Document:
    chance = Random(1)
    times = {"min_mw": 10, "start_cost": 100, "min_up_h": 2, "min_down_h": 8, "ramp_mw_per_h": 15}
    offers = [_generator(chance) | times for _ in range(count)]
    demands_mw = [count * chance.randint(8, 12) for _ in range(24)]
    return _market(
        offers, [{"losses_mw": {"unit": 50}, "demand_mw": mw} for mw in demands_mw], gap_h
    )


def _generator(chance: Random) -> Document:
    response = {"max_mw": 5, "delivery_time_s": chance.randint(1, 3), "price": chance.uniform(0, 5)}
    unit = {"kind": "generator", "max_mw": chance.randint(20, 60), "price": chance.uniform(10, 50)}
    return unit | {"inertia_constant_s": 5, "response": response}


def _market(offers: list[Any], forecasts: list[Any], gap_h: int = 0) -> Document:
    def hour(number: int) -> str:
        return (datetime(2027, 1, 11, tzinfo=UTC) + timedelta(hours=number)).isoformat()

    starts = range(0, len(forecasts) * (1 + gap_h), 1 + gap_h)
    return {
        "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
        "rules": {"mip_gap": 0.01},
        "periods": [
            {"id": f"p{start}", "start": hour(start), "end": hour(start + 1), **forecast}
            for start, forecast in zip(starts, forecasts, strict=True)
        ],
        "offers": [{"id": str(at), "provider": "co", **offer} for at, offer in enumerate(offers)],
    }
