"""Offers as a file to edit and send back, and notices about them, for the API and the console."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache

from fastapi import Response

from clearing.documents.offers import Offer, ServiceOffer
from clearing.documents.terms import Terms
from clearing.model.counting import Counting, Service
from freqclear.auctions import gate
from freqclear.auctions.sealing import without_steps
from freqclear.files.export import Format
from freqclear.files.notices import listed
from freqclear.files.offer_table import offers_table
from freqclear.offers import stored
from freqclear.offers.reading import Submitted, possible_repeats
from freqclear.results.downloads import about_auction
from freqclear.schedules import standing
from freqclear.schedules.stored import find as find_schedule
from freqclear.web.calls import Call
from freqclear.web.replies import download, etag


def download_offers(call: Call, auction_id: str, form: Format, **filters: str | None) -> Response:
    """Its ETag is that of the offers, so it serves as `If-Match` when the file comes back."""
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        documents = stored.listing(connection, call.caller, auction_id, None, **filters).items
    return _file(documents, auction.terms, form, about_auction(auction))


def download_standing_offers(
    call: Call, schedule_id: str, form: Format, provider: str | None
) -> Response:
    with call.reading() as connection:
        terms = find_schedule(connection, schedule_id).ordinary_day
        documents = standing.listing(connection, call.caller, schedule_id, None, provider).items
    return _file(documents, terms, form, ("standing", schedule_id))


def repeats_in(call: Call, auction_id: str, added: Sequence[Submitted]) -> list[str]:
    """Notices for an upload that is about to be added to an auction."""

    def book_of(provider: str) -> dict[str, str]:
        with call.reading() as connection:
            return stored.StoredBook(connection, auction_id, provider).whole()

    return list(possible_repeats(call.caller, added, book_of))


def standing_repeats_in(call: Call, schedule_id: str, added: Sequence[Submitted]) -> list[str]:
    def book_of(provider: str) -> dict[str, str]:
        with call.reading() as connection:
            return standing.book_of(connection, schedule_id, provider)

    return list(possible_repeats(call.caller, added, book_of))


def doubts_about(terms: Terms, offers: Iterable[Offer]) -> list[str]:
    """A notice for each cause that keeps some of these offers from counting, or from winning.

    No notice depends on a sealed step or on a rival.
    """
    counting, names = Counting(without_steps(terms)), defaultdict(list)

    @cache
    def doubt(service: Service, least: float, ids: frozenset[str], is_plant: bool) -> str | None:
        own = (each for each in terms.periods if each.id in ids or not ids)
        periods = [each for each in own if each.demand_mw is not None or not is_plant]
        return counting.doubt(service, least, periods) if periods else None

    for offer in (each for each in offers if _has_known_products(each, terms)):
        for name, service, least in _services_of(offer, terms):
            if found := doubt(service, least, frozenset(offer.periods or ()), offer.needs_demand):
                names[found].append(name)
    return [f"{'each of ' * (len(own) > 1)}{listed(own)} {found}" for found, own in names.items()]


def standing_doubts_about(call: Call, schedule_id: str, added: Sequence[Submitted]) -> list[str]:
    """The same on a schedule's ordinary day, unless that leaves all its needs to each day."""
    with call.reading() as connection:
        terms = find_schedule(connection, schedule_id).ordinary_day
    has_losses = any(any((p.losses_mw | p.demand_losses_mw).values()) for p in terms.periods)
    return doubts_about(terms, (x.offer for x in added)) if has_losses or terms.requirements else []


def _has_known_products(offer: Offer, terms: Terms) -> bool:
    """A standing offer may outlive its product, and a reply may be that of an earlier request."""
    if isinstance(offer, ServiceOffer):
        return offer.product_name is None or offer.product_name in terms.products
    return all(each.product is None or each.product in terms.products for each in offer.responses)


def _services_of(offer: Offer, terms: Terms) -> Iterator[tuple[str, Service, float]]:
    """Each service that it offers any of, with its name in a notice and its least volume."""
    if isinstance(offer, ServiceOffer):
        least, most = offer.volume_range
        if most:
            service = Service(offer.good(terms.products), offer.product_name, offer.zone)
            yield f"offer {offer.id!r}", service, least
        return
    for response, good in zip(offer.responses, offer.response_goods(terms.products), strict=True):
        if response.max_mw:
            name = f"response {response.product!r}" if response.product else "the response"
            yield f"{name} of offer {offer.id!r}", Service(good, response.product, offer.zone), 0.0


def _file(documents: list[str], terms: Terms, form: Format, about: tuple[str, ...]) -> Response:
    table = offers_table(map(stored.OFFER.validate_json, documents), terms, form)
    file = download(replace(table, about=about), form)
    file.headers["ETag"] = etag(documents)
    return file
