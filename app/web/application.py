"""The web application: the API, the console and the docs."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi_offline import FastAPIOffline

from app.auctions import routes as auctions
from app.clearings import routes as clearings
from app.console.mounting import mount_console
from app.console.rendering import error_page
from app.history import routes as history
from app.offers import routes as offers
from app.providers import routes as providers
from app.results import routes as results
from app.service import Service
from app.simulation import routes as simulation
from app.web import health
from app.web.errors import handle_errors
from app.web.metrics import Metrics
from app.web.middleware import Observer
from app.web.openapi import describe
from app.web.prefix import UnderPrefix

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
