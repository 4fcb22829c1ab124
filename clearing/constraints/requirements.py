"""Volumes that the operator requires: minimums, maximums and stepped demand curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.documents.products import Good
from clearing.documents.requirements import Requirement
from clearing.documents.result import RequirementOutcome, round_price
from clearing.model.arrays import (
    Floats,
    Indices,
    Mask,
    Matrix,
    factorize,
    matching_pairs,
    max_by,
    sum_by,
)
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
from clearing.model.published import PRICE_ROUNDING, PRICE_TOLERANCE, PublishedPeriods
from clearing.model.sales import Awards, Sales

# MERGED: Requirements as arrays, with a demand for each requirement and period.


class Steps(NamedTuple):
    demand: Indices
    size: Floats
    price: Floats


class DemandCurves:
    """Sorted by period. Each is a staircase: a minimum, steps or free room, and a maximum."""

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        self.horizon, self.sales, terms = horizon, sales, horizon.terms
        own = [
            (at, requirement, requirement.limits(period.id))
            for at, period in enumerate(horizon.periods)
            for requirement in terms.requirements
            if requirement.holds_in(period.id)
        ]
        periods, self.requirements, limits = zip(*own, strict=True)
        self.period: Indices = np.array(periods)
        self.least, self.most = np.array(limits).T
        self.has_minimum: Mask = np.array([each.has_minimum for each in self.requirements])
        self.has_steps: Mask = np.array([bool(each.steps) for each in self.requirements])
        self.shortfall_price: Floats = np.array(
            list(map(terms.shortfall_price_of, self.requirements))
        )
        self.weights = self._weights()
        """Of each total of goods in each demand."""
        self.forced_excess: Floats = np.maximum(self.volume(sales.forced) - self.most, 0)
        """What must-run plant brings past a maximum, which no choice of awards can prevent."""

    def __len__(self) -> int:
        return len(self.period)

    def in_period(self, period: int) -> range:
        return range(*np.searchsorted(self.period, [period, period + 1]))

    def volume(self, of_sales: Floats) -> Floats:
        return np.asarray(self.weights @ sum_by(self.sales.total, of_sales, self.weights.shape[1]))

    def rounding(self, of_sales: Floats) -> Floats:
        """How far the awards' last decimals may have moved each demand's volume."""
        winners = sum_by(self.sales.total, of_sales != 0, self.weights.shape[1])
        return np.asarray(abs(self.weights) @ winners * self.horizon.step_mw)

    def least_rise(self) -> Floats:
        """The least that one more volume step adds to each demand's volume, or else 0."""
        entries = self.weights.maximum(0).tocoo()
        rise = entries.data * self.horizon.volume_steps(self.sales.totals.goods)[entries.col]
        least = -max_by(entries.row, -rise, len(self), -np.inf)
        return np.where(np.isfinite(least), least, 0.0)

    def shortfall(self, of_sales: Floats) -> Floats:
        lacking = np.maximum(self.least - self.volume(of_sales), 0)
        unseen = np.maximum(self.rounding(of_sales), self.horizon.step_mw / 2)
        return np.where(lacking > unseen, lacking, 0.0)

    def steps(self) -> Steps:
        """The dearest first, as far as a maximum leaves room."""
        rows = []
        for demand in np.flatnonzero(self.has_steps).tolist():
            room = self.most[demand] - self.least[demand]
            for step in sorted(self.requirements[demand].steps, key=lambda each: -each.price):
                rows.append((demand, size := min(step.size, room), step.price))
                room -= size
        demands, sizes, prices = np.array(rows).reshape(-1, 3).T
        return Steps(demands.astype(np.intp), sizes, prices)

    def _weights(self) -> Matrix:
        totals = self.sales.totals
        requirements = {each.id: each for each in self.requirements}.values()
        goods = dict.fromkeys(totals.goods)
        table = np.array([[weight(each, good) for good in goods] for each in requirements])
        demand, total = matching_pairs(self.period, totals.period)
        row, column = factorize(each.id for each in self.requirements), factorize(totals.goods)
        entries = table[row[demand], column[total]], (demand, total)
        matrix = sparse.csr_array(entries, (len(self), len(totals)))
        matrix.eliminate_zeros()
        return matrix


def weight(requirement: Requirement, good: Good) -> float:
    is_counted = good.kind == "inertia" or good.counts_as
    return requirement.weight(good.counts_as, good.zone) if is_counted else 0.0


# MERGED: The rows of each demand. Its price is what moving them all by one unit would cost.
# MERGED:
# MERGED:     with steps:  volume + shortfall  = minimum + steps bought
# MERGED:     without:     volume + shortfall >= minimum,  and  volume <= maximum
# MERGED:
# MERGED: The price is positive at the minimum, a step's own price within that step, and negative where a
# MERGED: maximum keeps cheaper offers out.


@dataclass(frozen=True)
class RequirementValuation(Valuation):
    demands: DemandCurves
    prices: Floats  # for each demand

    def price(self, period: int, good: Good) -> float:
        return sum(self._parts(period, good))

    def _parts(self, period: int, good: Good) -> Iterator[float]:
        for demand in self.demands.in_period(period):
            yield weight(self.demands.requirements[demand], good) * float(self.prices[demand])

    def tolerance(self, period: int, good: Good) -> float:
        return PRICE_ROUNDING * sum(map(abs, self._parts(period, good)))


class RequirementBlock(ConstraintBlock):
    shortfall: Variables

    def __init__(
        self, demands: DemandCurves, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> None:
        self._demands, hours = demands, demands.horizon.expected_hours[demands.period]
        least, most, steps = demands.least, demands.most, demands.steps()
        # With only a maximum, the staircase is measured back from that.
        self._start = np.where(np.isfinite(least), least, most)
        self._minimum = builder.add_parameters(self._start)
        self.shortfall = builder.add_variables(0, np.where(demands.has_minimum, np.inf, 0))
        self._excess = builder.add_parameters(demands.forced_excess)
        bought = builder.add_variables(0, steps.size)
        self.slacks = [self.shortfall, self._excess, bought]

        volume = supplied.total.weighted(demands.weights)
        above = volume + self.shortfall - self._minimum
        in_steps, is_plain = bought.sum_by(steps.demand, len(demands)), ~demands.has_steps
        builder.add_constraints(above.equals(in_steps + self._excess), demands.has_steps)
        builder.add_constraints(above >= 0, is_plain & demands.has_minimum)
        builder.add_constraints(
            volume - self._minimum - self._excess <= most - self._start,
            is_plain & np.isfinite(most),
        )
        self._penalty = demands.shortfall_price * hours
        builder.add_cost(self._penalty * self.shortfall)
        builder.add_cost(-steps.price * hours[steps.demand] * bought)

    def verdict(self, awards: Awards, x: Floats) -> Verdict:
        demands = self._demands
        is_met = ~self._by_period(demands.shortfall(awards.volume) > 0)
        return Verdict(is_met, [{}] * len(is_met), list(_concerns(demands, awards)))

    def is_short(self, x: Floats) -> Mask:
        return self._by_period(super().is_short(x))

    def add_margin(self, program: Program, fraction: Floats) -> Program:
        """A maximum gives way by an award's last decimal, which security may need for rounding."""
        demands, forced = self._demands, self._demands.forced_excess
        room = demands.horizon.step_mw * (fraction[demands.period] > 0)
        return program.with_bounds(self._excess, forced, forced + room)

    def loosen_maximums(self, program: Program, fraction: Floats) -> Program:
        demands, forced = self._demands, self._demands.forced_excess
        room = 2 * fraction[demands.period] * np.nan_to_num(abs(demands.most), posinf=0.0)
        return program.with_bounds(self._excess, forced, forced + room)

    def lift_hard_limits(self, program: Program) -> Program | None:
        """Besides a maximum, steps with no minimum hold a volume at 0 or more."""
        demands = self._demands
        if np.isinf(demands.most).all():
            return None
        program = program.with_bounds(self._excess, demands.forced_excess, np.inf)
        return program.with_bounds(self.shortfall, 0, np.inf)

    def violated_limits(self, x: Floats) -> Iterator[tuple[str, str]]:
        demands = self._demands
        over = self._excess.value(x) - demands.forced_excess
        under = self.shortfall.value(x) * ~demands.has_minimum
        for at in np.flatnonzero(over + under > demands.horizon.step_mw).tolist():
            own, period = demands.requirements[at], demands.horizon.periods[demands.period[at]]
            limit = f"ends at {demands.most[at]:,.9g}" if over[at] > under[at] else "starts at 0"
            yield own.id, f"{limit} {own.unit} in period {period.id!r}"

    def perturb(self, program: Program, awards: Awards) -> Program:
        """Each staircase moves back by a hair of its volume, which favours the least payment."""
        demands = self._demands
        hair = PERTURBATION * np.maximum(
            abs(demands.volume(awards.volume)), demands.horizon.unit_mw
        )
        program = program.with_values(self._minimum, self._start - hair)
        forced = demands.forced_excess
        program = program.with_bounds(self._excess, forced, forced + 2 * hair)
        return program.with_cost(self._excess, self._penalty)

    def repricing_program(
        self, program: Program, duals: Solution, awards: Awards
    ) -> Program | None:
        """At a maximum where no award can fall, no price is the lowest. Take the nearest to 0."""
        demands = self._demands
        excess = self._excess.value(duals.x) - demands.forced_excess
        is_stuck = excess > SOLVER_NOISE * demands.horizon.unit_mw
        return program.with_cost(self._excess.subset(is_stuck), 0.0) if is_stuck.any() else None

    def valuation(self, duals: Solution) -> RequirementValuation:
        hours = self._demands.horizon.expected_hours[self._demands.period]
        return RequirementValuation(self._demands, duals.marginal_cost(self._minimum) / hours)

    def _by_period(self, holds: Mask) -> Mask:
        return sum_by(self._demands.period, holds, len(self._demands.horizon)) > 0


def _concerns(demands: DemandCurves, awards: Awards) -> Iterator[PeriodWarning]:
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
            yield PeriodWarning(f"requirement {own.id!r}", period.id, excess, text)
            continue
        in_the_way = np.flatnonzero(is_full & (counts @ counts[[demand]].sum(axis=0) > 0))
        if names := " and ".join(repr(demands.requirements[at].id) for at in in_the_way):
            more = "no more" if (room <= rounding)[in_the_way].all() else "no further whole step"
            text = (
                f"is short by {shortfall[demand]:.6g} {own.unit} in period {period.id!r}, "
                f"where the maximum of {names} allows {more}."
            )
            yield PeriodWarning(f"requirement {own.id!r}", period.id, shortfall[demand], text)


# MERGED: Whether the published outcomes of requirements are true of the awards, and suit their prices.


def _check_requirements(
    demands: DemandCurves, awards: Awards, published: PublishedPeriods
) -> ConstraintCheck:
    horizon = demands.horizon
    rows = [
        published.requirements[requirement.id, horizon.periods[at].id]
        for requirement, at in zip(demands.requirements, demands.period.tolist(), strict=True)
    ]
    price = np.array(
        [row.price if row.unrounded_price is None else row.unrounded_price for row in rows]
    )
    volume, shortfall = demands.volume(awards.volume), demands.shortfall(awards.volume)
    slack = demands.rounding(awards.volume) + horizon.step_mw
    rounded = [horizon.terms.rules.up_to_price_step(each) for each in price.tolist()]
    is_over = volume > demands.most + demands.forced_excess + slack
    faults = [
        (abs(volume - [row.volume for row in rows]) > slack, "its volume is not the awards' sum"),
        (abs(shortfall - [row.shortfall for row in rows]) > slack, "its shortfall is not true"),
        (is_over, "the awards are above its maximum, or past its last step"),
        (
            (shortfall > slack) & ~demands.has_minimum,
            "its volume is under 0, where its steps start",
        ),
        (np.array(rounded) != [row.price for row in rows], "its price is not rounded to the step"),
        (np.isinf(demands.least) & (price > published.price_noise), "a maximum adds to prices"),
        (np.isinf(demands.most) & (price < -published.price_noise), "a minimum takes from prices"),
    ]
    if published.prices_support_awards:
        is_off = _is_off_staircase(demands, volume, price, slack, published)
        faults.append((is_off, "at its price the operator would buy another volume"))
    problems: Iterator[str] = (
        f"requirement {rows[at].id!r} in period {rows[at].period!r}: {message}"
        for is_wrong, message in faults
        for at in np.flatnonzero(is_wrong).tolist()
    )
    is_met = sum_by(demands.period, shortfall, len(horizon)) == 0
    levers = partial(_levers, demands, volume, price, published.price_noise)
    return ConstraintCheck(is_met, RequirementValuation(demands, price), problems, levers)


def _is_off_staircase(
    demands: DemandCurves, volume: Floats, price: Floats, slack: Floats, published: PublishedPeriods
) -> Mask:
    """The price is at least what one more unit is worth, and at most what the last one was."""
    slack = slack + published.volume_tolerance + PRICE_TOLERANCE * abs(volume)

    def worth_at(point: Floats) -> Floats:
        steps, past_minimum = demands.steps(), point - demands.least
        before = np.cumsum(steps.size) - steps.size
        end = steps.size + before - before[np.searchsorted(steps.demand, steps.demand)]
        still_open = np.where(end > past_minimum[steps.demand], steps.price, -np.inf)
        of_steps = max_by(steps.demand, still_open, len(demands), lowest=-np.inf)
        under = np.where(demands.has_minimum, demands.shortfall_price, np.inf)
        places = [past_minimum < 0, point > demands.most, demands.has_steps]
        return np.select(places, [under, -np.inf, of_steps], 0.0)

    doubt = PRICE_TOLERANCE * abs(price) + published.price_noise
    is_too_low = price + doubt < worth_at(volume + slack)
    is_too_high = (price - doubt > worth_at(volume - slack)) & (volume - slack <= demands.most)
    is_insisted_on = published.refused_shortfall[demands.period] & (volume - slack < demands.least)
    return np.asarray(is_too_low | is_too_high & ~is_insisted_on)


def _levers(demands: DemandCurves, volume: Floats, price: Floats, no_price: float) -> Multipliers:
    """A minimum can raise prices, and a maximum lower them. Steps count as an equation."""
    on_sales = demands.weights[:, demands.sales.total]
    slacks = np.array([volume - demands.least, demands.most - volume]).clip(min=0)
    slack = np.where(demands.has_steps, 0.0, slacks).ravel()
    exists = np.isfinite(slack)
    return Multipliers(
        coefficients=sparse.vstack([on_sales, -on_sales], format="csr")[exists],
        period=np.tile(demands.period, 2)[exists],
        is_positive=(np.append(price, -price) > no_price)[exists],
        slack=slack[exists],
    )


# MERGED: The need itself: how much can help it, and its rows of the result.


class Requirements(Constraint):
    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        requirements = horizon.terms.requirements
        return any(each.holds_in(period.id) for each in requirements for period in horizon.periods)

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        super().__init__(horizon, sales)
        self.demands = DemandCurves(horizon, sales)

    def max_useful_volume(self) -> Floats:
        """Twice a plain minimum. Where more can do harm, every unit of an award must be counted."""
        demands, entries = self.demands, self.demands.weights.tocoo()
        has_negative = max_by(entries.row, entries.data < 0, len(demands)) > 0
        is_plain = ~has_negative & np.isinf(demands.most)
        enough = np.where(is_plain[entries.row], demands.least[entries.row] / entries.data, np.inf)
        return 2 * max_by(entries.col, enough, len(self.sales.totals))

    def formulate(self, builder: ProgramBuilder, supplied: SupplyTotals) -> RequirementBlock:
        return RequirementBlock(self.demands, builder, supplied)

    def outcomes(self, awards: Awards, valuation: Valuation) -> Iterator[RequirementOutcome]:
        assert isinstance(valuation, RequirementValuation)
        demands, horizon, rules = self.demands, self.horizon, self.horizon.terms.rules
        volume, shortfall = (
            np.round(figure(awards.volume), horizon.decimals) + 0.0
            for figure in (demands.volume, demands.shortfall)
        )
        for at, requirement in enumerate(demands.requirements):
            price = round_price(valuation.prices[at])
            yield RequirementOutcome(
                id=requirement.id,
                **horizon.periods[demands.period[at]].stamp,
                volume=volume[at],
                shortfall=shortfall[at],
                price=rules.up_to_price_step(price),
                unrounded_price=price if rules.price_step else None,
            )

    def check(self, awards: Awards, published: PublishedPeriods) -> ConstraintCheck:
        return _check_requirements(self.demands, awards, published)
