"""Seeded fleets of thermal units, with a wind farm, in the format of pglib-uc."""

from itertools import accumulate
from math import cos, pi
from random import Random
from typing import NamedTuple

from benchmarks.synthetic import Document


class _Kind(NamedTuple):
    share_of_units: float
    most_mw: tuple[int, int]
    least_share: float
    ramp_share: float
    least_time_h: int
    price: tuple[int, int]
    start_cost_per_mw: int


_KINDS = (
    _Kind(0.15, (250, 600), 0.45, 0.25, 8, (16, 26), 70),  # coal
    _Kind(0.35, (150, 400), 0.45, 0.5, 4, (22, 38), 45),  # combined cycles
    _Kind(0.5, (20, 90), 0.4, 1.0, 1, (45, 110), 20),  # gas turbines
)
_PEAK_SHARE, _WIND_SHARE, _RESERVE_SHARE = 0.75, 0.2, 0.03


def instance(units: int, hours: int = 48, seed: int = 1, *, standard: bool = False) -> Document:
    """With `standard`, each kind of unit comes in two sizes only, though their prices differ."""
    chance = Random(seed)
    kinds = chance.choices(_KINDS, [kind.share_of_units for kind in _KINDS], k=units)
    fleet = [_unit(chance, kind, standard) for kind in kinds]
    peak_mw = _PEAK_SHARE * sum(unit["power_output_maximum"] for unit in fleet)
    demand_mw = [round(peak_mw * (0.78 - 0.22 * cos(pi * (t - 3) / 12))) for t in range(hours)]
    gusts = accumulate((chance.gauss(0, 0.08) for _ in range(hours - 1)), initial=0.5)
    wind_mw = [round(_WIND_SHARE * peak_mw * min(abs(gust), 1)) for gust in gusts]
    _run_the_cheapest(fleet, demand_mw[0] - wind_mw[0])
    wind = {"power_output_minimum": [0] * hours, "power_output_maximum": wind_mw}
    return {
        "time_periods": hours,
        "demand": demand_mw,
        "reserves": [round(_RESERVE_SHARE * mw) for mw in demand_mw],
        "thermal_generators": {f"g{number}": unit for number, unit in enumerate(fleet)},
        "renewable_generators": {"wind": wind},
    }


def _unit(chance: Random, kind: _Kind, standard: bool) -> Document:
    most_mw = chance.choice(kind.most_mw) if standard else chance.randint(*kind.most_mw)
    price = chance.uniform(*kind.price)
    least_mw, start_cost = round(kind.least_share * most_mw), kind.start_cost_per_mw * most_mw
    step_mw = (most_mw - least_mw) / 3
    costs = accumulate(
        (price * rise * step_mw for rise in (0.95, 1.05, 1.2)), initial=1.25 * price * least_mw
    )
    return {
        "power_output_minimum": least_mw,
        "power_output_maximum": most_mw,
        "piecewise_production": [
            {"mw": least_mw + steps * step_mw, "cost": cost} for steps, cost in enumerate(costs)
        ],
        "startup": [
            {"lag": kind.least_time_h, "cost": start_cost},
            {"lag": 2 * kind.least_time_h + 2, "cost": 1.6 * start_cost},
        ],
        **{f"ramp_{way}_limit": kind.ramp_share * most_mw for way in ("up", "down")},
        **{f"ramp_{edge}_limit": least_mw for edge in ("startup", "shutdown")},
        **{f"time_{way}_minimum": kind.least_time_h for way in ("up", "down")},
        **{"must_run": 0, "unit_on_t0": 0, "power_output_t0": 0},
        **{"time_up_t0": 0, "time_down_t0": 24},
    }


def _run_the_cheapest(fleet: list[Document], needed_mw: float) -> None:
    """Before the first hour, each at four fifths of its rating."""
    fullest = [unit["piecewise_production"][-1] for unit in fleet]
    for _, number in sorted((full["cost"] / full["mw"], n) for n, full in enumerate(fullest)):
        if needed_mw > 0:
            output_mw = 0.8 * fleet[number]["power_output_maximum"]
            fleet[number] |= {"unit_on_t0": 1, "power_output_t0": output_mw}
            fleet[number] |= {"time_up_t0": 24, "time_down_t0": 0}
            needed_mw -= output_mw
