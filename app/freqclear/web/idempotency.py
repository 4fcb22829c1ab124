"""Requests that act once, however often they are sent, and that always get the same reply.

A program marks its request with an `Idempotency-Key`. Each form of the console has a token.
"""

import base64
import gzip
import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from hashlib import sha256

import sqlalchemy as sa
from cryptography.fernet import Fernet
from fastapi import Request, Response

from freqclear.access.callers import Caller
from freqclear.db.database import insert_if_new, now
from freqclear.db.schema import replies
from freqclear.errors import RequestError

HEADER = "Idempotency-Key"
KEPT_FOR = timedelta(days=7)
MAX_KEY_LENGTH = 255

_UPDATE_REPLY = replies.update().filter_by(
    caller=sa.bindparam("of_caller"), idempotency_key=sa.bindparam("of_key")
)
_DELETE_EXPIRED = replies.delete().where(replies.c.created_at < sa.bindparam("before"))


@dataclass(frozen=True)
class IdempotentRequest:
    """A request with an `Idempotency-Key`. Its change and its reply are stored together."""

    caller: str
    key: str
    request_sha256: str

    @classmethod
    def of(cls, request: Request, caller: Caller, body: bytes) -> "IdempotentRequest | None":
        """Identify a request by its key and content. Return None if it has no key."""
        if (key := request.headers.get(HEADER)) is None:
            return None
        if not (0 < len(key) <= MAX_KEY_LENGTH and key.isprintable()):
            raise RequestError.at(HEADER, f"must be 1 to {MAX_KEY_LENGTH} printable characters")
        digest = sha256(
            repr([request.scope[x] for x in ("method", "path", "query_string")]).encode()
        )
        digest.update(body)
        # Colleagues do not agree on their keys, so each person's are kept apart.
        whose = json.dumps([caller.identity, caller.person]) if caller.person else caller.identity
        return cls(whose, key, digest.hexdigest())

    def claim(self, connection: sa.Connection) -> Response | None:
        """Take the key before doing the work, or return the first reply if the work is done.

        A refusal rolls the key back with the rest, so the corrected request may use it again.
        """
        new = {"request_sha256": self.request_sha256, "created_at": now()}
        row = {"caller": self.caller, "idempotency_key": self.key, **new}
        return None if insert_if_new(connection, replies, **row) else self.first_reply(connection)

    def keep(self, connection: sa.Connection, reply: Response) -> None:
        """Store the reply, in the transaction that claimed the key and did the work."""
        packed = gzip.compress(reply.body, compresslevel=1)
        stored = {"status": reply.status_code, "headers": dict(reply.headers), "body_gzip": packed}
        _keep_reply(connection, {"caller": self.caller, "idempotency_key": self.key}, stored)

    def first_reply(self, connection: sa.Connection) -> Response | None:
        query = replies.select().filter_by(caller=self.caller, idempotency_key=self.key)
        if (first := connection.execute(query).first()) is None:
            return None
        if first.request_sha256 != self.request_sha256:
            raise RequestError.at(HEADER, "was already used for a different request")
        headers = first.headers | {"Idempotent-Replayed": "true"}
        return Response(gzip.decompress(first.body_gzip), first.status, headers)


class AlreadySentError(Exception):
    """Another request with the same form has acted, so this one must give its reply."""


@dataclass(frozen=True)
class FirstSubmission:
    """The submission of a form that acted."""

    at: datetime
    reply: Response | None
    """None while its page is being made, or for good if that failed."""


class FormSubmission:
    """One form, with one set of values, from one caller.

    Its first write stores a row, so that a second submission cannot write. Its reply is a page that
    is made afterwards, and may show a new key. So the reply is encrypted under the form's token,
    which only the browser has.
    """

    def __init__(self, token: str, caller: Caller, contents: object) -> None:
        form = json.dumps([token, caller.identity, caller.person, contents]).encode()
        self._row_key = {"caller": "form", "idempotency_key": sha256(b"name" + form).hexdigest()}
        self._cipher = Fernet(base64.urlsafe_b64encode(sha256(b"cipher" + form).digest()))
        self.has_acted = False
        """Whether this request has committed a write."""

    def claim(self, connection: sa.Connection) -> None:
        """Call this first in each transaction. It waits for another submission that is writing."""
        row = self._row_key | {"request_sha256": "", "created_at": now()}
        if not (self.has_acted or insert_if_new(connection, replies, **row)):
            raise AlreadySentError

    def keep(self, connection: sa.Connection, reply: Response) -> None:
        """Store the reply, for any repeat of the form."""
        whole = json.dumps([bytes(reply.body).decode(), dict(reply.headers)]).encode()
        sealed = self._cipher.encrypt(gzip.compress(whole, compresslevel=1))
        _keep_reply(connection, self._row_key, {"status": reply.status_code, "body_gzip": sealed})

    def first(self, connection: sa.Connection) -> FirstSubmission | None:
        """Return the submission of this form that acted, if one has."""
        row = connection.execute(replies.select().filter_by(**self._row_key)).first()
        if row is None:
            return None
        if row.status is None:
            return FirstSubmission(row.created_at, None)
        body, headers = json.loads(gzip.decompress(self._cipher.decrypt(row.body_gzip)))
        return FirstSubmission(row.created_at, Response(body, row.status, headers))


def _keep_reply(
    connection: sa.Connection, row_key: Mapping[str, str], reply: Mapping[str, object]
) -> None:
    """Store a reply, and delete those that have expired."""
    keys = {"of_caller": row_key["caller"], "of_key": row_key["idempotency_key"]}
    connection.execute(_UPDATE_REPLY, {**keys, **reply})
    connection.execute(_DELETE_EXPIRED, {"before": now() - KEPT_FOR})
