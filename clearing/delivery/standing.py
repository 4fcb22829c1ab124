"""All that stands in each period: the awards of an auction and of its top-ups, less outages."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import count
from math import nextafter
from typing import NamedTuple

from clearing.delivery.outages import Outage, standing_volumes
from clearing.documents.base_offer import BaseOffer
from clearing.documents.energy_offers import EnergyOffer
from clearing.documents.fields import MAX_TEXT_LENGTH, as_fraction
from clearing.documents.periods import Period
from clearing.documents.products import AnyProduct, GoodKind, Product
from clearing.documents.requirements import Requirement
from clearing.documents.result import Award, AwardList, Commitment, Result
from clearing.documents.service_offers import LossReductionOffer
from clearing.documents.terms import Terms

ZERO = Fraction(0)


class Purchase(NamedTuple):
    """One cleared auction, with the outages that have been declared against it."""

    terms: Terms
    offers: Sequence[BaseOffer]
    """Only plant and loss reductions are read, as an award says all that matters of the others."""
    result: Result
    outages: Sequence[Outage]


class Service(NamedTuple):
    """Response of one product, inertia, or the reduction of one loss, in one zone."""

    kind: GoodKind
    name: str
    """The product or the loss. Inertia has ""."""
    zone: str


Volumes = dict[Service, Fraction]
"""In MW or MW.s, after each offer's counted share."""


class Unit(NamedTuple):
    """A running unit that can trip as one."""

    output_mw: Fraction
    """It is negative for a store that charges."""
    volumes: Volumes
    """The response and the inertia that its trip takes away."""
    is_credible: bool
    """Whether its trip must be secured."""


@dataclass
class Standing:
    """What stands in one period."""

    volumes: Volumes = field(default_factory=lambda: defaultdict(Fraction))
    winners: int = 0
    """How many awards those volumes add up. Each was rounded in its last decimal."""
    units: list[Unit] = field(default_factory=list)
    declared_losses_mw: list[float] = field(default_factory=list)
    """The forced output of each offer that is a credible loss whatever its size."""
    withdrawn: dict[GoodKind, Fraction] = field(default_factory=lambda: defaultdict(Fraction))
    """What outages took away, before counted shares."""
    topped_up_mw: Fraction = ZERO

    def counted_for(self, requirement: Requirement) -> Fraction:
        """Return the weighted sum of the volumes that a requirement counts."""
        weighted = (
            as_fraction(requirement.weight(service.name, service.zone)) * volume
            for service, volume in self.volumes.items()
            if service.kind == requirement.kind
        )
        return sum(weighted, ZERO)


def find_standing(
    terms: Terms, purchases: Sequence[Purchase], period_ids: Collection[str]
) -> tuple[Terms, dict[str, Standing]]:
    """Add up what stands of an auction and of its top-ups, in that order, in some periods.

    Returns:
        The terms, with a product for each response that none of theirs describes, such as a ramp
        that states its own times. Then what stands, by period.
    """
    products, standing = dict(terms.products), {id: Standing() for id in period_ids}
    for number, purchase in enumerate(purchases):
        _add_purchase(standing, products, purchase, is_top_up=number > 0)
    return terms.model_copy(update={"products": products}), standing


def with_volumes(period: Period, volumes: Volumes) -> Period:
    """Return a period whose forecast counts these volumes, so that it can be judged with no offers.

    Response joins `held_mw`, inertia joins `inertia_mws`, and a reduction comes off its loss.
    """
    totals: dict[str, dict[str, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for (kind, name, _), volume in volumes.items():
        totals[kind][name] += volume
    response = {name: mw for name, mw in sorted(totals["response"].items()) if mw}

    def reduced(losses_mw: Mapping[str, float]) -> dict[str, float]:
        cuts = totals["loss_reduction"]
        return {x: float(max(as_fraction(mw) - cuts[x], ZERO)) for x, mw in losses_mw.items()}

    held_mw = {
        name: _float_at_most(as_fraction(period.held_mw.get(name, 0)) + mw)
        for name, mw in response.items()
    }
    figures = {
        "held_mw": period.held_mw | held_mw,
        "inertia_mws": _float_at_most(as_fraction(period.inertia_mws) + totals["inertia"][""]),
        "losses_mw": reduced(period.losses_mw),
        "demand_losses_mw": reduced(period.demand_losses_mw),
    }
    return period.model_copy(update=figures)


def numbered_names(stem: str) -> Iterator[str]:
    """Yield `stem`, `stem 2` and so on, from which to pick a name that is free."""
    yield stem
    yield from (f"{stem} {number}" for number in count(2))


def _float_at_most(exact: Fraction) -> float:
    """Round down, so that a forecast never counts more than stands."""
    nearest = float(exact)
    return nearest if as_fraction(nearest) <= exact else nextafter(nearest, 0)


class _StandingAward(NamedTuple):
    """One award of an offer in a period."""

    award: Award
    service: Service
    standing: Fraction


def _add_purchase(
    standing: Mapping[str, Standing],
    products: dict[str, AnyProduct],
    purchase: Purchase,
    *,
    is_top_up: bool,
) -> None:
    offers = {(each.provider, each.id): each for each in purchase.offers}
    awards = [x for x in AwardList.of(purchase.result.awards).winners() if x.period in standing]
    of_plant = defaultdict(list)
    for award, volume in zip(awards, standing_volumes(awards, purchase.outages), strict=True):
        offer, own = offers.get((award.provider, award.offer)), standing[award.period]
        name = offer.loss if isinstance(offer, LossReductionOffer) else ""
        if award.kind == "response":
            name = _find_or_add_product(products, purchase.terms, award)
        service = Service(award.kind, name, award.zone or "")
        won = _StandingAward(award, service, as_fraction(volume))
        own.withdrawn[award.kind] += abs(as_fraction(award.volume) - won.standing)
        if award.kind != "energy":
            own.volumes[service] += won.standing * as_fraction(award.counted_share)
            own.winners += 1
        if is_top_up and award.kind != "inertia":
            own.topped_up_mw += won.standing
        if isinstance(offer, EnergyOffer):
            of_plant[award.provider, award.offer, award.period].append(won)

    commitment = {(x.provider, x.offer, x.period): x for x in purchase.result.commitment}
    with_demand = [x.id for x in purchase.terms.periods if x.demand_mw is not None]
    for offer in offers.values():
        if isinstance(offer, EnergyOffer) and offer.trips_as_one:
            for period in standing.keys() & (offer.periods or with_demand):
                key, own = (offer.provider, offer.id, period), standing[period]
                own.units += _running_units(offer, of_plant[key], commitment.get(key))
                if offer.is_declared_loss:
                    own.declared_losses_mw.append(offer.forced_unit_mw(period))


def _find_or_add_product(products: dict[str, AnyProduct], terms: Terms, award: Award) -> str:
    """Return the name in `products` of an award's response, as its own auction defined that."""
    if award.product:
        stem, definition = award.product, terms.products[award.product]
        if products.get(stem) == definition:
            return stem
    else:
        stem = f"{award.delay_s:g} s + {award.delivery_time_s:g} s"
        definition = Product(delay_s=award.delay_s or 0, delivery_time_s=award.delivery_time_s or 0)
    names = numbered_names(f"standing {stem}"[: MAX_TEXT_LENGTH - 10])
    return next(name for name in names if products.setdefault(name, definition) == definition)


def _running_units(
    offer: EnergyOffer, awards: Sequence[_StandingAward], commitment: Commitment | None
) -> Iterator[Unit]:
    """Yield an offer's units. An outage may have spared any of them, so each keeps all it can."""
    rows = [commitment] if commitment else [each.award for each in awards]
    is_credible = offer.is_declared_loss or any(row.trip_price is not None for row in rows)
    for cleared in _unit_volumes(offer, [each.award for each in awards], commitment):
        output_mw, volumes = ZERO, defaultdict[Service, Fraction](Fraction)
        for won, of_unit in zip(awards, cleared, strict=True):
            left = min(of_unit, won.standing, key=abs)
            if won.award.kind == "energy":
                output_mw = left
            else:
                volumes[won.service] += left * as_fraction(won.award.counted_share)
        if output_mw:
            yield Unit(output_mw, volumes, is_credible)


def _unit_volumes(
    offer: EnergyOffer, awards: Sequence[Award], commitment: Commitment | None
) -> Iterator[list[Fraction]]:
    """Yield each unit's part of these awards, as cleared. Units that share equally come once."""
    units_on = max(commitment.units_on, 1) if commitment else 1
    equal_parts = [as_fraction(award.volume) / units_on for award in awards]
    if not (commitment and commitment.by_unit):
        yield equal_parts
        return
    labels = [x.product or (x.delay_s, x.delivery_time_s) for x in offer.responses]
    for unit in (each for each in commitment.by_unit if each.on):
        responses_mw = dict(zip(labels, unit.responses_mw or [unit.response_mw], strict=False))
        parts = list(equal_parts)
        for at, award in enumerate(awards):
            if award.kind == "energy":
                parts[at] = as_fraction(unit.energy_mw)
            elif award.kind == "response":
                label = award.product or (award.delay_s, award.delivery_time_s)
                parts[at] = as_fraction(responses_mw[label])
        yield parts
