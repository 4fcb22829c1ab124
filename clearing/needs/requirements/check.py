"""Whether the published outcomes of requirements are true of the awards, and suit their prices."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Mask, largest_by, sum_by
from clearing.model.need import Levers, NeedCheck
from clearing.model.published import PRICE_DOUBT, PublishedPeriods
from clearing.model.sales import Awards
from clearing.needs.requirements.demands import Demands
from clearing.needs.requirements.rows import RequirementValuation


def check(demands: Demands, awards: Awards, published: PublishedPeriods) -> NeedCheck:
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
        (np.isinf(demands.least) & (price > published.no_price), "a maximum adds to prices"),
        (np.isinf(demands.most) & (price < -published.no_price), "a minimum takes from prices"),
    ]
    if published.should_support:
        is_off = _is_off_staircase(demands, volume, price, slack, published)
        faults.append((is_off, "at its price the operator would buy another volume"))
    problems: Iterator[str] = (
        f"requirement {rows[at].id!r} in period {rows[at].period!r}: {message}"
        for is_wrong, message in faults
        for at in np.flatnonzero(is_wrong).tolist()
    )
    is_met = sum_by(demands.period, shortfall, len(horizon)) == 0
    levers = partial(_levers, demands, volume, price, published.no_price)
    return NeedCheck(is_met, RequirementValuation(demands, price), problems, levers)


def _is_off_staircase(
    demands: Demands, volume: Floats, price: Floats, slack: Floats, published: PublishedPeriods
) -> Mask:
    """The price is at least what one more unit is worth, and at most what the last one was."""
    slack = slack + published.volume_doubt + PRICE_DOUBT * abs(volume)

    def worth_at(point: Floats) -> Floats:
        steps, past_minimum = demands.steps(), point - demands.least
        before = np.cumsum(steps.size) - steps.size
        end = steps.size + before - before[np.searchsorted(steps.demand, steps.demand)]
        still_open = np.where(end > past_minimum[steps.demand], steps.price, -np.inf)
        of_steps = largest_by(steps.demand, still_open, len(demands), lowest=-np.inf)
        under = np.where(demands.has_minimum, demands.shortfall_price, np.inf)
        places = [past_minimum < 0, point > demands.most, demands.has_steps]
        return np.select(places, [under, -np.inf, of_steps], 0.0)

    doubt = PRICE_DOUBT * abs(price) + published.no_price
    is_too_low = price + doubt < worth_at(volume + slack)
    is_too_high = (price - doubt > worth_at(volume - slack)) & (volume - slack <= demands.most)
    is_insisted_on = published.refused_shortfall[demands.period] & (volume - slack < demands.least)
    return np.asarray(is_too_low | is_too_high & ~is_insisted_on)


def _levers(demands: Demands, volume: Floats, price: Floats, no_price: float) -> Levers:
    """A minimum can raise prices, and a maximum lower them. Steps count as an equation."""
    on_sales = demands.weights[:, demands.sales.total]
    slacks = np.array([volume - demands.least, demands.most - volume]).clip(min=0)
    slack = np.where(demands.has_steps, 0.0, slacks).ravel()
    exists = np.isfinite(slack)
    return Levers(
        on_sales=sparse.vstack([on_sales, -on_sales], format="csr")[exists],
        period=np.tile(demands.period, 2)[exists],
        is_used=(np.append(price, -price) > no_price)[exists],
        slack=slack[exists],
    )
