"""A baseline: what an expert would script with HiGHS. It validates nothing and gives no prices.

It splits the periods that no block joins, and solves the parts on all cores. In each it finds the
nadir's tangents on the relaxation, so that the MILP is usually solved only once.
"""

import json
import multiprocessing
import os
import sys
from collections import defaultdict
from datetime import datetime
from itertools import accumulate
from math import exp, inf
from pathlib import Path
from statistics import NormalDist
from time import monotonic
from typing import Any

import highspy

Document = dict[str, Any]
Row = dict[int, float]
Shape = tuple[float, float]

FIRST_TIMES_S = 1, 3, 9
# Tangents around the relaxation's nadir, as logarithms of their time over its time.
FAN = [sign * offset for sign in (1, -1) for offset in (0.01, 0.025, 0.05, 0.1, 0.2, 0.4)]
# The rows leave this much of the limit spare, or the loop would only ever come near to secure.
MARGIN = 1e-6
# The part of the gap that HiGHS may leave open. Making its answer secure may take the rest.
OPEN_GAP = 0.95


class Milp:
    """Columns and rows wait in lists, and reach HiGHS in bulk."""

    def __init__(self) -> None:
        self.cost: list[float] = []
        self.upper: list[float] = []
        self.binaries: list[int] = []
        self.rows: list[tuple[Row, float]] = []
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)

    def column(self, upper: float, cost: float = 0) -> int:
        self.cost.append(cost)
        self.upper.append(upper)
        return len(self.cost) - 1

    def binary(self, cost: float) -> int:
        self.binaries.append(self.column(1, cost))
        return self.binaries[-1]

    def at_most(self, row: Row, limit: float) -> None:
        self.rows.append((row, limit))

    def set_binaries(self, *, whole: bool, fixed_as: list[float] | None = None) -> None:
        at, count = self.binaries, len(self.binaries)
        values = fixed_as and [round(fixed_as[column]) for column in at]
        self.highs.changeColsIntegrality(count, at, [int(whole)] * count)
        self.highs.changeColsBounds(count, at, values or [0] * count, values or [1] * count)

    def solve(self, start: Any = None) -> Any:
        highs, width, height = self.highs, len(self.cost), len(self.rows)
        if not highs.getNumCol():
            highs.addCols(width, self.cost, [0] * width, self.upper, 0, [], [], [])
        starts = [0, *accumulate(len(row) for row, _ in self.rows)]
        columns = [column for row, _ in self.rows for column in row]
        values = [value for row, _ in self.rows for value in row.values()]
        limits = [limit for _, limit in self.rows]
        highs.addRows(height, [-inf] * height, limits, len(values), starts[:-1], columns, values)
        self.rows.clear()
        if start:
            highs.setSolution(start)
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getSolution()


class Period:
    def __init__(self, milp: Milp, fields: Document, grid: dict[str, float]) -> None:
        self.milp, self.fields, self.grid = milp, fields, grid
        start, end = (datetime.fromisoformat(fields[edge]) for edge in ("start", "end"))
        self.hours = (end - start).total_seconds() / 3600
        self.loss, self.inertia = milp.column(inf), milp.column(inf)
        self.response: dict[Shape, int] = {}
        self.sellers: dict[object, Row] = defaultdict(dict)

    def given_mws(self, limit: str) -> float:
        z = NormalDist().inv_cdf(self.grid.get(f"{limit}_confidence", 0.99))
        mean, std = (self.fields.get(f"demand_inertia{x}_mws", 0) for x in ("", "_std"))
        return float(self.fields.get("inertia_mws", 0) + max(0, mean - z * std))

    def add_limits(self, shortfall_price: float) -> None:
        milp, grid = self.milp, self.grid
        shortfall = milp.column(inf, shortfall_price * self.hours)
        for name, mw in self.fields["losses_mw"].items():
            milp.at_most({self.loss: -1, shortfall: -1} | self.sellers["loss", name], -mw)
        milp.at_most({self.inertia: 1} | self.sellers["inertia"], 0)
        for shape, sellers in self.sellers.items():
            if isinstance(shape, tuple) and shape[0] != "loss":
                self.response[shape] = milp.column(inf)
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

    def nadir_s(self, x: list[float]) -> float:
        """When response meets the loss. Its power is straight between the ramps' corners."""
        loss_mw, before_s, before_mw = x[self.loss] * (1 - 1e-9), 0.0, 0.0
        for time_s in sorted({t for delay, ramp in self.response for t in (delay, delay + ramp)}):
            mw = sum(x[at] * _share(time_s, *shape) for shape, at in self.response.items())
            if mw > loss_mw:
                return before_s + (time_s - before_s) * (loss_mw - before_mw) / (mw - before_mw)
            before_s, before_mw = time_s, mw
        return before_s

    def cut_if_insecure(self, x: list[float]) -> bool:
        time_s = self.nadir_s(x)
        row, limit = self.tangent(time_s, 0)
        if sum(x[column] * value for column, value in row.items()) <= limit:
            return False
        self.milp.at_most(*self.tangent(time_s, MARGIN))
        return True


def _share(time_s: float, delay_s: float, ramp_s: float) -> float:
    return min(1, max(0, (time_s - delay_s) / max(ramp_s, 1e-12)))


def add_offers(milp: Milp, market: Document, periods: dict[str, Period]) -> None:
    """A volume is its minimum times a binary, plus an extra. Each is there only if it is needed."""
    wins: dict[tuple[str, str, str], int] = {}
    groups: dict[tuple[str, ...], Row] = defaultdict(dict)
    children = []
    for offer in market["offers"]:
        unit, provider = "mws" if offer["kind"] == "inertia" else "mw", offer["provider"]
        least, most = offer.get(f"min_{unit}", 0), offer[f"max_{unit}"]
        names = offer["periods"]
        for span in [names] if offer.get("block") else [[name] for name in names]:
            price = offer["price"] * sum(periods[name].hours for name in span)
            extra = {milp.column(most - least, price): 1} if most > least else {}
            volume = dict(extra)
            if least or "exclusive_group" in offer:
                binary = milp.binary(price * least)
                volume[binary] = least
                wins |= {(provider, offer["id"], name): binary for name in span}
                if extra:
                    milp.at_most({**extra, binary: least - most}, 0)
            for name in span:
                sellers = periods[name].sellers[_product(market, offer)]
                sellers |= {column: -mw for column, mw in volume.items()}
                if group := offer.get("exclusive_group"):
                    groups["one", provider, group, name][binary] = 1
                if (group := offer.get("shared_capacity")) and most:
                    shares = {column: mw / most for column, mw in volume.items()}
                    groups["shared", provider, group, name] |= shares
                if "parent" in offer:
                    children.append((volume, most, (provider, offer["parent"], name)))
    for volume, most, parent in children:
        milp.at_most({**volume, wins[parent]: -most}, 0)
    for row in groups.values():
        if len(row) > 1:
            milp.at_most(row, 1)


def _product(market: Document, offer: Document) -> object:
    if offer["kind"] == "response":
        times = market["products"][offer["product"]] if "product" in offer else offer
        return times.get("delay_s", 0), times["delivery_time_s"]
    return ("loss", offer["loss"]) if "loss" in offer else "inertia"


def split(market: Document) -> list[Document]:
    """A market for each set of periods that blocks join."""
    joined = {period["id"]: {period["id"]} for period in market["periods"]}
    for offer in market["offers"]:
        names = offer.setdefault("periods", list(joined))
        if offer.get("block") and not joined[names[0]].issuperset(names):
            union = set().union(*(joined[name] for name in names))
            joined |= dict.fromkeys(union, union)
    first = {name: min(names) for name, names in joined.items()}
    parts: dict[str, Document] = defaultdict(lambda: market | {"periods": [], "offers": []})
    for period in market["periods"]:
        parts[first[period["id"]]]["periods"].append(period)
    for offer in market["offers"]:
        for part in {first[name] for name in offer["periods"]}:
            own = [name for name in offer["periods"] if first[name] == part]
            parts[part]["offers"].append(offer | {"periods": own})
    return list(parts.values())


def clear(market: Document) -> tuple[float, float]:
    """The cost of secure awards, and a bound on the least cost."""
    milp, rules = Milp(), market.get("rules", {})
    periods = {each["id"]: Period(milp, each, market["grid"]) for each in market["periods"]}
    add_offers(milp, market, periods)
    for period in periods.values():
        period.add_limits(rules.get("shortfall_price", 10_000))

    def secure_solution() -> Any:
        while True:
            x = (solution := milp.solve()).col_value
            if not sum(period.cut_if_insecure(x) for period in periods.values()):
                return solution

    relaxed = secure_solution().col_value
    for period in periods.values():
        for offset in FAN:
            milp.at_most(*period.tangent(period.nadir_s(relaxed) * exp(offset), MARGIN))

    gap, best, cost = rules.get("mip_gap", 1e-4), None, inf
    milp.highs.setOptionValue("mip_rel_gap", OPEN_GAP * gap)
    while True:
        milp.set_binaries(whole=True)
        found = milp.solve(start=best).col_value
        bound = milp.highs.getInfo().mip_dual_bound
        milp.set_binaries(whole=False, fixed_as=found)
        repaired = secure_solution()
        if milp.highs.getObjectiveValue() < cost:
            best, cost = repaired, milp.highs.getObjectiveValue()
        if cost - bound <= gap * cost:
            return cost, bound


if __name__ == "__main__":
    document, started = json.loads(Path(sys.argv[1]).read_bytes()), monotonic()
    parts = split(document)
    cores = min(len(parts), len(os.sched_getaffinity(0)))
    if cores > 1:
        with multiprocessing.get_context("fork").Pool(cores) as pool:
            found = pool.map(clear, parts, chunksize=1)
    else:
        found = list(map(clear, parts))
    cost, bound = map(sum, zip(*found, strict=True))
    print(json.dumps({"cost": cost, "gap": 1 - bound / cost, "seconds": monotonic() - started}))
