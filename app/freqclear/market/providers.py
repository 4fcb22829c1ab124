"""Registering and qualifying providers, and issuing keys to them and to people."""

import json
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated, Any, get_args

import sqlalchemy as sa
from pydantic import AfterValidator, Field

from clearing.documents.fields import Document, Name
from clearing.documents.mistakes import spelling_mistakes
from clearing.documents.names import (
    name_key,
    quote_showing_difference,
    second_spellings,
    strip_blanks,
)
from freqclear.access.callers import (
    PROVIDERS_ROLES,
    Caller,
    Role,
    Side,
    hash_key,
    key_id_of,
    new_key,
)
from freqclear.db import schema
from freqclear.db.database import insert_if_new, now
from freqclear.db.paging import Page, PageRequest, page_by_key
from freqclear.db.schema import auctions, personal_keys, providers, standing_offers, usage
from freqclear.errors import RequestError
from freqclear.files.errors import FileProblem
from freqclear.market import schedules
from freqclear.market.auctions import Auction, list_open_auctions
from freqclear.market.double_selling import OtherAuctions
from freqclear.market.history import Action, lock_head, record_event
from freqclear.market.offer_permissions import Permissions
from freqclear.market.order_book import OrderBook, parse_offers
from freqclear.market.qualification import CAP_FIELDS, Qualification

# Names. No provider or person may pass for another.

# The operator may enter offers for a provider that is not registered, so those count too.
_PROVIDERS_IN_USE = sa.union(
    sa.select(providers.c.name),
    sa.select(usage.c.provider)
    .join(auctions)
    .where(usage.c.offers > 0, auctions.c.state.in_(["open", "closed"])),
    sa.select(standing_offers.c.provider)
    .join(schema.schedules)
    .where(~schema.schedules.c.is_ended),
)
_HOLD_PROVIDER_NAMES = sa.select(sa.func.pg_advisory_xact_lock(int.from_bytes(b"name")))


def find_respelt_providers(connection: sa.Connection, names: Sequence[str]) -> dict[str, str]:
    """Return the names that spell another provider's differently, each with its refusal.

    The refusal shows the other name, so this is only for the operator's requests.
    """
    if not names:
        return {}
    in_use = sorted(connection.scalars(_PROVIDERS_IN_USE))
    return second_spellings([*in_use, *names], set(in_use))


def reserve_provider_names(
    connection: sa.Connection, names: Sequence[str], field: str = "provider"
) -> None:
    """Refuse a second spelling at `field`, and let no other request add one until the commit."""
    if names and connection.dialect.name == "postgresql":  # SQLite has only one writer anyway.
        connection.execute(_HOLD_PROVIDER_NAMES)
    for refusal in find_respelt_providers(connection, names).values():
        raise RequestError.at(field, refusal, "conflict")


# Many of their letters are drawn alike.
_SIMILAR_ALPHABETS = {"LATIN", "CYRILLIC", "GREEK"}


def person_name_key(name: str) -> str:
    """Reduce a name to its letters and digits, so that no two people look alike in the history."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name_key(name))))


def _check_person_name(name: str) -> str:
    if not name.isprintable():
        raise ValueError("must not contain invisible characters")
    if not person_name_key(name):
        raise ValueError("must contain a letter or a digit")
    alphabets = {unicodedata.name(letter, "").partition(" ")[0] for letter in person_name_key(name)}
    if len(alphabets & _SIMILAR_ALPHABETS) > 1:
        raise ValueError("must not mix Latin, Cyrillic and Greek letters, as they look alike")
    return strip_blanks(name)


PersonName = Annotated[Name, AfterValidator(_check_person_name)]


# Providers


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


def register_provider(connection: sa.Connection, caller: Caller, new: NewProvider) -> ProviderKey:
    key, stored = new_key(), new.qualification.as_stored()
    values = {"key_hash": hash_key(key), "qualification": json.dumps(stored)}
    reserve_provider_names(connection, [new.name], "name")
    _check_spellings(connection, new.qualification, Qualification(), "qualification.")
    if not insert_if_new(connection, providers, name=new.name, **values):
        raise RequestError.at("name", f"provider {new.name!r} is already registered", "conflict")
    _check_open_offers(connection, new.name, new.qualification, Qualification())
    document = {"name": new.name, "qualification": stored}
    record_event(connection, caller, "provider_registered", document, provider=new.name)
    return ProviderKey(name=new.name, api_key=key)


def qualify_provider(
    connection: sa.Connection, caller: Caller, name: str, qualification: Qualification
) -> Provider:
    """Replace a provider's qualification, unless an offer in an open auction would break it."""
    old = find_provider(connection, caller, name).qualification
    _check_spellings(connection, qualification, old)
    # The update waits for submissions that have read the old limits, so the check sees them.
    _update_provider(connection, caller, name, qualification=json.dumps(qualification.as_stored()))
    _check_open_offers(connection, name, qualification, old)
    record_event(connection, caller, "provider_qualified", qualification.as_stored(), provider=name)
    return find_provider(connection, caller, name)


def rotate_shared_key(connection: sa.Connection, caller: Caller, name: str) -> ProviderKey:
    if caller.person and not caller.is_operator:
        # With the shared key, a trader could act unnamed, and outlast its own revocation.
        message = "only the operator or the provider's shared key may replace it"
        raise RequestError("forbidden", message)
    key = new_key()
    _update_provider(connection, caller, name, key_hash=hash_key(key))
    record_event(connection, caller, "key_rotated", provider=name)
    return ProviderKey(name=name, api_key=key)


def revoke_provider_keys(connection: sa.Connection, caller: Caller, name: str) -> None:
    """Shut a provider out: revoke its shared key, and its people's keys too."""
    _update_provider(connection, caller, name, key_hash=None)
    record_event(connection, caller, "key_revoked", provider=name)
    _revoke_keys(connection, caller, name, personal_keys.c.provider == name)


def find_provider(
    connection: sa.Connection, caller: Caller, name: str, *, lock: bool = False
) -> Provider:
    query = providers.select().where(_is_visible_provider(caller, name))
    row = connection.execute(query.with_for_update() if lock else query).first()
    if row is None:
        raise _provider_not_found(name)
    return _provider_from_row(row)


def list_providers(
    connection: sa.Connection, caller: Caller, wanted: PageRequest | None
) -> Page[Provider]:
    query = providers.select().where(caller.sees(providers.c.name))
    page = page_by_key(connection, query, [providers.c.name], wanted)
    return Page(list(map(_provider_from_row, page.items)), page.next_cursor)


def _check_spellings(
    connection: sa.Connection, new: Qualification, old: Qualification, prefix: str = ""
) -> None:
    """Refuse another spelling of a market's loss, product or zone, which would not match it."""
    if not (names := list(new.names())):
        return
    running = (x for x in schedules.list_schedules(connection, None).items if not x.is_ended)
    in_use = [name for each in list_open_auctions(connection) for name in each.terms.names()]
    in_use += (name for each in running for name in each.plan.template.names())
    mistakes = spelling_mistakes([*in_use, *names], [*in_use, *old.names()])
    if errors := [FileProblem(None, None, x.message, f"{prefix}{x.location[0]}") for x in mistakes]:
        raise RequestError.listing(errors)


def _check_open_offers(
    connection: sa.Connection, name: str, new: Qualification, old: Qualification
) -> None:
    errors = [
        FileProblem(
            None,
            None,
            f"it stands in auction {auction.id}, so change or withdraw it first: {message}",
            offer=offer_id,
        )
        for auction in list_open_auctions(connection)
        for offer_id, message in _find_unqualified_offers(connection, auction, name, new, old)
    ]
    if errors:
        raise RequestError.listing(errors, "conflict")


def _find_unqualified_offers(
    connection: sa.Connection,
    auction: Auction,
    name: str,
    qualification: Qualification,
    old: Qualification,
) -> Iterator[tuple[str, str]]:
    """Each of the provider's offers that the qualification does not allow, and why."""
    book = OrderBook.of(auction)
    offers = parse_offers(book.read_documents(connection, name).values())
    for each in qualification.problems(auction.terms, offers):
        yield each.offer, each.message
    # An outage may have put offers in breach already, which must not block an unrelated change.
    if offers and _tightens_caps(old, qualification):
        for each in OtherAuctions(connection, auction, name, qualification).problems(offers):
            yield each.offer, each.message
    permissions = Permissions(connection, auction.terms, name, qualification)
    operator_ids = book.read_operator_ids(connection, name)
    for offer in offers:
        for _, message in permissions.find_missing(offer, by_operator=offer.id in operator_ids):
            yield offer.id, message


def _tightens_caps(old: Qualification, new: Qualification) -> bool:
    """Removing a cap counts, as a provider with none cannot sell for the time of an outage."""
    changes = ((old.cap_in(unit), new.cap_in(unit)) for unit in CAP_FIELDS)
    return any(was != cap and (was is None or cap is None or cap < was) for was, cap in changes)


def _update_provider(
    connection: sa.Connection, caller: Caller, name: str, **values: str | None
) -> None:
    update = providers.update().where(_is_visible_provider(caller, name)).values(values)
    if not connection.execute(update).rowcount:
        raise _provider_not_found(name)


def _is_visible_provider(caller: Caller, name: str) -> sa.ColumnElement[bool]:
    return (providers.c.name == name) & caller.sees(providers.c.name)


def _provider_not_found(name: str) -> RequestError:
    return RequestError("not-found", f"there is no provider {name!r}")


def _provider_from_row(row: Any) -> Provider:
    qualification = Qualification.from_stored(row.qualification)
    return Provider(name=row.name, qualification=qualification, has_key=row.key_hash is not None)


# People's own keys


_IS_ACTIVE = personal_keys.c.revoked_at.is_(None)


class NewKey(Document):
    name: PersonName
    """The person, desk or program, as the history will name it."""
    role: Role
    """What it may do. An auditor and a viewer only read."""
    provider: Name | None = None
    """Whom a trader or a viewer works for."""


class Key(Document):
    id: str
    """To revoke it by. It is no secret."""
    name: str
    role: Role
    provider: str | None
    created_at: datetime
    revoked_at: datetime | None


class IssuedKey(Key):
    api_key: str
    """Shown only this once."""


def issue_personal_key(connection: sa.Connection, caller: Caller, new: NewKey) -> IssuedKey:
    _check_key_provider(connection, new)
    # Under this lock, no colleague can be given the same name in the meantime.
    lock_head(connection, "", new.provider or "")
    _check_key_name(connection, new)
    api_key = new_key()
    key_hash = hash_key(api_key)
    key = Key(id=key_id_of(key_hash), created_at=now(), revoked_at=None, **new.model_dump())
    connection.execute(personal_keys.insert(), key.model_dump() | {"key_hash": key_hash})
    _record_key_event(connection, caller, "personal_key_issued", key)
    return IssuedKey(api_key=api_key, **key.model_dump())


def revoke_personal_key(connection: sa.Connection, caller: Caller, key_id: str) -> None:
    """Revoke a key. A second revocation changes nothing, so a retry is safe."""
    row = connection.execute(personal_keys.select().filter_by(id=key_id)).first()
    if row is None:
        message = f"there is no key {key_id!r}; use an id from the list of keys"
        raise RequestError("not-found", message)
    _revoke_keys(connection, caller, row.provider, personal_keys.c.id == key_id)


def list_personal_keys(
    connection: sa.Connection,
    caller: Caller,
    wanted: PageRequest | None,
    provider: str | None = None,
) -> Page[Key]:
    query = personal_keys.select().where(caller.sees(personal_keys.c.provider))
    if provider is not None:
        query = query.filter_by(provider=provider)
    page = page_by_key(connection, query, [personal_keys.c.name, personal_keys.c.id], wanted)
    return Page(list(map(_key_from_row, page.items)), page.next_cursor)


def _check_key_provider(connection: sa.Connection, new: NewKey) -> None:
    if new.role not in PROVIDERS_ROLES:
        if new.provider is not None:
            message = f"must be left out, as an {new.role} sees every provider's rows"
            raise RequestError.at("provider", message)
        return
    if new.provider is None:
        raise RequestError.at("provider", f"a {new.role} needs one")
    # The lock waits for a revocation of the provider, which would otherwise miss this key.
    registered = providers.select().filter_by(name=new.provider).with_for_update(read=True)
    if connection.execute(registered).first() is None:
        message = f"there is no provider {new.provider!r}; register it first"
        raise RequestError.at("provider", message)


def _check_key_name(connection: sa.Connection, new: NewKey) -> None:
    """Refuse a name that could be taken for a colleague's, a provider's or a role's.

    The history shows whom a person works for, so people at different providers may share a name.
    """
    wanted = person_name_key(new.name)
    parties = {*get_args(Side), *get_args(Role), *connection.scalars(sa.select(providers.c.name))}
    for party in parties - {new.role, new.provider}:
        if person_name_key(party) == wanted:
            raise RequestError.at("name", f"could be taken for {party!r} in the history")
    colleagues = sa.select(personal_keys.c.name).filter_by(provider=new.provider).where(_IS_ACTIVE)
    for name in connection.scalars(colleagues).all():
        if person_name_key(name) == wanted:
            message = f"{quote_showing_difference(name, new.name)} already has a key"
            if name != new.name:
                similar = quote_showing_difference(new.name, name)
                message += f", and {similar} could be taken for that name"
            message += "; revoke that key, or choose another name"
            raise RequestError.at("name", message, "conflict")


def _revoke_keys(
    connection: sa.Connection, caller: Caller, provider: str | None, which: sa.ColumnElement[bool]
) -> None:
    # Always lock the chain before the keys, so that two revocations cannot deadlock.
    lock_head(connection, "", provider or "")
    update = personal_keys.update().where(which, _IS_ACTIVE).values(revoked_at=now())
    for row in connection.execute(update.returning(personal_keys)).all():
        _record_key_event(connection, caller, "personal_key_revoked", _key_from_row(row))


def _record_key_event(connection: sa.Connection, caller: Caller, action: Action, key: Key) -> None:
    record_event(connection, caller, action, key.model_dump(mode="json"), provider=key.provider)


def _key_from_row(row: Any) -> Key:
    return Key.model_validate(row, from_attributes=True)
