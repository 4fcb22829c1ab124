"""The web console: server-rendered pages over the same functions as the API.

A route in `pages` reads a request, calls the market, and renders one of `templates`. The rest is
what those routes share:

- `sessions`, `duplicate_posts`: who is calling, the CSRF check, and acting once on a double click.
- `inputs`, `forms`: a form from a document's fields, and its errors beside their inputs.
- `offer_form`, `product_form`, `terms_inputs`: the inputs of offers, products and terms.
- `edit_conflicts`, `confirmations`: refusing an out-of-date form, and asking before a risky step.
- `rendering`, `formatting`, `alerts`: Jinja, the wording of values, and the banners on a page.
"""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from freqclear.console.duplicate_posts import DuplicatePostMiddleware
from freqclear.console.pages import (
    auctions,
    corrections,
    history,
    offers,
    products,
    providers,
    requirements,
    results,
    run,
    schedules,
    sign_in,
    spans,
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
    results,
    corrections,
    spans,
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
