"""A way out for the program where held droops or relays themselves make frequency swing too far.

An offer that would overshoot or hunt is not bought, but what is held cannot be turned down. So the
limits may *disregard* some of it, and each such MW counts as a MW of shortfall:

    counted = total - disregarded,   0 <= disregarded <= held,   shortfall >= sum of disregarded

The clearing then buys whatever calms the swing for less than the shortfall price. The awards are
still judged with all that is held, so a period that needed this is not called secure.
"""

from collections.abc import Iterator

import numpy as np

from clearing.constraints.frequency.contingencies import Contingencies
from clearing.model.arrays import Floats, Mask, mask_of
from clearing.model.constraint import PeriodWarning, SupplyTotals
from clearing.model.expressions import Variables
from clearing.model.program import SOLVER_NOISE, ProgramBuilder


class HeldControllers:
    """The variables and rows above, for one direction. Most programs have none."""

    def __init__(
        self,
        contingencies: Contingencies,
        builder: ProgramBuilder,
        supplied: SupplyTotals,
        shortfall: Variables,
    ) -> None:
        horizon, totals = contingencies.horizon, contingencies.sales.totals
        self._horizon, self._totals = horizon, totals
        may_swing = np.zeros(len(totals), dtype=bool)
        for at in np.flatnonzero(totals.held_mw * contingencies.is_simulated[totals.period]):
            product = contingencies.acting_product(totals.goods[at], totals.period[at])
            may_swing[at] = bool(product and (product.follows_frequency or product.stops))
        self.disregarded = builder.add_variables(0, totals.held_mw, may_swing)
        self.by_period = self.disregarded.sum_by(totals.period, len(horizon))
        builder.add_constraints(
            shortfall >= self.by_period, mask_of(len(horizon), totals.period[may_swing])
        )

        total, chosen = supplied.total, np.flatnonzero(may_swing)
        column = total.column.copy()
        column[chosen] = builder.add_totals((total - self.disregarded)[chosen]).column
        self.supplied = supplied._replace(
            total=Variables(total.size, total.entry, column, total.weight)
        )
        """The totals that the limits count."""

    def warnings(self, x: Floats, is_met: Mask) -> Iterator[PeriodWarning]:
        """Name each held product that leaves a period insecure in the solution `x`."""
        horizon, totals, disregarded_mw = self._horizon, self._totals, self.disregarded.value(x)
        is_too_much = (disregarded_mw > SOLVER_NOISE * horizon.unit_mw) & ~is_met[totals.period]
        for at in np.flatnonzero(is_too_much).tolist():
            period = horizon.periods[totals.period[at]].id
            yield PeriodWarning(
                f"The held_mw of {totals.goods[at].product!r}",
                period,
                disregarded_mw[at],
                f"is too much in period {period!r}: it makes frequency swing past a limit, and no "
                "offer prevents that for less than the shortfall_price.",
            )
