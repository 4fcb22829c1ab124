"""The columns of `R`: each product's total in each period, and then what each trip takes of it."""

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, matches, sum_by
from clearing.model.expressions import Linear
from clearing.model.need import Supplied
from clearing.model.program import Builder
from clearing.needs.frequency.faults import Faults


class Responses:
    def __init__(self, faults: Faults, builder: Builder, supplied: Supplied) -> None:
        sales, totals = faults.sales, faults.sales.totals
        acting = list(map(faults.acting, totals.goods, totals.period.tolist()))
        counts = np.array([product is not None for product in acting], dtype=bool)
        offered = np.flatnonzero(counts)
        at_risk = np.flatnonzero(counts[sales.total] & (faults.of_sale != NONE))
        at_risk = at_risk[np.argsort(faults.of_sale[at_risk], kind="stable")]
        lost = builder.total(supplied.lost[at_risk])
        self._signed = Linear.joined([supplied.total[offered], -1 * lost])
        self.column: Indices = np.append(supplied.total.index()[offered], lost.column)
        self.is_lost: Mask = np.arange(len(self.column)) >= len(offered)

        of_columns = np.append(offered, sales.total[at_risk])
        self._faults, self._period = faults, totals.period[of_columns]
        self.goods = [totals.goods[total] for total in of_columns.tolist()]
        products = filter(None, (acting[total] for total in of_columns.tolist()))
        figures = [(*product.times, product.counted_share) for product in products]
        self.delay_s, self.ramp_s, share = np.array(figures).reshape(-1, 3).T
        self.counted: Floats = np.where(self.is_lost, -share, share)
        """What each column adds to the response against its faults."""
        # Whose each column is, in order: a period's, or after all periods, a fault's.
        self._owner = np.append(
            totals.period[offered], len(faults.horizon) + faults.of_sale[at_risk]
        )

    def steady(self) -> tuple[Linear, Linear]:
        """The power when frequency has settled: by period, and what each fault takes off that."""
        faults, periods = self._faults, len(self._faults.horizon)
        shares = list(map(faults.steady_share, self.goods, self._period.tolist()))
        by_owner = (np.array(shares) * self._signed).sum_by(self._owner, periods + len(faults))
        return by_owner[np.arange(periods)], by_owner[periods + np.arange(len(faults))]

    def against(self, faults: Indices, among: Mask | None = None) -> tuple[Indices, Indices]:
        """Pairs of a place in `faults` and one in `column`, for all that counts against each."""
        chosen = np.arange(len(self.column)) if among is None else np.flatnonzero(among)
        owners = np.append(self._faults.period[faults], len(self._faults.horizon) + faults)
        row, place = matches(owners, self._owner[chosen])
        return row % max(1, len(faults)), chosen[place]

    def shapes_against(self, among: Mask | None = None) -> Floats:
        """How many products each fault's period has."""
        counted = np.ones(len(self.column)) if among is None else among
        return sum_by(self._owner, counted, len(self._faults.horizon))[self._faults.period]
