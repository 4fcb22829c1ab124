"""The web application: the API, the console and the docs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from importlib.metadata import version
from importlib.resources import files

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi_offline import FastAPIOffline
from pydantic_core import to_json
from starlette.routing import Route

from freqclear.actions.timekeeper import Timekeeper
from freqclear.api import (
    auctions,
    clearings,
    health,
    history,
    offers,
    people,
    providers,
    requirements,
    results,
    schedules,
    simulation,
    spans,
)
from freqclear.clearings.dispatch import Dispatcher
from freqclear.clearings.roll_call import RollCall
from freqclear.console.mounting import mount_console
from freqclear.console.rendering import error_page
from freqclear.results.waiting import Waiters
from freqclear.schedules import alerts
from freqclear.web.errors import handle_errors
from freqclear.web.metrics import Metrics
from freqclear.web.middleware import Observer
from freqclear.web.openapi import describe
from freqclear.web.prefix import UnderPrefix
from freqclear.web.replies import reply
from freqclear.web.service import Service

_FEATURES = (
    offers,
    auctions,
    clearings,
    requirements,
    results,
    spans,
    schedules,
    providers,
    people,
    history,
    simulation,
    health,
)
_EXAMPLES = files("freqclear.api") / "examples.json"
_DESCRIPTION = """\
One auction for inertia, frequency response of any speed, and a smaller largest loss.

The operator registers providers and creates an auction. Providers submit sealed offers.
The operator starts a clearing. Then anyone may read the prices, and each provider its awards.
"""


def create_app(service: Service) -> FastAPI:
    database, settings = service.database, service.settings
    dispatcher = Dispatcher(database, settings)
    roll_call = RollCall(database, settings, service.arrivals, service.stopping)
    timekeeper = Timekeeper(service, roll_call, dispatcher)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        roll_call.join(asyncio.get_running_loop())
        dispatcher.start()
        timekeeper.start()
        yield
        await run_in_threadpool(timekeeper.stop)
        await run_in_threadpool(roll_call.leave)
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
    app.state.metrics = Metrics(database, partial(alerts.counts, settings=settings))
    app.state.dispatcher, app.state.roll_call = dispatcher, roll_call
    app.state.waiters = Waiters(database, service.stopping)
    for feature in _FEATURES:
        app.include_router(feature.routes)
    mount_console(app)
    handle_errors(app, error_page)
    app.add_middleware(Observer, metrics=app.state.metrics)
    prefix = settings.path_prefix
    app.add_middleware(UnderPrefix, prefix=prefix, router=app.router)
    servers = {"servers": [{"url": prefix}]} if prefix else {}
    app.openapi = cache(lambda: describe(app, _EXAMPLES) | servers)  # type: ignore[method-assign]
    # FastAPI's own route would write the JSON again for every visitor, on the event loop.
    described = cache(lambda: to_json(app.openapi()))
    app.router.routes.insert(0, Route("/openapi.json", lambda _: reply(described())))
    return app
