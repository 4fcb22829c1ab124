"""Some periods of a market that are cleared together, and the scale of their figures."""

from collections.abc import Iterable, Sequence
from math import floor, log10

import numpy as np

from clearing.documents.base import BaseOffer
from clearing.documents.goods import Good
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from clearing.model.arrays import Floats, Mask
from clearing.model.catalogue import Catalogue
from clearing.model.secured_losses import least_secured_losses
from clearing.model.timeline import Timeline

# Solvers' tolerances are absolute, so every grid is scaled to lose about this many units,
# and prices are scaled down until the shortfall price is at least this.
_TYPICAL_LOSS, _TYPICAL_SHORTFALL_PRICE = 1000.0, 1e4


class Horizon:
    def __init__(
        self,
        terms: Terms,
        periods: Sequence[Period],
        timeline: Timeline,
        offers: Iterable[tuple[BaseOffer, Sequence[int]]],
    ) -> None:
        self.terms, self.periods, self.timeline = terms, periods, timeline
        self.catalogue = Catalogue(terms)
        self.hours: Floats = np.array([period.hours for period in periods])
        self.probability: Floats = np.array([timeline.probability(period) for period in periods])
        self.has_demand: Mask = np.array([period.demand_mw is not None for period in periods])
        self.demand_mw: Floats = np.array([period.demand_mw or 0.0 for period in periods])
        # Only plant can trip, so a large book of services is not gone through.
        self.secured = least_secured_losses(periods, offers if self.has_demand.any() else ())
        losses_mw = (mw for p in periods for mw in (p.losses_mw | p.demand_losses_mw).values())

        # Scaling and rounding follow the power of ten of a loss, so that no offer sways them.
        size_mw = max([*losses_mw, self.demand_mw.max() / 10])
        magnitude = max(
            -6, floor(log10(size_mw or _required_mw(terms, periods[0]) or _TYPICAL_LOSS))
        )
        self.typical_loss_mw = 10.0**magnitude
        self.decimals = 9 - magnitude
        """Awards have this many decimals: six where the loss is some thousand MW."""
        self.step_mw = 10.0**-self.decimals

        # What the solvers see as 1.
        self.unit_mw = self.typical_loss_mw / _TYPICAL_LOSS
        self.unit_price = min(1.0, terms.rules.shortfall_price / _TYPICAL_SHORTFALL_PRICE)
        self.unit_money = self.unit_mw * self.unit_price * float(self.hours.max())

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def name(self) -> str:
        """For a message."""
        first, *others = self.periods
        joined = f" and the {len(others)} that offers join to it" if others else ""
        return f"period {first.id!r}{joined}"

    @property
    def expected_hours(self) -> Floats:
        """What turns a period's price into the cost of one unit of volume."""
        return self.probability * self.hours

    def volume_steps(self, goods: Sequence[Good]) -> Floats:
        """What each award is a multiple of, or 0. Energy must meet its demand exactly."""
        if not (step_mw := self.terms.rules.volume_step_mw):
            return np.zeros(len(goods))
        is_whole = [good.kind in ("response", "loss_reduction") for good in goods]
        return np.where(is_whole, step_mw, 0.0)


def _required_mw(terms: Terms, period: Period) -> float:
    """Stands in for the loss where there is none. A vast last step says nothing of the grid."""
    of_response = [each for each in terms.requirements if each.kind == "response"]
    minimums = (each.limits(period.id).least for each in of_response if each.holds_in(period.id))
    steps = (step.size for each in of_response for step in each.steps)
    return min(max([0.0, *minimums, *steps]), _TYPICAL_LOSS)
