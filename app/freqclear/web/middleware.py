"""What happens around every request: its id, its headers, its log line and its metrics."""

import re
from time import perf_counter

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from structlog.contextvars import bound_contextvars

from freqclear.access.callers import ANONYMOUS
from freqclear.logs import log
from freqclear.problems import Problem
from freqclear.store.database import new_id
from freqclear.web.errors import as_document
from freqclear.web.metrics import Metrics

_REQUEST_ID = re.compile(r"[A-Za-z0-9-]{1,64}")


class Observer:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        given = Headers(scope=scope).get("x-request-id", "")
        request_id = given if _REQUEST_ID.fullmatch(given) else new_id()
        scope.setdefault("state", {})["request_id"] = request_id
        started, status = perf_counter(), 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                headers.append("X-Request-ID", request_id)
                headers.append("X-Content-Type-Options", "nosniff")
                headers.append("Cache-Control", "no-cache" if "etag" in headers else "no-store")
            await send(message)

        with bound_contextvars(request_id=request_id):
            try:
                await self._app(scope, receive, send_with_headers)
            except Exception:
                log.exception("request failed")
                if status:
                    raise
                failure = Problem("internal", "the service failed; its log has this request_id")
                await as_document(Request(scope), failure)(scope, receive, send_with_headers)
            self._record(scope, status, perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # The route's pattern, as a path or a query may hold an offer's id.
        route = getattr(scope.get("route"), "path", "other")
        role, ms = scope["state"].get("caller", ANONYMOUS).role, round(1000 * seconds, 1)
        log.info("request", method=scope["method"], route=route, status=status, role=role, ms=ms)
        self._metrics.count(status, seconds)
