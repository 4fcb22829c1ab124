"""Creating an auction, and changing its terms while it is open."""

import json
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from pydantic import BaseModel

from clearing.documents.checks import offer_problems
from clearing.documents.mistakes import refuse, spelling_mistakes
from clearing.documents.offers import Offer
from clearing.documents.periods import Period
from clearing.documents.products import AnyProduct
from clearing.documents.terms import Terms, mistakes_in
from freqclear.access.callers import Caller
from freqclear.access.sizes import require_small
from freqclear.auctions import gate
from freqclear.auctions.documents import AuctionChange, NewAuction, WhatIf
from freqclear.auctions.forecasts import changed_periods
from freqclear.auctions.gate import Auction
from freqclear.files.errors import FileProblem, quoted
from freqclear.files.notices import listed
from freqclear.files.validation import validate, validating
from freqclear.history.events import record
from freqclear.offers.book import OrderBook
from freqclear.offers.capacity import MAX_PRODUCTS, check_terms, require_at_most
from freqclear.offers.reading import Submitted, from_json
from freqclear.offers.stored import all_offers, offers_by_product, plant_offers
from freqclear.problems import Problem
from freqclear.schedules.templates import Template
from freqclear.settings import Settings
from freqclear.store.database import new_id, now
from freqclear.store.schema import auctions
from freqclear.web.calls import Call

# What an auction has beside its terms.
_OWN_FIELDS = {"gate_closure", "clear_at_gate", "schedule", "date"}


def find(call: Call, auction_id: str) -> Auction:
    """For a request that needs nothing else from the database at that moment."""
    with call.reading() as connection:
        return gate.find(connection, auction_id)


def read_new(
    document: object, settings: Settings, before: Terms | Template | None = None
) -> tuple[NewAuction, list[Submitted]]:
    """The offers are read apart, as any other submission is.

    `before` has stored terms that these are made from, whose figures are not refused again.
    """
    offers = document.pop("offers", []) if isinstance(document, dict) else []
    if not isinstance(offers, list):
        raise Problem.at("offers", "must be a list")
    require_small(document)
    new = validate(NewAuction, document)
    refuse_mistakes(new, before)
    check_terms(new, settings)
    if isinstance(document, dict) and isinstance(day := document["periods"], dict):
        new.time_zone = new.time_zone or day["time_zone"]
    return new, from_json(offers, None, settings, prefix=("offers",))


def refuse_mistakes(terms: Terms | Template, before: Terms | Template | None = None) -> None:
    """Refuse figures in the wrong unit and second spellings, but for those stored in `before`."""
    stored = set(mistakes_in(before.grid, before.products) if before else ())
    mistakes = [x for x in mistakes_in(terms.grid, terms.products) if x not in stored]
    mistakes += spelling_mistakes(terms.names(), before.names() if before else ())
    with validating({}):
        refuse("Terms", mistakes)


def create(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    new: NewAuction,
    offers: list[Submitted],
) -> Auction:
    auction = drafted(new)
    store(connection, caller, auction)
    if offers:
        book = OrderBook(connection, caller, settings, auction, auction.created_at)
        book.add(offers).store(connection, caller)
    return gate.find(connection, auction.id)


def drafted(new: NewAuction) -> Auction:
    """Not stored yet, though offers can be checked against it."""
    _require_gate(new.clear_at_gate, new.gate_closure)
    terms_json = new.model_dump_json(include=set(Terms.model_fields))
    return Auction(new_id(), "open", new.gate_closure, now(), terms_json, new.clear_at_gate)


def require_gate_ahead(terms: Terms, gate_closure: datetime | None) -> None:
    """Refuse a new auction that nobody could offer in, as a gate never opens again."""
    if gate_closure is not None and gate_closure <= now():
        message = (
            f"{terms.local(gate_closure):%Y-%m-%d %H:%M %Z} has passed, so nobody could offer; "
            "give a later time, or none to close the gate when you clear"
        )
        raise Problem.at("gate_closure", message)


def store(connection: sa.Connection, caller: Caller, auction: Auction) -> None:
    own = auction.summary().model_dump(mode="json", include=_OWN_FIELDS)
    insert = auctions.insert().values(
        id=auction.id,
        state="open",
        gate_closure=auction.gate_closure,
        created_at=auction.created_at,
        terms=auction.terms_json,
        clear_at_gate=auction.clear_at_gate,
        schedule=auction.schedule,
        date=auction.delivery_date,
        original=auction.original,
    )
    connection.execute(insert)
    document = json.loads(auction.terms_json) | own
    document |= {"original": auction.original} if auction.original else {}
    record(connection, caller, "auction_created", document, auction=auction.id)


def change(
    connection: sa.Connection, caller: Caller, auction: Auction, wanted: AuctionChange
) -> Auction:
    """Under the auction's lock. The event has the whole of any new grid, rules or products."""
    changes, old = _given(wanted), auction.terms
    own = {name: changes.pop(name) for name in changes.keys() & _OWN_FIELDS}
    _require_gate(
        own.get("clear_at_gate", auction.clear_at_gate),
        own.get("gate_closure", auction.gate_closure),
    )
    if "grid" in changes:
        changes["grid"] = dict(old.grid) | _given(wanted.grid)
    if "rules" in changes:
        changes["rules"] = dict(old.rules) | wanted.rules
    if "products" in changes:
        changes["products"] = _products_after(connection, auction, wanted.products)
    terms = validate(Terms, dict(old) | changes)
    refuse_mistakes(terms, old)
    if terms.rules != old.rules:
        _require_valid(all_offers(connection, auction.id), old, terms)
    document = wanted.model_dump(mode="json", include=set(own))
    document |= dict.fromkeys(changes) | terms.model_dump(mode="json", include=set(changes))
    record(connection, caller, "auction_changed", document, auction=auction.id)
    return gate.update(connection, auction, terms=terms.model_dump_json(), **own)


def set_periods(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    periods: list[Period],
) -> Auction:
    terms = validate(Terms, dict(auction.terms) | {"periods": periods})
    check_new_terms(connection, settings, auction, terms)
    pairs = zip(auction.terms.periods, periods, strict=True)
    changed = [new.model_dump(mode="json") for old, new in pairs if new != old]
    record(connection, caller, "forecasts_updated", {"periods": changed}, auction=auction.id)
    return gate.update(connection, auction, terms=terms.model_dump_json())


def supposing(
    connection: sa.Connection, settings: Settings, auction: Auction, what_if: WhatIf
) -> Terms:
    document = auction.terms.model_dump()
    document["grid"] |= what_if.grid.model_dump(exclude_none=True)
    document["rules"] |= what_if.model_dump(include={"pricing", "security"}, exclude_none=True)
    if what_if.requirements is not None:
        document["requirements"] = what_if.requirements
    document["periods"] = changed_periods(auction.terms, what_if.periods)
    terms = validate(Terms, document)
    check_new_terms(connection, settings, auction, terms)
    return terms


def check_new_terms(
    connection: sa.Connection, settings: Settings, auction: Auction, terms: Terms
) -> None:
    refuse_mistakes(terms, auction.terms)
    check_terms(terms, settings)
    # Only plant can be spoilt: by new demand, or by two responses that nothing now tells apart.
    _require_valid(plant_offers(connection, auction.id), auction.terms, terms)


def _products_after(
    connection: sa.Connection, auction: Auction, wanted: dict[str, AnyProduct | None]
) -> dict[str, AnyProduct]:
    """An offer is a promise to deliver its product as it was defined, so that must not change.

    The auction's lock keeps offers out meanwhile, and one that waited is checked again.
    """
    old = auction.terms
    altered = [name for name, new in wanted.items() if new != old.products.get(name, new)]
    offered = offers_by_product(connection, auction.id) if altered else {}
    causes = {}
    for name in wanted:
        needs = [quoted(each.id) for each in old.requirements if name in each.weights]
        if name in altered and name in offered:
            whose = listed([f"{count:,} from {quoted(x)}" for x, count in offered[name].items()])
            causes[name] = (
                f"{quoted(name)} cannot change or be removed, as there are offers for it: {whose}; "
                "add a product with another name, or have those offers withdrawn first"
            )
        elif wanted[name] is None and needs:
            causes[name] = (
                f"{quoted(name)} cannot be removed or renamed while a requirement names it: "
                f"{listed(needs)}; change or remove the requirement first"
            )
        elif wanted[name] is None and name not in old.products:
            raise Problem.at(f"products.{name}", "the auction has no such product to remove")
    if causes:
        errors = (FileProblem(None, None, cause, "products") for cause in causes.values())
        raise Problem.listing(errors, "conflict")
    products = {name: new for name, new in (old.products | wanted).items() if new is not None}
    require_at_most("products", "products", len(products), MAX_PRODUCTS)
    return products


def _require_valid(offers: list[Offer], old: Terms, new: Terms) -> None:
    # An earlier release may have let in an offer that is invalid whatever the terms.
    were_there = set(offer_problems(old, offers))
    errors = [
        FileProblem(
            None,
            None,
            f"{each.field} would be invalid for provider {offers[each.index].provider!r}: "
            + each.message,
            offer=each.offer,
        )
        for each in offer_problems(new, offers)
        if each not in were_there
    ]
    if errors:
        raise Problem.listing(errors)


def _require_gate(clear_at_gate: bool, gate_closure: datetime | None) -> None:
    if clear_at_gate and gate_closure is None:
        raise Problem.at("gate_closure", "an auction with clear_at_gate needs one")


def _given(document: BaseModel) -> dict[str, Any]:
    """The fields that its sender named, even where they have their defaults."""
    return {name: value for name, value in document if name in document.model_fields_set}
