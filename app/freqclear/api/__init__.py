"""The HTTP API. A route reads its request, calls the market or an action, and replies.

The names of route functions and of models are in the OpenAPI document, from which programs are
generated, so they must not change.
"""

from freqclear.api.assessments import assessment_routes
from freqclear.api.auctions import auction_routes, requirement_routes
from freqclear.api.clearings import clearing_routes
from freqclear.api.market_power import power_routes
from freqclear.api.monitoring import health_routes, history_routes
from freqclear.api.offers import offer_routes
from freqclear.api.outages import outage_routes
from freqclear.api.providers import people_routes, provider_routes
from freqclear.api.results import result_routes, span_routes
from freqclear.api.schedules import schedule_routes
from freqclear.api.simulation import simulation_routes

ROUTERS = (
    offer_routes,
    auction_routes,
    clearing_routes,
    requirement_routes,
    result_routes,
    outage_routes,
    assessment_routes,
    span_routes,
    power_routes,
    schedule_routes,
    provider_routes,
    people_routes,
    history_routes,
    simulation_routes,
    health_routes,
)
