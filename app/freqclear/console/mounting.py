"""Puts the console on the web application."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from freqclear.console.duplicate_posts import DuplicatePostMiddleware
from freqclear.console.pages import (
    auctions,
    awards,
    clearings,
    corrections,
    history,
    new_auction,
    offers,
    payments,
    people,
    products,
    providers,
    requirements,
    run,
    schedules,
    sign_in,
    spans,
    standing,
    terms,
)
from freqclear.console.sessions import SessionEndedError

_PAGES = (
    sign_in,
    new_auction,
    auctions,
    offers,
    products,
    requirements,
    awards,
    payments,
    spans,
    run,
    clearings,
    corrections,
    terms,
    schedules,
    standing,
    providers,
    people,
    history,
)


def mount_console(app: FastAPI) -> None:
    for pages in _PAGES:
        app.include_router(pages.routes, include_in_schema=False)
    app.add_middleware(DuplicatePostMiddleware)
    app.exception_handler(SessionEndedError)(sign_in.unsent_form)
    app.mount("/static", StaticFiles(packages=[("freqclear.console", "static")]))
