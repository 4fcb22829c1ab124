"""The terms of a top-up, which buys only what is missing.

Its *stated* terms say what the grid needs in all, as the first auction's did. Its *net* terms are
those that it clears on, and count all that still stands:

    response         joins `held_mw`
    inertia          joins `inertia_mws`
    loss reduction   comes off its loss
    a unit's trip    becomes a named loss, and takes its own response and inertia out of the above
    a requirement    is lowered by whatever stands for it that `held_mw` does not count
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from math import isfinite
from typing import NamedTuple

from clearing.delivery.cover import (
    LOSS_FIELDS,
    held_for,
    power_lost_mw,
    requirement_shortfalls,
    shortfalls_mw,
    trip_forecasts,
    tripping_units,
    volume_under_minimum,
)
from clearing.delivery.standing import (
    Purchase,
    Standing,
    Unit,
    find_standing,
    numbered_names,
    with_volumes,
)
from clearing.documents.fields import as_fraction
from clearing.documents.periods import Period
from clearing.documents.products import Direction
from clearing.documents.requirements import Requirement, VolumeLimits
from clearing.documents.terms import Terms

_TRIP_NAMES: dict[Direction, str] = {"up": "trip of a unit", "down": "trip of a charging store"}


class NetTerms(NamedTuple):
    terms: Terms
    lowered: dict[str, dict[str, float]]
    """How far each requirement was lowered, by its id and then by period."""


def state_terms(terms: Terms, period_ids: Collection[str]) -> Terms:
    """Return an auction's terms for some of its periods, with no energy to buy and no steps.

    Steps buy more than the minimum, which a top-up must not. Their end remains as a maximum.
    """
    periods = [
        x.model_copy(update={"demand_mw": None}) for x in terms.periods if x.id in period_ids
    ]
    requirements = []
    for each in terms.requirements:
        limits = {x.id: each.limits(x.id) for x in periods if each.holds_in(x.id)}
        if limits:
            own = {"steps": [], "periods": each.periods and list(limits)}
            requirements.append(_with_limits(each, limits).model_copy(update=own))
    return terms.model_copy(update={"periods": periods, "requirements": requirements})


def net_terms(stated: Terms, purchases: Sequence[Purchase]) -> NetTerms:
    """Return a top-up's net terms, which count all that stands. They are not validated.

    Args:
        stated: The top-up's stated terms.
        purchases: The first auction, and then each of its top-ups that has cleared.
    """
    terms, standing = find_standing(stated, purchases, [period.id for period in stated.periods])
    periods = [_net_period(terms, period, standing[period.id]) for period in terms.periods]
    lowered: dict[str, dict[str, float]] = {each.id: {} for each in terms.requirements}
    for period, net in zip(terms.periods, periods, strict=True):
        for id, volume in _uncounted_volumes(terms, period, net, standing[period.id]):
            lowered[id][period.id] = volume
    requirements = [
        shift_requirement(each, periods, {id: -volume for id, volume in lowered[each.id].items()})
        for each in terms.requirements
    ]
    net_parts = {"periods": periods, "requirements": requirements}
    return NetTerms(terms.model_copy(update=net_parts), lowered)


def _net_period(terms: Terms, period: Period, standing: Standing) -> Period:
    """Count what stands, as it would be after any of the trips that are no longer secure.

    One forecast stands for them all: the largest loss, with the least that survives any. That is
    exact for one trip that is the largest loss, and otherwise errs on the safe side.
    """
    net = with_volumes(period, standing.volumes)
    worst, losses = [net], {}
    for direction, field in LOSS_FIELDS.items():
        trips = trip_forecasts(terms, period, standing, direction)
        short_mw = shortfalls_mw(terms, trips, direction)
        insecure = [trip for trip, mw in zip(trips, short_mw, strict=True) if mw]
        worst += insecure
        sizes_mw = [mw for trip in insecure for mw in trip.losses_met_by(direction).values()]
        # A smaller unit becomes the largest loss, if the top-up reduces the named ones.
        units = (x for x in tripping_units(terms, period, standing, direction) if not x.is_credible)
        if next_mw := max(
            (_equivalent_loss_mw(terms, net, x, direction) for x in units), default=0
        ):
            alone = net.model_copy(update={field: {"trip": next_mw}})
            sizes_mw += [next_mw] if any(shortfalls_mw(terms, [alone], direction)) else []
        if sizes_mw:
            name = next(x for x in numbered_names(_TRIP_NAMES[direction]) if not period.has_loss(x))
            losses[field] = net.losses_met_by(direction) | {name: max(sizes_mw)}
    surviving = {
        "held_mw": {x: min(each.held_mw.get(x, 0.0) for each in worst) for x in net.held_mw},
        "inertia_mws": min(each.inertia_mws for each in worst),
    }
    return net.model_copy(update=losses | surviving)


def _equivalent_loss_mw(terms: Terms, net: Period, unit: Unit, direction: Direction) -> float:
    """Return a named loss whose security also secures the trip of a unit that is not credible.

    Its own response joins its output. Its own inertia scales that, as the limits are homogeneous,
    but not past the largest named loss, which the first clearing took to stand for this unit.
    """
    lost_mw = float(power_lost_mw(terms, unit, direction))
    largest_mw = max([lost_mw, *net.losses_met_by(direction).values()])
    own_mws = float(sum(mws for x, mws in unit.volumes.items() if x.kind == "inertia"))
    surviving = 1 - own_mws / net.inertia_mws if own_mws else 1.0
    return lost_mw / surviving if lost_mw < largest_mw * surviving else largest_mw


def _uncounted_volumes(
    terms: Terms, period: Period, net: Period, standing: Standing
) -> Iterator[tuple[str, float]]:
    """Yield each requirement's id, with what stands for it beyond what the net period holds."""
    short = requirement_shortfalls(terms, period, standing)
    for each in (each for each in terms.requirements if each.holds_in(period.id)):
        volume = held_for(each, period) + standing.counted_for(each) - held_for(each, net)
        if each.id not in short:  # What the awards' rounding left out is not worth an auction.
            volume += volume_under_minimum(each, period, standing)
        if rounded := round(float(volume), 12):
            yield each.id, rounded


def shift_requirement(
    requirement: Requirement, periods: Sequence[Period], shifts: Mapping[str, float]
) -> Requirement:
    """Move a requirement's bounds by a volume in each period.

    They stop at 0, except for the minimum of a requirement that has a negative weight.
    """
    if not shifts:
        return requirement
    only_adds = min(requirement.weights.values(), default=1) >= 0
    limits = {}
    for id in (period.id for period in periods if requirement.holds_in(period.id)):
        least, most = (
            float(as_fraction(x) + as_fraction(shifts.get(id, 0))) if isfinite(x) else x
            for x in requirement.limits(id)
        )
        limits[id] = VolumeLimits(max(least, 0.0) if only_adds else least, max(most, 0.0))
    return _with_limits(requirement, limits)


def _with_limits(requirement: Requirement, limits: Mapping[str, VolumeLimits]) -> Requirement:
    """Set its bounds in each period. It gains no minimum, and an infinite bound is left out."""
    unit = "mw" if requirement.kind == "response" else "mws"
    bounds = {
        f"min_{unit}": {id: each.least for id, each in limits.items() if requirement.has_minimum},
        f"max_{unit}": {id: each.most for id, each in limits.items() if isfinite(each.most)},
    }
    fields = {
        name: by_period if len({*by_period.values()}) > 1 else max(by_period.values(), default=None)
        for name, by_period in bounds.items()
    }
    return requirement.model_copy(update=fields)
