"""The RoCoF, steady-state and nadir limits of a clearing, as rows over the totals of goods."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from clearing.constraints.frequency.check import check_frequency
from clearing.constraints.frequency.contingencies import Contingencies, ResponseColumns
from clearing.constraints.frequency.nadir import NadirCuts
from clearing.constraints.frequency.security import assess_security
from clearing.constraints.frequency.valuation import (
    FrequencyDuals,
    FrequencyValuation,
    ReportOnlyValuation,
)
from clearing.documents.products import Direction, GoodKind
from clearing.model.arrays import NONE, Floats, Indices, sum_by
from clearing.model.constraint import (
    PERTURBATION,
    Constraint,
    ConstraintBlock,
    ConstraintCheck,
    PeriodWarning,
    ShortfallDiagnosis,
    SupplyTotals,
    Verdict,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon
from clearing.model.program import Program, ProgramBuilder, Solution
from clearing.model.published import PublishedPeriods
from clearing.model.sales import Awards, Sales

if TYPE_CHECKING:
    from clearing.constraints.frequency.simulated_cuts import SimulatedCuts
    from clearing.physics.first_swing import Slopes


# MERGED: The three frequency limits of one direction, as rows over the totals of goods.


class FrequencyBlock(ConstraintBlock):
    """Against a unit's trip counts the period's total, less what that unit gave.

    So the rows of a fault are few and short, however many other units there are.
    """

    shortfall: Variables

    def __init__(
        self, faults: Contingencies, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> None:
        self.faults, self.supplied, horizon = faults, supplied, faults.horizon
        first_row = builder.n_rows
        # Controllers that nobody offers are priced by simulation too.
        products = horizon.terms.timed_products.values()
        is_simulated = faults.is_simulated.any() or not all(each.is_ramp for each in products)

        # There is a row for each named loss, and then for each trip, whose given part is 0.
        self._named_mw = np.pad([loss.mw for loss in faults.named], (0, len(faults.of_outage)))
        of_named = np.searchsorted(faults.period, [loss.period for loss in faults.named])
        self.loss_fault: Indices = np.append(of_named, faults.of_outage)
        self.loss = builder.add_parameters(self._named_mw)
        self.loss_size_mw = np.where(self._named_mw > 0, self._named_mw, horizon.typical_loss_mw)
        self.relief = self._relief()

        self.given_for_rocof = builder.add_parameters(faults.given_for_rocof_mws[faults.period])
        self.given_for_nadir = builder.add_parameters(faults.given_for_nadir_mws[faults.period])
        self.damping = builder.add_parameters(
            faults.damping[faults.period], np.full(len(faults), is_simulated)
        )
        self.shortfall = shortfall = builder.add_variables(np.zeros(len(horizon)), np.inf)
        builder.add_cost(horizon.terms.rules.shortfall_price * horizon.expected_hours * shortfall)

        self.slacks = [shortfall]

        first_column = builder.n_columns
        self.secured = builder.add_variables(np.full(len(faults), -np.inf), np.inf)  # P
        self.bought_inertia = self._by_period("inertia")[faults.period] - self._lost("inertia")
        self.inertia = builder.add_totals(self.bought_inertia + self.given_for_nadir)  # H
        self.responses = ResponseColumns(faults, builder, supplied)  # R
        steady_by_period, steady_lost = self.responses.steady()
        steady = builder.add_totals(steady_by_period)[faults.period] + steady_lost
        grid = horizon.terms.grid
        steady += (grid.steady_limit_hz(faults.direction) - grid.start_deviation_hz) * self.damping

        covered = self.secured + shortfall[faults.period]
        rocof_inertia = self.inertia - self.given_for_nadir + self.given_for_rocof
        builder.add_constraints(covered[self.loss_fault] + self.relief >= self.loss)
        builder.add_constraints(rocof_inertia >= faults.inertia_per_loss_s * self.secured)
        builder.add_constraints(steady >= self.secured)
        self.nadir = NadirCuts(faults, self.secured, self.inertia, self.responses)
        # An overshoot is worse for a smaller loss, so it is judged at each loss's true size.
        may_swing = faults.may_swing(faults.direction) & faults.is_simulated
        has_event = may_swing[faults.period[self.loss_fault]]
        self._stated_loss = builder.add_parameters(self._named_mw, has_event & (self._named_mw > 0))
        self._true_loss = builder.add_variables(np.full(len(has_event), -np.inf), np.inf, has_event)
        builder.add_constraints(self._true_loss.equals(self._stated_loss - self.relief), has_event)
        self._constant = builder.add_parameters(
            self.loss_size_mw, has_event & (self._named_mw == 0)
        )
        self._swings = self._simulation() if is_simulated else None
        self.cut_generators = [
            *([] if faults.is_simulated.all() else [self.nadir]),
            *([self._swings] if self._swings and faults.is_simulated.any() else []),
        ]
        self.rows = slice(first_row, builder.n_rows)
        self.columns = slice(first_column, builder.n_columns)
        """These rows and columns are what a formulation with cones states in its own way."""

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        return assess_security(self.faults, awards)

    def add_margin(self, program: Program, fraction: Floats) -> Program:
        more_mw = fraction[self.faults.period[self.loss_fault]] * self.loss_size_mw
        return program.with_values(self.loss, self._named_mw + more_mw)

    def perturb(self, program: Program, awards: Awards) -> Program:
        return self.add_margin(program, np.full(len(self.faults.horizon), -PERTURBATION))

    def minimise_use(self, program: Program) -> Program:
        """The loss secured is otherwise anything from the loss to the most that is held."""
        if self._swings:
            self._swings.follows_events = False  # Given awards have passed, and cannot change.
        horizon = self.faults.horizon
        penalty = horizon.terms.rules.shortfall_price * horizon.expected_hours[self.faults.period]
        faults_in_period = np.bincount(self.faults.period)[self.faults.period]
        program = program.with_cost(self.secured, penalty / (2 * faults_in_period))
        return program.with_bounds(self.secured, 0, np.inf)

    def valuation(self, duals: Solution) -> FrequencyValuation:
        """Each input is a fixed variable, whose reduced cost is what one more unit would cost."""
        faults = self.faults
        hours = faults.horizon.expected_hours[faults.period]
        of_losses = duals.marginal_cost(self.loss).clip(min=0) / hours[self.loss_fault]
        loss = sum_by(self.loss_fault, of_losses, len(faults))
        rho, for_nadir, damping = (
            -duals.marginal_cost(given) / hours
            for given in (self.given_for_rocof, self.given_for_nadir, self.damping)
        )
        # Only a simulated swing can be the worse for more inertia.
        for_nadir = np.where(faults.is_simulated[faults.period], for_nadir, for_nadir.clip(min=0))
        is_own = np.isin(duals.cuts.limit_column, self.secured.column)
        of_tangents = sum_by(
            np.searchsorted(self.secured.column, duals.cuts.limit_column[is_own]),
            -duals.cut_dual[is_own],
            len(faults),
        )
        of_tangents *= duals.unit_money / faults.horizon.unit_mw / hours
        in_events = duals.marginal_cost(self._stated_loss) / hours[self.loss_fault]
        values = FrequencyDuals(
            loss,
            loss + sum_by(self.loss_fault, in_events, len(faults)),
            rho.clip(min=0),
            for_nadir,
            damping,
            of_tangents,
            of_losses + in_events,
        )
        return FrequencyValuation(faults, values, self._swings, partial(self._nadir_rows, duals))

    def _nadir_rows(self, duals: Solution, fault: int) -> "list[tuple[float, Slopes]]":
        assert self._swings
        horizon, period = self.faults.horizon, self.faults.period[fault]
        own = np.flatnonzero(
            (duals.cuts.limit_column == self.secured.column[fault]) & (duals.cut_dual != 0)
        )
        per_hour = (
            -duals.cut_dual[own]
            * duals.unit_money
            / horizon.unit_mw
            / horizon.expected_hours[period]
        )
        if self.faults.is_simulated[period]:
            return list(
                zip(per_hour.tolist(), map(self._swings.slopes, duals.cuts.point[own]), strict=True)
            )
        return [(per_hour.sum(), self._swings.slopes_at(duals.x, fault))] if len(own) else []

    def _simulation(self) -> "SimulatedCuts":
        # Its compiler takes half a second to import, which ramps alone never need.
        from clearing.constraints.frequency.simulated_cuts import ContingencyColumns, SimulatedCuts

        of_losses = self.loss_fault, self._true_loss, self._constant
        columns = ContingencyColumns(self.secured, self.inertia, self.damping, *of_losses)
        return SimulatedCuts(self.faults, columns, self.responses)

    def add_shortfall_causes(
        self, verdict: Verdict, cause_in: Callable[[int], ShortfallDiagnosis]
    ) -> None:
        for at in np.flatnonzero(~verdict.is_met).tolist():
            cause, figures = (
                cause_in(at),
                verdict.security_fields[at].get("rise", verdict.security_fields[at]),
            )
            figures |= {
                "shortfall_cause": cause.code,
                "shortfall_requirements": sorted(cause.limits),
            }
            verdict.warnings += (
                PeriodWarning(
                    f"The volume of requirement {name!r}",
                    self.faults.horizon.periods[at].id,
                    figures["shortfall_mw"],
                    f"{limit}, which keeps out offers that would secure more of the loss.",
                )
                for name, limit in cause.limits.items()
            )

    def _by_period(self, kind: GoodKind) -> Linear:
        totals, periods = self.faults.sales.totals, len(self.faults.horizon)
        return self.supplied.total.sum_by(totals.periods_of(kind), periods)

    def _lost(self, kind: GoodKind) -> Linear:
        """What goes with the unit that trips, in each fault."""
        fault = np.where(self.faults.sales.is_kind(kind), self.faults.of_sale, NONE)
        return self.supplied.lost.sum_by(fault, len(self.faults))

    def _relief(self) -> Linear:
        """What each loss is smaller by: its reductions, or for a trip, minus what is lost."""
        totals = self.faults.sales.totals
        row_of = {(loss.period, loss.name): row for row, loss in enumerate(self.faults.named)}
        keys = zip(totals.period.tolist(), totals.goods, strict=True)
        row = np.array([row_of.get((at, good.loss or ""), NONE) for at, good in keys], np.intp)
        reductions = self.supplied.total.sum_by(row, len(self.loss_fault))
        return reductions - self.faults.output_sign * self._lost("energy")[self.loss_fault]


# MERGED: Frequency under `security: report`: it is judged, but it buys nothing and prices nothing.


class ReportOnlyBlock(ConstraintBlock):
    def __init__(self, faults: Contingencies) -> None:
        self._faults = faults

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        return assess_security(self._faults, awards)

    def perturb(self, program: Program, awards: Awards) -> Program:
        return program

    def valuation(self, duals: Solution) -> ReportOnlyValuation:
        return ReportOnlyValuation(self._faults)


# MERGED: The need for frequency security, and how much of each good can help it.


# A ramp that covers the whole loss in about this time is as good as a step.
_INSTANT_S = 1e-3


class FrequencyFall(Constraint):
    """After a loss of supply."""

    is_security = True
    direction: Direction = "up"

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        super().__init__(horizon, sales)
        self.faults = Contingencies(horizon, sales, self.direction)
        self.is_enforced = horizon.terms.rules.security == "enforce"

    def formulate(
        self, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> FrequencyBlock | ReportOnlyBlock:
        return (
            FrequencyBlock(self.faults, builder, supplied)
            if self.is_enforced
            else ReportOnlyBlock(self.faults)
        )

    def check(self, awards: Awards, published: PublishedPeriods) -> ConstraintCheck:
        return check_frequency(self.faults, awards, published)

    def max_useful_volume(self) -> Floats:
        """Twice the volume that would secure the largest loss `P` with the least help from others.

        One shape `(d, T)` alone lets `P (d + P T / (2 R))` of energy go missing, which must be at
        most `2 df H / f0`. With `R = P` and the slowest shape, that gives the most useful `H`.
        With the least `H` that the RoCoF limit allows, it gives the most useful `R`.
        """
        faults, totals = self.faults, self.sales.totals
        loss_mw = faults.largest_loss_mw()[totals.period]
        delay_s, ramp_s = np.array([good.shape or (0, 0) for good in totals.goods]).reshape(-1, 2).T
        for_rocof_mws = loss_mw * faults.inertia_per_loss_s
        slowest_s = (delay_s + ramp_s / 2).max(initial=0)
        inertia_mws = np.maximum(for_rocof_mws, loss_mw * slowest_s / faults.energy_per_inertia)

        given_mws = faults.given_for_nadir_mws[totals.period]
        with np.errstate(all="ignore"):
            # The nadir limit may count less of the given inertia than the RoCoF limit does.
            counted = np.fmin(1, given_mws / faults.given_for_rocof_mws[totals.period])
            least_mws = np.maximum(given_mws, for_rocof_mws * counted)
            spare_s = faults.energy_per_inertia * least_mws / loss_mw - delay_s
        response_mw = loss_mw * np.maximum(1, ramp_s / (2 * np.fmax(spare_s, _INSTANT_S)))
        kinds = [
            totals.is_kind("response"),
            totals.is_kind("inertia"),
            totals.is_kind("loss_reduction"),
        ]
        useful = 2 * np.select(kinds, [response_mw, inertia_mws, loss_mw])
        # Less of a product may be counted, and more of a controller may even do harm.
        has_no_bound = faults.is_simulated[totals.period] | np.array(
            [bool(good.product) for good in totals.goods], bool
        )
        is_untimed = totals.is_kind("response") & ~totals.has_shape
        return np.select([is_untimed | (not self.is_enforced), has_no_bound], [0, np.inf], useful)


class FrequencyRise(FrequencyFall):
    """After a loss of demand. It is the mirror image of a fall, and shares its inertia."""

    direction = "down"

    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        return any(period.demand_losses_mw for period in horizon.periods)
