"""Volumes that the operator requires: minimums, maximums and stepped demand curves.

Each requirement has a demand curve in each of its periods. For the weighted sum V of what is held
and of its awards, each at its counted share:

    with steps:  V + shortfall  = minimum + steps bought
    without:     V + shortfall >= minimum,  and  V <= maximum

Its price is the cost of moving the whole curve by one unit. That is positive at the minimum, a
step's own price within that step, and negative where a maximum keeps cheaper offers out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.documents.products import Good
from clearing.documents.result import RequirementOutcome, round_price
from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, max_by, sum_by
from clearing.model.constraint import (
    PERTURBATION,
    Constraint,
    ConstraintBlock,
    ConstraintCheck,
    Multipliers,
    PeriodWarning,
    SupplyTotals,
    Valuation,
    Verdict,
)
from clearing.model.expressions import Variables
from clearing.model.horizon import Horizon
from clearing.model.program import SOLVER_NOISE, Program, ProgramBuilder, Solution
from clearing.model.published_result import PRICE_ROUNDING, PRICE_TOLERANCE, PublishedPeriods
from clearing.model.sales import Awards, Sales

# A solver's weighted sum of held MW may differ from this module's by this fraction.
_SUM_NOISE = 1e-15


class _Steps(NamedTuple):
    """The steps of all demand curves."""

    curve: Indices
    size: Floats
    price: Floats


class Requirements(Constraint):
    """The demand curves of all requirements, as arrays that are sorted by period."""

    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        return any(horizon.catalogue.requirements.in_period(each.id) for each in horizon.periods)

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        super().__init__(horizon, sales)
        terms = horizon.terms
        own = [
            (at, requirement, requirement.limits(period.id))
            for at, period in enumerate(horizon.periods)
            for requirement in horizon.catalogue.requirements.in_period(period.id)
        ]
        periods, self.requirements, limits = zip(*own, strict=True)
        self.period: Indices = np.array(periods)
        self.minimum, self.maximum = np.array(limits).T
        self.has_minimum: Mask = np.array([each.has_minimum for each in self.requirements])
        self.has_steps: Mask = np.array([bool(each.steps) for each in self.requirements])
        self.shortfall_price = np.array([terms.shortfall_price_of(x) for x in self.requirements])
        self._curve_of: list[dict[str, int]] = [{} for _ in horizon.periods]  # by requirement
        for curve, (at, requirement, _) in enumerate(own):
            self._curve_of[at][requirement.id] = curve
        self.weights = self._weights()
        """The weight of each total of goods in each curve's volume."""
        forced = self.volume(sales.forced)
        noise = _SUM_NOISE * (abs(self.weights) @ sales.totals.held_mw)
        self.forced_excess: Floats = np.maximum(forced + noise - self.maximum, 0)
        """How far held response or must-run plant takes each volume past its maximum."""
        # Steps with no minimum start at 0, but held response of negative weight may be under that.
        # The dearest step then reaches down to it, as there might be no offer to make it up.
        self._under_steps = np.where(self.has_minimum, 0, np.maximum(self.minimum - forced, 0))
        self.minimum = self.minimum - self._under_steps

    def __len__(self) -> int:
        return len(self.period)

    def counting(self, period: int, good: Good) -> list[tuple[int, float]]:
        """Return the curves that count a good in a period, each with the good's weight."""
        if not (good.counts_as or good.kind == "inertia"):
            return []
        index, period_id = self.horizon.catalogue.requirements, self.horizon.periods[period].id
        weights = index.weights(good.counts_as, good.zone, period_id)
        return [(self._curve_of[period][each.id], weight) for each, weight in weights]

    def volume(self, of_sales: Floats) -> Floats:
        return np.asarray(self.weights @ self.sales.counted_totals(of_sales))

    def rounding(self, of_sales: Floats) -> Floats:
        """Return how far the awards' last decimals may have moved each curve's volume."""
        winners = sum_by(self.sales.total, of_sales != 0, self.weights.shape[1])
        return np.asarray(abs(self.weights) @ winners * self.horizon.step_mw)

    def smallest_increment(self) -> Floats:
        """Return the least that one more `volume_step_mw` adds to each curve, or else 0."""
        sales, entries = self.sales, self.weights.maximum(0).tocoo()
        counted_in = np.where(sales.counted_share > 0, sales.total, NONE)
        least_share = -max_by(counted_in, -sales.counted_share, len(sales.totals), -1.0)
        step_mw = least_share * self.horizon.volume_steps(sales.totals.goods)
        rise = entries.data * step_mw[entries.col]
        least = -max_by(entries.row, -rise, len(self), -np.inf)
        return np.where(np.isfinite(least), least, 0.0)

    def shortfall(self, of_sales: Floats) -> Floats:
        """Return how far each volume is under its minimum, unless rounding explains that."""
        lacking = np.maximum(self.minimum - self.volume(of_sales), 0)
        noise = np.maximum(self.rounding(of_sales), self.horizon.step_mw / 2)
        return np.where(lacking > noise, lacking, 0.0)

    def list_steps(self) -> _Steps:
        """List each curve's steps from the highest price down, cut short at its maximum."""
        rows = []
        for curve in np.flatnonzero(self.has_steps).tolist():
            room, more = self.maximum[curve] - self.minimum[curve], self._under_steps[curve]
            for step in sorted(self.requirements[curve].steps, key=lambda each: -each.price):
                rows.append((curve, size := min(step.size + more, room), step.price))
                room, more = room - size, 0.0
        curves, sizes, prices = np.array(rows).reshape(-1, 3).T
        return _Steps(curves.astype(np.intp), sizes, prices)

    def max_useful_volume(self) -> Floats:
        """Return twice what meets each minimum. A maximum or a negative weight gives no bound."""
        entries = self.weights.tocoo()
        has_negative = max_by(entries.row, entries.data < 0, len(self)) > 0
        is_plain = ~has_negative & np.isinf(self.maximum)
        enough = np.where(is_plain[entries.row], self.minimum[entries.row] / entries.data, np.inf)
        return 2 * max_by(entries.col, enough, len(self.sales.totals))

    def formulate(self, builder: ProgramBuilder, supplied: SupplyTotals) -> ConstraintBlock:
        return _RequirementBlock(self, builder, supplied)

    def outcomes(self, awards: Awards, valuation: Valuation) -> Iterator[RequirementOutcome]:
        assert isinstance(valuation, _RequirementValuation)
        horizon, rules = self.horizon, self.horizon.terms.rules
        volume, shortfall = (
            np.round(figure(awards.volume), horizon.decimals) + 0.0
            for figure in (self.volume, self.shortfall)
        )
        for at, requirement in enumerate(self.requirements):
            price = round_price(valuation.prices[at])
            yield RequirementOutcome(
                id=requirement.id,
                **horizon.periods[self.period[at]].stamp,
                volume=volume[at],
                shortfall=shortfall[at],
                price=rules.up_to_price_step(price),
                unrounded_price=price if rules.price_step else None,
            )

    def check(self, awards: Awards, published: PublishedPeriods) -> ConstraintCheck:
        horizon = self.horizon
        rows = [
            published.requirements[requirement.id, horizon.periods[at].id]
            for requirement, at in zip(self.requirements, self.period.tolist(), strict=True)
        ]
        price = np.array(
            [row.price if row.unrounded_price is None else row.unrounded_price for row in rows]
        )
        volume, shortfall = self.volume(awards.volume), self.shortfall(awards.volume)
        slack = self.rounding(awards.volume) + horizon.step_mw
        rounded = [horizon.terms.rules.up_to_price_step(each) for each in price.tolist()]
        is_over = volume > self.maximum + self.forced_excess + slack
        is_negative = (shortfall > slack) & ~self.has_minimum
        is_unrounded = np.array(rounded) != [row.price for row in rows]
        stated_volume, stated_shortfall = np.array([(x.volume, x.shortfall) for x in rows]).T
        noise = published.price_noise
        checks = [
            (abs(volume - stated_volume) > slack, "its volume is not the awards' sum"),
            (abs(shortfall - stated_shortfall) > slack, "its shortfall is not true"),
            (is_over, "the awards are above its maximum, or past its last step"),
            (is_negative, "its volume is under 0, where its steps start"),
            (is_unrounded, "its price is not rounded to the step"),
            (np.isinf(self.minimum) & (price > noise), "a maximum adds to prices"),
            (np.isinf(self.maximum) & (price < -noise), "a minimum takes from prices"),
        ]
        if published.prices_support_awards:
            is_off = _is_off_curve(self, volume, price, slack, published)
            checks.append((is_off, "at its price the operator would buy another volume"))
        problems: Iterator[str] = (
            f"requirement {rows[at].id!r} in period {rows[at].period!r}: {message}"
            for is_wrong, message in checks
            for at in np.flatnonzero(is_wrong).tolist()
        )
        is_met = sum_by(self.period, shortfall, len(horizon)) == 0
        multipliers = partial(_multipliers, self, volume, price, noise)
        return ConstraintCheck(is_met, _RequirementValuation(self, price), problems, multipliers)

    def _weights(self) -> Matrix:
        totals = self.sales.totals
        entries = [
            (curve, total, weight)
            for total, key in enumerate(zip(totals.period.tolist(), totals.goods, strict=True))
            for curve, weight in self.counting(*key)
        ]
        curve, total, weight = np.array(entries).reshape(-1, 3).T
        places = curve.astype(np.intp), total.astype(np.intp)
        return sparse.csr_array((weight, places), (len(self), len(totals)))


@dataclass(frozen=True)
class _RequirementValuation(Valuation):
    curves: Requirements
    prices: Floats  # for each curve

    def price(self, period: int, good: Good) -> float:
        return sum(self._parts(period, good), 0.0)

    def _parts(self, period: int, good: Good) -> Iterator[float]:
        for curve, weight in self.curves.counting(period, good):
            yield weight * float(self.prices[curve])

    def tolerance(self, period: int, good: Good) -> float:
        return PRICE_ROUNDING * sum(map(abs, self._parts(period, good)))


class _RequirementBlock(ConstraintBlock):
    shortfall: Variables

    def __init__(
        self, curves: Requirements, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> None:
        self._curves, hours = curves, curves.horizon.expected_hours[curves.period]
        least, most, steps = curves.minimum, curves.maximum, curves.list_steps()
        # One parameter moves the whole curve: its minimum, or else its maximum.
        self._anchor_volume = np.where(np.isfinite(least), least, most)
        self._anchor = builder.add_parameters(self._anchor_volume)
        self.shortfall = builder.add_variables(0, np.where(curves.has_minimum, np.inf, 0))
        self._excess = builder.add_parameters(curves.forced_excess)
        bought = builder.add_variables(0, steps.size)
        self.slacks = [self.shortfall, self._excess, bought]

        volume = supplied.total.weighted(curves.weights)
        above = volume + self.shortfall - self._anchor
        in_steps, is_plain = bought.sum_by(steps.curve, len(curves)), ~curves.has_steps
        builder.add_constraints(above.equals(in_steps + self._excess), curves.has_steps)
        builder.add_constraints(above >= 0, is_plain & curves.has_minimum)
        builder.add_constraints(
            volume - self._anchor - self._excess <= most - self._anchor_volume,
            is_plain & np.isfinite(most),
        )
        self._penalty = curves.shortfall_price * hours
        builder.add_cost(self._penalty * self.shortfall)
        builder.add_cost(-steps.price * hours[steps.curve] * bought)

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        curves = self._curves
        is_met = ~self._by_period(curves.shortfall(awards.volume) > 0)
        return Verdict(is_met, [{}] * len(is_met), list(_find_warnings(curves, awards)))

    def is_short(self, x: Floats) -> Mask:
        return self._by_period(super().is_short(x))

    def add_margin(self, program: Program, fraction: Floats) -> Program:
        """Let a maximum give way by an award's last decimal, which security's rounding may need."""
        curves, forced = self._curves, self._curves.forced_excess
        room = curves.horizon.step_mw * (fraction[curves.period] > 0)
        return program.with_bounds(self._excess, forced, forced + room)

    def loosen_maximums(self, program: Program, fraction: Floats) -> Program:
        curves, forced = self._curves, self._curves.forced_excess
        room = 2 * fraction[curves.period] * np.nan_to_num(abs(curves.maximum), posinf=0.0)
        return program.with_bounds(self._excess, forced, forced + room)

    def lift_hard_limits(self, program: Program) -> Program | None:
        """Lift each maximum, and the floor of 0 under steps that have no minimum."""
        curves = self._curves
        if np.isinf(curves.maximum).all():
            return None
        program = program.with_bounds(self._excess, curves.forced_excess, np.inf)
        return program.with_bounds(self.shortfall, 0, np.inf)

    def violated_limits(self, x: Floats) -> Iterator[tuple[str, str]]:
        curves = self._curves
        over = self._excess.value(x) - curves.forced_excess
        under = self.shortfall.value(x) * ~curves.has_minimum
        for at in np.flatnonzero(over + under > curves.horizon.step_mw).tolist():
            own, period = curves.requirements[at], curves.horizon.periods[curves.period[at]]
            limit = f"ends at {curves.maximum[at]:,.9g}" if over[at] > under[at] else "starts at 0"
            yield own.id, f"{limit} {own.unit} in period {period.id!r}"

    def perturb(self, program: Program, awards: Awards) -> Program:
        """Shrink each curve by 1e-6 of what it buys, so a degenerate LP gives the lowest price."""
        curves = self._curves
        bought = curves.volume(awards.volume) - curves.weights @ curves.sales.totals.held_mw
        shift = PERTURBATION * np.maximum(abs(bought), curves.horizon.unit_mw)
        program = program.with_values(self._anchor, self._anchor_volume - shift)
        forced = curves.forced_excess
        program = program.with_bounds(self._excess, forced, forced + 2 * shift)
        return program.with_cost(self._excess, self._penalty)

    def repricing_program(
        self, program: Program, duals: Solution, awards: Awards
    ) -> Program | None:
        """If no award can fall under a perturbed maximum, take the dual that is nearest to 0."""
        curves = self._curves
        excess = self._excess.value(duals.x) - curves.forced_excess
        is_stuck = excess > SOLVER_NOISE * curves.horizon.unit_mw
        return program.with_cost(self._excess.subset(is_stuck), 0.0) if is_stuck.any() else None

    def valuation(self, duals: Solution) -> _RequirementValuation:
        hours = self._curves.horizon.expected_hours[self._curves.period]
        return _RequirementValuation(self._curves, duals.marginal_cost(self._anchor) / hours)

    def _by_period(self, holds: Mask) -> Mask:
        return sum_by(self._curves.period, holds, len(self._curves.horizon)) > 0


def _find_warnings(curves: Requirements, awards: Awards) -> Iterator[PeriodWarning]:
    """Warn of a minimum that maximums block, and of a maximum that cannot be kept."""
    shortfall, volume = curves.shortfall(awards.volume), curves.volume(awards.volume)
    room, rounding = curves.maximum - volume, curves.rounding(awards.volume)
    has_no_room = room <= rounding
    is_full = has_no_room | (room < curves.smallest_increment() - rounding)
    counts, is_passed = curves.weights.maximum(0), curves.forced_excess > curves.horizon.step_mw / 2
    warned, full = np.flatnonzero((shortfall > 0) | is_passed), np.flatnonzero(is_full)
    shares_goods = (counts[warned] @ counts[full].T).tolil().rows
    for curve, among_full in zip(warned.tolist(), shares_goods, strict=True):
        own, period = curves.requirements[curve], curves.horizon.periods[curves.period[curve]]
        if is_passed[curve]:
            excess = curves.forced_excess[curve]
            cause = "must-run plant" if own.kind == "inertia" else "its held_mw"
            text = f"is passed by {excess:.6g} {own.unit} in period {period.id!r}, by {cause}."
            yield PeriodWarning(f"requirement {own.id!r}", period.id, excess, text)
            continue
        in_the_way = full[among_full]
        if names := " and ".join(repr(curves.requirements[at].id) for at in in_the_way):
            more = "no more" if has_no_room[in_the_way].all() else "no further whole step"
            text = (
                f"is short by {shortfall[curve]:.6g} {own.unit} in period {period.id!r}, "
                f"where the maximum of {names} allows {more}."
            )
            yield PeriodWarning(f"requirement {own.id!r}", period.id, shortfall[curve], text)


def _is_off_curve(
    curves: Requirements, volume: Floats, price: Floats, slack: Floats, published: PublishedPeriods
) -> Mask:
    """Mark each price that is off its demand curve at the volume that was bought."""
    slack = slack + published.volume_tolerance + PRICE_TOLERANCE * abs(volume)

    def worth_at(point: Floats) -> Floats:
        steps, past_minimum = curves.list_steps(), point - curves.minimum
        before = np.cumsum(steps.size) - steps.size
        end = steps.size + before - before[np.searchsorted(steps.curve, steps.curve)]
        still_open = np.where(end > past_minimum[steps.curve], steps.price, -np.inf)
        of_steps = max_by(steps.curve, still_open, len(curves), lowest=-np.inf)
        under = np.where(curves.has_minimum, curves.shortfall_price, np.inf)
        places = [past_minimum < 0, point > curves.maximum, curves.has_steps]
        return np.select(places, [under, -np.inf, of_steps], 0.0)

    tolerance = PRICE_TOLERANCE * abs(price) + published.price_noise
    is_too_low = price + tolerance < worth_at(volume + slack)
    is_too_high = (price - tolerance > worth_at(volume - slack)) & (
        volume - slack <= curves.maximum
    )
    is_insisted_on = published.refused_shortfall[curves.period] & (volume - slack < curves.minimum)
    return np.asarray(is_too_low | is_too_high & ~is_insisted_on)


def _multipliers(
    curves: Requirements, volume: Floats, price: Floats, price_noise: float
) -> Multipliers:
    """A minimum can raise prices, and a maximum lower them. Steps count as an equation."""
    on_sales = sparse.csr_array(curves.weights[:, curves.sales.total] * curves.sales.counted_share)
    slacks = np.array([volume - curves.minimum, curves.maximum - volume]).clip(min=0)
    slack = np.where(curves.has_steps, 0.0, slacks).ravel()
    exists = np.isfinite(slack)
    return Multipliers(
        coefficients=sparse.vstack([on_sales, -on_sales], format="csr")[exists],
        period=np.tile(curves.period, 2)[exists],
        is_positive=(np.append(price, -price) > price_noise)[exists],
        slack=slack[exists],
    )
