"""The need for frequency security, and how much of each good can help it."""

import numpy as np

from clearing.documents.products import Direction
from clearing.model.arrays import Floats
from clearing.model.horizon import Horizon
from clearing.model.need import Need, NeedCheck, Supplied
from clearing.model.program import Builder
from clearing.model.published import PublishedPeriods
from clearing.model.sales import Awards, Sales
from clearing.needs.frequency.check import check
from clearing.needs.frequency.faults import Faults
from clearing.needs.frequency.limits import Limits
from clearing.needs.frequency.watch import Watch

# A ramp that covers the whole loss in about this time is as good as a step.
_INSTANT_S = 1e-3


class Fall(Need):
    """After a loss of supply."""

    is_security = True
    direction: Direction = "up"

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        super().__init__(horizon, sales)
        self.faults = Faults(horizon, sales, self.direction)
        self.is_enforced = horizon.terms.rules.security == "enforce"

    def formulate(self, builder: Builder, supplied: Supplied) -> Limits | Watch:
        return Limits(self.faults, builder, supplied) if self.is_enforced else Watch(self.faults)

    def check(self, awards: Awards, published: PublishedPeriods) -> NeedCheck:
        return check(self.faults, awards, published)

    def useful(self) -> Floats:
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
        kinds = [totals.are("response"), totals.are("inertia"), totals.are("loss_reduction")]
        useful = 2 * np.select(kinds, [response_mw, inertia_mws, loss_mw])
        # Less of a product may be counted, and more of a controller may even do harm.
        has_no_bound = faults.is_simulated[totals.period] | np.array(
            [bool(good.product) for good in totals.goods], bool
        )
        is_untimed = totals.are("response") & ~totals.have_shapes
        return np.select([is_untimed | (not self.is_enforced), has_no_bound], [0, np.inf], useful)


class Rise(Fall):
    """After a loss of demand. It is the mirror image of a fall, and shares its inertia."""

    direction = "down"

    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        return any(period.demand_losses_mw for period in horizon.periods)
