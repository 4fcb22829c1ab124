"""Registering providers, qualifying them, and rotating and revoking their keys."""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from pydantic import Field

from clearing.documents.fields import Document, Name
from clearing.documents.mistakes import spelling_mistakes
from freqclear.access.callers import Caller
from freqclear.access.keys import hash_of, new_key
from freqclear.access.names import hold_provider_names
from freqclear.actions import people
from freqclear.auctions.gate import Auction, open_auctions
from freqclear.files.errors import FileProblem
from freqclear.history.events import record
from freqclear.offers.permissions import Permissions
from freqclear.offers.stored import entered_by_operator, offers_of
from freqclear.problems import Problem
from freqclear.providers.qualification import Qualification
from freqclear.schedules import stored as schedules
from freqclear.store.database import insert_if_new
from freqclear.store.paging import Page, Slice, page_by_key
from freqclear.store.schema import providers


class NewProvider(Document):
    name: Name
    """What its offers call it."""
    qualification: Qualification = Field(default_factory=Qualification)
    """By default it has no limits, and no permissions."""


class Provider(NewProvider):
    has_key: bool
    """False once its key is revoked."""


class ProviderKey(Document):
    name: str
    """The provider."""
    api_key: str
    """Shown only this once."""


def register(connection: sa.Connection, caller: Caller, new: NewProvider) -> ProviderKey:
    key, stored = new_key(), new.qualification.as_stored()
    values = {"key_hash": hash_of(key), "qualification": json.dumps(stored)}
    hold_provider_names(connection, [new.name], "name")
    _check_spellings(connection, new.qualification, Qualification(), "qualification.")
    if not insert_if_new(connection, providers, name=new.name, **values):
        raise Problem.at("name", f"provider {new.name!r} is already registered", "conflict")
    _check_open_offers(connection, new.name, new.qualification)
    document = {"name": new.name, "qualification": stored}
    record(connection, caller, "provider_registered", document, provider=new.name)
    return ProviderKey(name=new.name, api_key=key)


def qualify(
    connection: sa.Connection, caller: Caller, name: str, qualification: Qualification
) -> Provider:
    _check_spellings(connection, qualification, find(connection, caller, name).qualification)
    # The update waits for submissions that have read the old limits, so the check sees them.
    _update(connection, caller, name, qualification=json.dumps(qualification.as_stored()))
    _check_open_offers(connection, name, qualification)
    record(connection, caller, "provider_qualified", qualification.as_stored(), provider=name)
    return find(connection, caller, name)


def rotate_key(connection: sa.Connection, caller: Caller, name: str) -> ProviderKey:
    if caller.person and not caller.is_operator:
        # With the shared key, a trader could act unnamed, and outlast its own revocation.
        raise Problem("forbidden", "only the operator or the provider's shared key may replace it")
    key = new_key()
    _update(connection, caller, name, key_hash=hash_of(key))
    record(connection, caller, "key_rotated", provider=name)
    return ProviderKey(name=name, api_key=key)


def revoke_key(connection: sa.Connection, caller: Caller, name: str) -> None:
    """This is how a provider is shut out, so its people's keys go too."""
    _update(connection, caller, name, key_hash=None)
    record(connection, caller, "key_revoked", provider=name)
    people.revoke_all_of(connection, caller, name)


def find(connection: sa.Connection, caller: Caller, name: str, *, lock: bool = False) -> Provider:
    query = providers.select().where(_named(caller, name))
    row = connection.execute(query.with_for_update() if lock else query).first()
    if row is None:
        raise _missing(name)
    return _provider(row)


def listing(connection: sa.Connection, caller: Caller, wanted: Slice | None) -> Page[Provider]:
    query = providers.select().where(caller.sees(providers.c.name))
    page = page_by_key(connection, query, [providers.c.name], wanted)
    return Page(list(map(_provider, page.items)), page.next_cursor)


def _check_spellings(
    connection: sa.Connection, new: Qualification, old: Qualification, prefix: str = ""
) -> None:
    """A list that spells a market's loss, product or zone in another way would not allow it."""
    if not (names := list(new.names())):
        return
    running = (x for x in schedules.listing(connection, None).items if not x.is_ended)
    in_use = [name for each in open_auctions(connection) for name in each.terms.names()]
    in_use += (name for each in running for name in each.plan.template.names())
    mistakes = spelling_mistakes([*in_use, *names], [*in_use, *old.names()])
    if errors := [FileProblem(None, None, x.message, f"{prefix}{x.location[0]}") for x in mistakes]:
        raise Problem.listing(errors)


def _check_open_offers(connection: sa.Connection, name: str, qualification: Qualification) -> None:
    errors = [
        FileProblem(
            None,
            None,
            f"it stands in auction {auction.id}, so change or withdraw it first: {message}",
            offer=offer_id,
        )
        for auction in open_auctions(connection)
        for offer_id, message in _beyond(connection, auction, name, qualification)
    ]
    if errors:
        raise Problem.listing(errors, "conflict")


def _beyond(
    connection: sa.Connection, auction: Auction, name: str, qualification: Qualification
) -> Iterator[tuple[str, str]]:
    """Each of the provider's offers that the qualification does not allow, and why."""
    offers = offers_of(connection, auction.id, name)
    for each in qualification.problems(auction.terms, offers):
        yield each.offer, each.message
    permissions = Permissions(connection, auction.terms, name, qualification)
    operators = entered_by_operator(connection, auction.id, name)
    for offer in offers:
        for _, message in permissions.lacking(offer, by_operator=(name, offer.id) in operators):
            yield offer.id, message


def _update(connection: sa.Connection, caller: Caller, name: str, **values: str | None) -> None:
    update = providers.update().where(_named(caller, name)).values(values)
    if not connection.execute(update).rowcount:
        raise _missing(name)


def _named(caller: Caller, name: str) -> sa.ColumnElement[bool]:
    return (providers.c.name == name) & caller.sees(providers.c.name)


def _missing(name: str) -> Problem:
    return Problem("not-found", f"there is no provider {name!r}")


def _provider(row: Any) -> Provider:
    qualification = Qualification.from_stored(row.qualification)
    return Provider(name=row.name, qualification=qualification, has_key=row.key_hash is not None)
