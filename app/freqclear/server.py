"""The web application, assembled from the API and the console, and the server that runs it."""

import asyncio
import gc
import os
import socket
import threading
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from importlib.metadata import version
from importlib.resources import files
from types import FrameType

import uvicorn
from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi_offline import FastAPIOffline
from pydantic_core import to_json
from starlette.routing import Route
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from freqclear.access.in_flight import ClientConnection
from freqclear.actions.offer_storage import store_requests
from freqclear.api import ROUTERS
from freqclear.api.results import ResultWaiters
from freqclear.console import mount_console
from freqclear.console.rendering import error_page
from freqclear.db.database import now
from freqclear.db.group_commit import GroupCommit
from freqclear.logs import log
from freqclear.market import alerts
from freqclear.market.clearings.gate_barrier import GateBarrier
from freqclear.market.clearings.job_dispatch import Dispatcher, Runners, SolverSlots
from freqclear.market.scheduler import Scheduler
from freqclear.web.calls import Service
from freqclear.web.errors import handle_errors
from freqclear.web.middleware import Metrics, PathPrefixMiddleware, RequestLogMiddleware
from freqclear.web.openapi import build_openapi
from freqclear.web.replies import reply

GRACE_S = 10
"""How long a server that is stopping waits for the requests in flight."""
_CLEAN_UP_S = 3
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
_EXAMPLES = files("freqclear.api") / "examples.json"
_DESCRIPTION = """\
One auction for inertia, frequency response of any speed, and a smaller largest loss.

The operator registers providers and creates an auction. Providers submit sealed offers.
The operator starts a clearing. Then anyone may read the prices, and each provider its awards.
"""


def create_app(service: Service) -> FastAPI:
    """Assemble the API, the console and the docs, with the threads that work in the background."""
    database, settings = service.database, service.settings
    dispatcher = Dispatcher(database, _make_runners(service))
    gate_barrier = GateBarrier(database, settings, service.in_flight, service.stopping)
    scheduler = Scheduler(database, settings, gate_barrier, dispatcher)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        gate_barrier.start(asyncio.get_running_loop())
        dispatcher.start()
        scheduler.start()
        yield
        await run_in_threadpool(scheduler.stop)
        await run_in_threadpool(gate_barrier.stop)
        await run_in_threadpool(dispatcher.stop)

    app = FastAPIOffline(
        title="freqclear",
        version=version("freqclear"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.service = service
    app.state.metrics = Metrics(
        database, partial(alerts.count_alerts, settings=settings), alerts.count_uncovered_periods
    )
    app.state.dispatcher, app.state.gate_barrier = dispatcher, gate_barrier
    app.state.offer_commits = GroupCommit(database, store_requests)
    app.state.waiters = ResultWaiters(database, service.stopping)
    for router in ROUTERS:
        app.include_router(router)
    mount_console(app)
    handle_errors(app, error_page)
    app.add_middleware(RequestLogMiddleware, metrics=app.state.metrics)
    prefix = settings.path_prefix
    app.add_middleware(PathPrefixMiddleware, prefix=prefix, router=app.router)
    servers = {"servers": [{"url": prefix}]} if prefix else {}
    app.openapi = cache(lambda: build_openapi(app, _EXAMPLES) | servers)  # type: ignore[method-assign]
    # FastAPI's own route would write the JSON again for every visitor, on the event loop.
    openapi_json = cache(lambda: to_json(app.openapi()))
    app.router.routes.insert(0, Route("/openapi.json", lambda _: reply(openapi_json())))
    return app


def _make_runners(service: Service) -> Runners:
    if not service.settings.broker_url:
        return SolverSlots(service.database, service.settings)
    from freqclear.market.clearings.celery_worker import CeleryWorkers  # Celery is optional.

    return CeleryWorkers(service.settings)


def listener_url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class Server(uvicorn.Server):
    """uvicorn, for a socket that was bound before anything else started."""

    def __init__(self, service: Service) -> None:
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,
            server_header=False,
            http=_HttpProtocol,
            ws="none",
            timeout_graceful_shutdown=GRACE_S,
        )
        super().__init__(config)
        self._service = service

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        # The routes last as long as the process, and an upload is many objects and little garbage.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        await super().startup(sockets)

    def stop(self) -> None:
        """Finish the requests in flight, and put running clearings back in the queue."""
        self.should_exit = True
        self._service.stopping.set()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        deadline = time.monotonic() + GRACE_S
        await super().shutdown(sockets)
        if time.monotonic() > deadline:
            # Python waits for the thread of an abandoned request, which may be waiting for a lock.
            threading.Thread(target=_exit_soon, daemon=True).start()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # uvicorn's own handler raises the signal again, so a clean stop would read as a failure.
        self.stop()


class _HttpProtocol(HttpToolsProtocol):
    """uvicorn's protocol, but each request's state has its connection, which ASGI leaves out."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._client = ClientConnection(transport.get_extra_info("socket"))
        self.app_state = self.app_state | {"connection": self._client}

    def on_response_complete(self) -> None:
        self._client.free_since = now()
        super().on_response_complete()


def _exit_soon() -> None:
    time.sleep(_CLEAN_UP_S)
    log.warning("stopped with requests unfinished")  # The database rolls them back.
    os._exit(0)
