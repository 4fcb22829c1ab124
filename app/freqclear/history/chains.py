"""Chains of events, in which each event's hash covers the one before it.

An event joins the chain of its auction and its provider, either of which may be absent. So
providers never wait for each other to append, and a chain's length says nothing of a rival.
docs/audit.md publishes the hash, and stored histories depend on it: it must never change.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from freqclear.access.callers import Caller
from freqclear.store.database import insert_if_new, insert_many
from freqclear.store.prepared import Prepared
from freqclear.store.schema import chains, events

_NAMED = (chains.c.auction == sa.bindparam("of_auction")) & (
    chains.c.provider == sa.bindparam("of_provider")
)
_HEAD = sa.select(chains.c.position, chains.c.hash).where(_NAMED)
_READ, _LOCK = Prepared(_HEAD), Prepared(_HEAD.with_for_update())
_ADVANCE = Prepared(chains.update().where(_NAMED, chains.c.hash == sa.bindparam("old_hash")))


class OvertakenError(Exception):
    """What a change was checked against has changed since. Check it again."""


@dataclass(frozen=True)
class Head:
    """The last event of a chain. An absent auction or provider is "", and so is the first hash."""

    auction: str
    provider: str
    position: int = 0
    hash: str = ""


def hash_of(previous_hash: str, event: Mapping[str, Any]) -> str:
    """Of a row of the events table."""
    at = event["at"].astimezone(UTC).isoformat(timespec="microseconds")
    names = [event[name] for name in ("actor", "action", "auction", "provider", "offer")]
    if event["person"] is not None:
        names.append(event["person"])
    heading = json.dumps([previous_hash, event["position"], at, *names])
    return sha256(f"{heading}\n{event['document'] or ''}".encode()).hexdigest()


def read_head(connection: sa.Connection, auction: str, provider: str) -> Head:
    row = _READ.first(connection, of_auction=auction, of_provider=provider)
    return Head(auction, provider, row.position, row.hash) if row else Head(auction, provider)


def lock_head(connection: sa.Connection, auction: str, provider: str) -> Head:
    _begin(connection, auction, provider)
    row = _LOCK.first(connection, of_auction=auction, of_provider=provider)
    return Head(auction, provider, row.position, row.hash)


class Extension:
    """New events for the end of a chain. They are hashed here, before any transaction begins."""

    def __init__(self, start: Head, caller: Caller) -> None:
        self.start, self._caller = start, caller
        self.events: list[dict[str, Any]] = []

    @property
    def head(self) -> Head:
        if not self.events:
            return self.start
        last = self.events[-1]
        return Head(self.start.auction, self.start.provider, last["position"], last["hash"])

    def add(self, **event: object) -> None:
        """It takes the `at`, `action`, `offer` and `document` of a row."""
        head = self.head
        event |= {"auction": head.auction or None, "provider": head.provider or None}
        event |= {"actor": self._caller.role, "person": self._caller.person}
        event["position"] = head.position + 1
        self.events.append(event | {"hash": hash_of(head.hash, event)})

    def store(self, connection: sa.Connection) -> None:
        """Only if the chain still ends where it did. It then stays locked until the commit."""
        start, head = self.start, self.head
        if start.position == 0:
            _begin(connection, start.auction, start.provider)
        old = {"of_auction": start.auction, "of_provider": start.provider, "old_hash": start.hash}
        new = {"position": head.position, "hash": head.hash}
        if not _ADVANCE.change(connection, old | new):
            raise OvertakenError
        insert_many(connection, events, self.events)


def _begin(connection: sa.Connection, auction: str, provider: str) -> None:
    insert_if_new(connection, chains, auction=auction, provider=provider, position=0, hash="")
