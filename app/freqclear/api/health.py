"""Routes for whoever watches the service. No key, and no rate limit."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from freqclear.store.readiness import require_ready
from freqclear.web.calls import service_of

routes = APIRouter(tags=["health"])


class Health(BaseModel):
    status: str


@routes.get("/healthz")
async def check_health() -> Health:
    """The process is up."""
    return Health(status="ok")


@routes.get("/readyz")
def check_readiness(request: Request) -> Health:
    """The database answers too, and is not read-only. Taking offers needs no broker."""
    require_ready(service_of(request).database)
    return Health(status="ok")


@routes.get("/metrics", response_class=PlainTextResponse)
def get_metrics(request: Request) -> Response:
    """For Prometheus."""
    return Response(request.app.state.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
