"""The web application: the API, the console and the docs."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi_offline import FastAPIOffline

from freqclear.auctions import routes as auctions
from freqclear.clearings import routes as clearings
from freqclear.console.mounting import mount_console
from freqclear.console.rendering import error_page
from freqclear.history import routes as history
from freqclear.offers import routes as offers
from freqclear.providers import routes as providers
from freqclear.results import routes as results
from freqclear.service import Service
from freqclear.simulation import routes as simulation
from freqclear.web import health
from freqclear.web.errors import handle_errors
from freqclear.web.metrics import Metrics
from freqclear.web.middleware import Observer
from freqclear.web.openapi import describe
from freqclear.web.prefix import UnderPrefix

_DESCRIPTION = """\
One auction for inertia, frequency response of any speed, and a smaller largest loss.

The operator registers providers and creates an auction. Providers submit sealed offers.
The operator starts a clearing. Then anyone may read the prices, and each provider its awards.
"""


def create_app(service: Service) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        service.start()
        yield
        await run_in_threadpool(service.stop)

    app = FastAPIOffline(
        title="freqclear",
        version=version("freqclear"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.service, app.state.metrics = service, Metrics(service.database)
    for feature in (offers, auctions, clearings, results, providers, history, simulation, health):
        app.include_router(feature.routes)
    mount_console(app)
    handle_errors(app, error_page)
    app.add_middleware(Observer, metrics=app.state.metrics)
    prefix = service.settings.path_prefix
    app.add_middleware(UnderPrefix, prefix=prefix, router=app.router)
    servers = {"servers": [{"url": prefix}]} if prefix else {}
    app.openapi = cache(lambda: describe(app) | servers)  # type: ignore[method-assign]
    return app
