"""People's own keys: issuing, listing and revoking them."""

from datetime import datetime
from typing import Any, get_args

import sqlalchemy as sa

from clearing.documents.fields import Document, Name
from clearing.documents.names import beside
from freqclear.access.callers import PROVIDERS_ROLES, Caller, Role, Side
from freqclear.access.keys import hash_of, id_of, new_key
from freqclear.access.names import PersonName, likeness
from freqclear.history.chains import lock_head
from freqclear.history.events import Action, record
from freqclear.problems import Problem
from freqclear.store.database import now
from freqclear.store.paging import Page, Slice, page_by_key
from freqclear.store.schema import personal_keys, providers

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


def issue(connection: sa.Connection, caller: Caller, new: NewKey) -> IssuedKey:
    _check_provider(connection, new)
    # Under this lock, no colleague can be given the same name in the meantime.
    lock_head(connection, "", new.provider or "")
    _check_name(connection, new)
    api_key = new_key()
    key_hash = hash_of(api_key)
    key = Key(id=id_of(key_hash), created_at=now(), revoked_at=None, **new.model_dump())
    connection.execute(personal_keys.insert(), key.model_dump() | {"key_hash": key_hash})
    _record(connection, caller, "personal_key_issued", key)
    return IssuedKey(api_key=api_key, **key.model_dump())


def revoke(connection: sa.Connection, caller: Caller, key_id: str) -> None:
    """A second revocation changes nothing, so a retry is safe."""
    row = connection.execute(personal_keys.select().filter_by(id=key_id)).first()
    if row is None:
        raise Problem("not-found", f"there is no key {key_id!r}; use an id from the list of keys")
    _revoke(connection, caller, row.provider, personal_keys.c.id == key_id)


def revoke_all_of(connection: sa.Connection, caller: Caller, provider: str) -> None:
    _revoke(connection, caller, provider, personal_keys.c.provider == provider)


def listing(
    connection: sa.Connection, caller: Caller, wanted: Slice | None, provider: str | None = None
) -> Page[Key]:
    query = personal_keys.select().where(caller.sees(personal_keys.c.provider))
    if provider is not None:
        query = query.filter_by(provider=provider)
    page = page_by_key(connection, query, [personal_keys.c.name, personal_keys.c.id], wanted)
    return Page(list(map(_key, page.items)), page.next_cursor)


def _check_provider(connection: sa.Connection, new: NewKey) -> None:
    if new.role not in PROVIDERS_ROLES:
        if new.provider is not None:
            message = f"must be left out, as an {new.role} sees every provider's rows"
            raise Problem.at("provider", message)
        return
    if new.provider is None:
        raise Problem.at("provider", f"a {new.role} needs one")
    # The lock waits for a revocation of the provider, which would otherwise miss this key.
    registered = providers.select().filter_by(name=new.provider).with_for_update(read=True)
    if connection.execute(registered).first() is None:
        raise Problem.at("provider", f"there is no provider {new.provider!r}; register it first")


def _check_name(connection: sa.Connection, new: NewKey) -> None:
    """The history shows whom a person works for, so only colleagues' names must differ."""
    wanted = likeness(new.name)
    parties = {*get_args(Side), *get_args(Role), *connection.scalars(sa.select(providers.c.name))}
    for party in parties - {new.role, new.provider}:
        if likeness(party) == wanted:
            raise Problem.at("name", f"could be taken for {party!r} in the history")
    colleagues = sa.select(personal_keys.c.name).filter_by(provider=new.provider).where(_IS_ACTIVE)
    for name in connection.scalars(colleagues).all():
        if likeness(name) == wanted:
            message = f"{beside(name, new.name)} already has a key"
            if name != new.name:
                message += f", and {beside(new.name, name)} could be taken for that name"
            message += "; revoke that key, or choose another name"
            raise Problem.at("name", message, "conflict")


def _revoke(
    connection: sa.Connection, caller: Caller, provider: str | None, which: sa.ColumnElement[bool]
) -> None:
    # Always the chain first and then the keys, so that two revocations cannot deadlock.
    lock_head(connection, "", provider or "")
    update = personal_keys.update().where(which, _IS_ACTIVE).values(revoked_at=now())
    for row in connection.execute(update.returning(personal_keys)).all():
        _record(connection, caller, "personal_key_revoked", _key(row))


def _record(connection: sa.Connection, caller: Caller, action: Action, key: Key) -> None:
    record(connection, caller, action, key.model_dump(mode="json"), provider=key.provider)


def _key(row: Any) -> Key:
    return Key.model_validate(row, from_attributes=True)
