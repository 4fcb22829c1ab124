"""Warnings about offers that are stored all the same: they cannot win, or may be duplicates."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, lru_cache

from clearing.documents.offers import Offer
from clearing.documents.service_offers import ServiceOffer
from clearing.documents.terms import Terms
from clearing.model.eligibility import NO_SHARE, Eligibility, OfferedService
from freqclear.access.callers import Caller
from freqclear.files.errors import abbreviate_list
from freqclear.files.offer_ids import has_generated_id, product_of
from freqclear.market.auctions import parse_terms, without_steps
from freqclear.market.book_changes import BookChange
from freqclear.market.counted_shares import CountedShares
from freqclear.market.offer_input import SubmittedOffer, pick_unnamed_offers
from freqclear.market.order_book import BookOwner, terms_of
from freqclear.market.schedules import Schedule


def warn_of_ineffective_change(change: BookChange) -> list[str]:
    """`warn_of_ineffective_offers`, at the shares that the change's providers are qualified at."""
    return warn_of_ineffective_offers(change.owner, change.offers, change.counted_shares)


def warn_of_ineffective_offers(
    owner: BookOwner, offers: Sequence[Offer], shares: CountedShares
) -> list[str]:
    """A notice for each cause that keeps some of these offers from counting, or from winning.

    No notice depends on a sealed step, on a rival's offer, or on what rivals hold already.
    """
    terms = terms_of(owner)
    # A schedule's template may leave it to each day to say what is bought.
    if not offers or (isinstance(owner, Schedule) and not _buys_services(terms)):
        return []
    auction = owner.trial if isinstance(owner, Schedule) else owner.as_stated
    eligibility = _eligibility(auction.terms_json)

    @cache
    def find_cause(
        service: OfferedService, min_volume: float, period_ids: frozenset[str], is_plant: bool
    ) -> str | None:
        offered = (each for each in terms.periods if each.id in period_ids or not period_ids)
        periods = [
            each.model_copy(update={"held_mw": {}}) if each.held_mw else each
            for each in offered
            if each.demand_mw is not None or not is_plant
        ]
        return eligibility.why_cannot_win(service, min_volume, periods) if periods else None

    names_by_cause = defaultdict(list)
    for offer in (each for each in offers if _has_known_products(each, terms)):
        period_ids = frozenset(offer.periods or ())
        for name, service, min_volume in _list_services(offer, terms):
            share = shares.get(offer.provider, 1.0) if service.good.kind == "response" else 1.0
            if not share:
                names_by_cause[f"counts for nothing: {NO_SHARE}"].append(name)
            elif cause := find_cause(service, share * min_volume, period_ids, offer.needs_demand):
                names_by_cause[cause].append(name)
    return [
        f"{'each of ' * (len(names) > 1)}{abbreviate_list(names)} {cause}"
        for cause, names in names_by_cause.items()
    ]


@lru_cache(maxsize=64)
def _eligibility(terms_json: str) -> Eligibility:
    """Kept between requests, as it would otherwise index every requirement for each offer."""
    return Eligibility(without_steps(parse_terms(terms_json)))


def _buys_services(terms: Terms) -> bool:
    has_losses = any(any((x.losses_mw | x.demand_losses_mw).values()) for x in terms.periods)
    return has_losses or bool(terms.requirements)


def _has_known_products(offer: Offer, terms: Terms) -> bool:
    """A standing offer may outlive its product, and a reply may be that of an earlier request."""
    if isinstance(offer, ServiceOffer):
        return offer.product_name is None or offer.product_name in terms.products
    return all(each.product is None or each.product in terms.products for each in offer.responses)


def _list_services(offer: Offer, terms: Terms) -> Iterator[tuple[str, OfferedService, float]]:
    """Each service that the offer sells, with its name in a notice and its minimum volume."""
    if isinstance(offer, ServiceOffer):
        min_volume, max_volume = offer.volume_range
        if max_volume:
            service = OfferedService(offer.good(terms.products), offer.product_name, offer.zone)
            yield f"offer {offer.id!r}", service, min_volume
        return
    for response, good in zip(offer.responses, offer.response_goods(terms.products), strict=True):
        if response.max_mw:
            name = f"response {response.product!r}" if response.product else "the response"
            service = OfferedService(good, response.product, offer.zone)
            yield f"{name} of offer {offer.id!r}", service, 0.0


def warn_of_possible_duplicates(
    caller: Caller, added: Sequence[SubmittedOffer], read_stored: Callable[[str], Mapping[str, str]]
) -> Iterator[str]:
    """A row with no id and a new price is a new offer, though its sender may mean a change.

    `read_stored` gives the JSON of the offers that a provider has stored already, by id.
    """
    rows: dict[str, list[Offer]] = defaultdict(list)
    for offer in (each.offer for each in added if each.row and has_generated_id(each.offer)):
        rows[offer.provider].append(offer)
    for provider in filter(caller.acts_for, rows):
        # The periods of the new rows, by product. None stands for all periods.
        new_periods: dict[str, set[str | None]] = defaultdict(set)
        for offer in rows[provider]:
            new_periods[product_of(offer)].update(offer.periods or [None])
        if overlapping := sorted(
            offer.id
            for offer in pick_unnamed_offers(read_stored(provider), rows[provider])
            if (periods := new_periods[product_of(offer)])
            and (not offer.periods or not periods.isdisjoint([None, *offer.periods]))
        ):
            yield (
                "the rows with no id were added beside earlier offers like them, which still "
                f"stand: {abbreviate_list(overlapping)}; to change offers, replace all of them "
                "with the file"
            )
