"""Keys. Only their hashes are stored."""

import secrets
from hashlib import sha256

import sqlalchemy as sa

from freqclear.access.callers import OPERATOR, Caller
from freqclear.settings import Settings
from freqclear.store.database import Database, insert_if_new
from freqclear.store.prepared import Prepared
from freqclear.store.schema import operator_keys, personal_keys, providers

_KEY_HASH = sa.bindparam("key_hash", type_=sa.Text)
_STORED = Prepared(operator_keys.select().filter_by(key_hash=_KEY_HASH))
_PROVIDER_OF = Prepared(sa.select(providers.c.name).filter_by(key_hash=_KEY_HASH))
_PERSON_OF = Prepared(personal_keys.select().filter_by(key_hash=_KEY_HASH, revoked_at=None))


def new_key() -> str:
    return f"fc_{secrets.token_urlsafe(32)}"


def hash_of(key: str) -> str:
    """A key is 256 random bits, so a slow or salted hash would add nothing."""
    return sha256(key.encode(errors="replace")).hexdigest()


def id_of(key_hash: str) -> str:
    """It follows from the key, so the audit notices another key that is put under this id."""
    return hash_of(f"id {key_hash}")[:20]


class Keys:
    def __init__(self, database: Database, settings: Settings) -> None:
        self.new_operator_key: str | None = None
        """Set if this process made the operator's key, which is the only chance to show it."""
        self._is_stored = not settings.operator_key
        if settings.operator_key:
            self._operator_hash = hash_of(settings.operator_key.get_secret_value().strip())
            # The stored key is revoked for good. This one is not stored in its place, as a person
            # may have chosen it, and its hash could then be guessed from a back-up.
            with database.writing() as connection:
                connection.execute(operator_keys.delete())
            return
        key = new_key()
        with database.writing() as connection:
            if insert_if_new(connection, operator_keys, number=1, key_hash=hash_of(key)):
                self.new_operator_key = key
            self._operator_hash = connection.execute(sa.select(operator_keys)).one().key_hash

    def owner(self, connection: sa.Connection, key_hash: str) -> Caller | None:
        if secrets.compare_digest(key_hash, self._operator_hash):
            # Another process may have revoked the stored key since this one started.
            is_revoked = self._is_stored and not _STORED.first(connection, key_hash=key_hash)
            return None if is_revoked else OPERATOR
        if provider := _PROVIDER_OF.first(connection, key_hash=key_hash):
            return Caller("provider", provider.name)
        row = _PERSON_OF.first(connection, key_hash=key_hash)
        return None if row is None else Caller.of_person(row.name, row.role, row.provider)
