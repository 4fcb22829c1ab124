"""What the book offers towards one requirement in one period, in order of price."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sqlalchemy as sa
from pydantic_core import from_json

from clearing.documents.offers import (
    GeneratorOffer,
    InertiaOffer,
    Offer,
    ResponseOffer,
    ServiceOffer,
)
from clearing.documents.requirements import Requirement
from freqclear.auctions.gate import Auction
from freqclear.offers.exclusions import market_json
from freqclear.offers.stored import OFFER


class Tranche(NamedTuple):
    """In the requirement's own units, so a weight of 2 doubles the volume and halves the price."""

    price: float
    volume: float


def offered_in(connection: sa.Connection, auction: Auction, period: str) -> Iterator[Offer]:
    """Every provider's offers that are not excluded, so it is for the operator alone."""
    for document in from_json(market_json(connection, auction.id, auction.terms))["offers"]:
        if period in document.get("periods", [period]):
            yield OFFER.validate_python(document)


def merit_order(requirement: Requirement, offers: Iterable[Offer]) -> list[Tranche]:
    """Each offer counts in full, whatever its links. One with a negative weight adds nothing."""
    by_price: dict[float, float] = defaultdict(float)
    for offer in offers:
        for product, tranche in _supplied_by(offer):
            weight = requirement.weight(product, offer.zone or "")
            if weight > 0 and tranche.volume:
                by_price[tranche.price / weight] += tranche.volume * weight
    return [Tranche(price, volume) for price, volume in sorted(by_price.items())]


def _supplied_by(offer: Offer) -> Iterator[tuple[str, Tranche]]:
    """By product, where inertia has the product ""."""
    if isinstance(offer, InertiaOffer):
        yield "", Tranche(offer.price, offer.max_mws)
    elif isinstance(offer, ResponseOffer) and offer.product:
        yield offer.product, Tranche(offer.price, offer.max_mw)
    elif not isinstance(offer, ServiceOffer):
        units = offer.units if isinstance(offer, GeneratorOffer) else 1
        for each in offer.responses:
            if each.product:
                yield each.product, Tranche(each.price, units * each.max_mw)
        if isinstance(offer, GeneratorOffer):  # Its inertia comes with running, at no price.
            yield "", Tranche(0.0, units * offer.max_mw * offer.inertia_constant_s)
