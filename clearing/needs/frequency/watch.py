"""Frequency under `security: report`: it is judged, but it buys nothing and prices nothing."""

from dataclasses import dataclass
from typing import Any

from clearing.documents.goods import Good
from clearing.model.arrays import Floats
from clearing.model.need import Consumption, Valuation, Verdict
from clearing.model.program import Program, Solution
from clearing.model.sales import Awards
from clearing.needs.frequency.faults import Faults
from clearing.needs.frequency.security import assess


@dataclass(frozen=True)
class Unpriced(Valuation):
    faults: Faults

    def price(self, period: int, good: Good) -> float:
        return 0.0

    def figures(self, period: int) -> dict[str, Any]:
        if self.faults.direction == "up":
            return {"loss": 0.0, "response_values": []}
        return {
            "demand_loss": 0.0 if self.faults.horizon.periods[period].demand_losses_mw else None
        }


class Watch(Consumption):
    def __init__(self, faults: Faults) -> None:
        self._faults = faults

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        return assess(self._faults, awards)

    def lowered(self, program: Program, awards: Awards) -> Program:
        return program

    def valuation(self, duals: Solution) -> Unpriced:
        return Unpriced(self._faults)
