"""Routes for whoever watches the service. No key, and no rate limit."""

from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from freqclear.db.database import require_ready
from freqclear.web.calls import service_of

routes = APIRouter(tags=["health"])


class Health(BaseModel):
    status: str


@routes.get("/healthz")
async def check_health() -> Health:
    """The process is up."""
    return Health(status="ok")


@routes.get("/readyz")
async def check_readiness(request: Request) -> Health:
    """The database answers too, and is not read-only. Taking offers needs no broker."""
    service = service_of(request)
    await service.probes.run("ready", partial(require_ready, service.database))
    return Health(status="ok")


@routes.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(request: Request) -> Response:
    """For Prometheus."""
    text = await service_of(request).probes.run("metrics", request.app.state.metrics.exposition)
    return Response(text, media_type=CONTENT_TYPE_LATEST)
