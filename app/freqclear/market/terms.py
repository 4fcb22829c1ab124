"""Creating an auction, and changing its terms while it is open.

Hold the auction's lock around any change, so that no offer is stored against the old terms.
"""

import json
from collections.abc import Container
from dataclasses import replace
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from pydantic import BaseModel

from clearing.documents.mistakes import raise_mistakes, spelling_mistakes
from clearing.documents.offers import OFFER_KINDS, Offer, offer_problems
from clearing.documents.periods import Period
from clearing.documents.products import AnyProduct
from clearing.documents.requirements import Requirement
from clearing.documents.service_offers import LossReductionOffer
from clearing.documents.terms import Terms, unit_mistakes
from freqclear.access.callers import Caller
from freqclear.access.throttling import check_document_size
from freqclear.db.database import new_id, now
from freqclear.db.schema import auctions
from freqclear.errors import RequestError
from freqclear.files.errors import FileProblem, abbreviate_list, quoted
from freqclear.files.json_documents import validate, validating
from freqclear.market.auction_documents import AuctionChange, NewAuction
from freqclear.market.auctions import Auction, find_auction, update_auction
from freqclear.market.before_delivery.top_up_terms import parse_netting
from freqclear.market.history import record_event
from freqclear.market.offer_checks import Amendment, check_amendment
from freqclear.market.offer_input import SubmittedOffer, read_json_offers
from freqclear.market.open_book import require_may_change
from freqclear.market.order_book import OrderBook, count_offers_by_product
from freqclear.market.overlaps import delivery_span
from freqclear.market.schedule_documents import Template
from freqclear.market.size_limits import MAX_PRODUCTS, check_terms_size, require_at_most
from freqclear.settings import Settings

# The fields of an auction's summary that its events record beside its terms.
_NON_TERM_FIELDS = {"gate_closure", "clear_at_gate", "publish_book", "schedule", "date"}


# Creating an auction


def read_new_auction(
    document: object, settings: Settings, before: Terms | Template | None = None
) -> tuple[NewAuction, list[SubmittedOffer]]:
    """Validate a new auction, and read its offers separately, as any submission's are read.

    `before` has the stored terms that these were made from, whose figures are not refused again.
    """
    offers = document.pop("offers", []) if isinstance(document, dict) else []
    if not isinstance(offers, list):
        raise RequestError.at("offers", "must be a list")
    check_document_size(document)
    new = validate(NewAuction, document)
    refuse_mistakes(new, before)
    check_terms_size(new, settings)
    return new, read_json_offers(offers, None, settings, prefix=("offers",))


def create_auction(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    new: NewAuction,
    offers: list[SubmittedOffer],
) -> Auction:
    auction = draft_auction(new)
    store_auction(connection, caller, auction)
    if offers:
        amendment, at = Amendment(offers), auction.created_at
        change = check_amendment(connection, caller, settings, auction, amendment, at)
        change.store(connection, caller)
    return find_auction(connection, auction.id)


def draft_auction(new: NewAuction) -> Auction:
    """An auction that is not stored yet, though offers can be checked against it."""
    _require_gate_if_automatic(new.clear_at_gate, new.gate_closure)
    terms_json = new.model_dump_json(include=set(Terms.model_fields))
    draft = Auction(new_id(), "open", new.gate_closure, now(), terms_json, new.clear_at_gate)
    return replace(draft, publish_book=new.publish_book)


def store_auction(connection: sa.Connection, caller: Caller, auction: Auction) -> None:
    non_terms = auction.summary().model_dump(mode="json", include=_NON_TERM_FIELDS)
    top_up = {"top_up_of": auction.top_up_of, "top_up_basis": auction.top_up_basis}
    insert = auctions.insert().values(
        id=auction.id,
        state="open",
        gate_closure=auction.gate_closure,
        created_at=auction.created_at,
        terms=auction.terms_json,
        clear_at_gate=auction.clear_at_gate,
        publish_book=auction.publish_book,
        schedule=auction.schedule,
        date=auction.delivery_date,
        original=auction.original,
        **top_up,
        **delivery_span(auction.terms_json),
    )
    connection.execute(insert)
    document = json.loads(auction.terms_json) | non_terms
    document |= {"original": auction.original} if auction.original else {}
    document |= top_up if auction.top_up_of else {}
    record_event(connection, caller, "auction_created", document, auction=auction.id)


def require_gate_ahead(terms: Terms, gate_closure: datetime | None) -> None:
    """Refuse a new auction that nobody could offer in, as a gate never opens again."""
    if gate_closure is not None and gate_closure <= now():
        message = (
            f"{terms.local(gate_closure):%Y-%m-%d %H:%M %Z} has passed, so nobody could offer; "
            "give a later time, or none to close the gate when you clear"
        )
        raise RequestError.at("gate_closure", message)


def _require_gate_if_automatic(clear_at_gate: bool, gate_closure: datetime | None) -> None:
    if clear_at_gate and gate_closure is None:
        raise RequestError.at("gate_closure", "an auction with clear_at_gate needs one")


# The name, the gate, the limits, the rules and the products


def change_auction(
    connection: sa.Connection, caller: Caller, auction: Auction, wanted: AuctionChange
) -> Auction:
    """Change the name, gate, limits, rules or products. The event has each changed part whole."""
    changes, old = _fields_set(wanted), auction.terms
    non_terms = {name: changes.pop(name) for name in changes.keys() & _NON_TERM_FIELDS}
    _require_gate_if_automatic(
        non_terms.get("clear_at_gate", auction.clear_at_gate),
        non_terms.get("gate_closure", auction.gate_closure),
    )
    if non_terms.get("publish_book", auction.publish_book) != auction.publish_book:
        require_may_change(connection, auction, wanted.publish_book)
    if "grid" in changes:
        changes["grid"] = dict(old.grid) | _fields_set(wanted.grid)
    if "rules" in changes:
        changes["rules"] = dict(old.rules) | wanted.rules
    if "products" in changes:
        changes["products"] = _change_products(connection, auction, wanted.products)
        changes["periods"] = [_holding_only(each, changes["products"]) for each in old.periods]
        if changes["periods"] == old.periods:
            del changes["periods"]
    terms = validate(Terms, dict(old) | changes)
    refuse_mistakes(terms, old)
    if terms.rules != old.rules:
        _require_offers_stay_valid(OrderBook.of(auction).read_offers(connection), old, terms)
    document = wanted.model_dump(mode="json", include=set(non_terms))
    document |= terms.model_dump(mode="json", include=set(changes))
    record_event(connection, caller, "auction_changed", document, auction=auction.id)
    return update_auction(connection, auction, terms=terms.model_dump_json(), **non_terms)


def _fields_set(document: BaseModel) -> dict[str, Any]:
    """The fields that the sender named, even where they have their defaults."""
    return {name: value for name, value in document if name in document.model_fields_set}


def _change_products(
    connection: sa.Connection, auction: Auction, wanted: dict[str, AnyProduct | None]
) -> dict[str, AnyProduct]:
    """The products after this change. One that is offered or held cannot be redefined or removed.

    An offer is a promise to deliver its product as it was defined. The auction's lock keeps new
    offers out meanwhile, and one that waited for the lock is checked again.
    """
    old = auction.terms
    altered = [name for name, new in wanted.items() if new != old.products.get(name, new)]
    offered = count_offers_by_product(connection, auction.id) if altered else {}
    causes = {}
    for name in wanted:
        requirements = [quoted(each.id) for each in old.requirements if name in each.weights]
        held_in = [quoted(each.id) for each in old.periods if each.held_mw.get(name)]
        if name in altered and name in offered:
            whose = abbreviate_list([f"{n:,} from {quoted(x)}" for x, n in offered[name].items()])
            causes[name] = (
                f"{quoted(name)} cannot change or be removed, as there are offers for it: {whose}; "
                "add a product with another name, or have those offers withdrawn first"
            )
        elif name in altered and held_in:
            causes[name] = (
                f"{quoted(name)} cannot change or be removed, as some of it is held in "
                f"{abbreviate_list(held_in)}; add a product with another name, or set its held_mw "
                "to 0 first"
            )
        elif wanted[name] is None and requirements:
            causes[name] = (
                f"{quoted(name)} cannot be removed or renamed while a requirement names it: "
                f"{abbreviate_list(requirements)}; change or remove the requirement first"
            )
        elif wanted[name] is None and name not in old.products:
            raise RequestError.at(f"products.{name}", "the auction has no such product to remove")
    if causes:
        errors = (FileProblem(None, None, cause, "products") for cause in causes.values())
        raise RequestError.listing(errors, "conflict")
    products = {name: new for name, new in (old.products | wanted).items() if new is not None}
    stated = _as_stated(auction, old.model_copy(update={"products": products}))
    require_at_most("products", "products", len(stated.products), MAX_PRODUCTS)
    return products


def _holding_only(period: Period, products: Container[str]) -> Period:
    """Forget the 0 MW that a period may still hold of a product that has been removed."""
    kept = {name: mw for name, mw in period.held_mw.items() if name in products}
    return period.model_copy(update={"held_mw": kept})


def with_time_limit(terms: Terms, time_limit_s: float | None) -> Terms:
    if time_limit_s is None:
        return terms
    rules = terms.rules.model_copy(update={"time_limit_s": time_limit_s})
    return terms.model_copy(update={"rules": rules})


# Forecasts and losses


def set_periods(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    periods: list[Period],
) -> Auction:
    """Store new forecasts for the same periods. The event has only the periods that changed."""
    if auction.top_up_basis:
        parse_netting(auction.top_up_basis).check_forecasts(periods)
    terms = validate(Terms, dict(auction.terms) | {"periods": periods})
    check_new_terms(connection, settings, auction, terms)
    pairs = zip(auction.terms.periods, periods, strict=True)
    changed = [new.model_dump(mode="json") for old, new in pairs if new != old]
    record_event(connection, caller, "forecasts_updated", {"periods": changed}, auction=auction.id)
    return update_auction(connection, auction, terms=terms.model_dump_json())


def remove_loss(
    connection: sa.Connection, caller: Caller, auction: Auction, name: str, period_id: str | None
) -> Auction:
    """Remove a credible loss from one period, or else from all of them."""
    periods = auction.terms.periods
    changed = {
        period.id: _without_loss(period, name)
        for period in periods
        if period.has_loss(name) and period_id in (None, period.id)
    }
    if not changed:
        where = "" if period_id is None else f" in a period {period_id!r}"
        raise RequestError("not-found", f"the auction has no loss {name!r}{where}")
    _require_no_offer_reduces(connection, auction.id, name, set(changed))
    document = {"loss": name, "periods": [x.model_dump(mode="json") for x in changed.values()]}
    record_event(connection, caller, "loss_removed", document, auction=auction.id)
    terms = auction.terms.model_copy(update={"periods": [changed.get(x.id, x) for x in periods]})
    return update_auction(connection, auction, terms=terms.model_dump_json())


def _without_loss(period: Period, name: str) -> Period:
    field = "losses_mw" if name in period.losses_mw else "demand_losses_mw"
    kept = {each: size_mw for each, size_mw in dict(period)[field].items() if each != name}
    return period.model_copy(update={field: kept})


def _require_no_offer_reduces(
    connection: sa.Connection, auction_id: str, name: str, period_ids: set[str]
) -> None:
    offers = OrderBook.of_auction(auction_id).read_offers(connection, kinds=["loss_reduction"])
    errors = [
        FileProblem(
            None,
            None,
            f"provider {offer.provider!r} still offers to reduce the loss {name!r}; "
            "withdraw the offer first, or set the loss to 0 MW",
            offer=offer.id,
        )
        for offer in offers
        if isinstance(offer, LossReductionOffer)
        and offer.loss == name
        and not period_ids.isdisjoint(offer.periods or period_ids)
    ]
    if errors:
        raise RequestError.listing(errors, "conflict")


# Requirements


def merge_requirements(earlier: list[Requirement], new: list[Requirement]) -> list[Requirement]:
    """Put each new requirement in place of the one with its id. A repeated id stays repeated."""
    place = {each.id: index for index, each in enumerate(earlier)}
    new_ids = {each.id for each in new}
    kept = [each for each in earlier if each.id not in new_ids]
    return sorted([*kept, *new], key=lambda each: place.get(each.id, len(place)))


def with_requirements(
    connection: sa.Connection, settings: Settings, auction: Auction, requirements: list[Requirement]
) -> Auction:
    """The auction as it would be with these requirements, once checked. Nothing is stored."""
    terms = validate(Terms, dict(auction.terms) | {"requirements": requirements})
    check_new_terms(connection, settings, auction, terms)
    return replace(auction, terms_json=terms.model_dump_json())


def store_requirements(connection: sa.Connection, caller: Caller, changed: Auction) -> Auction:
    """Store what `with_requirements` gave. The event has the steps, and no provider sees it."""
    document = changed.terms.model_dump(mode="json", include={"requirements"})
    record_event(connection, caller, "requirements_updated", document, auction=changed.id)
    return update_auction(connection, changed, terms=changed.terms_json)


# Checks on new terms


def check_new_terms(
    connection: sa.Connection, settings: Settings, auction: Auction, terms: Terms
) -> None:
    """Refuse new forecasts or requirements that are mistaken, too large, or spoil an offer."""
    refuse_mistakes(terms, auction.terms)
    check_terms_size(_as_stated(auction, terms), settings)
    # Only plant can become invalid: through new demand, or two responses that are now the same.
    kinds = [kind for kind, model in OFFER_KINDS.items() if model.needs_demand]
    plant = OrderBook.of(auction).read_offers(connection, kinds=kinds)
    _require_offers_stay_valid(plant, auction.terms, terms)


def _as_stated(auction: Auction, terms: Terms) -> Terms:
    """The terms that limits apply to. Winners' shapes must not use up a top-up's products."""
    basis = auction.top_up_basis
    return parse_netting(basis).stated_terms(terms) if basis else terms


def refuse_mistakes(terms: Terms | Template, before: Terms | Template | None = None) -> None:
    """Refuse figures in the wrong unit and second spellings, unless `before` has them already."""
    stored = set(unit_mistakes(before.grid, before.products) if before else ())
    mistakes = [x for x in unit_mistakes(terms.grid, terms.products) if x not in stored]
    mistakes += spelling_mistakes(terms.names(), before.names() if before else ())
    with validating({}):
        raise_mistakes("Terms", mistakes)


def _require_offers_stay_valid(offers: list[Offer], old: Terms, new: Terms) -> None:
    # An earlier release may have let in an offer that is invalid whatever the terms.
    known = set(offer_problems(old, offers))
    errors = [
        FileProblem(
            None,
            None,
            f"{each.field} would be invalid for provider {offers[each.index].provider!r}: "
            + each.message,
            offer=each.offer,
        )
        for each in offer_problems(new, offers)
        if each not in known
    ]
    if errors:
        raise RequestError.listing(errors)
