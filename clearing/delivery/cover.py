"""Cover: whether what still stands keeps each period secure, and meets its requirements.

What stands is written into the period's forecast, once for its named losses and once for each
unit's trip. The assessment that judges a clearing's awards then judges those forecasts.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from pydantic import AwareDatetime

from clearing.constraints.frequency.contingencies import Contingencies
from clearing.constraints.frequency.security import assess_security
from clearing.delivery.standing import ZERO, Purchase, Standing, Unit, find_standing, with_volumes
from clearing.documents.fields import Document, as_fraction
from clearing.documents.offers import OfferList
from clearing.documents.periods import Period
from clearing.documents.products import Direction
from clearing.documents.requirements import Requirement
from clearing.documents.result import Security
from clearing.documents.terms import Terms
from clearing.model.horizon import Calendar, Catalogue, Horizon
from clearing.model.offer_arrays import OfferArrays
from clearing.model.sales import Awards, Sales

LOSS_FIELDS: dict[Direction, str] = {"up": "losses_mw", "down": "demand_losses_mw"}


class PeriodCover(Document):
    """Whether one period is still covered by its awards, less outages, plus its top-ups."""

    period: str
    """The period's id."""
    start: AwareDatetime
    """When it starts."""
    end: AwareDatetime
    """When it ends."""
    secure: bool
    """Whether every frequency limit holds, and every requirement has its minimum."""
    shortfall_mw: float
    """The largest of the shortfalls that are in MW."""
    fall_shortfall_mw: float
    """The part of the worst loss of supply that is not secured."""
    rise_shortfall_mw: float
    """The part of the worst loss of demand that is not secured."""
    requirement_shortfalls: dict[str, float]
    """How far each requirement that is short is under its minimum, in MW or MW.s."""
    uncovered: bool
    """Whether it needs the operator. A limit that was only reported, and never held, does not."""
    withdrawn_mw: float = 0.0
    """The response and loss reduction that outages took away."""
    withdrawn_mws: float = 0.0
    """The inertia that outages took away."""
    withdrawn_energy_mw: float = 0.0
    """The output or charging that outages took away. No top-up buys energy."""
    topped_up_mw: float = 0.0
    """The response and loss reduction of top-ups that stands."""


def changed_periods(terms: Terms, purchases: Sequence[Purchase]) -> set[str]:
    """Return the ids of the periods that have an outage, a top-up or a new forecast."""
    first, *top_ups = purchases
    cleared = {period.id: period for period in first.terms.periods}
    return {
        *(period.id for period in terms.periods if period != cleared[period.id]),
        *(id for each in purchases for outage in each.outages for id in outage.periods),
        *(period.id for each in top_ups for period in each.terms.periods),
    }


def assess_cover(terms: Terms, purchases: Sequence[Purchase]) -> list[PeriodCover]:
    """Judge each period, in time order. One in which nothing has changed stays as it was cleared.

    Args:
        terms: The first auction's terms, with the latest forecasts.
        purchases: That auction, and then each of its top-ups that has cleared.
    """
    result, periods = purchases[0].result, {period.id: period for period in terms.periods}
    terms, standing = find_standing(terms, purchases, changed_periods(terms, purchases))
    short_as_cleared = [each for each in result.requirements if each.shortfall]
    rows = []
    for cleared in result.security:
        period, own = periods[cleared.period], standing.get(cleared.period)
        if own is None:
            fall_mw, rise_mw = cleared.shortfall_mw, cleared.rise and cleared.rise.shortfall_mw
            lacking = {x.id: x.shortfall for x in short_as_cleared if x.period == period.id}
        else:
            fall_mw, rise_mw = (_worst_shortfall_mw(terms, period, own, x) for x in LOSS_FIELDS)
            lacking = requirement_shortfalls(terms, period, own)
        figures = _volume_fields(own or Standing())
        figures |= _verdict_fields(terms, cleared, fall_mw, rise_mw or 0.0, lacking)
        rows.append(PeriodCover(**period.stamp, **figures))
    return rows


def _verdict_fields(
    terms: Terms, cleared: Security, fall_mw: float, rise_mw: float, lacking: Mapping[str, float]
) -> dict[str, Any]:
    in_mw = (lacking.get(each.id, 0.0) for each in terms.requirements if each.kind == "response")
    is_relied_on = terms.rules.security == "enforce" or cleared.secure
    return {
        "secure": not (fall_mw or rise_mw or lacking or cleared.surplus_mw),
        "shortfall_mw": max(fall_mw, rise_mw, *in_mw),
        "fall_shortfall_mw": fall_mw,
        "rise_shortfall_mw": rise_mw,
        "requirement_shortfalls": lacking,
        "uncovered": bool(lacking or (is_relied_on and (fall_mw or rise_mw))),
    }


def _volume_fields(standing: Standing) -> dict[str, Any]:
    withdrawn = standing.withdrawn
    return {
        "withdrawn_mw": float(withdrawn["response"] + withdrawn["loss_reduction"]),
        "withdrawn_mws": float(withdrawn["inertia"]),
        "withdrawn_energy_mw": float(withdrawn["energy"]),
        "topped_up_mw": float(standing.topped_up_mw),
    }


# Frequency limits


def shortfalls_mw(terms: Terms, periods: Sequence[Period], direction: Direction) -> list[float]:
    """Return the MW of each forecast's largest loss that its own inertia and `held_mw` miss."""
    if not periods:
        return []
    horizon = _horizon_without_offers(terms, periods)
    sales = replace(Sales.concatenate(_no_offers(), []), held_mw=horizon.held_mw())
    verdict = assess_security(Contingencies(horizon, sales, direction), Awards.concatenate([]))
    sides = (row if direction == "up" else row["rise"] for row in verdict.security_fields)
    return [side["shortfall_mw"] if side else 0.0 for side in sides]


def tripping_units(
    terms: Terms, period: Period, standing: Standing, direction: Direction
) -> Iterator[Unit]:
    """Yield each unit whose trip is a loss in this direction, if the period has any such loss.

    A trip that the clearing did not secure becomes credible once its output and its own response
    pass the largest loss.
    """
    declared_mw = standing.declared_losses_mw if direction == "up" else []
    if not (declared_mw or any(period.losses_met_by(direction).values())):
        return
    named_mw = with_volumes(period, standing.volumes).losses_met_by(direction).values()
    secured_mw = as_fraction(max([*named_mw, *declared_mw]))
    for unit in standing.units:
        if (unit.output_mw > 0) == (direction == "up"):
            is_largest = power_lost_mw(terms, unit, direction) > secured_mw
            yield unit._replace(is_credible=unit.is_credible or is_largest)


def power_lost_mw(terms: Terms, unit: Unit, direction: Direction) -> Fraction:
    """Return a unit's output, plus the response in this direction that its trip takes away."""
    answering = {name for name, x in terms.timed_products.items() if x.answers(direction)}
    own_mw = (mw for x, mw in unit.volumes.items() if x.kind == "response" and x.name in answering)
    return sum(own_mw, abs(unit.output_mw))


def trip_forecasts(
    terms: Terms, period: Period, standing: Standing, direction: Direction
) -> list[Period]:
    """Return a forecast for each credible trip: its one loss, and all that survives it."""
    forecasts = {}
    for unit in tripping_units(terms, period, standing, direction):
        if unit.is_credible and (key := (unit.output_mw, *unit.volumes.items())) not in forecasts:
            left = {x: volume - unit.volumes.get(x, ZERO) for x, volume in standing.volumes.items()}
            loss = {LOSS_FIELDS[direction]: {"trip": float(abs(unit.output_mw))}}
            forecasts[key] = with_volumes(period, left).model_copy(update=loss)
    return list(forecasts.values())


def _worst_shortfall_mw(
    terms: Terms, period: Period, standing: Standing, direction: Direction
) -> float:
    named = with_volumes(period, standing.volumes)
    forecasts = [named, *trip_forecasts(terms, period, standing, direction)]
    return max(shortfalls_mw(terms, forecasts, direction))


def _horizon_without_offers(terms: Terms, periods: Sequence[Period]) -> Horizon:
    return Horizon(terms, periods, Calendar(periods), _no_offers(), Catalogue(terms))


def _no_offers() -> OfferArrays:
    return OfferArrays.of(OfferList().columns)


# Requirements


def requirement_shortfalls(terms: Terms, period: Period, standing: Standing) -> dict[str, float]:
    """Return how far each requirement is under its minimum, unless rounding explains that."""
    horizon, found = _horizon_without_offers(terms, [period]), {}
    for each in horizon.catalogue.requirements.in_period(period.id):
        heaviest = max(map(abs, each.weights.values()), default=1.0)
        rounding = max(standing.winners * heaviest, 0.5) * horizon.step_mw
        if (lacking := volume_under_minimum(each, period, standing)) > rounding:
            found[each.id] = round(float(lacking), horizon.decimals)
    return found


def volume_under_minimum(requirement: Requirement, period: Period, standing: Standing) -> Fraction:
    """Return exactly what a requirement lacks, beside what is held and what stands."""
    if not requirement.has_minimum:
        return ZERO
    volume = held_for(requirement, period) + standing.counted_for(requirement)
    return max(as_fraction(requirement.limits(period.id).least) - volume, ZERO)


def held_for(requirement: Requirement, period: Period) -> Fraction:
    """Return what a period's `held_mw`, which has no zone, counts for in a requirement."""
    weighted = (
        as_fraction(requirement.weight(product, "")) * as_fraction(mw)
        for product, mw in period.held_mw.items()
    )
    return sum(weighted, ZERO)
