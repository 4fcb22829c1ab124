"""The energy balance: `output + unserved = demand + surplus`, in each period with a demand.

Its dual is the energy price. Unserved demand and surplus output each cost `unserved_price`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from clearing.caching import cached_property
from clearing.documents.products import ENERGY, Good
from clearing.model.arrays import NONE, Floats, Mask, max_by, membership_matrix, sum_by
from clearing.model.constraint import (
    PERTURBATION,
    Constraint,
    ConstraintBlock,
    ConstraintCheck,
    Multipliers,
    SupplyTotals,
    Valuation,
    Verdict,
)
from clearing.model.expressions import Variables
from clearing.model.program import SOLVER_NOISE, Program, ProgramBuilder, Solution
from clearing.model.published_result import PublishedPeriods
from clearing.model.sales import Awards

# A carried level has up to one last decimal of rounding for each of a day's 96 quarter hours.
_CARRIED_ROUNDING_STEPS = 100


@dataclass(frozen=True)
class _EnergyValuation(Valuation):
    per_mwh: Floats

    def price(self, period: int, good: Good) -> float:
        return float(self.per_mwh[period]) if good == ENERGY else 0.0


class EnergyBalance(Constraint):
    @cached_property
    def tolerance_mw(self) -> float:
        """The imbalance that counts as none, because an initial state has rounding in it.

        It is 0 unless a level or an output has more than two decimals, as a carried one does.
        """
        templates, _ = self.sales.offers.distinct_templates
        figures = (each for offer in templates for each in offer.initial_figures)
        has_rounding = self.horizon.has_demand.any() and any(x != round(x, 2) for x in figures)
        return _CARRIED_ROUNDING_STEPS * self.horizon.step_mw * bool(has_rounding)

    def max_useful_volume(self) -> Floats:
        return np.where(self.sales.totals.is_kind("energy"), np.inf, 0.0)

    def formulate(self, builder: ProgramBuilder, supplied: SupplyTotals) -> "EnergyBalanceBlock":
        return EnergyBalanceBlock(self, builder, supplied)

    def output_by_period(self, of_sales: Floats) -> Floats:
        """Sum a figure over each period's sales of energy."""
        return sum_by(self.sales.period, of_sales * self.sales.is_kind("energy"), len(self.horizon))

    def check(self, awards: Awards, published: PublishedPeriods) -> ConstraintCheck:
        horizon, problems_where = self.horizon, published.problems_where
        imbalance_mw = np.array([row.unserved_mw - row.surplus_mw for row in published.security])
        is_negative = [min(row.unserved_mw, row.surplus_mw) < 0 for row in published.security]
        is_met = [not (row.unserved_mw or row.surplus_mw) for row in published.security]
        missing_mw = horizon.demand_mw - self.output_by_period(awards.volume) - imbalance_mw
        # Each award may be off by its last decimal.
        slack_mw = horizon.step_mw * (self.output_by_period(np.ones(len(self.sales))) + 1)
        slack_mw += self.tolerance_mw * (imbalance_mw == 0)
        has_price = np.array([row.energy is not None for row in published.prices])
        is_unbalanced = (abs(missing_mw) > slack_mw) | is_negative
        is_mispriced = has_price != horizon.has_demand
        problems = [
            *problems_where(is_unbalanced, "the output does not meet the demand"),
            *problems_where(is_mispriced, "there is an energy price only where there is demand_mw"),
        ]
        valuation = _EnergyValuation(np.array([row.energy or 0.0 for row in published.prices]))
        multipliers = partial(self._multipliers, valuation)
        return ConstraintCheck(np.array(is_met), valuation, problems, multipliers)

    def _multipliers(self, valuation: _EnergyValuation) -> Multipliers:
        """The balance is an equation, so its multiplier may have either sign."""
        sales, periods, price = self.sales, np.arange(len(self.horizon)), valuation.per_mwh
        on_sales = membership_matrix(np.where(sales.is_kind("energy"), sales.period, NONE))
        on_sales.resize(len(periods), len(sales))
        both_ways = sparse.vstack([on_sales, -on_sales], format="csr")
        is_used = np.append(price, -price) > 0
        return Multipliers(both_ways, np.tile(periods, 2), is_used, np.zeros(len(is_used)))


class EnergyBalanceBlock(ConstraintBlock):
    def __init__(
        self, constraint: EnergyBalance, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> None:
        self._constraint = constraint
        self._horizon = horizon = constraint.horizon
        demand_mw, applies = horizon.demand_mw, horizon.has_demand
        self.demand = builder.add_parameters(demand_mw, applies)
        self.unserved = builder.add_variables(0, demand_mw, applies)
        # Only output that cannot be stopped may go to waste, however low its price.
        forced_mw = constraint.output_by_period(constraint.sales.forced)
        self._max_surplus_mw = np.maximum(forced_mw - demand_mw, 0)
        self.surplus = builder.add_variables(0, self._max_surplus_mw, applies)
        self.slacks = [self.unserved, self.surplus]
        self.unmet_tolerance = max(SOLVER_NOISE, constraint.tolerance_mw / horizon.unit_mw)
        self._perturbation_mw = PERTURBATION * np.maximum(demand_mw, horizon.typical_loss_mw)

        output = supplied.total.sum_by(constraint.sales.totals.periods_of("energy"), len(horizon))
        balance = (output + self.unserved).equals(self.demand + self.surplus)
        builder.add_constraints(balance, applies)
        penalty = horizon.terms.rules.unserved_price * horizon.expected_hours
        builder.add_cost(penalty * (self.unserved + self.surplus))

    @property
    def unmet(self) -> Sequence[Variables]:
        return [self.unserved, self.surplus]

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        horizon, imbalance_mw = self._horizon, (self.unserved - self.surplus).value(x)
        imbalance_mw[abs(imbalance_mw) <= self.unmet_tolerance * horizon.unit_mw] = 0.0
        imbalance_mw = np.round(imbalance_mw, horizon.decimals)
        figures = [
            {"unserved_mw": max(0.0, mw), "surplus_mw": max(0.0, -mw)}
            for mw in imbalance_mw.tolist()
        ]
        return Verdict(imbalance_mw == 0, figures)

    def is_short(self, x: Floats) -> Mask:
        return self.unserved.value(x) > self.unmet_tolerance * self._horizon.unit_mw

    def perturb(self, program: Program, awards: Awards) -> Program:
        """Lower demand by a millionth, so that a degenerate LP returns the lowest price."""
        program = program.with_values(self.demand, self._horizon.demand_mw - self._perturbation_mw)
        max_surplus_mw = self._max_surplus_mw + 2 * self._perturbation_mw
        return program.with_bounds(self.surplus, 0, max_surplus_mw)

    def repricing_program(
        self, program: Program, duals: Solution, awards: Awards
    ) -> Program | None:
        """If no output can fall, the dual has no lower bound: take the dearest winner's price."""
        horizon, sales = self._horizon, self._constraint.sales
        most_mw = horizon.demand_mw + max(horizon.step_mw / 2, self._constraint.tolerance_mw)
        had_surplus = self._constraint.output_by_period(awards.volume) > most_mw
        is_stuck = (self.surplus.value(duals.x) > SOLVER_NOISE * horizon.unit_mw) & ~had_surplus
        if not is_stuck.any():
            return None
        # An offer that forces its own output must not name the price that it is paid.
        is_chosen = sales.is_kind("energy") & (awards.volume > sales.forced + horizon.step_mw / 2)
        running_in = np.where(is_chosen, sales.period, NONE)
        dearest = max_by(running_in, sales.price, len(horizon), lowest=-np.inf)
        value = np.nan_to_num(dearest, neginf=0.0) * horizon.expected_hours
        stuck = self.surplus.subset(is_stuck)
        return program.with_cost(stuck, -value).with_bounds(stuck, 0, 2 * self._perturbation_mw)

    def valuation(self, duals: Solution) -> _EnergyValuation:
        return _EnergyValuation(duals.marginal_cost(self.demand) / self._horizon.expected_hours)
