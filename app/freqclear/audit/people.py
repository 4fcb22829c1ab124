"""People's keys, against the events that issued and revoked them."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from freqclear.access.keys import id_of
from freqclear.audit.books import differences
from freqclear.store.schema import personal_keys

_TIMES = "created_at", "revoked_at"


def check_keys(connection: sa.Connection, provider: str, events: list[Any]) -> Iterator[str]:
    """Of one provider's people, or of the operator's if the provider is ""."""
    recorded = {}
    for event in events:
        if event.action in ("personal_key_issued", "personal_key_revoked"):
            key = json.loads(event.document)
            times = {name: key[name] and datetime.fromisoformat(key[name]) for name in _TIMES}
            recorded[key["id"]] = key | times
    rows = connection.execute(personal_keys.select().filter_by(provider=provider or None))
    stored = {row.id: row._asdict() for row in rows}
    for key in stored.values():
        # The recorded id vouches for the secret, which the history does not hold.
        key["id"] = id_of(key.pop("key_hash"))
    yield from differences("key", recorded, stored)
