"""The three frequency limits of one direction, as rows over the totals of goods."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from clearing.documents.goods import Kind
from clearing.model.arrays import NONE, Floats, Indices, sum_by
from clearing.model.expressions import Linear, Variables
from clearing.model.need import HAIR, Cause, Concern, Consumption, Supplied, Verdict
from clearing.model.program import Builder, Program, Solution
from clearing.model.sales import Awards
from clearing.needs.frequency.faults import Faults
from clearing.needs.frequency.nadir import Nadir
from clearing.needs.frequency.responses import Responses
from clearing.needs.frequency.security import assess
from clearing.needs.frequency.values import Duals, FrequencyValuation

if TYPE_CHECKING:
    from clearing.needs.frequency.swings import Swings
    from clearing.physics.controllers import Slopes


class Limits(Consumption):
    """Against a unit's trip counts the period's total, less what that unit gave.

    So the rows of a fault are few and short, however many other units there are.
    """

    shortfall: Variables

    def __init__(self, faults: Faults, builder: Builder, supplied: Supplied) -> None:
        self.faults, self.supplied, horizon = faults, supplied, faults.horizon
        first_row = builder.height
        # Controllers that nobody offers are priced by simulation too.
        products = horizon.terms.timed_products.values()
        is_simulated = faults.is_simulated.any() or not all(each.is_ramp for each in products)

        # There is a row for each named loss, and then for each trip, whose given part is 0.
        self._named_mw = np.pad([loss.mw for loss in faults.named], (0, len(faults.of_outage)))
        of_named = np.searchsorted(faults.period, [loss.period for loss in faults.named])
        self.loss_fault: Indices = np.append(of_named, faults.of_outage)
        self.loss = builder.given(self._named_mw)
        self.loss_size_mw = np.where(self._named_mw > 0, self._named_mw, horizon.typical_loss_mw)
        self.relief = self._relief()

        self.given_for_rocof = builder.given(faults.given_for_rocof_mws[faults.period])
        self.given_for_nadir = builder.given(faults.given_for_nadir_mws[faults.period])
        self.damping = builder.given(
            faults.damping[faults.period], np.full(len(faults), is_simulated)
        )
        self.shortfall = shortfall = builder.amounts(np.zeros(len(horizon)), np.inf)
        builder.pay(horizon.terms.rules.shortfall_price * horizon.expected_hours * shortfall)

        self.takes_up = [shortfall]

        first_column = builder.width
        self.secured = builder.amounts(np.full(len(faults), -np.inf), np.inf)  # P
        self.bought_inertia = self._by_period("inertia")[faults.period] - self._lost("inertia")
        self.inertia = builder.total(self.bought_inertia + self.given_for_nadir)  # H
        self.responses = Responses(faults, builder, supplied)  # R
        steady_by_period, steady_lost = self.responses.steady()
        steady = builder.total(steady_by_period)[faults.period] + steady_lost
        grid = horizon.terms.grid
        steady += (grid.steady_limit_hz(faults.direction) - grid.start_deviation_hz) * self.damping

        covered = self.secured + shortfall[faults.period]
        rocof_inertia = self.inertia - self.given_for_nadir + self.given_for_rocof
        builder.require(covered[self.loss_fault] + self.relief >= self.loss)
        builder.require(rocof_inertia >= faults.inertia_per_loss_s * self.secured)
        builder.require(steady >= self.secured)
        self.nadir = Nadir(faults, self.secured, self.inertia, self.responses)
        # An overshoot is worse for a smaller loss, so it is judged at each loss's true size.
        may_swing = faults.may_swing(faults.direction) & faults.is_simulated
        has_event = may_swing[faults.period[self.loss_fault]]
        self._stated_loss = builder.given(self._named_mw, has_event & (self._named_mw > 0))
        self._true_loss = builder.amounts(np.full(len(has_event), -np.inf), np.inf, has_event)
        builder.require(self._true_loss.equals(self._stated_loss - self.relief), has_event)
        self._constant = builder.given(self.loss_size_mw, has_event & (self._named_mw == 0))
        self._swings = self._simulation() if is_simulated else None
        self.curves = [
            *([] if faults.is_simulated.all() else [self.nadir]),
            *([self._swings] if self._swings and faults.is_simulated.any() else []),
        ]
        self.rows = slice(first_row, builder.height)
        self.columns = slice(first_column, builder.width)
        """These rows and columns are what a formulation with cones states in its own way."""

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        return assess(self.faults, awards)

    def raised(self, program: Program, fraction: Floats) -> Program:
        more_mw = fraction[self.faults.period[self.loss_fault]] * self.loss_size_mw
        return program.setting(self.loss, self._named_mw + more_mw)

    def lowered(self, program: Program, awards: Awards) -> Program:
        return self.raised(program, np.full(len(self.faults.horizon), -HAIR))

    def at_its_least(self, program: Program) -> Program:
        """The loss secured is otherwise anything from the loss to the most that is held."""
        if self._swings:
            self._swings.follows_events = False  # Given awards have passed, and cannot change.
        horizon = self.faults.horizon
        penalty = horizon.terms.rules.shortfall_price * horizon.expected_hours[self.faults.period]
        faults_in_period = np.bincount(self.faults.period)[self.faults.period]
        program = program.costing(self.secured, penalty / (2 * faults_in_period))
        return program.limiting(self.secured, 0, np.inf)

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
        is_own = np.isin(duals.cuts.limit, self.secured.column)
        of_tangents = sum_by(
            np.searchsorted(self.secured.column, duals.cuts.limit[is_own]),
            -duals.cut_dual[is_own],
            len(faults),
        )
        of_tangents *= duals.unit_money / faults.horizon.unit_mw / hours
        in_events = duals.marginal_cost(self._stated_loss) / hours[self.loss_fault]
        values = Duals(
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
            (duals.cuts.limit == self.secured.column[fault]) & (duals.cut_dual != 0)
        )
        per_hour = (
            -duals.cut_dual[own]
            * duals.unit_money
            / horizon.unit_mw
            / horizon.expected_hours[period]
        )
        if self.faults.is_simulated[period]:
            return list(
                zip(per_hour.tolist(), map(self._swings.slopes, duals.cuts.at[own]), strict=True)
            )
        return [(per_hour.sum(), self._swings.slopes_at(duals.x, fault))] if len(own) else []

    def _simulation(self) -> "Swings":
        # Its compiler takes half a second to import, which ramps alone never need.
        from clearing.needs.frequency.swings import Columns, Swings

        of_losses = self.loss_fault, self._true_loss, self._constant
        columns = Columns(self.secured, self.inertia, self.damping, *of_losses)
        return Swings(self.faults, columns, self.responses)

    def name_causes(self, verdict: Verdict, cause_in: Callable[[int], Cause]) -> None:
        for at in np.flatnonzero(~verdict.is_met).tolist():
            cause, figures = cause_in(at), verdict.figures[at].get("rise", verdict.figures[at])
            figures |= {
                "shortfall_cause": cause.code,
                "shortfall_requirements": sorted(cause.limits),
            }
            verdict.concerns += (
                Concern(
                    f"The volume of requirement {name!r}",
                    self.faults.horizon.periods[at].id,
                    figures["shortfall_mw"],
                    f"{limit}, which keeps out offers that would secure more of the loss.",
                )
                for name, limit in cause.limits.items()
            )

    def _by_period(self, kind: Kind) -> Linear:
        totals, periods = self.faults.sales.totals, len(self.faults.horizon)
        return self.supplied.total.sum_by(totals.periods_of(kind), periods)

    def _lost(self, kind: Kind) -> Linear:
        """What goes with the unit that trips, in each fault."""
        fault = np.where(self.faults.sales.are(kind), self.faults.of_sale, NONE)
        return self.supplied.lost.sum_by(fault, len(self.faults))

    def _relief(self) -> Linear:
        """What each loss is smaller by: its reductions, or for a trip, minus what is lost."""
        totals = self.faults.sales.totals
        row_of = {(loss.period, loss.name): row for row, loss in enumerate(self.faults.named)}
        keys = zip(totals.period.tolist(), totals.goods, strict=True)
        row = np.array([row_of.get((at, good.loss or ""), NONE) for at, good in keys], np.intp)
        reductions = self.supplied.total.sum_by(row, len(self.loss_fault))
        return reductions - self.faults.output_sign * self._lost("energy")[self.loss_fault]
