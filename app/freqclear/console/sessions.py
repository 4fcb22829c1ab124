"""Browser sessions: who makes a request, the CSRF check, and the form that is posted.

A session stands for an API key, so it ends when that key is replaced or revoked. A page's route
says who may call it by the type of its `call`: `Anyone`, `SignedIn` or `Operator`. Every POST route
also takes `Posted`.

The cookie is `<random>.<CSRF token of the browser's previous cookie>`. The second part recognises a
form that was opened before the latest sign-in, so that what was typed in it can be kept.
"""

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
from freqclear.web.calls import Call, read_in_thread, route_path, service_of, visitor_turn
from freqclear.web.idempotency import AlreadySentError, FormSubmission

SESSION_LIFETIME = timedelta(hours=12)
COOKIE = "freqclear_session"
MAX_FIELD_BYTES = 2**16
_MAX_FIELDS = 500
_SESSION_FORMS = "/sign-in", "/sign-out"


def new_token() -> str:
    return secrets.token_urlsafe(32)


def csrf_token(token: str) -> str:
    """Derive the CSRF token from the cookie, which another site can send but cannot read."""
    return hash_key(f"csrf {token}")


def earlier_csrf_token(token: str) -> str:
    """The CSRF token of pages from before this session. Empty if the browser never signed in."""
    return token.partition(".")[2]


def start_session(connection: sa.Connection, key: str, earlier_token: str) -> str:
    """End the browser's previous session, and return the cookie of a new one."""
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


def _find_session_owner(connection: sa.Connection, keys: KeyStore, token: str) -> Caller:
    current = (sessions.c.token_hash == hash_key(token)) & (sessions.c.expires_at > now())
    key_hash = connection.scalar(sa.select(sessions.c.key_hash).where(current))
    return (key_hash and keys.owner(connection, key_hash)) or ANONYMOUS


async def _identify(request: Request) -> Call:
    def owner(connection: sa.Connection) -> Caller:
        keys = service_of(request).keys
        return _find_session_owner(connection, keys, token) if token else ANONYMOUS

    token = request.cookies.get(COOKIE)
    call = Call(request, await read_in_thread(request, owner) if token else ANONYMOUS, owner)
    call.admit()
    return call


AnyoneUnqueued = Annotated[Call, Depends(_identify)]
"""Anyone, outside the queue of anonymous visitors, as signing in must not wait for downloads."""


async def _anyone(call: AnyoneUnqueued) -> AsyncIterator[Call]:
    async with visitor_turn(call):
        yield call


async def _signed_in(call: AnyoneUnqueued) -> Call:
    """Refuse a browser that has no session. If it posted a form, keep what was typed."""
    if call.caller is ANONYMOUS and call.request.method == "POST":
        with suppress(RequestError, HTTPException):  # The body is too large, or is not a form.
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
    """A posted form that has passed the CSRF check."""

    fields: dict[str, str]
    """The text fields, and under `file` the name of any file."""
    upload: Upload | None = None

    @property
    def action(self) -> str:
        """The value of the button that was pressed, in a form that has several."""
        return self.fields.get("action", "")

    def require_upload(self) -> Upload:
        if self.upload is None:
            raise RequestError("invalid", "choose a file first")
        return self.upload


@dataclass(eq=False)
class SessionEndedError(Exception):
    """A form was filled in during a session that has ended. `pages.sign_in` keeps its values."""

    fields: dict[str, str]
    file_name: str = ""

    @classmethod
    def of(cls, form: FormData) -> Self:
        file = _chosen_file(form)
        return cls(_text_fields(form), (file and file.filename) or "")


async def _read_post(call: AnyoneUnqueued) -> AsyncIterator[Post]:
    request = call.request
    async with _parse_form(call) as form, AsyncExitStack() as turns:
        if not _passes_csrf_check(call, form, or_earlier=route_path(request) in _SESSION_FORMS):
            if _passes_csrf_check(call, form, or_earlier=True):
                raise SessionEndedError.of(form)
            if COOKIE not in request.cookies and route_path(request) == "/sign-out":
                raise unauthenticated("this browser has signed out already")
            message = "this form has expired; go back, reload it and try again"
            raise RequestError("forbidden", message)
        await turns.enter_async_context(submission_turn(request))
        file = _chosen_file(form)
        upload = await turns.enter_async_context(load_upload(request, file)) if file else None
        post = Post(_text_fields(form) | ({"file": str(file.filename)} if file else {}), upload)
        if post.fields.get("sending"):
            await read_in_thread(request, partial(_refuse_duplicate, call, post))
        yield post


Posted = Annotated[Post, Depends(_read_post, scope="function")]
"""Every POST route takes this after its `call`. It checks CSRF, and refuses a duplicate post."""


def _parse_form(call: Call) -> AbstractAsyncContextManager[FormData]:
    request = call.request
    sender = (
        with_size_limit(request, SMALL_BYTES)
        if call.caller is ANONYMOUS
        else with_size_limit(request)
    )
    return sender.form(max_files=1, max_fields=_MAX_FIELDS, max_part_size=MAX_FIELD_BYTES)


def _text_fields(form: FormData) -> dict[str, str]:
    return {name: text for name, text in form.items() if isinstance(text, str) and name != "csrf"}


def _chosen_file(form: FormData) -> UploadFile | None:
    file = form.get("file")
    return file if isinstance(file, UploadFile) and file.filename else None


def _passes_csrf_check(call: Call, form: FormData, *, or_earlier: bool) -> bool:
    """Check the form against cross-site request forgery.

    `or_earlier` also accepts a page from before the latest sign-in. Another site may have planted
    the cookie of that time, so such a form is shown to its sender before it acts.
    """
    token, sent = call.request.cookies.get(COOKIE, ""), form.get("csrf")
    if not (token and sent and isinstance(sent, str)):
        return False
    expected = [csrf_token(token), earlier_csrf_token(token) if or_earlier else ""]
    return any(secrets.compare_digest(hash_key(sent), hash_key(each)) for each in expected)


def _refuse_duplicate(call: Call, post: Post, connection: sa.Connection) -> None:
    """Stop a post that was stored before. `DuplicatePostMiddleware` then gives its first reply."""
    request, file_sha256 = call.request, post.upload and sha256(post.upload.data).hexdigest()
    contents = [route_path(request), request.url.query, sorted(post.fields.items()), file_sha256]
    request.state.sending = sending = FormSubmission(post.fields["sending"], call.caller, contents)
    if sending.first(connection):
        raise AlreadySentError
