"""The web console: server-rendered pages over the same functions as the API.

A route in `pages` reads a request, calls the market, and renders one of `templates`. The rest is
what those routes share:

- `sessions`, `duplicate_posts`: who is calling, the CSRF check, and acting once on a double click.
- `inputs`, `forms`: a form from a document's fields, and its errors beside their inputs.
- `offer_form`, `product_form`, `terms_inputs`, `date_range_form`: forms that pages share.
- `edit_conflicts`, `confirmations`: refusing an out-of-date form, and asking before a risky step.
- `rendering`, `formatting`, `alerts`, `charts`: Jinja, and the words, banners and charts of a page.
"""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from freqclear.console.duplicate_posts import DuplicatePostMiddleware
from freqclear.console.pages import (
    auctions,
    awards,
    charges,
    corrections,
    delivery,
    history,
    market_power,
    offers,
    outages,
    prices,
    products,
    providers,
    requirements,
    results,
    run,
    schedules,
    sign_in,
    statements,
    terms,
)
from freqclear.console.sessions import SessionEndedError

# `auctions` comes before `results`, whose `/auctions/{auction_id}` also matches `/auctions/new`.
_PAGES = (
    sign_in,
    auctions,
    offers,
    products,
    requirements,
    terms,
    run,
    market_power,
    results,
    corrections,
    outages,
    awards,
    prices,
    delivery,
    statements,
    charges,
    schedules,
    providers,
    history,
)


def mount_console(app: FastAPI) -> None:
    """Add the console's pages, middleware and static files to the application."""
    for pages in _PAGES:
        app.include_router(pages.routes, include_in_schema=False)
    app.add_middleware(DuplicatePostMiddleware)
    app.exception_handler(SessionEndedError)(sign_in.keep_unsent_form)
    app.mount("/static", StaticFiles(packages=[("freqclear.console", "static")]))
