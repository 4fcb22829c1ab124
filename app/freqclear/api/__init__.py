"""The HTTP API. A route reads its request, calls the market or an action, and replies.

The names of route functions and of models are in the OpenAPI document, from which programs are
generated, so they must not change.
"""

from freqclear.api import (
    auctions,
    clearings,
    monitoring,
    offers,
    providers,
    results,
    schedules,
    simulation,
)

ROUTERS = (
    offers.routes,
    auctions.routes,
    clearings.routes,
    auctions.requirement_routes,
    results.routes,
    results.span_routes,
    schedules.routes,
    providers.routes,
    providers.people_routes,
    monitoring.history_routes,
    simulation.routes,
    monitoring.health_routes,
)
