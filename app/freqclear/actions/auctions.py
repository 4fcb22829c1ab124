"""Creating an auction, and changing its terms while it is open."""

from collections.abc import Iterable

import sqlalchemy as sa

from clearing.documents.checks import offer_problems
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.access.sizes import require_small
from freqclear.auctions import gate
from freqclear.auctions.documents import AuctionChange, ForecastChange, NewAuction, WhatIf
from freqclear.auctions.gate import Auction
from freqclear.files.errors import FileProblem
from freqclear.files.validation import validate
from freqclear.history.events import record
from freqclear.offers.book import OrderBook
from freqclear.offers.capacity import check_terms
from freqclear.offers.reading import Submitted, from_json
from freqclear.offers.stored import plant_offers
from freqclear.problems import Problem
from freqclear.settings import Settings
from freqclear.store.database import new_id, now
from freqclear.store.schema import auctions


def read_new(document: object, settings: Settings) -> tuple[NewAuction, list[Submitted]]:
    """The offers are read apart, as any other submission is."""
    offers = document.pop("offers", []) if isinstance(document, dict) else []
    if not isinstance(offers, list):
        raise Problem.at("offers", "must be a list")
    require_small(document)
    new = validate(NewAuction, document)
    check_terms(new, settings)
    if isinstance(document, dict) and isinstance(day := document["periods"], dict):
        new.time_zone = new.time_zone or day["time_zone"]
    return new, from_json(offers, None, settings, prefix=("offers",))


def create(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    new: NewAuction,
    offers: list[Submitted],
) -> Auction:
    insert = auctions.insert().values(
        id=new_id(),
        state="open",
        gate_closure=new.gate_closure,
        created_at=now(),
        terms=new.model_dump_json(include=set(Terms.model_fields)),
    )
    auction = Auction.of(connection.execute(insert.returning(auctions)).one())
    document = new.model_dump(mode="json", exclude={"offers"})
    record(connection, caller, "auction_created", document, auction=auction.id)
    if offers:
        book = OrderBook(connection, caller, settings, auction, auction.created_at)
        book.add(offers).store(connection, caller)
    return auction


def change(
    connection: sa.Connection, caller: Caller, auction: Auction, wanted: AuctionChange
) -> Auction:
    values = wanted.model_dump(exclude_unset=True)
    labels = {name: values.pop(name) for name in values.keys() & Terms.model_fields}
    values["terms"] = auction.terms.model_copy(update=labels).model_dump_json()
    document = wanted.model_dump(mode="json", exclude_unset=True)
    record(connection, caller, "auction_changed", document, auction=auction.id)
    return gate.update(connection, auction, **values)


def set_periods(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    periods: list[Period],
) -> Auction:
    terms = validate(Terms, dict(auction.terms) | {"periods": periods})
    _check(connection, settings, auction, terms)
    pairs = zip(auction.terms.periods, periods, strict=True)
    changed = [new.model_dump(mode="json") for old, new in pairs if new != old]
    record(connection, caller, "forecasts_updated", {"periods": changed}, auction=auction.id)
    return gate.update(connection, auction, terms=terms.model_dump_json())


def changed_periods(terms: Terms, changes: Iterable[ForecastChange]) -> list[Period]:
    periods = {period.id: dict(period) for period in terms.periods}
    for index, each in enumerate(changes):
        if each.id is not None and each.id not in periods:
            raise Problem.at(f"periods[{index}].id", f"the auction has no period {each.id!r}")
        figures = each.model_dump(exclude={"id"}, exclude_none=True)
        for period in periods.values() if each.id is None else [periods[each.id]]:
            for name, new in figures.items():
                period[name] = period[name] | new if isinstance(new, dict) else new
    return [validate(Period, period) for period in periods.values()]


def supposing(
    connection: sa.Connection, settings: Settings, auction: Auction, what_if: WhatIf
) -> Terms:
    document = auction.terms.model_dump()
    document["grid"] |= what_if.grid.model_dump(exclude_none=True)
    document["rules"] |= what_if.model_dump(include={"pricing"}, exclude_none=True)
    document["periods"] = changed_periods(auction.terms, what_if.periods)
    terms = validate(Terms, document)
    _check(connection, settings, auction, terms)
    return terms


def _check(connection: sa.Connection, settings: Settings, auction: Auction, terms: Terms) -> None:
    check_terms(terms, settings)
    # Forecasts remove no loss, so only new demand can spoil an offer.
    plant = plant_offers(connection, auction.id)
    # An earlier release may have let in an offer that is invalid whatever the terms.
    were_there = set(offer_problems(auction.terms, plant))
    errors = [
        FileProblem(None, None, f"{each.field} would be invalid: {each.message}", offer=each.offer)
        for each in offer_problems(terms, plant)
        if each not in were_there
    ]
    if errors:
        raise Problem.listing(errors)
