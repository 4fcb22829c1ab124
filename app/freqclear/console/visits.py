"""A browser's request: who makes it, and the form that it posts."""

import secrets
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Annotated, Self

import sqlalchemy as sa
from fastapi import Depends, Request
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException

from freqclear.access.callers import ANONYMOUS, Caller, unauthenticated
from freqclear.access.keys import hash_of
from freqclear.console import sessions
from freqclear.problems import Problem
from freqclear.web.arrivals import own_turn
from freqclear.web.bodies import SMALL_BYTES, Upload, in_memory, limited
from freqclear.web.calls import Call, read_in_thread, service_of, visiting
from freqclear.web.idempotency import AlreadySentError, Sending
from freqclear.web.prefix import own_path

COOKIE = "freqclear_session"
LONGEST_FIELD = 2**16
_MOST_FIELDS = 500
_SESSION_FORMS = "/sign-in", "/sign-out"


async def _identify(request: Request) -> Call:
    def owner(connection: sa.Connection) -> Caller:
        return sessions.owner(connection, service_of(request).keys, token) if token else ANONYMOUS

    token = request.cookies.get(COOKIE)
    call = Call(request, await read_in_thread(request, owner) if token else ANONYMOUS, owner)
    call.admit()
    return call


Unqueued = Annotated[Call, Depends(_identify)]
"""Anyone, with no turn among visitors. Signing in must not wait for their downloads."""


async def _anyone(call: Unqueued) -> AsyncIterator[Call]:
    async with visiting(call):
        yield call


async def _keyed(call: Unqueued) -> Call:
    if call.caller is ANONYMOUS and call.request.method == "POST":
        with suppress(Problem, HTTPException):  # It is too large for a visitor, or is no form.
            async with _form_of(call) as form:
                if _is_from_this_browser(call, form, or_earlier=True):
                    raise UnsentError.of(form)
    call.caller.require_key()
    return call


async def _operator(call: Annotated[Call, Depends(_keyed)]) -> Call:
    call.caller.require_operator()
    return call


Anyone = Annotated[Call, Depends(_anyone, scope="function")]
Keyed = Annotated[Call, Depends(_keyed)]
Operator = Annotated[Call, Depends(_operator)]


@dataclass(frozen=True)
class Post:
    fields: dict[str, str]
    """Among them `file`, with the name of any file."""
    upload: Upload | None = None

    def require_upload(self) -> Upload:
        if self.upload is None:
            raise Problem("invalid", "choose a file first")
        return self.upload


@dataclass(eq=False)
class UnsentError(Exception):
    """A form was filled in under a sign-in that has ended. Its values must not be lost."""

    fields: dict[str, str]
    file_name: str = ""

    @classmethod
    def of(cls, form: FormData) -> Self:
        file = _file_in(form)
        return cls(_fields_in(form), (file and file.filename) or "")


async def _post(call: Unqueued) -> AsyncIterator[Post]:
    request = call.request
    async with _form_of(call) as form, AsyncExitStack() as turns:
        if not _is_from_this_browser(call, form, or_earlier=own_path(request) in _SESSION_FORMS):
            if _is_from_this_browser(call, form, or_earlier=True):
                raise UnsentError.of(form)
            if COOKIE not in request.cookies and own_path(request) == "/sign-out":
                raise unauthenticated("this browser has signed out already")
            raise Problem("forbidden", "this form has expired; go back, reload it and try again")
        await turns.enter_async_context(own_turn(request))
        file = _file_in(form)
        upload = await turns.enter_async_context(in_memory(request, file)) if file else None
        post = Post(_fields_in(form) | ({"file": str(file.filename)} if file else {}), upload)
        if post.fields.get("sending"):
            await read_in_thread(request, partial(_require_first_sending, call, post))
        yield post


Posted = Annotated[Post, Depends(_post, scope="function")]
"""Every POST takes this, after its call. It holds the CSRF check, and makes the form act once."""


def _form_of(call: Call) -> AbstractAsyncContextManager[FormData]:
    request = call.request
    sender = limited(request, SMALL_BYTES) if call.caller is ANONYMOUS else limited(request)
    return sender.form(max_files=1, max_fields=_MOST_FIELDS, max_part_size=LONGEST_FIELD)


def _fields_in(form: FormData) -> dict[str, str]:
    return {name: text for name, text in form.items() if isinstance(text, str) and name != "csrf"}


def _file_in(form: FormData) -> UploadFile | None:
    file = form.get("file")
    return file if isinstance(file, UploadFile) and file.filename else None


def _is_from_this_browser(call: Call, form: FormData, *, or_earlier: bool) -> bool:
    """The check against cross-site request forgery.

    `or_earlier` also takes a page from before the browser last signed in. Another site may have
    planted the cookie of that time, so such a form is shown to its sender before it acts.
    """
    token, sent = call.request.cookies.get(COOKIE, ""), form.get("csrf")
    if not (token and sent and isinstance(sent, str)):
        return False
    due = [sessions.csrf_token(token), sessions.earlier_csrf_token(token) if or_earlier else ""]
    return any(secrets.compare_digest(hash_of(sent), hash_of(each)) for each in due)


def _require_first_sending(call: Call, post: Post, connection: sa.Connection) -> None:
    request, file_sha256 = call.request, post.upload and sha256(post.upload.data).hexdigest()
    contents = [own_path(request), request.url.query, sorted(post.fields.items()), file_sha256]
    request.state.sending = sending = Sending(post.fields["sending"], call.caller, contents)
    if sending.first(connection):
        raise AlreadySentError
