"""Signed-in browsers. A session stands for a key, so it ends when that key is changed."""

import secrets
from datetime import timedelta

import sqlalchemy as sa

from freqclear.access.callers import ANONYMOUS, Caller
from freqclear.access.keys import Keys, hash_of
from freqclear.store.database import now
from freqclear.store.schema import sessions

LASTS = timedelta(hours=12)


def new_token() -> str:
    return secrets.token_urlsafe(32)


def csrf_token(token: str) -> str:
    """Another site can send the cookie, but cannot read it to work this out."""
    return hash_of(f"csrf {token}")


def earlier_csrf_token(token: str) -> str:
    """That of the browser's pages from before this session. Empty if it has not signed in."""
    return token.partition(".")[2]


def start(connection: sa.Connection, key: str, earlier_token: str) -> str:
    """The new session's token, in place of the one that the browser had."""
    end(connection, earlier_token)
    token = f"{new_token()}.{csrf_token(earlier_token)}"
    connection.execute(sessions.delete().where(sessions.c.expires_at < now()))
    values = {"token_hash": hash_of(token), "key_hash": hash_of(key), "expires_at": now() + LASTS}
    connection.execute(sessions.insert(), values)
    return token


def end(connection: sa.Connection, token: str) -> None:
    connection.execute(sessions.delete().filter_by(token_hash=hash_of(token)))


def owner(connection: sa.Connection, keys: Keys, token: str) -> Caller:
    current = (sessions.c.token_hash == hash_of(token)) & (sessions.c.expires_at > now())
    key_hash = connection.scalar(sa.select(sessions.c.key_hash).where(current))
    return (key_hash and keys.owner(connection, key_hash)) or ANONYMOUS
