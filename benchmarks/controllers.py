"""A day of controller products in both directions, beside the same book as ramps."""

import json
import tempfile
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.books import CLEAR_AND_VERIFY, COLUMNS, cells, measure_commands
from benchmarks.measuring import Target, print_header, print_row

# Each product's times, its curve's points or its trigger, and its usual price.
_DROOPS: dict[str, tuple[float, float, list[tuple[float, float]], float]] = {
    "containment": (0.5, 0.5, [(0.2, 0.05), (0.5, 1)], 9),
    "moderation": (0.5, 0.5, [(0.1, 0.05), (0.2, 1)], 11),
    "regulation": (2, 8, [(0.2, 1)], 5),
}
_RELAY = 0.5, 0.5, 0.3, 8
_LUMPY = 1 / 3


def compare() -> list[Target]:
    """Clear the day in both forms. The median leaves out a run that compiles the simulator."""
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{name}.json") for name in ("ramps", "controllers")}
        for name, path in paths.items():
            path.write_text(json.dumps(day(as_ramps=name == "ramps")))
        found = measure_commands({x: [*CLEAR_AND_VERIFY, path] for x, path in paths.items()})
    print_header("9,600 offers", *COLUMNS)
    for name, outcome in found.items():
        print_row([f"as {name}", *cells(outcome)])
    ramps, controllers = found.values()
    assert ramps
    assert controllers
    ratio = controllers.seconds / ramps.seconds
    measured = f"{ratio:.2f}x: {controllers.seconds:.3g} s, {ramps.seconds:.3g} s"
    return [Target("controllers", "at most 3x the time of ramps", measured, ratio <= 3)]


def day(*, as_ramps: bool) -> dict[str, Any]:
    """48 half-hours of 200 offers: 20 of each of eight products, and 40 of inertia."""
    chance = Random(1)
    products, usual_price = _products(as_ramps)
    periods, offers = [], []
    for number in range(48):
        start, end = (
            f"2027-01-{11 + at // 48}T{at % 48 // 2:02}:{at % 2 * 30:02}Z"
            for at in (number, number + 1)
        )
        periods.append(
            {"id": f"p{number}", "start": start, "end": end}
            | {"losses_mw": {"unit": chance.randint(1100, 1700)}}
            | {"demand_losses_mw": {"export": chance.randint(700, 1200)}}
            | {"inertia_mws": chance.randint(100_000, 160_000)}
        )
        for place in range(200):
            offer: dict[str, Any] = {"id": f"{number}.{place}", "provider": f"co{place % 50}"}
            if place < 160:
                name, mw = list(products)[place % 8], chance.randint(30, 200)
                offer |= {"kind": "response", "product": name, "max_mw": mw}
                offer |= {"min_mw": mw * (chance.random() < _LUMPY)}
                offer |= {"price": round(usual_price[name] * chance.uniform(0.3, 1.7), 2)}
            else:
                offer |= {"kind": "inertia", "max_mws": chance.randint(500, 4000)}
                offer |= {"price": round(chance.uniform(0.02, 0.3), 3)}
            offers.append(offer | {"periods": [f"p{number}"]})
    grid = {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.5}
    return {"grid": grid, "products": products, "periods": periods, "offers": offers}


def _products(as_ramps: bool) -> tuple[dict[str, dict[str, Any]], dict[str, float]]:
    laws: dict[str, tuple[float, float, dict[str, Any], float]] = {
        name: (
            delay_s,
            ramp_s,
            {"deadband_hz": 0.015, "curve": [{"deviation_hz": hz, "share": s} for hz, s in points]},
            price,
        )
        for name, (delay_s, ramp_s, points, price) in _DROOPS.items()
    }
    delay_s, ramp_s, trigger_hz, price = _RELAY
    laws["relay"] = delay_s, ramp_s, {"trigger_deviation_hz": trigger_hz}, price
    products, usual_price = {}, {}
    for direction in ("up", "down"):
        for name, (delay_s, ramp_s, law, usual) in laws.items():
            times = {"delay_s": delay_s, "delivery_time_s": ramp_s, "direction": direction}
            products[f"{name}-{direction}"] = times if as_ramps else times | law
            usual_price[f"{name}-{direction}"] = usual
    return products, usual_price
