"""The RoCoF, steady-state and nadir limits of a clearing, as rows over the totals of goods.

For each contingency, P is the loss that is secured in MW, H the inertia that survives it in MW.s,
and R_s the MW of each product s. f0 is the nominal frequency, and df is the limit on the deviation
less the deviation at the start, both in Hz. Each `_add_..._limit` method gives its own equation.
"""

from typing import TYPE_CHECKING

import numpy as np

from clearing.constraints.frequency.check import check_frequency
from clearing.constraints.frequency.contingencies import (
    Contingencies,
    LimitVariables,
    ResponseColumns,
)
from clearing.constraints.frequency.held_controllers import HeldControllers
from clearing.constraints.frequency.nadir import NadirCuts
from clearing.constraints.frequency.security import assess_security
from clearing.constraints.frequency.valuation import FrequencyValuation, ReportOnlyValuation
from clearing.documents.products import Direction, GoodKind
from clearing.model.arrays import NONE, Floats
from clearing.model.constraint import (
    PERTURBATION,
    Constraint,
    ConstraintBlock,
    ConstraintCheck,
    Diagnoser,
    PeriodWarning,
    SupplyTotals,
    Verdict,
)
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon
from clearing.model.program import Program, ProgramBuilder, Solution
from clearing.model.published_result import PublishedPeriods
from clearing.model.sales import Awards, Sales

if TYPE_CHECKING:
    from clearing.constraints.frequency.simulated_cuts import SimulatedCuts


# A ramp that covers the whole loss in about this time is as good as a step.
_INSTANT_S = 1e-3


class FrequencyBlock(ConstraintBlock):
    """The columns and rows of one direction's limits."""

    shortfall: Variables

    def __init__(
        self, contingencies: Contingencies, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> None:
        self.contingencies, self.supplied = contingencies, supplied
        horizon, period, first_row = contingencies.horizon, contingencies.period, builder.n_rows
        # Controllers that nobody offers are priced by simulation too.
        has_controllers = not all(each.is_ramp for each in horizon.terms.timed_products.values())
        simulates = bool(contingencies.is_simulated.any()) or has_controllers

        stated_mw = contingencies.stated_mw
        self.loss_size_mw = np.where(stated_mw > 0, stated_mw, horizon.typical_loss_mw)
        self.relief = self._relief()
        self.loss = builder.add_parameters(stated_mw)
        self.given_for_rocof = builder.add_parameters(contingencies.given_for_rocof_mws[period])
        self.given_for_nadir = builder.add_parameters(contingencies.given_for_nadir_mws[period])
        is_damped = np.full(len(period), simulates)
        self._damping = builder.add_parameters(contingencies.damping[period], is_damped)
        self.shortfall = shortfall = builder.add_variables(np.zeros(len(horizon)), np.inf)
        self._held = HeldControllers(contingencies, builder, supplied, shortfall)
        self.slacks = [shortfall, self._held.disregarded]
        builder.add_cost(horizon.terms.rules.shortfall_price * horizon.expected_hours * shortfall)

        first_column = builder.n_columns
        self.secured = builder.add_variables(np.full(len(period), -np.inf), np.inf)
        inertia_of = contingencies.sales.totals.periods_of("inertia")
        in_period = supplied.total.sum_by(inertia_of, len(horizon))
        self.bought_inertia = in_period[period] - self._lost_in_trip("inertia")
        self.inertia = builder.add_totals(self.bought_inertia + self.given_for_nadir)
        self._responses = ResponseColumns(contingencies, builder, self._held.supplied)
        settled_in_period, settled_change = self._responses.settled_mw()
        settled = builder.add_totals(settled_in_period)[period] + settled_change

        self._add_loss_rows(builder)
        self._add_rocof_limit(builder)
        self._add_steady_state_limit(builder, settled)
        self._variables = LimitVariables(
            self.secured,
            self.inertia,
            self.given_for_rocof,
            self.given_for_nadir,
            self._damping,
            self.loss,
            *self._add_true_losses(builder),
        )
        self._add_nadir_limit(simulates)
        # The `conic` formulation states these rows and columns in its own way.
        self.rows = slice(first_row, builder.n_rows)
        self.columns = slice(first_column, builder.n_columns)

    def _add_loss_rows(self, builder: ProgramBuilder) -> None:
        """P + shortfall >= each named loss less its reductions, or the output that trips."""
        unsecured = self.shortfall - self._held.by_period
        covered = self.secured + unsecured[self.contingencies.period]
        builder.add_constraints(covered[self.contingencies.of_loss] + self.relief >= self.loss)

    def _add_rocof_limit(self, builder: ProgramBuilder) -> None:
        """H >= P f0 / (2 r), where r is the limit on the rate of change of frequency in Hz/s."""
        inertia = self.inertia - self.given_for_nadir + self.given_for_rocof
        builder.add_constraints(inertia >= self.contingencies.inertia_per_loss_s * self.secured)

    def _add_steady_state_limit(self, builder: ProgramBuilder, settled: Linear) -> None:
        """sum R_s share_s + D fall >= P, for damping D and the fall to the steady limit in Hz.

        `settled` is the first term. Its shares are 1 for ramps; see `physics/steady_state.py`.
        """
        grid, direction = self.contingencies.horizon.terms.grid, self.contingencies.direction
        fall_hz = grid.steady_limit_hz(direction) - grid.start_deviation_hz
        builder.add_constraints(settled + fall_hz * self._damping >= self.secured)

    def _add_nadir_limit(self, simulates: bool) -> None:
        """P t - sum R_s E_s(t) <= 2 df H / f0 for every t, where E_s is a MW's energy by time t.

        That is for ramps. A period with controllers or damping is simulated instead. Either way
        the limit is not linear, so its rows are cuts that are added as solutions break it.
        """
        model = self.contingencies, self._variables, self._responses
        self.nadir = NadirCuts(*model)
        self._simulated_cuts: SimulatedCuts | None = None
        is_simulated = self.contingencies.is_simulated
        self.cut_generators = [] if is_simulated.all() else [self.nadir]
        if simulates:
            # It loads numba, which takes half a second that ramps alone never need.
            from clearing.constraints.frequency import simulated_cuts

            self._simulated_cuts = simulated_cuts.SimulatedCuts(*model)
            if is_simulated.any():
                self.cut_generators = [*self.cut_generators, self._simulated_cuts]

    def _add_true_losses(self, builder: ProgramBuilder) -> tuple[Variables, Variables, Variables]:
        """An overshoot is worse after a smaller loss, so it is judged at each loss's true size."""
        contingencies, stated_mw = self.contingencies, self.contingencies.stated_mw
        may_swing = contingencies.may_swing(contingencies.direction) & contingencies.is_simulated
        has_event = may_swing[contingencies.period[contingencies.of_loss]]
        stated = builder.add_parameters(stated_mw, has_event & (stated_mw > 0))
        true = builder.add_variables(np.full(len(has_event), -np.inf), np.inf, has_event)
        builder.add_constraints(true.equals(stated - self.relief), has_event)
        return stated, true, builder.add_parameters(self.loss_size_mw, has_event & (stated_mw == 0))

    def _lost_in_trip(self, kind: GoodKind) -> Linear:
        """Return what the unit that trips in each contingency takes with it."""
        sales, of_sale = self.contingencies.sales, self.contingencies.of_sale
        lost_in = np.where(sales.is_kind(kind), of_sale, NONE)
        return self.supplied.lost.sum_by(lost_in, len(self.contingencies))

    def _relief(self) -> Linear:
        """Return each loss's stated size less its true size: reductions, or minus a trip's MW."""
        contingencies, totals = self.contingencies, self.contingencies.sales.totals
        row_of = {(loss.period, loss.name): row for row, loss in enumerate(contingencies.named)}
        keys = zip(totals.period.tolist(), totals.goods, strict=True)
        row = np.array([row_of.get((at, good.loss or ""), NONE) for at, good in keys], np.intp)
        reductions = self.supplied.total.sum_by(row, len(contingencies.of_loss))
        output = self._lost_in_trip("energy")[contingencies.of_loss]
        return reductions - contingencies.output_sign * output

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        verdict = assess_security(self.contingencies, awards)
        verdict.warnings += self._held.warnings(x, verdict.is_met)
        return verdict

    def valuation(self, duals: Solution) -> FrequencyValuation:
        return FrequencyValuation(self.contingencies, self._variables, self._simulated_cuts, duals)

    def add_margin(self, program: Program, fraction: Floats) -> Program:
        contingencies = self.contingencies
        more_mw = fraction[contingencies.period[contingencies.of_loss]] * self.loss_size_mw
        return program.with_values(self.loss, contingencies.stated_mw + more_mw)

    def perturb(self, program: Program, awards: Awards) -> Program:
        return self.add_margin(program, np.full(len(self.contingencies.horizon), -PERTURBATION))

    def minimise_use(self, program: Program) -> Program:
        """Give P a cost, so that it equals the loss and not some larger loss that is secure too."""
        if self._simulated_cuts:  # The given awards have passed their events, and cannot change.
            self._simulated_cuts.follows_events = False
        horizon, period = self.contingencies.horizon, self.contingencies.period
        penalty = horizon.terms.rules.shortfall_price * horizon.expected_hours[period]
        program = program.with_cost(self.secured, penalty / (2 * np.bincount(period)[period]))
        return program.with_bounds(self.secured, 0, np.inf)

    def add_shortfall_causes(self, verdict: Verdict, causes_in: Diagnoser) -> None:
        short = np.flatnonzero(~verdict.is_met)
        for at, cause in zip(short.tolist(), causes_in(short), strict=True):
            row, period = verdict.security_fields[at], self.contingencies.horizon.periods[at].id
            figures = row.get("rise", row)
            figures |= {
                "shortfall_cause": cause.code,
                "shortfall_requirements": sorted(cause.limits),
            }
            verdict.warnings += (
                PeriodWarning(
                    f"The volume of requirement {name!r}",
                    period,
                    figures["shortfall_mw"],
                    f"{limit}, which keeps out offers that would secure more of the loss.",
                )
                for name, limit in cause.limits.items()
            )


class ReportOnlyBlock(ConstraintBlock):
    """Under `security: report`, awards are judged, but frequency buys and prices nothing."""

    def __init__(self, contingencies: Contingencies) -> None:
        self._contingencies = contingencies

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        return assess_security(self._contingencies, awards)

    def perturb(self, program: Program, awards: Awards) -> Program:
        return program

    def valuation(self, duals: Solution) -> ReportOnlyValuation:
        return ReportOnlyValuation(self._contingencies)


class FrequencyFall(Constraint):
    """The constraint that frequency is secure after a loss of supply."""

    is_security = True
    direction: Direction = "up"

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        super().__init__(horizon, sales)
        self.contingencies = Contingencies(horizon, sales, self.direction)
        self.is_enforced = horizon.terms.rules.security == "enforce"

    def formulate(self, builder: ProgramBuilder, supplied: SupplyTotals) -> ConstraintBlock:
        if not self.is_enforced:
            return ReportOnlyBlock(self.contingencies)
        return FrequencyBlock(self.contingencies, builder, supplied)

    def check(self, awards: Awards, published: PublishedPeriods) -> ConstraintCheck:
        return check_frequency(self.contingencies, awards, published)

    def max_useful_volume(self) -> Floats:
        """Return twice the volume that secures the largest loss `P` with the least other help.

        One shape `(d, T)` alone lets `P (d + P T / (2 R))` of energy go missing, which must be at
        most `2 df H / f0`. With `R = P` and the slowest shape, that gives the most useful `H`.
        With the least `H` that the RoCoF limit allows, it gives the most useful `R`.
        """
        contingencies, totals = self.contingencies, self.sales.totals
        loss_mw = contingencies.largest_loss_mw()[totals.period]
        delay_s, ramp_s = np.array([good.shape or (0, 0) for good in totals.goods]).reshape(-1, 2).T
        for_rocof_mws = loss_mw * contingencies.inertia_per_loss_s
        usable_share = contingencies.usable_inertia_share
        slowest_s = (delay_s + ramp_s / 2).max(initial=0)
        inertia_mws = np.maximum(for_rocof_mws, loss_mw * slowest_s / usable_share)

        given_mws = contingencies.given_for_nadir_mws[totals.period]
        with np.errstate(all="ignore"):
            # The nadir limit may count less of the given inertia than the RoCoF limit does.
            counted = np.fmin(1, given_mws / contingencies.given_for_rocof_mws[totals.period])
            least_mws = np.maximum(given_mws, for_rocof_mws * counted)
            spare_s = usable_share * least_mws / loss_mw - delay_s
        response_mw = loss_mw * np.maximum(1, ramp_s / (2 * np.fmax(spare_s, _INSTANT_S)))
        kinds = [totals.is_kind(kind) for kind in ("response", "inertia", "loss_reduction")]
        useful = 2 * np.select(kinds, [response_mw, inertia_mws, loss_mw])
        # Less of a product may be counted, and more of a controller may even do harm.
        is_named = np.array([bool(good.product) for good in totals.goods], bool)
        has_no_bound = contingencies.is_simulated[totals.period] | is_named
        is_untimed = totals.is_kind("response") & ~totals.has_shape
        return np.select([is_untimed | (not self.is_enforced), has_no_bound], [0, np.inf], useful)


class FrequencyRise(FrequencyFall):
    """The same after a loss of demand. It is the mirror image of a fall, and shares its inertia."""

    direction = "down"

    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        return any(period.demand_losses_mw for period in horizon.periods)
