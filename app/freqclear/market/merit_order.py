"""What the order book offers towards one requirement in one period, in order of price."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sqlalchemy as sa
from pydantic_core import from_json

from clearing.documents.energy_offers import GeneratorOffer
from clearing.documents.offers import Offer
from clearing.documents.requirements import Requirement
from clearing.documents.service_offers import InertiaOffer, ResponseOffer, ServiceOffer
from freqclear.market.auctions import Auction
from freqclear.market.exclusions import market_json
from freqclear.market.order_book import OFFER


class Tranche(NamedTuple):
    """In the requirement's own units, so a weight of 2 doubles the volume and halves the price."""

    price: float
    volume: float


def list_offers_in_period(
    connection: sa.Connection, auction: Auction, period: str
) -> Iterator[Offer]:
    """Every provider's offers that are not excluded, so it is for the operator alone."""
    for document in from_json(market_json(connection, auction.id, auction.terms))["offers"]:
        if period in document.get("periods", [period]):
            yield OFFER.validate_python(document)


def build_merit_order(requirement: Requirement, offers: Iterable[Offer]) -> list[Tranche]:
    """Each offer counts in full, whatever its links. One with a negative weight adds nothing."""
    by_price: dict[float, float] = defaultdict(float)
    for offer in offers:
        for product, tranche in _tranches_of(offer):
            weight = requirement.weight(product, offer.zone or "")
            if weight > 0 and tranche.volume:
                by_price[tranche.price / weight] += tranche.volume * weight
    return [Tranche(price, volume) for price, volume in sorted(by_price.items())]


def _tranches_of(offer: Offer) -> Iterator[tuple[str, Tranche]]:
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
