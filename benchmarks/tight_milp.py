"""A baseline: an instance of pglib-uc as a tight three-binary MILP, given whole to HiGHS.

Least times count starts and stops, limits follow the ramps from a start and to a stop, steps of
cost know of both, and warm starts are matched with stops. It gives no prices.
"""

import json
import sys
from collections import defaultdict
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

Terms = list[tuple[int, float]]  # columns and their weights


class Milp:
    def __init__(self) -> None:
        self._columns: list[tuple[float, float, float, bool]] = []
        self._entries: list[tuple[int, int, float]] = []
        self._limits: list[tuple[float, float]] = []

    def column(self, lower: float, upper: float, cost: float = 0, *, binary: bool = False) -> int:
        self._columns.append((cost, lower, upper, binary))
        return len(self._columns) - 1

    def row(self, terms: Terms, lower: float = -np.inf, upper: float = 0) -> None:
        self._entries += [(len(self._limits), at, weight) for at, weight in terms if weight]
        self._limits.append((lower, upper))

    def solve(self, gap: float, seconds: float) -> dict[str, Any]:
        highs, (cost, lower, upper, is_binary) = highspy.Highs(), np.array(self._columns).T
        rows, columns, weights = zip(*self._entries, strict=True)
        matrix = sparse.csr_array((weights, (rows, columns)), (len(self._limits), len(cost)))
        highs.silent()
        highs.addCols(len(cost), cost, lower, upper, 0, [], [], [])
        highs.changeColsIntegrality(len(cost), np.arange(len(cost)), is_binary.astype(np.uint8))
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addRows(len(self._limits), *np.array(self._limits).T, *entries)
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("time_limit", seconds)
        highs.run()
        info = highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            sys.exit("HiGHS found no answer.")
        report = {"gap": min(info.mip_gap, 1.0), "seconds": highs.getRunTime()}
        return {"cost": info.objective_function_value, "solver": report}


class Unit:
    """`u`, `v` and `w` are on, start and stop. `p` is output above the minimum, and `r` reserve."""

    def __init__(self, milp: Milp, fields: dict[str, Any], hours: range) -> None:
        self._milp, self._fields, self._hours = milp, fields, hours
        self.least, most = fields["power_output_minimum"], fields["power_output_maximum"]
        self._room = most - self.least
        self._first = min(fields["ramp_startup_limit"] - self.least, self._room)
        self._last = min(fields["ramp_shutdown_limit"] - self.least, self._room)
        self._up_h, self._down_h = fields["time_up_minimum"], fields["time_down_minimum"]
        was_on = self._was_on = fields["unit_on_t0"]
        held_h = (
            self._up_h - fields["time_up_t0"] if was_on else self._down_h - fields["time_down_t0"]
        )
        at_least = fields["piecewise_production"][0]["cost"]
        bounds = [(was_on, was_on) if t < held_h else (fields["must_run"], 1) for t in hours]
        self.u = [milp.column(lower, upper, at_least, binary=True) for lower, upper in bounds]
        self._v = [milp.column(0, 1, fields["startup"][-1]["cost"], binary=True) for _ in hours]
        self._w = [milp.column(0, 1, binary=True) for _ in hours]
        self.r = [milp.column(0, self._room) for _ in hours]
        self.p = [self._add_output(t) for t in hours]
        for t in hours:
            self._add_times(t)
            self._add_ramps(t)
            self._add_descent(t)
        self._match_warm_starts()

    def _add_output(self, t: int) -> Terms:
        p = []
        for low, high in pairwise(self._fields["piecewise_production"]):
            width, floor = high["mw"] - low["mw"], low["mw"] - self.least
            p.append((self._milp.column(0, width, (high["cost"] - low["cost"]) / width), 1.0))
            if len(self._fields["piecewise_production"]) > 2:
                first, last = (min(max(mw - floor, 0), width) for mw in (self._first, self._last))
                self._limit(t, p[-1:], width, first, last)
        starts = self._v[t::-1][: self._up_h - 1]
        climbing = self._lacking(starts, self._first, self._fields["ramp_up_limit"])[1:]
        self._limit(t, [*p, (self.r[t], 1), *climbing], self._room, self._first, self._last)
        return p

    def _limit(self, t: int, terms: Terms, most: float, first: float, last: float) -> None:
        cuts = {(most - first, most - last)}
        if self._up_h < 2 and max(first, last) < most:
            cuts = {(most - first, max(first - last, 0)), (max(last - first, 0), most - last)}
        for at_start, at_stop in cuts:
            stop = [(w, at_stop) for w in self._w[t + 1 : t + 2]]
            self._milp.row([*terms, (self.u[t], -most), (self._v[t], at_start), *stop])

    def _add_times(self, t: int) -> None:
        row, u, v, w = self._milp.row, self.u, self._v, self._w
        before = 0 if t else self._was_on
        row([(u[t], 1), (v[t], -1), (w[t], 1), (u[t - 1], -(t > 0))], before, before)
        row([*((each, 1) for each in v[max(t - self._up_h + 1, 0) : t + 1]), (u[t], -1)])
        row([*((each, 1) for each in w[max(t - self._down_h + 1, 0) : t + 1]), (u[t], 1)], upper=1)

    def _match_warm_starts(self) -> None:
        kinds, of_start, of_stop = self._fields["startup"], defaultdict(list), defaultdict(list)
        before = [] if self._was_on else [-self._fields["time_down_t0"]]
        for start, stop in product(self._hours, [*before, *self._hours]):
            if kinds[0]["lag"] <= start - stop < kinds[-1]["lag"]:
                cost = max(kind["cost"] for kind in kinds if kind["lag"] <= start - stop)
                warm = self._milp.column(0, 1, cost - kinds[-1]["cost"]), 1.0
                of_start[start].append(warm)
                of_stop[stop].append(warm)
        for t, matches in of_start.items():
            self._milp.row([*matches, (self._v[t], -1)])
        for t, matches in of_stop.items():
            self._milp.row([*matches, (self._w[max(t, 0)], -(t >= 0))], upper=t < 0)

    def _add_descent(self, t: int) -> None:
        stops = self._w[t + 1 : t + self._up_h]
        falling = self._lacking(stops, self._last, self._fields["ramp_down_limit"])
        if len(falling) > 1:
            starts = self._v[t::-1][: self._up_h - len(falling)]
            climbing = self._lacking(starts, self._first, self._fields["ramp_up_limit"])
            self._milp.row([*self.p[t], (self.u[t], -self._room), *falling, *climbing])

    def _lacking(self, turns: list[int], edge: float, ramp: float) -> Terms:
        terms = ((turn, self._room - edge - hours * ramp) for hours, turn in enumerate(turns))
        return [(turn, mw) for turn, mw in terms if mw > 0]

    def _add_ramps(self, t: int) -> None:
        rise, fall = self._fields["ramp_up_limit"], self._fields["ramp_down_limit"]
        first, last = min(self._first, rise), min(self._last, fall)
        was_mw = 0 if t else self._was_on * (self._fields["power_output_t0"] - self.least)
        change = self.p[t] + [(column, -1.0) for column, _ in (self.p[t - 1] if t else ())]
        if rise < self._room:
            allowed = [(self.u[t], -rise), (self._v[t], rise - first)]
            self._milp.row([*change, (self.r[t], 1), *allowed], upper=was_mw)
        if fall < self._room or not t:
            allowed = [(self.u[t], fall), (self._v[t], -fall), (self._w[t], last)]
            self._milp.row(change + allowed, was_mw, np.inf)


def clear(instance: dict[str, Any], gap: float, seconds: float) -> dict[str, Any]:
    milp, hours = Milp(), range(instance["time_periods"])
    units = [Unit(milp, fields, hours) for fields in instance["thermal_generators"].values()]
    for t in hours:
        least, most = (
            sum(
                each[f"power_output_{end}"][t] for each in instance["renewable_generators"].values()
            )
            for end in ("minimum", "maximum")
        )
        output = [term for unit in units for term in (*unit.p[t], (unit.u[t], unit.least))]
        milp.row(output, instance["demand"][t] - most, instance["demand"][t] - least)
        milp.row([(unit.r[t], 1) for unit in units], instance["reserves"][t], np.inf)
    return milp.solve(gap, seconds)


if __name__ == "__main__":
    gap, seconds, path = sys.argv[1:]
    print(json.dumps(clear(json.loads(Path(path).read_bytes()), float(gap), float(seconds))))
