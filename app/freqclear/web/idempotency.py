"""`Idempotency-Key`: a write and its reply are stored together, so a retry gets the same reply."""

import gzip
import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from hashlib import sha256

import sqlalchemy as sa
from fastapi import Request, Response

from freqclear.access.callers import Caller
from freqclear.problems import Problem
from freqclear.store.database import insert_if_new, now
from freqclear.store.schema import replies

HEADER = "Idempotency-Key"
KEPT_FOR = timedelta(days=7)
MAX_KEY_LENGTH = 255


@dataclass(frozen=True)
class Retry:
    caller: str
    key: str
    request_sha256: str

    @classmethod
    def of(cls, request: Request, caller: Caller, body: bytes) -> "Retry | None":
        if (key := request.headers.get(HEADER)) is None:
            return None
        if not (0 < len(key) <= MAX_KEY_LENGTH and key.isprintable()):
            raise Problem.at(HEADER, f"must be 1 to {MAX_KEY_LENGTH} printable characters")
        digest = sha256(
            repr([request.scope[x] for x in ("method", "path", "query_string")]).encode()
        )
        digest.update(body)
        # Colleagues do not agree on their keys, so each person's are kept apart.
        whose = json.dumps([caller.identity, caller.person]) if caller.person else caller.identity
        return cls(whose, key, digest.hexdigest())

    def once(
        self, connection: sa.Connection, work: Callable[[sa.Connection], Response]
    ) -> Response:
        """A refusal rolls the key back with the rest, so the mended request may use it again."""
        names = {"caller": self.caller, "idempotency_key": self.key}
        new = {"request_sha256": self.request_sha256, "created_at": now()}
        is_new = insert_if_new(connection, replies, **names, **new)
        if not is_new and (first := self.first_reply(connection)) is not None:
            return first
        reply = work(connection)
        packed = gzip.compress(reply.body, compresslevel=1)
        stored = {"status": reply.status_code, "headers": dict(reply.headers), "body_gzip": packed}
        connection.execute(replies.update().filter_by(**names).values(stored))
        connection.execute(replies.delete().where(replies.c.created_at < now() - KEPT_FOR))
        return reply

    def first_reply(self, connection: sa.Connection) -> Response | None:
        query = replies.select().filter_by(caller=self.caller, idempotency_key=self.key)
        if (first := connection.execute(query).first()) is None:
            return None
        if first.request_sha256 != self.request_sha256:
            raise Problem.at(HEADER, "was already used for a different request")
        headers = first.headers | {"Idempotent-Replayed": "true"}
        return Response(gzip.decompress(first.body_gzip), first.status, headers)
