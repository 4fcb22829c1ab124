"""What each good is worth to frequency security, from the duals of the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from clearing.constraints.frequency.contingencies import Contingencies
from clearing.documents.products import ENERGY, Good
from clearing.documents.result import ResponseValue, StepPrice, round_price
from clearing.model.arrays import NONE, Floats
from clearing.model.constraint import Valuation

if TYPE_CHECKING:
    from clearing.constraints.frequency.simulated_cuts import SimulatedCuts
    from clearing.physics.first_swing import Slopes

# A dual that is found as a difference is 0 under this fraction of the loss price.
_CANCELLED = 1e-12
# The delays at which a simulated period lists the price of a step. They are the same in every
# period, so that they tell nothing of the offers.
_STEP_DELAYS_S = [0.0, *(float(f"{delay_s:.2g}") for delay_s in np.geomspace(0.05, 300, 64))]


class FrequencyDuals(NamedTuple):
    """Per hour. The first six are for each fault."""

    secured: Floats  # λ + rho f0 / (2 r)
    loss: Floats  # the same, less what a larger loss would do against an overshoot
    rho: Floats
    for_nadir: Floats  # of inertia. With a closed form that is 2 df μ / f0.
    damping: Floats
    of_tangents: Floats  # the part of λ that the nadir's rows have, and the steady state has not
    of_named_losses: Floats


NadirRows = Callable[[int], list[tuple[float, "Slopes"]]]
"""For a fault, the dual and the slopes of each row of its nadir limit that binds."""


class FrequencyValuation(Valuation):
    def __init__(
        self,
        faults: Contingencies,
        duals: FrequencyDuals,
        swings: "SimulatedCuts | None",
        nadir_rows: NadirRows,
    ) -> None:
        self._faults, self._duals, self._swings = faults, duals, swings
        self._nadir_rows: NadirRows = cache(nadir_rows)
        self._instant = duals.secured - duals.rho * faults.inertia_per_loss_s
        # Only a row against an overshoot can make it negative.
        may_be_negative = faults.may_swing(faults.direction)[faults.period]
        size = np.where(may_be_negative, abs(self._instant), self._instant)
        self._instant[size <= _CANCELLED * duals.secured] = 0.0
        named = zip(faults.named, duals.of_named_losses.tolist(), strict=False)
        self._of_reduction = {(loss.period, loss.name): price for loss, price in named}
        self._priced: Callable[[int], list[int]] = cache(self._priced_faults)
        self._closed_form: Callable[[int], list[ResponseValue]] = cache(self._response_values)

    def price(self, period: int, good: Good) -> float:
        if good.shape:
            return sum(self._of_response(fault, good) for fault in self._priced(period))
        if good.loss:
            return float(self._of_reduction.get((period, good.loss), 0.0))
        is_inertia = good.kind == "inertia"
        return self._sum(period, self._duals.rho + self._duals.for_nadir) if is_inertia else 0.0

    def trip_price(self, sale: int, good: Good) -> float:
        duals, fault = self._duals, int(self._faults.of_sale[sale])
        if fault == NONE:
            return 0.0
        if good.shape:
            return self._of_response(fault, good)
        if good.kind == "inertia":
            return float(duals.rho[fault] + duals.for_nadir[fault])
        return self._faults.output_sign * float(duals.loss[fault]) if good == ENERGY else 0.0

    def price_fields(self, period: int) -> dict[str, Any]:
        faults, loss = self._faults, round_price(self._sum(period, self._duals.loss))
        figures: dict[str, Any] = {}
        if faults.damping[period] and faults.is_simulated[period]:
            figures["damping"] = round_price(self._sum(period, self._duals.damping))
        if faults.direction == "down":
            has_losses = faults.horizon.periods[period].demand_losses_mw
            return figures | {"demand_loss": loss if has_losses else None}
        if not faults.is_simulated[period]:
            values = [each for fault in self._priced(period) for each in self._closed_form(fault)]
            return figures | {"loss": loss, "response_values": values}
        steps = [
            StepPrice(delay_s=d, price=round_price(p))
            for d, p in zip(_STEP_DELAYS_S, self._of_steps(period), strict=True)
        ]
        return figures | {"loss": loss, "response_values": [], "step_prices": steps}

    def _of_response(self, fault: int, good: Good) -> float:
        """The steady state's dual times its share there, and each nadir row's times its slope."""
        faults, period = self._faults, self._faults.period[fault]
        if not (product := faults.acting(good, period)) or not self._is_priced(fault):
            return 0.0
        if product.is_ramp and not faults.is_simulated[period]:
            return product.counted_share * sum(
                each.price(*product.times) for each in self._closed_form(fault)
            )
        assert self._swings
        of_nadir = sum(
            dual * self._swings.slope(row, good) for dual, row in self._nadir_rows(fault)
        )
        return self._of_steady_state(fault) * faults.steady_share(good, period) + of_nadir

    def _of_steps(self, period: int) -> Floats:
        delays_s, prices = np.array(_STEP_DELAYS_S), np.zeros(len(_STEP_DELAYS_S))
        for fault in self._priced(period):
            prices += self._of_steady_state(fault) * (delays_s < delays_s[-1])
            for dual, row in self._nadir_rows(fault):
                prices += dual * row.ramp_slopes(delays_s, 0 * delays_s)
        return prices

    def _of_steady_state(self, fault: int) -> float:
        """What is left of λ after the nadir's rows."""
        rest = self._instant[fault] - sum(dual * row.loss for dual, row in self._nadir_rows(fault))
        return float(rest) if rest > _CANCELLED * self._duals.secured[fault] else 0.0

    def _priced_faults(self, period: int) -> list[int]:
        """Faults that cost nothing are left out, or their number would tell of the offers."""
        faults = range(len(self._faults))[self._faults.in_period(period)]
        return [fault for fault in faults if self._is_priced(fault)] or [faults[0]]

    def _is_priced(self, fault: int) -> bool:
        is_simulated = self._faults.is_simulated[self._faults.period[fault]]
        return bool(self._instant[fault] or (is_simulated and self._nadir_rows(fault)))

    def _response_values(self, fault: int) -> list[ResponseValue]:
        """Duals make one pair. Uniform prices may pay for the nadir and the steady state apart."""
        instant, of_nadir = self._instant[fault], self._duals.of_tangents[fault]
        lost_per_s = self._duals.for_nadir[fault] / self._faults.energy_per_inertia
        is_uniform = self._faults.horizon.terms.rules.pricing == "uniform"
        if not (is_uniform and 0 < of_nadir < instant * (1 - _CANCELLED)):
            return [ResponseValue(instant=instant, lost_per_s=lost_per_s)]
        return [
            ResponseValue(instant=of_nadir, lost_per_s=lost_per_s),
            ResponseValue(instant=instant - of_nadir, lost_per_s=0.0),
        ]

    def _sum(self, period: int, of_faults: Floats) -> float:
        return float(of_faults[self._faults.in_period(period)].sum())


@dataclass(frozen=True)
class ReportOnlyValuation(Valuation):
    faults: Contingencies

    def price(self, period: int, good: Good) -> float:
        return 0.0

    def price_fields(self, period: int) -> dict[str, Any]:
        if self.faults.direction == "up":
            return {"loss": 0.0, "response_values": []}
        return {
            "demand_loss": 0.0 if self.faults.horizon.periods[period].demand_losses_mw else None
        }
