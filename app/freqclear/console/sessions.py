"""Browser sessions: who makes a request, the CSRF check, and the form that is posted."""

import secrets
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from hashlib import sha256
from typing import Annotated, Self

import sqlalchemy as sa
from fastapi import Depends, Request
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException

from freqclear.access.callers import ANONYMOUS, Caller, KeyStore, hash_key, unauthenticated
from freqclear.db.database import now
from freqclear.db.schema import sessions
from freqclear.errors import RequestError
from freqclear.web.bodies import SMALL_BYTES, Upload, load_upload, submission_turn, with_size_limit
from freqclear.web.calls import Call, read_in_thread, service_of, visitor_turn
from freqclear.web.idempotency import AlreadySentError, FormSubmission
from freqclear.web.prefix import route_path

# MERGED: Signed-in browsers. A session stands for a key, so it ends when that key is changed.


SESSION_LIFETIME = timedelta(hours=12)


def new_token() -> str:
    return secrets.token_urlsafe(32)


def csrf_token(token: str) -> str:
    """Another site can send the cookie, but cannot read it to work this out."""
    return hash_key(f"csrf {token}")


def earlier_csrf_token(token: str) -> str:
    """That of the browser's pages from before this session. Empty if it has not signed in."""
    return token.partition(".")[2]


def start_session(connection: sa.Connection, key: str, earlier_token: str) -> str:
    """The new session's token, in place of the one that the browser had."""
    end_session(connection, earlier_token)
    token = f"{new_token()}.{csrf_token(earlier_token)}"
    connection.execute(sessions.delete().where(sessions.c.expires_at < now()))
    values = {
        "token_hash": hash_key(token),
        "key_hash": hash_key(key),
        "expires_at": now() + SESSION_LIFETIME,
    }
    connection.execute(sessions.insert(), values)
    return token


def end_session(connection: sa.Connection, token: str) -> None:
    connection.execute(sessions.delete().filter_by(token_hash=hash_key(token)))


def find_session_owner(connection: sa.Connection, keys: KeyStore, token: str) -> Caller:
    current = (sessions.c.token_hash == hash_key(token)) & (sessions.c.expires_at > now())
    key_hash = connection.scalar(sa.select(sessions.c.key_hash).where(current))
    return (key_hash and keys.owner(connection, key_hash)) or ANONYMOUS


# MERGED: A browser's request: who makes it, and the form that it posts.


COOKIE = "freqclear_session"
MAX_FIELD_BYTES = 2**16
_MAX_FIELDS = 500
_SESSION_FORMS = "/sign-in", "/sign-out"


async def _identify(request: Request) -> Call:
    def owner(connection: sa.Connection) -> Caller:
        return (
            find_session_owner(connection, service_of(request).keys, token) if token else ANONYMOUS
        )

    token = request.cookies.get(COOKIE)
    call = Call(request, await read_in_thread(request, owner) if token else ANONYMOUS, owner)
    call.admit()
    return call


AnyoneUnqueued = Annotated[Call, Depends(_identify)]
"""Anyone, with no turn among visitors. Signing in must not wait for their downloads."""


async def _anyone(call: AnyoneUnqueued) -> AsyncIterator[Call]:
    async with visitor_turn(call):
        yield call


async def _signed_in(call: AnyoneUnqueued) -> Call:
    if call.caller is ANONYMOUS and call.request.method == "POST":
        with suppress(RequestError, HTTPException):  # It is too large for a visitor, or is no form.
            async with _parse_form(call) as form:
                if _passes_csrf_check(call, form, or_earlier=True):
                    raise SessionEndedError.of(form)
    call.caller.require_key()
    return call


async def _operator(call: Annotated[Call, Depends(_signed_in)]) -> Call:
    call.caller.require_operator()
    return call


Anyone = Annotated[Call, Depends(_anyone, scope="function")]
SignedIn = Annotated[Call, Depends(_signed_in)]
Operator = Annotated[Call, Depends(_operator)]


@dataclass(frozen=True)
class Post:
    fields: dict[str, str]
    """Among them `file`, with the name of any file."""
    upload: Upload | None = None

    def require_upload(self) -> Upload:
        if self.upload is None:
            raise RequestError("invalid", "choose a file first")
        return self.upload


@dataclass(eq=False)
class SessionEndedError(Exception):
    """A form was filled in under a sign-in that has ended. Its values must not be lost."""

    fields: dict[str, str]
    file_name: str = ""

    @classmethod
    def of(cls, form: FormData) -> Self:
        file = _file_in(form)
        return cls(_fields_in(form), (file and file.filename) or "")


async def _read_post(call: AnyoneUnqueued) -> AsyncIterator[Post]:
    request = call.request
    async with _parse_form(call) as form, AsyncExitStack() as turns:
        if not _passes_csrf_check(call, form, or_earlier=route_path(request) in _SESSION_FORMS):
            if _passes_csrf_check(call, form, or_earlier=True):
                raise SessionEndedError.of(form)
            if COOKIE not in request.cookies and route_path(request) == "/sign-out":
                raise unauthenticated("this browser has signed out already")
            raise RequestError(
                "forbidden", "this form has expired; go back, reload it and try again"
            )
        await turns.enter_async_context(submission_turn(request))
        file = _file_in(form)
        upload = await turns.enter_async_context(load_upload(request, file)) if file else None
        post = Post(_fields_in(form) | ({"file": str(file.filename)} if file else {}), upload)
        if post.fields.get("sending"):
            await read_in_thread(request, partial(_refuse_duplicate, call, post))
        yield post


Posted = Annotated[Post, Depends(_read_post, scope="function")]
"""Every POST takes this, after its call. It holds the CSRF check, and makes the form act once."""


def _parse_form(call: Call) -> AbstractAsyncContextManager[FormData]:
    request = call.request
    sender = (
        with_size_limit(request, SMALL_BYTES)
        if call.caller is ANONYMOUS
        else with_size_limit(request)
    )
    return sender.form(max_files=1, max_fields=_MAX_FIELDS, max_part_size=MAX_FIELD_BYTES)


def _fields_in(form: FormData) -> dict[str, str]:
    return {name: text for name, text in form.items() if isinstance(text, str) and name != "csrf"}


def _file_in(form: FormData) -> UploadFile | None:
    file = form.get("file")
    return file if isinstance(file, UploadFile) and file.filename else None


def _passes_csrf_check(call: Call, form: FormData, *, or_earlier: bool) -> bool:
    """The check against cross-site request forgery.

    `or_earlier` also takes a page from before the browser last signed in. Another site may have
    planted the cookie of that time, so such a form is shown to its sender before it acts.
    """
    token, sent = call.request.cookies.get(COOKIE, ""), form.get("csrf")
    if not (token and sent and isinstance(sent, str)):
        return False
    due = [csrf_token(token), earlier_csrf_token(token) if or_earlier else ""]
    return any(secrets.compare_digest(hash_key(sent), hash_key(each)) for each in due)


def _refuse_duplicate(call: Call, post: Post, connection: sa.Connection) -> None:
    request, file_sha256 = call.request, post.upload and sha256(post.upload.data).hexdigest()
    contents = [route_path(request), request.url.query, sorted(post.fields.items()), file_sha256]
    request.state.sending = sending = FormSubmission(post.fields["sending"], call.caller, contents)
    if sending.first(connection):
        raise AlreadySentError
