"""How much of each good each provider offers and wins, in MW.h or MW.s.h at its counted share."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from clearing.documents.energy_offers import EnergyOffer, GeneratorOffer
from clearing.documents.market import Market
from clearing.documents.products import GoodKind
from clearing.documents.result import Result
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    factorize,
    first_indices,
    group_ids,
    group_sum,
    max_by,
    sum_by,
    take_or,
)
from clearing.model.offer_arrays import OfferArrays
from clearing.model.subproblem import Subproblem


class SharedGood(NamedTuple):
    """What a share is of: all of one kind of good, or one named product."""

    kind: GoodKind
    product: str = ""


VolumeHours = dict[SharedGood, dict[str, float]]
"""By good, and then by provider."""


def offered_volume_hours(market: Market, subproblems: Sequence[Subproblem]) -> VolumeHours:
    """Sum the most that each provider could sell of each good, if it sold no other."""
    totals: VolumeHours = defaultdict(lambda: defaultdict(float))
    offers = OfferArrays.of(market.offers.columns)
    alternative = _exclusive_ancestors(offers)
    for each in subproblems:
        for good, provider, amount in (*_services(each, offers, alternative), *_plant(each)):
            totals[good][provider] += amount
    return totals


def won_volume_hours(market: Market, result: Result) -> VolumeHours:
    """Sum the awards. A store's charging is a purchase, and is left out."""
    totals: VolumeHours = defaultdict(lambda: defaultdict(float))
    hours = {period.id: period.hours for period in market.periods}
    for row in result.awards.winners().rows():
        amount = max(row["volume"], 0.0) * row["counted_share"] * hours[row["period"]]
        for good in {SharedGood(row["kind"]), SharedGood(row["kind"], row["product"] or "")}:
            totals[good][row["provider"]] += amount
    return totals


def _exclusive_ancestors(offers: OfferArrays) -> Indices:
    """For each offer, the nearest of itself and its ancestors that is in an exclusive group."""
    found = np.arange(len(offers))
    while (climbs := take_or(offers.exclusive_group == NONE, found, False).astype(bool)).any():
        found[climbs] = offers.parent[found[climbs]]
    return found


def _services(
    subproblem: Subproblem, offers: OfferArrays, alternative: Indices
) -> Iterator[tuple[SharedGood, str, float]]:
    """Linked offers that cannot all win count once, as the largest of them with its children."""
    sales = subproblem.sales
    rank = sales.offers.rank[sales.offer]
    amount = offers.max_volume[rank] * sales.counted_share * subproblem.horizon.hours[sales.period]
    exclusive_group = take_or(offers.exclusive_group, alternative[rank], NONE).astype(np.intp)
    links = (offers.shared_capacity[rank], rank), (exclusive_group, alternative[rank])
    provider = factorize(offers.provider[rank])
    names = offers.provider[rank[first_indices(provider)]].tolist()

    in_good = {SharedGood(kind): sales.is_kind(kind) for kind in {x.kind for x in sales.goods}}
    in_good |= {SharedGood("response", x): sales.product == x for x in {*sales.product} - {None}}
    for good, is_counted in in_good.items():
        own = amount * is_counted
        for group, choice in links:
            own = _count_largest(own, group_ids(group, sales.period, where=group != NONE), choice)
        totals = zip(names, sum_by(provider, own).tolist(), strict=True)
        yield from ((good, name, total) for name, total in totals if total)


def _count_largest(amount: Floats, group: Indices, choice: Indices) -> Floats:
    """Scale each group's amounts so that they add up to those of its largest choice."""
    by_choice = group_sum(group_ids(group, choice, where=group != NONE), amount)
    largest, whole = take_or(max_by(group, by_choice), group), group_sum(group, amount)
    is_scaled = (group != NONE) & (whole > 0)
    return np.asarray(np.divide(amount * largest, whole, out=amount.copy(), where=is_scaled))


def _plant(subproblem: Subproblem) -> Iterator[tuple[SharedGood, str, float]]:
    """Plant counts at its rating, whatever its ramps or its state of charge would allow."""
    offers, periods = subproblem.sales.offers, subproblem.horizon.periods
    for at in np.flatnonzero(offers.by_template(lambda x: x.needs_demand, bool)).tolist():
        offer = offers.template_of(at)
        for period in map(periods.__getitem__, offers.period_indices[at]):
            assert isinstance(offer, EnergyOffer)
            for good, volume in _plant_volumes(offer, period.id).items():
                yield good, offer.provider, volume * period.hours


def _plant_volumes(offer: EnergyOffer, period_id: str) -> dict[SharedGood, float]:
    units = offer.units if isinstance(offer, GeneratorOffer) else 1
    capacity = offer.capacity(period_id)
    volumes: dict[SharedGood, float] = defaultdict(float)
    for each in offer.responses:
        for good in {SharedGood("response"), SharedGood("response", each.product or "")}:
            room_mw = capacity["MW"] * each.counted_share
            counted_mw = volumes[good] + units * each.max_mw * each.counted_share
            volumes[good] = max(volumes[good], min(counted_mw, room_mw))
    volumes[SharedGood("energy")] = units * offer.unit_mw_in(period_id)
    volumes[SharedGood("inertia")] = capacity.get("MW.s", 0.0)
    return {good: volume for good, volume in volumes.items() if volume}
