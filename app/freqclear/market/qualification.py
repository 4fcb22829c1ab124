"""What the operator allows a provider to offer, and the volumes that count against its caps."""

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from math import ceil
from typing import Annotated, Any, Self

import sqlalchemy as sa
from pydantic import BeforeValidator, Field

from clearing.documents.base_offer import (
    CapacityUnit,
    CountedShare,
    Declaration,
    FieldProblems,
    TimedResponse,
    response_good,
)
from clearing.documents.energy_offers import EnergyOffer
from clearing.documents.fields import Document, Name, Number, Seconds, as_fraction
from clearing.documents.mistakes import NameUse
from clearing.documents.names import KnownNames
from clearing.documents.offers import Offer, OfferKind, OfferProblem
from clearing.documents.products import product_definition
from clearing.documents.service_offers import ServiceOffer
from clearing.documents.terms import Terms
from freqclear.db.schema import providers

Cap = Annotated[Number, Field(ge=0, le=1e12)]

PERMISSIONS = "losses", "may_declare"
_STORED_IF_LEFT_OUT = "left out"

CapTotals = Counter[str]
"""The most that a provider's offers could win together, by unit, way of counting and period.

Totals are integers, in 1e-18 of the unit, so that adding and withdrawing offers builds up no error.
"""
Volumes = dict[tuple[CapacityUnit, str], float]
"""One provider's MW and MW.s in an auction, by unit and period id."""
CAP_FIELDS: dict[CapacityUnit, str] = {"MW": "max_mw", "MW.s": "max_mws"}
_Sizes = dict[tuple[CapacityUnit, str], int]  # by unit and period
_STEPS_PER_UNIT = 1e18
# A total may be this fraction over its cap, as sums of decimals are not exact in floating point.
_CAP_TOLERANCE = 1e-12
_LINKS, _BASKETS = ("exclusive_group", "shared_capacity"), "baskets"
_NO_BASKET = ""


class OmittedPermission(list[Any]):
    """A permission that was not given. Unlike a stated `[]`, it does not bind the operator."""


def is_permitted(permission: Sequence[str] | None, name: str, by_operator: bool) -> bool:
    if isinstance(permission, OmittedPermission):
        return by_operator
    return permission is None or name in permission


def quote_unlisted(name: str, allowed: Sequence[str] | None) -> str:
    """Quote a name that a qualification lacks, pointing out any other spelling that it has."""
    return KnownNames(allowed or ()).missing(name)


def _permission() -> Any:
    """Declare a field that stays out of replies if omitted, so a reply can be sent back as is."""
    return Field(
        default_factory=OmittedPermission,
        exclude_if=lambda given: isinstance(given, OmittedPermission),
    )


def _full_if_null(share: object) -> object:
    return 1.0 if share is None else share


class Qualification(Document):
    """Limits on a provider's offers. `null` is no limit.

    `losses` and `may_declare` are permissions: left out, they allow the provider nothing.
    """

    max_mw: Cap | None = None
    """The most MW that it could win at once, in all auctions. At 0 it may offer no plant."""
    max_mws: Cap | None = None
    """The same for inertia, in MW.s."""
    min_delay_s: Seconds | None = None
    """The soonest after the fault that its response may start."""
    min_full_delivery_s: Seconds | None = None
    """The soonest after the fault that its response may reach full power."""
    kinds: Annotated[list[OfferKind], Field(max_length=100)] | None = None
    """The kinds of offer that it may make."""
    max_unit_mw: Cap | None = None
    """The largest generating unit, store or renewable offer that it may enter."""
    may_declare: Annotated[list[Declaration], Field(max_length=100)] | None = _permission()
    """Which of `must_run`, `credible_loss` and `aggregate` it may set. By default, it may not.

    Anything else that forces output needs `must_run` too.
    """
    allowance_share: Annotated[Number, Field(gt=0, le=1)] | None = None
    """Its part of each limit on an auction's size, in place of the service's setting."""
    losses: Annotated[list[Name], Field(max_length=1000)] | None = _permission()
    """The losses, of supply or of demand, that it may reduce. By default, it may not."""
    products: Annotated[list[Name], Field(max_length=1000)] | None = None
    """The named products that it may offer. Each of its responses must then name one."""
    zones: Annotated[list[Name], Field(max_length=1000)] | None = None
    """The zones that it may offer in. Each of its offers must then name one."""
    counted_share: Annotated[CountedShare, BeforeValidator(_full_if_null)] = 1.0
    """The part of its response that is relied on, and paid. It multiplies the product's."""

    @classmethod
    def from_stored(cls, text: str) -> Self:
        # Releases up to 0.2.0 stored no `may_declare` where it allowed everything.
        stored = {"may_declare": None} | json.loads(text)
        return cls.model_validate({k: v for k, v in stored.items() if v != _STORED_IF_LEFT_OUT})

    def as_stored(self) -> dict[str, Any]:
        """Return the form that the database and the history hold, which marks what was left out."""
        given = self.model_dump()
        return given | {name: _STORED_IF_LEFT_OUT for name in PERMISSIONS if name not in given}

    @property
    def has_caps(self) -> bool:
        return self.max_mw is not None or self.max_mws is not None

    def cap_in(self, unit: CapacityUnit) -> float | None:
        return self.max_mw if unit == "MW" else self.max_mws

    def names(self) -> Iterator[NameUse]:
        """Yield the names of losses, products and zones that the lists refer to."""
        for what, field in (("loss", "losses"), ("product", "products"), ("zone", "zones")):
            yield from (NameUse(what, name, (field,)) for name in getattr(self, field) or ())

    def problems(
        self, terms: Terms, offers: Sequence[Offer], totals: CapTotals | None = None
    ) -> Iterator[OfferProblem]:
        """Check one provider's offers. If they are only some of them, give the totals of all."""
        for index, offer in enumerate(offers):
            for field, message in self._check_offer(terms, offer):
                yield OfferProblem(index, offer.id, field, message)
        if self.has_caps:
            totals = sum_cap_totals(terms, offers) if totals is None else totals
            for unit in CAP_FIELDS:
                yield from _check_cap(terms, offers, totals, unit, self.cap_in(unit))

    def _check_offer(self, terms: Terms, offer: Offer) -> FieldProblems:
        if self.kinds is not None and offer.kind not in self.kinds:
            yield "kind", f"the provider is not qualified for {offer.kind} offers"
        if self.zones is not None and offer.zone not in self.zones:
            wanted = (
                "an offer that names no zone"
                if offer.zone is None
                else f"zone {quote_unlisted(offer.zone, self.zones)}"
            )
            yield "zone", f"the provider is not qualified for {wanted}"
        if isinstance(offer, EnergyOffer):
            yield from self._check_plant(offer)
        for prefix, response in offer.responses_by_path().items():
            for field, message in self._check_response(terms, response):
                yield prefix + field, message

    def _check_plant(self, offer: EnergyOffer) -> FieldProblems:
        # Plant of 0 MW would fit under any cap, and yet could have costs.
        if self.max_mw == 0 or self.max_unit_mw == 0:
            yield "kind", "the provider is qualified for 0 MW, so it may offer no plant"
        elif self.max_unit_mw is not None and offer.max_unit_mw > self.max_unit_mw:
            message = f"the provider is qualified for units of up to {self.max_unit_mw:,.10g} MW"
            yield offer.rating_field, message

    def _check_response(self, terms: Terms, response: TimedResponse) -> FieldProblems:
        name, share = response.product, self.counted_share
        is_stated = isinstance(response, Document) and "counted_share" in response.model_fields_set
        if is_stated and response.counted_share != share:
            message = f"comes only from the provider's qualification, which has {share:g}"
            yield "counted_share", f"{message}; leave it out"
        if self.products is not None and name not in self.products:
            wanted = (
                "response that names no product"
                if name is None
                else f"product {quote_unlisted(name, self.products)}"
            )
            yield "product", f"the provider is not qualified for {wanted}"
        elif self.min_delay_s or self.min_full_delivery_s:
            yield from self._check_speed(terms, response)

    def _check_speed(self, terms: Terms, response: TimedResponse) -> FieldProblems:
        """Judge a product at its fastest, as if the fault called for all of it at once.

        A lag adds its time constant, as its output is never ahead of a ramp that much longer.
        """
        good = response_good(response, terms.products)
        if good.shape is None:  # No speed is asked of an untimed product, or relied on.
            return
        product = product_definition(good, terms.products)
        delay_s = as_fraction(product.delay_s)
        full_s = delay_s + as_fraction(product.delivery_time_s) + as_fraction(product.lag_s)
        if delay_s < as_fraction(self.min_delay_s or 0):
            start = (
                f"it can start {product.delay_s:g} s after the fault, but " if good.product else ""
            )
            yield (
                "product" if good.product else "delay_s",
                f"{start}the provider is qualified for {self.min_delay_s:g} s or more",
            )
        if full_s < as_fraction(self.min_full_delivery_s or 0):
            yield (
                "product" if good.product else "delivery_time_s",
                f"full power comes {float(full_s):g} s after the fault, but the "
                f"provider is qualified for {self.min_full_delivery_s:g} s or more",
            )


def is_registered(connection: sa.Connection, provider: str) -> bool:
    return connection.scalar(sa.select(providers.c.name).filter_by(name=provider)) is not None


def read_qualification(connection: sa.Connection, provider: str) -> Qualification:
    stored = connection.scalar(sa.select(providers.c.qualification).filter_by(name=provider))
    return parse_qualification(stored)


@lru_cache(maxsize=1024)
def parse_qualification(stored: str | None) -> Qualification:
    """A name that is not registered has the default one. Requests share it, so never change it."""
    return Qualification.from_stored(stored) if stored else Qualification()


def _check_cap(
    terms: Terms, offers: Sequence[Offer], totals: CapTotals, unit: CapacityUnit, cap: float | None
) -> Iterator[OfferProblem]:
    """Blame one offer in the first period that is over the cap."""
    if cap is None:
        return
    for period in terms.periods:
        total = _most_volume(totals, unit, period.id)
        if is_within_cap(total, cap):
            continue
        if (index := offer_to_blame(offers, unit, period.id)) is not None:
            message = (
                f"the provider's offers could win {total:,.10g} {unit} in period "
                f"{period.id!r}, but it is qualified for {cap:,.10g} {unit}"
            )
            yield OfferProblem(index, offers[index].id, CAP_FIELDS[unit], message)
            return


def is_within_cap(volume: float, cap: float) -> bool:
    return volume <= cap * (1 + _CAP_TOLERANCE)


def most_volumes(terms: Terms, totals: CapTotals) -> Volumes:
    """The most that offers with these totals could win, wherever that is above 0."""
    units = (unit for unit in CAP_FIELDS if any(key.startswith(f"{unit} ") for key in totals))
    keys = ((unit, period.id) for unit in units for period in terms.periods)
    return {key: volume for key in keys if (volume := _most_volume(totals, *key))}


def _most_volume(totals: CapTotals, unit: CapacityUnit, period: str) -> float:
    keys = (_totals_key(unit, way, period) for way in (*_LINKS, _BASKETS))
    return min(totals[key] for key in keys) / _STEPS_PER_UNIT


def list_counted(offers: Sequence[Offer], unit: CapacityUnit, period: str) -> list[int]:
    """The index of each offer that could win some of this unit in the period."""
    return [i for i, x in _offered_in(offers, period) if x.capacity(period).get(unit, 0) > 0]


def offer_to_blame(offers: Sequence[Offer], unit: CapacityUnit, period: str) -> int | None:
    """Pick the last offer that counts, or else a parent, which may have left an exclusive group."""
    offered = _offered_in(offers, period)
    parents = (i for i, x in offered if isinstance(x, ServiceOffer) and x.can_be_parent)
    return max(list_counted(offers, unit, period) or parents, default=None)


def _offered_in(offers: Sequence[Offer], period: str) -> Iterator[tuple[int, Offer]]:
    return ((i, x) for i, x in enumerate(offers) if x.periods is None or period in x.periods)


def sum_cap_totals(terms: Terms, offers: Collection[Offer]) -> CapTotals:
    """Bound what one provider's offers could win together in each period, in three ways.

    A group of alternatives wins at most its largest offer. An offer in both an exclusive group and
    a shared capacity may be counted in either, which gives two of the ways. The third counts
    baskets: an offer in an exclusive group with all its descendants, as none of them wins without
    it. Each way is an upper bound, so a cap is held against the lowest.
    """
    every_period = [period.id for period in terms.periods]
    sums = {link: _GroupedSum(link) for link in _LINKS}
    baskets: dict[str, _GroupedSum] = defaultdict(lambda: _GroupedSum("exclusive_group"))
    for offer, basket in reversed(_assign_baskets(offers)):
        groups = link_groups_of(offer)
        sizes = {
            (unit, period): ceil(size * _STEPS_PER_UNIT)
            for period in offer.periods or every_period
            for unit, size in offer.capacity(period).items()
        }
        for each in sums.values():
            each.add(sizes, groups)
        if own_basket := baskets.pop(offer.id, None):
            own_basket.add(sizes, {})
            sizes = own_basket.sizes
        baskets[basket].add(sizes, groups)
    sums[_BASKETS] = baskets[_NO_BASKET]
    return Counter(
        {
            _totals_key(unit, way, period): steps
            for way, each in sums.items()
            for (unit, period), steps in each.sizes.items()
            if steps
        }
    )


def counts_baskets(totals: CapTotals) -> bool:
    """Return false for totals that an earlier release stored, which must be summed afresh."""
    return not totals or any(key.split()[1] == _BASKETS for key in totals)


def link_groups_of(offer: Offer) -> dict[str, str]:
    """Return the groups of alternatives that an offer is in, by the field that names each."""
    fields = vars(offer)
    return {link: fields[link] for link in _LINKS if fields.get(link) is not None}


def _totals_key(unit: CapacityUnit, way: str, period: str) -> str:
    return f"{unit} {way} {period}"


def _assign_baskets(offers: Collection[Offer]) -> list[tuple[Offer, str]]:
    """List offers parents first, each with the id of its nearest ancestor in an exclusive group."""
    ids = {offer.id for offer in offers}
    children: dict[str | None, list[Offer]] = defaultdict(list)
    for offer in offers:
        children[parent if (parent := offer.parent_id) in ids else None].append(offer)
    placed = [(offer, _NO_BASKET) for offer in children.pop(None, ())]
    for offer, basket in placed:  # The list grows by the children of each offer.
        if own := children.pop(offer.id, None):
            nearest = offer.id if "exclusive_group" in link_groups_of(offer) else basket
            placed.extend((child, nearest) for child in own)
    # Only a loop of parents leaves offers over, and other checks refuse that.
    return placed + [(offer, _NO_BASKET) for own in children.values() for offer in own]


class _GroupedSum:
    """A sum in which each group counts as its largest offer. `link` decides between two groups."""

    def __init__(self, link: str) -> None:
        self.sizes: _Sizes = defaultdict(int)
        self._link = link
        self._largest: dict[tuple[str, str], _Sizes] = defaultdict(dict)

    def add(self, sizes: _Sizes, groups: dict[str, str]) -> None:
        link = self._link if self._link in groups else next(iter(groups), None)
        largest = self._largest[link, groups[link]] if link else {}
        for key, steps in sizes.items():
            if (growth := steps - largest.get(key, 0)) > 0:
                self.sizes[key] += growth
                largest[key] = steps
