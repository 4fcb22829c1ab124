"""The offers against what the operator would buy, for one requirement in one period."""

from collections.abc import Iterable, Iterator, Sequence
from math import inf, isfinite

from clearing.documents.requirements import Limits, Requirement
from clearing.documents.result import RequirementOutcome
from freqclear.console.charts import Chart, Point, Series
from freqclear.console.formats import price_unit
from freqclear.labels import figure
from freqclear.offers.supply import Tranche

# Offers that lie this many times past all that could be bought would only squeeze the rest.
_MOST_SHOWN = 2
# The height of the vertical lines, beyond the span of the prices.
_HEADROOM = 0.1


def supply_chart(
    requirement: Requirement,
    period: str,
    supply: Sequence[Tranche],
    outcome: RequirementOutcome | None,
    currency: str,
) -> Chart:
    limits, unit = requirement.limits(period), requirement.unit
    reach = max(filter(isfinite, (*limits, outcome.volume if outcome else 0.0)))
    offered = list(_stairs(supply, 0.0, _MOST_SHOWN * reach if reach > 0 else inf))
    best_first = sorted((Tranche(x.price, x.size) for x in requirement.steps), reverse=True)
    wanted = list(_stairs(best_first, limits.least, limits.most))
    prices = [0.0, *(price for _, price in (*offered, *wanted))]
    # The price of a shortfall is far off the scale, and the table beside the chart has it.
    prices += [outcome.price] if outcome and not outcome.shortfall else []
    low, high = min(prices), max(prices) + (_HEADROOM * (max(prices) - min(prices)) or 1.0)

    series = [Series(label="offers", style="line", points=list(offered))]
    series += _buyer(requirement, limits, wanted, low, high)
    total = sum(each.volume for each in supply)
    note = f"{figure(total)} {unit} is offered, if links and plant's other limits are left aside."
    if outcome:
        dot: Point = outcome.volume, min(outcome.price, high)
        label = "bought, short of the minimum" if outcome.shortfall else "bought"
        series.append(Series(label=label, style="dots", points=[dot]))
        note += (
            f" {figure(outcome.volume)} {unit} was bought. This requirement's part of the price "
            f"is {figure(outcome.price)}."
        )
    return Chart(
        title=f"Supply against the requirement in {period}",
        note=note,
        x_label=unit,
        y_label=price_unit(requirement.kind, currency),
        series=series,
        always_has_legend=True,
    )


def _buyer(
    requirement: Requirement,
    limits: Limits,
    steps: Sequence[tuple[float, float]],
    low: float,
    high: float,
) -> Iterator[Series]:
    if steps:
        minimum: list[Point] = [(limits.least, high)] if requirement.has_minimum else []
        points = [*minimum, *steps, (steps[-1][0], low)]
        yield Series(label="the buyer's steps", style="line", points=points)
        return
    if isfinite(limits.least):
        points = [(limits.least, high), (limits.least, low)]
        yield Series(label="minimum", style="line", points=points)
    if isfinite(limits.most):
        points = [(limits.most, high), (limits.most, low)]
        yield Series(label="maximum", style="limit", points=points)


def _stairs(tranches: Iterable[Tranche], start: float, end: float) -> Iterator[tuple[float, float]]:
    """The two corners of each, from one volume until another."""
    for each in tranches:
        if start >= end:
            return
        yield start, each.price
        start += each.volume
        yield min(start, end), each.price
