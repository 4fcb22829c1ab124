"""The rows of each demand. Its price is what moving them all by one unit would cost.

    with steps:  volume + shortfall  = minimum + steps bought
    without:     volume + shortfall >= minimum,  and  volume <= maximum

The price is positive at the minimum, a step's own price within that step, and negative where a
maximum keeps cheaper offers out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clearing.documents.goods import Good
from clearing.model.arrays import Floats, Mask, sum_by
from clearing.model.expressions import Variables
from clearing.model.need import HAIR, Concern, Consumption, Supplied, Valuation, Verdict
from clearing.model.program import NOISE, Builder, Program, Solution
from clearing.model.published import PRICE_DIGITS
from clearing.model.sales import Awards
from clearing.needs.requirements.demands import Demands, weight


@dataclass(frozen=True)
class RequirementValuation(Valuation):
    demands: Demands
    prices: Floats  # for each demand

    def price(self, period: int, good: Good) -> float:
        return sum(self._parts(period, good))

    def _parts(self, period: int, good: Good) -> Iterator[float]:
        for demand in self.demands.in_period(period):
            yield weight(self.demands.requirements[demand], good) * float(self.prices[demand])

    def doubt(self, period: int, good: Good) -> float:
        return PRICE_DIGITS * sum(map(abs, self._parts(period, good)))


class Staircases(Consumption):
    shortfall: Variables

    def __init__(self, demands: Demands, builder: Builder, supplied: Supplied) -> None:
        self._demands, hours = demands, demands.horizon.expected_hours[demands.period]
        least, most, steps = demands.least, demands.most, demands.steps()
        # With only a maximum, the staircase is measured back from that.
        self._start = np.where(np.isfinite(least), least, most)
        self._minimum = builder.given(self._start)
        self.shortfall = builder.amounts(0, np.where(demands.has_minimum, np.inf, 0))
        self._excess = builder.given(demands.forced_excess)
        bought = builder.amounts(0, steps.size)
        self.takes_up = [self.shortfall, self._excess, bought]

        volume = supplied.total.weighted(demands.weights)
        above = volume + self.shortfall - self._minimum
        in_steps, is_plain = bought.sum_by(steps.demand, len(demands)), ~demands.has_steps
        builder.require(above.equals(in_steps + self._excess), demands.has_steps)
        builder.require(above >= 0, is_plain & demands.has_minimum)
        builder.require(
            volume - self._minimum - self._excess <= most - self._start,
            is_plain & np.isfinite(most),
        )
        self._penalty = demands.shortfall_price * hours
        builder.pay(self._penalty * self.shortfall)
        builder.pay(-steps.price * hours[steps.demand] * bought)

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        demands = self._demands
        is_met = ~self._by_period(demands.shortfall(awards.volume) > 0)
        return Verdict(is_met, [{}] * len(is_met), list(_concerns(demands, awards)))

    def is_short(self, x: Floats) -> Mask:
        return self._by_period(super().is_short(x))

    def raised(self, program: Program, fraction: Floats) -> Program:
        """A maximum gives way by an award's last decimal, which security may need for rounding."""
        demands, forced = self._demands, self._demands.forced_excess
        room = demands.horizon.step_mw * (fraction[demands.period] > 0)
        return program.limiting(self._excess, forced, forced + room)

    def loosened(self, program: Program, fraction: Floats) -> Program:
        demands, forced = self._demands, self._demands.forced_excess
        room = 2 * fraction[demands.period] * np.nan_to_num(abs(demands.most), posinf=0.0)
        return program.limiting(self._excess, forced, forced + room)

    def lifted(self, program: Program) -> Program | None:
        """Besides a maximum, steps with no minimum hold a volume at 0 or more."""
        demands = self._demands
        if np.isinf(demands.most).all():
            return None
        program = program.limiting(self._excess, demands.forced_excess, np.inf)
        return program.limiting(self.shortfall, 0, np.inf)

    def limits_passed(self, x: Floats) -> Iterator[tuple[str, str]]:
        demands = self._demands
        over = self._excess.value(x) - demands.forced_excess
        under = self.shortfall.value(x) * ~demands.has_minimum
        for at in np.flatnonzero(over + under > demands.horizon.step_mw).tolist():
            own, period = demands.requirements[at], demands.horizon.periods[demands.period[at]]
            limit = f"ends at {demands.most[at]:,.9g}" if over[at] > under[at] else "starts at 0"
            yield own.id, f"{limit} {own.unit} in period {period.id!r}"

    def lowered(self, program: Program, awards: Awards) -> Program:
        """Each staircase moves back by a hair of its volume, which favours the least payment."""
        demands = self._demands
        hair = HAIR * np.maximum(abs(demands.volume(awards.volume)), demands.horizon.unit_mw)
        program = program.setting(self._minimum, self._start - hair)
        forced = demands.forced_excess
        program = program.limiting(self._excess, forced, forced + 2 * hair)
        return program.costing(self._excess, self._penalty)

    def repriced(self, program: Program, duals: Solution, awards: Awards) -> Program | None:
        """At a maximum where no award can fall, no price is the lowest. Take the nearest to 0."""
        demands = self._demands
        excess = self._excess.value(duals.x) - demands.forced_excess
        is_stuck = excess > NOISE * demands.horizon.unit_mw
        return program.costing(self._excess.only(is_stuck), 0.0) if is_stuck.any() else None

    def valuation(self, duals: Solution) -> RequirementValuation:
        hours = self._demands.horizon.expected_hours[self._demands.period]
        return RequirementValuation(self._demands, duals.marginal_cost(self._minimum) / hours)

    def _by_period(self, holds: Mask) -> Mask:
        return sum_by(self._demands.period, holds, len(self._demands.horizon)) > 0


def _concerns(demands: Demands, awards: Awards) -> Iterator[Concern]:
    """A minimum that maximums stand in the way of, and a maximum that must-run plant passes."""
    shortfall, volume = demands.shortfall(awards.volume), demands.volume(awards.volume)
    room, rounding = demands.most - volume, demands.rounding(awards.volume)
    is_full = (room <= rounding) | (room < demands.least_rise() - rounding)
    counts = demands.weights.maximum(0)
    for demand in np.flatnonzero((shortfall > 0) | (demands.forced_excess > 0)).tolist():
        own, period = demands.requirements[demand], demands.horizon.periods[demands.period[demand]]
        if excess := demands.forced_excess[demand]:
            text = (
                f"is passed by {excess:.6g} {own.unit} in period {period.id!r}, by must-run plant."
            )
            yield Concern(f"requirement {own.id!r}", period.id, excess, text)
            continue
        in_the_way = np.flatnonzero(is_full & (counts @ counts[[demand]].sum(axis=0) > 0))
        if names := " and ".join(repr(demands.requirements[at].id) for at in in_the_way):
            more = "no more" if (room <= rounding)[in_the_way].all() else "no further whole step"
            text = (
                f"is short by {shortfall[demand]:.6g} {own.unit} in period {period.id!r}, "
                f"where the maximum of {names} allows {more}."
            )
            yield Concern(f"requirement {own.id!r}", period.id, shortfall[demand], text)
