"""A form that is posted again, by a double click or a reload, gets its first reply."""

import asyncio
from contextlib import suppress
from datetime import timedelta

from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool
from starlette.datastructures import URL
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from freqclear.console.rendering import error_page
from freqclear.db.database import now
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.errors import RequestError
from freqclear.web.calls import read_in_thread, route_path, service_of
from freqclear.web.errors import as_request_error
from freqclear.web.idempotency import AlreadySentError, FormSubmission

# Whoever posts a form again this soon has seen no reply, so the repeat needs no notice.
_DOUBLE_CLICK = timedelta(seconds=10)
_POLL_S = 0.05
_REPEAT_NOTICE = (
    '<p class="notice info" role="status">'
    "This form was sent before, so nothing was done again. This is the answer that it got.</p>"
)
_ANSWER_LOST = (
    "this form was sent before, and was stored, but the answer to it was lost; "
    "see what it did in the history before you fill it in again"
)


class DuplicatePostMiddleware:
    """Stores the reply to each form that wrote something, and replays it for a duplicate.

    `Call.writing` keeps a duplicate from storing anything. A duplicate may also be refused before
    it tries to write, as when it finds the first post's offer in the book. So the stored reply
    replaces the reply to any duplicate that has not written.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope) if scope.get("method") == "POST" else None
        if request is None or route_path(request).startswith("/v1/"):
            await self._app(scope, receive, send)
            return
        reply = await self._buffer_reply(scope, receive)
        sending: FormSubmission | None = scope["state"].get("sending")
        try:
            if sending and sending.has_acted and reply:
                await run_in_threadpool(_store_reply, request, sending, reply)
            elif sending and not (reply and reply.status_code >= 500):
                reply = await _wait_for_first_reply(request, sending) or reply
        except DATABASE_FAILURES as error:
            reply = reply or error_page(request, as_request_error(error))
        assert reply
        await reply(scope, receive, send)

    async def _buffer_reply(self, scope: Scope, receive: Receive) -> Response | None:
        """Run the route and hold its reply. None if it stopped because the post is a duplicate."""
        messages: list[Message] = []

        async def hold(message: Message) -> None:
            messages.append(message)

        with suppress(AlreadySentError):
            await self._app(scope, receive, hold)
            start, *parts = messages
            reply = Response(b"".join(part.get("body", b"") for part in parts), start["status"])
            reply.raw_headers = list(start["headers"])
            return reply
        return None


def _store_reply(request: Request, sending: FormSubmission, reply: Response) -> None:
    if reply.status_code >= 500:  # Such a page says to send the form again, which would not help.
        reply = error_page(request, RequestError("conflict", _ANSWER_LOST))
    with service_of(request).database.writing() as connection:
        sending.keep(connection, reply)


async def _wait_for_first_reply(request: Request, sending: FormSubmission) -> Response | None:
    """Wait for the first post to finish, if there was one."""
    # "Clear" is the slowest form, as it waits for the offers that were received before the gate.
    longest = timedelta(seconds=service_of(request).settings.gate_wait_s) + _DOUBLE_CLICK
    while first := await read_in_thread(request, sending.first):
        age = now() - first.at
        if first.reply:
            return _mark_as_repeat(first.reply) if age > _DOUBLE_CLICK else first.reply
        if age > longest:
            return error_page(request, RequestError("conflict", _ANSWER_LOST))
        await asyncio.sleep(_POLL_S)
    return None


def _mark_as_repeat(reply: Response) -> Response:
    """Add a notice, so that an old reply is not mistaken for that of a new change."""
    headers = {name: value for name, value in reply.headers.items() if name != "content-length"}
    if "location" in headers:
        headers["location"] = str(URL(headers["location"]).include_query_params(done="resent"))
    body = bytes(reply.body).decode().replace("<!--resent-->", _REPEAT_NOTICE)
    return Response(body, reply.status_code, headers)
