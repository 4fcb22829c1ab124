"""What goods are worth to frequency, from the duals λ, μ and rho of each fault."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from clearing.documents.goods import INERTIA, Good
from clearing.documents.result import ResponseValue, round_price
from clearing.model.arrays import Floats
from clearing.model.need import Valuation
from clearing.needs.frequency.faults import Faults

# λ is a difference, so this fraction of the loss price is only floating point's error.
_CANCELLED = 1e-12


class Duals(NamedTuple):
    """Per hour. The first three are for each fault."""

    loss: Floats  # λ + rho f0 / (2 r)
    rho: Floats
    for_nadir: Floats  # 2 df μ / f0
    of_named_losses: Floats


class FrequencyValuation(Valuation):
    def __init__(self, faults: Faults, duals: Duals) -> None:
        self._faults, self._loss, self._inertia = faults, duals.loss, duals.rho + duals.for_nadir
        self._instant = duals.loss - duals.rho * faults.inertia_per_loss_s
        self._instant[self._instant <= _CANCELLED * duals.loss] = 0.0
        self._lost_per_s = duals.for_nadir / faults.energy_per_inertia
        named = zip(faults.named, duals.of_named_losses.tolist(), strict=False)
        self._of_reduction = {(loss.period, loss.name): price for loss, price in named}
        self._response_values: Callable[[int], list[ResponseValue]] = cache(self._priced_faults)

    def price(self, period: int, good: Good) -> float:
        if good.shape:
            return float(sum(value.price(*good.shape) for value in self._response_values(period)))
        if good.loss:
            return float(self._of_reduction.get((period, good.loss), 0.0))
        return (
            float(self._inertia[self._faults.in_period(period)].sum()) if good == INERTIA else 0.0
        )

    def in_outage(self, outage: int, good: Good) -> float:
        fault = self._faults.of_outage[outage]
        if good.shape:
            return self._response_value(fault).price(*good.shape)
        return float((self._loss if good.kind == "energy" else self._inertia)[fault])

    def figures(self, period: int) -> dict[str, Any]:
        loss = round_price(self._loss[self._faults.in_period(period)].sum())
        return {"loss": loss, "response_values": self._response_values(period)}

    def _priced_faults(self, period: int) -> list[ResponseValue]:
        """Faults that cost nothing are left out, or their number would tell of the offers."""
        faults = range(len(self._faults))[self._faults.in_period(period)]
        priced = [fault for fault in faults if self._instant[fault]] or faults[:1]
        return list(map(self._response_value, priced))

    def _response_value(self, fault: int) -> ResponseValue:
        return ResponseValue(instant=self._instant[fault], lost_per_s=self._lost_per_s[fault])
