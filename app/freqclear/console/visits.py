"""A browser's request: who makes it, and the form that it posts."""

import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated

import sqlalchemy as sa
from fastapi import Depends, Request

from freqclear.access.callers import ANONYMOUS, Caller
from freqclear.console import sessions
from freqclear.problems import Problem
from freqclear.web.arrivals import own_turn
from freqclear.web.bodies import SMALL_BYTES, Upload, in_memory, limited
from freqclear.web.calls import Call, read_in_thread, service_of, visiting

COOKIE = "freqclear_session"
LONGEST_FIELD = 2**16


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
    call.caller.require_key()
    return call


async def _operator(call: Unqueued) -> Call:
    call.caller.require_operator()
    return call


Anyone = Annotated[Call, Depends(_anyone, scope="function")]
Keyed = Annotated[Call, Depends(_keyed)]
Operator = Annotated[Call, Depends(_operator)]


@dataclass(frozen=True)
class Post:
    fields: dict[str, str]
    upload: Upload | None = None

    def require_upload(self) -> Upload:
        if self.upload is None:
            raise Problem("invalid", "choose a file first")
        return self.upload


async def _post(call: Unqueued) -> AsyncIterator[Post]:
    request = call.request
    sender = limited(request, SMALL_BYTES) if call.caller is ANONYMOUS else limited(request)
    async with sender.form(max_files=1, max_fields=250, max_part_size=LONGEST_FIELD) as form:
        fields = {name: value for name, value in form.items() if isinstance(value, str)}
        token, sent = request.cookies.get(COOKIE), fields.get("csrf", "").encode(errors="replace")
        if not (token and secrets.compare_digest(sent, sessions.csrf_token(token).encode())):
            raise Problem("forbidden", "this form has expired; go back, reload it and try again")
        file = form.get("file")
        async with own_turn(request):
            if file is None or isinstance(file, str) or not file.filename:
                yield Post(fields)
                return
            async with in_memory(request, file) as upload:
                yield Post(fields, upload)


Posted = Annotated[Post, Depends(_post, scope="function")]
"""Every POST takes this, after its call: it holds the CSRF check."""
