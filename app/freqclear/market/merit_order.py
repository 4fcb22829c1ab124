"""What the order book offers towards one requirement in one period, in order of price."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sqlalchemy as sa
from pydantic_core import from_json

from clearing.documents.offers import Offer
from clearing.documents.requirements import Requirement
from freqclear.market.auctions import Auction
from freqclear.market.exclusions import market_json
from freqclear.market.order_book import OFFER


class Tranche(NamedTuple):
    """A volume at one price, in the requirement's own units.

    So a weight of 2 doubles an offer's volume and halves its price.
    """

    price: float
    volume: float


def list_offers_in_period(
    connection: sa.Connection, auction: Auction, period: str
) -> Iterator[Offer]:
    """Every provider's offers that are not excluded. Show them only to the operator."""
    for document in from_json(market_json(connection, auction.id, auction.terms))["offers"]:
        if period in document.get("periods", [period]):
            yield OFFER.validate_python(document)


def build_merit_order(requirement: Requirement, offers: Iterable[Offer]) -> list[Tranche]:
    """The supply curve. Each offer counts in full whatever its links, if its weight is positive."""
    by_price: dict[float, float] = defaultdict(float)
    for offer in offers:
        for product, price, volume in offer.offered_volumes():
            weight = requirement.weight(product, offer.zone or "")
            if weight > 0 and volume:
                by_price[price / weight] += volume * weight
    return [Tranche(price, volume) for price, volume in sorted(by_price.items())]
