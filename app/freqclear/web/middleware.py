"""What happens around every request: the path prefix, the request's id, the log and the metrics."""

import re
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter

import sqlalchemy as sa
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.routing import Match, Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from structlog.contextvars import bound_contextvars

from freqclear.access.callers import ANONYMOUS
from freqclear.db.database import Database, new_id, now
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.db.schema import clearings
from freqclear.errors import RequestError
from freqclear.logs import log
from freqclear.web.errors import problem_reply

_REQUEST_ID = re.compile(r"[A-Za-z0-9-]{1,64}")
_CLEARING_STATES = "queued", "running", "done", "failed"


class PathPrefixMiddleware:
    """Serves under a path prefix, whether or not the proxy strips it.

    Routes and redirects are written with no prefix, and it is added to them here.
    """

    def __init__(self, app: ASGIApp, prefix: str, router: Router) -> None:
        self._app, self._prefix, self._router = app, prefix, router

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope.setdefault("state", {})["path_prefix"] = self._prefix
        if scope["type"] != "http" or not self._prefix:
            await self._app(scope, receive, send)
            return
        # In ASGI the path holds the prefix, and `root_path` says how much of it that is.
        path = scope["path"]
        if self._holds_prefix(scope):
            path = path.removeprefix(self._prefix) or "/"
        scope["path"], scope["root_path"] = self._prefix + path, self._prefix

        async def send_with_prefix(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if headers.get("location", "").startswith("/"):
                    headers["location"] = self._prefix + headers["location"]
            await send(message)

        await self._app(scope, receive, send_with_prefix)

    def _holds_prefix(self, scope: Scope) -> bool:
        """Whether the proxy kept the prefix. Under /auctions, /auctions/new has already lost it."""
        return f"{scope['path']}/".startswith(f"{self._prefix}/") and all(
            route.matches(dict(scope))[0] is Match.NONE for route in self._router.routes
        )


class RequestLogMiddleware:
    """Gives each request an id and standard headers, logs it, and turns a crash into a 500."""

    def __init__(self, app: ASGIApp, metrics: "Metrics") -> None:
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
                failure = RequestError(
                    "internal", "the service failed; its log has this request_id"
                )
                await problem_reply(Request(scope), failure)(scope, receive, send_with_headers)
            self._record(scope, status, perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # Log the route's pattern, as a path or a query may hold an offer's id.
        route = getattr(scope.get("route"), "path", "other")
        role, ms = scope["state"].get("caller", ANONYMOUS).role, round(1000 * seconds, 1)
        log.info("request", method=scope["method"], route=route, status=status, role=role, ms=ms)
        self._metrics.count(status, seconds)


class Metrics:
    """Prometheus metrics. They are public, so they name no route, auction or provider."""

    def __init__(
        self,
        database: Database,
        alerts: Callable[[sa.Connection], dict[str, int]],
        uncovered: Callable[[sa.Connection], int],
    ) -> None:
        self._count_alerts, self._count_uncovered = alerts, uncovered
        self._database, self._registry = database, CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._requests = Counter(
            "freqclear_requests", "Requests answered", ["status"], registry=self._registry
        )
        self._seconds = Histogram(
            "freqclear_request_seconds", "Time to answer", registry=self._registry
        )
        self._database_up = self._gauge("database_up", "1 if the database answers")
        self._clearings = self._gauge("clearings", "Clearings and what-ifs, by state", "state")
        self._oldest = self._gauge("oldest_clearing_seconds", "Age of the oldest unfinished one")
        self._alerts = self._gauge("alerts", "Auctions that need the operator, by kind", "kind")
        self._uncovered = self._gauge("uncovered_periods", "Periods not yet over that lack cover")

    def count(self, status: int, seconds: float) -> None:
        self._requests.labels(f"{status // 100}xx").inc()
        self._seconds.observe(seconds)

    def exposition(self) -> bytes:
        """Read the gauges from the database, and return every metric as text."""
        rows = None
        state = clearings.c.state
        query = sa.select(state, sa.func.count(), sa.func.min(clearings.c.created_at))
        with suppress(*DATABASE_FAILURES), self._database.reading() as connection:
            for kind, count in self._count_alerts(connection).items():
                self._alerts.labels(kind).set(count)
            self._uncovered.set(self._count_uncovered(connection))
            rows = connection.execute(query.group_by(state)).all()
        self._database_up.set(rows is not None)
        if rows is not None:
            counts = {name: count for name, count, _ in rows}
            for name in _CLEARING_STATES:
                self._clearings.labels(name).set(counts.get(name, 0))
            ages = [now() - since for name, _, since in rows if name in ("queued", "running")]
            self._oldest.set(max(ages).total_seconds() if ages else 0)
        return generate_latest(self._registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"freqclear_{name}", meaning, labels, registry=self._registry)
