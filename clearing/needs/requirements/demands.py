"""Requirements as arrays, with a demand for each requirement and period."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.documents.goods import Good
from clearing.documents.requirements import Requirement
from clearing.model.arrays import (
    Floats,
    Indices,
    Mask,
    Matrix,
    largest_by,
    matches,
    numbered,
    sum_by,
)
from clearing.model.horizon import Horizon
from clearing.model.sales import Sales


class Steps(NamedTuple):
    demand: Indices
    size: Floats
    price: Floats


class Demands:
    """Sorted by period. Each is a staircase: a minimum, steps or free room, and a maximum."""

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        self.horizon, self.sales, terms = horizon, sales, horizon.terms
        own = [
            (at, requirement, requirement.limits(period.id))
            for at, period in enumerate(horizon.periods)
            for requirement in terms.requirements
            if requirement.holds_in(period.id)
        ]
        periods, self.requirements, limits = zip(*own, strict=True)
        self.period: Indices = np.array(periods)
        self.least, self.most = np.array(limits).T
        self.has_minimum: Mask = np.array([each.has_minimum for each in self.requirements])
        self.has_steps: Mask = np.array([bool(each.steps) for each in self.requirements])
        self.shortfall_price: Floats = np.array(
            list(map(terms.shortfall_price_of, self.requirements))
        )
        self.weights = self._weights()
        """Of each total of goods in each demand."""
        self.forced_excess: Floats = np.maximum(self.volume(sales.forced) - self.most, 0)
        """What must-run plant brings past a maximum, which no choice of awards can prevent."""

    def __len__(self) -> int:
        return len(self.period)

    def in_period(self, period: int) -> range:
        return range(*np.searchsorted(self.period, [period, period + 1]))

    def volume(self, of_sales: Floats) -> Floats:
        return np.asarray(self.weights @ sum_by(self.sales.total, of_sales, self.weights.shape[1]))

    def rounding(self, of_sales: Floats) -> Floats:
        """How far the awards' last decimals may have moved each demand's volume."""
        winners = sum_by(self.sales.total, of_sales != 0, self.weights.shape[1])
        return np.asarray(abs(self.weights) @ winners * self.horizon.step_mw)

    def least_rise(self) -> Floats:
        """The least that one more volume step adds to each demand's volume, or else 0."""
        entries = self.weights.maximum(0).tocoo()
        rise = entries.data * self.horizon.volume_steps(self.sales.totals.goods)[entries.col]
        least = -largest_by(entries.row, -rise, len(self), -np.inf)
        return np.where(np.isfinite(least), least, 0.0)

    def shortfall(self, of_sales: Floats) -> Floats:
        lacking = np.maximum(self.least - self.volume(of_sales), 0)
        unseen = np.maximum(self.rounding(of_sales), self.horizon.step_mw / 2)
        return np.where(lacking > unseen, lacking, 0.0)

    def steps(self) -> Steps:
        """The dearest first, as far as a maximum leaves room."""
        rows = []
        for demand in np.flatnonzero(self.has_steps).tolist():
            room = self.most[demand] - self.least[demand]
            for step in sorted(self.requirements[demand].steps, key=lambda each: -each.price):
                rows.append((demand, size := min(step.size, room), step.price))
                room -= size
        demands, sizes, prices = np.array(rows).reshape(-1, 3).T
        return Steps(demands.astype(np.intp), sizes, prices)

    def _weights(self) -> Matrix:
        totals = self.sales.totals
        requirements = {each.id: each for each in self.requirements}.values()
        goods = dict.fromkeys(totals.goods)
        table = np.array([[weight(each, good) for good in goods] for each in requirements])
        demand, total = matches(self.period, totals.period)
        row, column = numbered(each.id for each in self.requirements), numbered(totals.goods)
        entries = table[row[demand], column[total]], (demand, total)
        matrix = sparse.csr_array(entries, (len(self), len(totals)))
        matrix.eliminate_zeros()
        return matrix


def weight(requirement: Requirement, good: Good) -> float:
    is_counted = good.kind == "inertia" or good.counts_as
    return requirement.weight(good.counts_as, good.zone) if is_counted else 0.0
