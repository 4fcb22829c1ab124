"""How time and memory grow when a book has ten times its periods, requirements, zones or trips."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from random import Random
from typing import NamedTuple

from benchmarks import synthetic
from benchmarks.books import CLEAR_AND_VERIFY, written_book
from benchmarks.measuring import Run, print_header, print_row, run
from benchmarks.synthetic import Document

_TIMES = 10


class Growth(NamedTuple):
    """Whole processes with `verify`, at the usual size and at ten times that."""

    what: str
    usual_count: int
    usual: Run
    tenfold: Run


def periods(count: int, *, joined: bool = False) -> Document:
    """200 offers in each period. If `joined`, a chain of blocks makes them one problem."""
    market = synthetic.market(200 * count, count)
    ids = [period["id"] for period in market["periods"]]
    block = {"provider": "chain", "kind": "response", "max_mw": 20, "delivery_time_s": 2}
    market["offers"] += (
        block | {"id": f"b{at}", "price": 8, "block": True, "periods": ids[at : at + 4]}
        for at in range(0, count * joined, 3)
    )
    return market | {"rules": {"mip_gap": 1e-3}}


def requirements(count: int) -> Document:
    return _zonal(count // 20, zones=20)


def _zonal(products: int, zones: int) -> Document:
    """A requirement and two offers for each product in each zone, in 12 periods.

    A third of the requirements have a maximum, and another third have steps.
    """
    chance, market = Random(1), synthetic.market(12 * 200, 12)
    names = [f"service-{number}" for number in range(products)]
    places = [f"zone-{number}" for number in range(zones)]
    forms: tuple[Document, ...]
    forms = {}, {"max_mw": 12}, {"steps": [{"max_mw": 3, "price": 12}, {"max_mw": 3, "price": 6}]}
    required = [
        {"id": f"r{at}", "products": [name], "zones": [zone], "min_mw": chance.randint(4, 10)}
        | forms[at % 3]
        for at, (name, zone) in enumerate(product(names, places))
    ]
    market["offers"] += (
        {"id": f"{name}-{zone}", "provider": provider, "kind": "response", "max_mw": 8}
        | {"product": name, "zone": zone, "price": round(chance.uniform(2, 20), 2)}
        for name, zone, provider in product(names, places, ("north", "south"))
    )
    defined = {name: {"delivery_time_s": 2 + at % 9} for at, name in enumerate(names)}
    return market | {"products": defined, "zones": places, "requirements": required}


def equal_trips(count: int) -> Document:
    """Equal units in one period. A larger trip needs more response, so they all give the same."""
    market = synthetic.market(200, 1)
    market["periods"][0] |= {"losses_mw": {}, "demand_mw": 300 * count, "inertia_mws": 0}
    unit = {"kind": "generator", "max_mw": 600, "price": 30, "credible_loss": True}
    unit |= {"inertia_constant_s": 40 / count}
    unit |= {"response": {"max_mw": 100 / count, "delivery_time_s": 5, "price": 3}}
    market["offers"] = [offer for offer in market["offers"] if offer["kind"] != "loss_reduction"]
    market["offers"] += (unit | {"id": "unit", "provider": f"owner-{at}"} for at in range(count))
    return market


def unequal_trips(count: int) -> Document:
    """The same, but no two units have the same inertia."""
    chance, market = Random(1), equal_trips(count)
    for unit in market["offers"][-count:]:
        unit["inertia_constant_s"] *= chance.uniform(0.8, 1.2)
    return market


BOOKS: dict[str, tuple[Callable[[int], Document], int]] = {
    "separate periods": (periods, 48),
    "joined periods": (partial(periods, joined=True), 48),
    "requirements": (requirements, 200),
    "zones": (partial(_zonal, 5), 20),
    "equal trips": (equal_trips, 300),
    "trips of unequal units": (unequal_trips, 100),
}


def measure() -> Iterator[Growth]:
    for what, (make, count) in BOOKS.items():
        yield Growth(what, count, *(_clear(partial(make, n)) for n in (count, _TIMES * count)))


def compare() -> None:
    print_header("what grows", "count", "process s", "growth", "peak MB", "growth")
    for what, count, usual, tenfold in measure():
        seconds = f"{usual.seconds:.1f} to {tenfold.seconds:.1f}"
        peak_mb = f"{usual.peak_mb:,.0f} to {tenfold.peak_mb:,.0f}"
        print_row(
            [
                what,
                f"{count:,} to {_TIMES * count:,}",
                seconds,
                f"{tenfold.seconds / usual.seconds:.1f}x",
                peak_mb,
                f"{tenfold.peak_mb / usual.peak_mb:.1f}x",
            ]
        )


def _clear(make: Callable[[], Document]) -> Run:
    with written_book(make) as path:
        done = run([*CLEAR_AND_VERIFY, path])
    assert done.output
    assert b'"secure":false' not in done.output
    # A child's peak memory starts at its parent's, so no result is kept.
    return replace(done, output=b"")
