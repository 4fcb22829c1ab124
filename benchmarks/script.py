"""A baseline: the whole MILP in SciPy's HiGHS, solved again with new tangent rows until secure.

It is what a competent user would script. It validates nothing and gives no prices.
"""

import gzip
import json
import sys
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy import optimize, sparse

Row = dict[int, float]
Shape = tuple[float, float]

FIRST_TIMES_S = np.geomspace(0.5, 15, 13)
# The rows leave this much of the limit spare, or the loop would only ever come near to secure.
MARGIN = 2e-5


class Milp:
    def __init__(self) -> None:
        self.cost: list[float] = []
        self.upper: list[float] = []
        self.is_integer: list[bool] = []
        self.rows: list[Row] = []
        self.limits: list[float] = []

    def column(self, upper: float, cost: float = 0, *, integer: bool = False) -> int:
        self.cost.append(cost)
        self.upper.append(upper)
        self.is_integer.append(integer)
        return len(self.cost) - 1

    def at_most(self, row: Row, limit: float) -> None:
        self.rows.append(row)
        self.limits.append(limit)

    def solve(self, gap: float) -> Any:
        entries = [(i, j, value) for i, row in enumerate(self.rows) for j, value in row.items()]
        rows, columns, values = zip(*entries, strict=True)
        matrix = sparse.csr_array((values, (rows, columns)), (len(self.rows), len(self.cost)))
        return optimize.milp(
            self.cost,
            integrality=self.is_integer,
            bounds=optimize.Bounds(0, self.upper),
            constraints=optimize.LinearConstraint(matrix, ub=self.limits),
            options={"mip_rel_gap": gap},
        )


class Period:
    def __init__(self, milp: Milp, fields: dict[str, Any], grid: dict[str, float]) -> None:
        self.milp, self.fields, self.grid = milp, fields, grid
        start, end = (datetime.fromisoformat(fields[edge]) for edge in ("start", "end"))
        self.hours = (end - start).total_seconds() / 3600
        self.loss, self.inertia = milp.column(np.inf), milp.column(np.inf)
        self.response: dict[Shape, int] = {}
        self.sellers: dict[object, Row] = defaultdict(dict)

    def given_mws(self, limit: str) -> float:
        z = NormalDist().inv_cdf(self.grid.get(f"{limit}_confidence", 0.99))
        mean, std = (self.fields.get(f"demand_inertia{x}_mws", 0) for x in ("", "_std"))
        return float(self.fields.get("inertia_mws", 0) + max(0, mean - z * std))

    def add_limits(self, shortfall_price: float) -> None:
        milp, grid = self.milp, self.grid
        shortfall = milp.column(np.inf, shortfall_price * self.hours)
        for name, mw in self.fields["losses_mw"].items():
            milp.at_most({self.loss: -1, shortfall: -1} | self.sellers["loss", name], -mw)
        milp.at_most({self.inertia: 1} | self.sellers["inertia"], 0)
        for shape, sellers in self.sellers.items():
            if isinstance(shape, tuple) and shape[0] != "loss":
                self.response[shape] = milp.column(np.inf)
                milp.at_most({self.response[shape]: 1} | sellers, 0)
        per_mw = grid["nominal_frequency_hz"] / (2 * grid["max_rocof_hz_per_s"])
        milp.at_most({self.loss: per_mw, self.inertia: -1}, self.given_mws("rocof"))
        milp.at_most({self.loss: 1} | dict.fromkeys(self.response.values(), -1), 0)
        for time_s in FIRST_TIMES_S:
            milp.at_most(*self.tangent(time_s, MARGIN))

    def tangent(self, time_s: float, margin: float) -> tuple[Row, float]:
        per_mws = 2 * self.grid["max_deviation_hz"] / self.grid["nominal_frequency_hz"]
        per_mws *= 1 - margin
        row = {self.loss: time_s, self.inertia: -per_mws}
        for (delay_s, ramp_s), column in self.response.items():
            share = _share(time_s, delay_s, ramp_s)
            row[column] = -share * (time_s - delay_s - share * ramp_s / 2)
        return row, per_mws * self.given_mws("nadir")

    def cut_if_insecure(self, x: Any) -> bool:
        def lacking_mw(time_s: float) -> float:
            given = sum(x[at] * _share(time_s, *shape) for shape, at in self.response.items())
            return float(x[self.loss] * (1 - 1e-7) - given)

        time_s = optimize.brentq(lacking_mw, 0, 7200)
        row, limit = self.tangent(time_s, 0)
        if sum(x[column] * value for column, value in row.items()) <= limit:
            return False
        self.milp.at_most(*self.tangent(time_s, MARGIN))
        return True


def _share(time_s: float, delay_s: float, ramp_s: float) -> float:
    return min(1, max(0, (time_s - delay_s) / max(ramp_s, 1e-12)))


def add_offers(milp: Milp, market: dict[str, Any], periods: dict[str, Period]) -> None:
    wins: dict[tuple[str, str, str], int] = {}
    groups: dict[tuple[str, ...], Row] = defaultdict(dict)
    children = []
    for offer in market["offers"]:
        unit, provider = "mws" if offer["kind"] == "inertia" else "mw", offer["provider"]
        least, most = offer.get(f"min_{unit}", 0), offer[f"max_{unit}"]
        names = offer.get("periods") or list(periods)
        for span in [names] if offer.get("block") else [[name] for name in names]:
            volume = milp.column(most, offer["price"] * sum(periods[x].hours for x in span))
            if least or "exclusive_group" in offer:
                binary = milp.column(1, integer=True)
                milp.at_most({volume: 1, binary: -most}, 0)
                milp.at_most({volume: -1, binary: least}, 0)
                wins |= {(provider, offer["id"], name): binary for name in span}
            for name in span:
                periods[name].sellers[_product(market, offer)][volume] = -1
                if group := offer.get("exclusive_group"):
                    groups["one", provider, group, name][binary] = 1
                if (group := offer.get("shared_capacity")) and most:
                    groups["shared", provider, group, name][volume] = 1 / most
                if "parent" in offer:
                    children.append((volume, most, (provider, offer["parent"], name)))
    for volume, most, parent in children:
        milp.at_most({volume: 1, wins[parent]: -most}, 0)
    for row in groups.values():
        milp.at_most(row, 1)


def _product(market: dict[str, Any], offer: dict[str, Any]) -> object:
    if offer["kind"] == "response":
        times = market["products"][offer["product"]] if "product" in offer else offer
        return times.get("delay_s", 0), times["delivery_time_s"]
    return ("loss", offer["loss"]) if "loss" in offer else "inertia"


def clear(market: dict[str, Any]) -> dict[str, Any]:
    milp, rules = Milp(), market.get("rules", {})
    periods = {each["id"]: Period(milp, each, market["grid"]) for each in market["periods"]}
    add_offers(milp, market, periods)
    for period in periods.values():
        period.add_limits(rules.get("shortfall_price", 10_000))
    while True:
        found = milp.solve(rules.get("mip_gap", 1e-4))
        if not sum(period.cut_if_insecure(found.x) for period in periods.values()):
            return {"cost": found.fun, "solver": {"gap": found.mip_gap}}


if __name__ == "__main__":
    print(json.dumps(clear(json.loads(gzip.decompress(Path(sys.argv[1]).read_bytes())))))
