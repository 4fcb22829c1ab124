"""A baseline for the day of baskets: its whole MILP, given to HiGHS with its default search.

A loop is one binary, a four-hour product has one row for each window, and substitutes share one
row with their parent. It validates nothing and gives no prices.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path
from time import process_time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

Row = dict[int, float]


def clear(market: dict[str, Any], limit_s: float) -> dict[str, Any]:
    """Every column is a share, from 0 to 1. The cost is the offers' less the steps' value."""
    cost: dict[int, float] = defaultdict(float)
    balance: dict[tuple[str, str], Row] = defaultdict(lambda: defaultdict(float))
    at_most_one: dict[tuple[str, str], Row] = defaultdict(dict)
    under_parent: dict[str, Row] = defaultdict(dict)
    binary_of: dict[str, int] = {}
    for order in market["offers"]:
        column, periods = len(cost), order["periods"]
        if "parent" in order:
            row = under_parent[order.get("shared_capacity", order["id"])]
            row |= {column: 1, binary_of[order["parent"]]: -1}
        else:
            column = binary_of.setdefault(order.get("together", order["id"]), column)
            binary_of[order["id"]] = column
            for period in periods:
                at_most_one[order["exclusive_group"], period][column] = 1
        cost[column] += order["price"] * order["max_mw"] * len(periods) / 2
        balance[order["product"], periods[0]][column] += order["max_mw"]
    orders = len(cost)
    for each in market["requirements"]:
        for step in each["steps"]:
            balance[each["products"][0], each["periods"][0]][len(cost)] = -step["max_mw"]
            cost[len(cost)] = -step["price"] * step["max_mw"] * len(each["periods"]) / 2

    highs, width, costs = highspy.Highs(), len(cost), np.array(list(cost.values()))
    highs.setOptionValue("output_flag", False)
    highs.addVars(width, np.zeros(width), np.ones(width))
    highs.changeColsCost(width, np.arange(width), costs)
    binaries = np.unique(list(binary_of.values()))
    highs.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8))
    _add_rows(highs, list(balance.values()), 0, 0)
    _add_rows(highs, list(at_most_one.values()), -np.inf, 1)
    _add_rows(highs, list(under_parent.values()), -np.inf, 0)
    gap = _search(highs, costs.clip(min=0) * (np.arange(width) < orders), market, limit_s)
    return {"cost": highs.getInfo().objective_function_value, "solver": {"gap": gap}}


def _search(highs: highspy.Highs, paid: Any, market: dict[str, Any], limit_s: float) -> float:
    """Stops at a gap that is a fraction of the winners' positive costs, as freqclear does.

    HiGHS's own gap is a fraction of the objective, most of which is the value of the steps.
    """
    basis = 1.0

    def improved(event: Any) -> None:
        nonlocal basis
        basis = max(1.0, float(paid @ event.data_out.mip_solution))

    def stop_if_done(event: Any) -> None:
        left_open = event.data_out.mip_primal_bound - event.data_out.mip_dual_bound
        if left_open <= market["rules"]["mip_gap"] * basis or process_time() > limit_s:
            event.interrupt()

    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.cbMipImprovingSolution.subscribe(improved)
    highs.cbMipInterrupt.subscribe(stop_if_done)
    highs.run()
    found = highs.getInfo()
    return float(found.objective_function_value - found.mip_dual_bound) / basis


def _add_rows(highs: highspy.Highs, rows: list[Row], lower: float, upper: float) -> None:
    entries = [(i, j, value) for i, row in enumerate(rows) for j, value in row.items() if value]
    places, columns, values = zip(*entries, strict=True)
    matrix = sparse.csr_array((values, (places, columns)), (len(rows), highs.getNumCol()), float)
    bounds = np.full(len(rows), lower, float), np.full(len(rows), upper, float)
    highs.addRows(len(rows), *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)


if __name__ == "__main__":
    market = json.loads(Path(sys.argv[2]).read_bytes())
    print(json.dumps(clear(market, float(sys.argv[1]))))
