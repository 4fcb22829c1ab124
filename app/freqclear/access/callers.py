"""Who is calling: keys and roles. This alone decides whose rows a caller may see and write."""

import secrets
from dataclasses import dataclass
from hashlib import sha256
from time import monotonic
from typing import Any, Literal

import sqlalchemy as sa

from freqclear.db.database import Database, insert_if_new
from freqclear.db.schema import operator_keys, personal_keys, providers
from freqclear.errors import RequestError
from freqclear.settings import Settings

Side = Literal["anonymous", "provider", "operator", "service"]
Role = Literal["operator", "auditor", "trader", "viewer"]
PROVIDERS_ROLES = "trader", "viewer"
_READING_ROLES = "auditor", "viewer"


@dataclass(frozen=True)
class Caller:
    """Who is making a request.

    An auditor is on the operator's side and a viewer on its provider's, but both only read. A route
    asks only for a side, and `Call.admit` keeps those two from every route that changes anything.
    """

    role: Side
    provider: str | None = None
    person: str | None = None
    """None for the operator's or a provider's shared key."""
    only_reads: bool = False

    @classmethod
    def of_person(cls, name: str, role: Role, provider: str | None) -> "Caller":
        side: Side = "provider" if role in PROVIDERS_ROLES else "operator"
        return cls(side, provider, name, only_reads=role in _READING_ROLES)

    @property
    def is_operator(self) -> bool:
        """Whether it sees everything, as the operator and auditors do."""
        return self.role == "operator"

    @property
    def key_role(self) -> str:
        if self.role == "provider":
            return "viewer" if self.only_reads else "trader"
        return "auditor" if self.only_reads else self.role

    @property
    def identity(self) -> str:
        """The name under which it is rate-limited and queued.

        A provider's people share one, so more keys buy no more turns. Auditors share their own, so
        that they cannot hold up the operator.
        """
        return f"{self.key_role if self.is_operator else self.role}:{self.provider or ''}"

    def sees(self, owner: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        """Return the condition that every query of providers' rows must have."""
        if self.is_operator:
            return sa.true()
        return sa.false() if self.provider is None else owner == self.provider

    def acts_for(self, provider: str) -> bool:
        return self.is_operator or provider == self.provider

    def choose_provider(self, named: str | None) -> str:
        """Return the provider that a request is for: the caller, or the one the operator names."""
        provider = named or self.provider
        if provider is None:
            raise RequestError.at("provider", "the operator must name a provider")
        if not self.acts_for(provider):
            raise RequestError.at("provider", "a provider may name only itself", "forbidden")
        return provider

    def require_key(self) -> "Caller":
        if self.role == "anonymous":
            raise unauthenticated("this needs a key: send the header Authorization: Bearer KEY")
        return self

    def require_operator(self) -> "Caller":
        if not self.require_key().is_operator:
            raise RequestError("forbidden", "only the operator may do this")
        return self

    def require_writer(self) -> None:
        if self.only_reads:
            raise RequestError(
                "forbidden", f"this {self.key_role}'s key may read, but change nothing"
            )


ANONYMOUS = Caller("anonymous")
OPERATOR = Caller("operator")
SERVICE = Caller("service")


def unauthenticated(detail: str) -> RequestError:
    return RequestError("unauthenticated", detail, headers={"WWW-Authenticate": "Bearer"})


# Keys. Only their hashes are stored.

KEY_TRUSTED_FOR_S = 0.5
"""A key is not looked up again within this time, so an ordinary request looks it up only once."""

_KEY_HASH = sa.bindparam("key_hash", type_=sa.Text)
_FIND_OPERATOR = operator_keys.select().filter_by(key_hash=_KEY_HASH)
_FIND_PROVIDER = sa.select(providers.c.name).filter_by(key_hash=_KEY_HASH)
_FIND_PERSON = personal_keys.select().filter_by(key_hash=_KEY_HASH, revoked_at=None)


def new_key() -> str:
    return f"fc_{secrets.token_urlsafe(32)}"


def hash_key(key: str) -> str:
    """Hash a key. It has 256 random bits, so a slow or salted hash would add nothing."""
    return sha256(key.encode(errors="replace")).hexdigest()


def key_id_of(key_hash: str) -> str:
    """Derive a key's id from its hash, so that the audit notices another key under that id."""
    return hash_key(f"id {key_hash}")[:20]


class KeyStore:
    """Finds the owner of a key. It makes the operator's key if there is none."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self.new_operator_key: str | None = None
        """Set if this process made the operator's key, which is the only chance to show it."""
        self._recent: dict[str, tuple[Caller, float]] = {}
        self._is_stored = not settings.operator_key
        if settings.operator_key:
            self._operator_hash = hash_key(settings.operator_key.get_secret_value().strip())
            # The stored key is revoked for good. This one is not stored in its place, as a person
            # may have chosen it, and its hash could then be guessed from a back-up.
            with database.writing() as connection:
                connection.execute(operator_keys.delete())
            return
        key = new_key()
        with database.writing() as connection:
            if insert_if_new(connection, operator_keys, number=1, key_hash=hash_key(key)):
                self.new_operator_key = key
            self._operator_hash = connection.execute(sa.select(operator_keys)).one().key_hash

    def owner(self, connection: sa.Connection, key_hash: str) -> Caller | None:
        """Return the caller that a key belongs to, or None if it is unknown or revoked."""
        asked_s, caller = monotonic(), self._read_owner(connection, key_hash)
        if caller is None:
            self._recent.pop(key_hash, None)
        else:
            self._recent[key_hash] = caller, asked_s
        return caller

    def recent_owner(self, key_hash: str) -> Caller | None:
        """Return the caller that a key belonged to a moment ago. It may be revoked by now."""
        caller, asked_s = self._recent.get(key_hash, (None, 0.0))
        return caller if monotonic() - asked_s < KEY_TRUSTED_FOR_S else None

    def _read_owner(self, connection: sa.Connection, key_hash: str) -> Caller | None:
        key = {"key_hash": key_hash}
        if secrets.compare_digest(key_hash, self._operator_hash):
            # Another process may have revoked the stored key since this one started.
            is_revoked = self._is_stored and not connection.execute(_FIND_OPERATOR, key).first()
            return None if is_revoked else OPERATOR
        if provider := connection.execute(_FIND_PROVIDER, key).first():
            return Caller("provider", provider.name)
        row = connection.execute(_FIND_PERSON, key).first()
        return None if row is None else Caller.of_person(row.name, row.role, row.provider)
