"""What each good is worth to frequency security, from the duals of the limits.

Each contingency has the duals rho for RoCoF, λ for power at the nadir and in the steady state, and
μ for the energy that is missing by the nadir. For ramps, its prices per hour are:

    inertia, per MW.s         2 df μ / f0 + rho
    loss, per MW              λ + rho f0 / (2 r)
    response (d, T), per MW   the most of λ u - μ (d u + T u^2 / 2), for u from 0 to 1

Response that must be simulated is worth the steady-state dual times its share there, plus each
cut's dual times its slope. A period's price is the sum over its contingencies.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from clearing.caching import cached_method
from clearing.constraints.frequency.contingencies import Contingencies, LimitVariables
from clearing.documents.products import ENERGY, INERTIA, Good
from clearing.documents.result import ResponseValue, RisePrices, StepPrice, round_price
from clearing.model.arrays import NONE, Floats, sum_by
from clearing.model.constraint import Valuation
from clearing.model.program import Solution

if TYPE_CHECKING:
    from clearing.constraints.frequency.simulated_cuts import SimulatedCuts
    from clearing.physics.first_swing import Slopes

# A dual that is found as a difference is 0 under this fraction of the loss price.
_CANCELLED = 1e-12
# The delays at which a simulated period lists the price of a step. They are the same in every
# period, so that they reveal nothing about the offers.
_STEP_DELAYS_S = [0.0, *(float(f"{delay_s:.2g}") for delay_s in np.geomspace(0.05, 300, 64))]


class FrequencyValuation(Valuation):
    """Its arrays of duals are per hour, with an entry for each contingency."""

    def __init__(
        self,
        contingencies: Contingencies,
        variables: LimitVariables,
        simulated_cuts: "SimulatedCuts | None",
        duals: Solution,
    ) -> None:
        self._contingencies, self._simulated_cuts = contingencies, simulated_cuts
        self._duals, self._secured_column = duals, variables.secured.column
        period, of_loss, count = contingencies.period, contingencies.of_loss, len(contingencies)
        hours = contingencies.horizon.expected_hours[period]

        # A parameter's reduced cost is what one more unit of it would cost.
        to_secure = duals.marginal_cost(variables.loss).clip(min=0) / hours[of_loss]
        in_events = duals.marginal_cost(variables.stated_loss) / hours[of_loss]
        self._secured = sum_by(of_loss, to_secure, count)  # λ + rho f0 / (2 r)
        # A larger loss eases an overshoot, which takes something off its price.
        self._loss = self._secured + sum_by(of_loss, in_events, count)
        named = zip(contingencies.named, (to_secure + in_events).tolist(), strict=False)
        self._reduction_prices = {(loss.period, loss.name): price for loss, price in named}

        rho, for_nadir, self._damping = (
            -duals.marginal_cost(given) / hours
            for given in (variables.given_for_rocof, variables.given_for_nadir, variables.damping)
        )
        rho = rho.clip(min=0)
        # Only a simulated swing can be the worse for more inertia.
        self._is_simulated = contingencies.is_simulated[period]
        self._for_nadir = np.where(self._is_simulated, for_nadir, for_nadir.clip(min=0))
        self._inertia = rho + self._for_nadir

        self._lambda = self._secured - rho * contingencies.inertia_per_loss_s
        # Only a cut against an overshoot can make λ negative.
        may_be_negative = contingencies.may_swing(contingencies.direction)[period]
        size = np.where(may_be_negative, abs(self._lambda), self._lambda)
        self._lambda[size <= _CANCELLED * self._secured] = 0.0
        is_own = np.isin(duals.cuts.limit_column, self._secured_column)
        of_cut = np.searchsorted(self._secured_column, duals.cuts.limit_column[is_own])
        self._lambda_of_cuts = sum_by(of_cut, -duals.cut_dual[is_own], count)
        self._lambda_of_cuts *= duals.unit_money / contingencies.horizon.unit_mw / hours

    def price(self, period: int, good: Good) -> float:
        if good.shape:
            return sum(self._response_price(each, good) for each in self._priced(period))
        if good.loss:
            return float(self._reduction_prices.get((period, good.loss), 0.0))
        return self._sum(period, self._inertia) if good.kind == "inertia" else 0.0

    def trip_price(self, sale: int, good: Good) -> float:
        trip = int(self._contingencies.of_sale[sale])
        if trip == NONE:
            return 0.0
        if good.shape:
            return self._response_price(trip, good)
        if good.kind == "inertia":
            return float(self._inertia[trip])
        return self._contingencies.output_sign * float(self._loss[trip]) if good == ENERGY else 0.0

    def price_fields(self, period: int) -> dict[str, Any]:
        contingencies, loss = self._contingencies, round_price(self._sum(period, self._loss))
        fields: dict[str, Any] = {}
        if contingencies.damping[period] and contingencies.is_simulated[period]:
            fields["damping"] = round_price(self._sum(period, self._damping))
        if contingencies.direction == "down":
            if not contingencies.horizon.periods[period].demand_losses_mw:
                return fields | {"demand_loss": None}
            return fields | {"demand_loss": loss, "rise": self._worth_of_goods(period)}
        if contingencies.is_simulated[period]:
            fields["step_prices"] = self._step_prices(period)
            return fields | {"loss": loss, "response_values": []}
        values = [value for each in self._priced(period) for value in self._response_values(each)]
        return fields | {"loss": loss, "response_values": values}

    def _worth_of_goods(self, period: int) -> RisePrices:
        products = self._contingencies.horizon.catalogue.products()
        return RisePrices(
            products={name: round_price(self.price(period, x)) for name, x in products.items()},
            inertia=round_price(self.price(period, INERTIA)),
        )

    def _response_price(self, contingency: int, good: Good) -> float:
        period = self._contingencies.period[contingency]
        product = self._contingencies.acting_product(good, period)
        if not product or not self._is_priced(contingency):
            return 0.0
        if product.is_ramp and not self._is_simulated[contingency]:
            values = self._response_values(contingency)
            return product.counted_share * sum(each.price(*product.times) for each in values)
        assert self._simulated_cuts
        slope, cuts = self._simulated_cuts.slope, self._binding_cuts(contingency)
        in_cuts = sum(dual * slope(cut, good) for dual, cut in cuts)
        share = self._contingencies.steady_share(good, period)
        return self._steady_state_dual(contingency) * share + in_cuts

    def _step_prices(self, period: int) -> list[StepPrice]:
        delays_s, prices = np.array(_STEP_DELAYS_S), np.zeros(len(_STEP_DELAYS_S))
        for each in self._priced(period):
            # The last step comes too late to count in the steady state.
            prices += self._steady_state_dual(each) * (delays_s < delays_s[-1])
            for dual, cut in self._binding_cuts(each):
                prices += dual * cut.ramp_slopes(delays_s, 0 * delays_s)
        pairs = zip(_STEP_DELAYS_S, prices, strict=True)
        return [StepPrice(delay_s=delay_s, price=round_price(price)) for delay_s, price in pairs]

    def _steady_state_dual(self, contingency: int) -> float:
        """Return what is left of λ after the cuts."""
        in_cuts = sum(dual * cut.loss for dual, cut in self._binding_cuts(contingency))
        rest = self._lambda[contingency] - in_cuts
        return float(rest) if rest > _CANCELLED * self._secured[contingency] else 0.0

    @cached_method
    def _binding_cuts(self, contingency: int) -> "list[tuple[float, Slopes]]":
        """Return the dual and the slopes of each cut that binds."""
        assert self._simulated_cuts
        duals, horizon, simulated = self._duals, self._contingencies.horizon, self._simulated_cuts
        is_own = duals.cuts.limit_column == self._secured_column[contingency]
        own = np.flatnonzero(is_own & (duals.cut_dual != 0))
        hours = horizon.expected_hours[self._contingencies.period[contingency]]
        per_hour = -duals.cut_dual[own] * duals.unit_money / horizon.unit_mw / hours
        if self._is_simulated[contingency]:
            slopes = map(simulated.slopes_of, duals.cuts.point[own])
            return list(zip(per_hour.tolist(), slopes, strict=True))
        return [(per_hour.sum(), simulated.slopes_at(duals.x, contingency))] if len(own) else []

    @cached_method
    def _priced(self, period: int) -> list[int]:
        """Leave out the contingencies that cost nothing, as their number would reveal offers."""
        own = range(len(self._contingencies))[self._contingencies.in_period(period)]
        return [each for each in own if self._is_priced(each)] or [own[0]]

    def _is_priced(self, contingency: int) -> bool:
        if self._lambda[contingency]:
            return True
        return bool(self._is_simulated[contingency] and self._binding_cuts(contingency))

    @cached_method
    def _response_values(self, contingency: int) -> list[ResponseValue]:
        """Return (λ, μ). Uniform prices may have one pair for the nadir, and one for the rest."""
        instant, of_nadir = self._lambda[contingency], self._lambda_of_cuts[contingency]
        mu = self._for_nadir[contingency] / self._contingencies.usable_inertia_share
        is_uniform = self._contingencies.horizon.terms.rules.pricing == "uniform"
        if not (is_uniform and 0 < of_nadir < instant * (1 - _CANCELLED)):
            return [ResponseValue(instant=instant, lost_per_s=mu)]
        return [
            ResponseValue(instant=of_nadir, lost_per_s=mu),
            ResponseValue(instant=instant - of_nadir, lost_per_s=0.0),
        ]

    def _sum(self, period: int, duals: Floats) -> float:
        return float(duals[self._contingencies.in_period(period)].sum())


@dataclass(frozen=True)
class ReportOnlyValuation(Valuation):
    """Under `security: report`, nothing is worth anything to frequency."""

    contingencies: Contingencies

    def price(self, period: int, good: Good) -> float:
        return 0.0

    def price_fields(self, period: int) -> dict[str, Any]:
        if self.contingencies.direction == "up":
            return {"loss": 0.0, "response_values": []}
        has_losses = self.contingencies.horizon.periods[period].demand_losses_mw
        return {"demand_loss": 0.0 if has_losses else None}
