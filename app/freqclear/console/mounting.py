"""Puts the console on the web application."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from freqclear.console.pages import (
    auctions,
    awards,
    clearings,
    corrections,
    creating,
    history,
    offers,
    operating,
    payments,
    people,
    products,
    providers,
    requirements,
    schedules,
    signing_in,
    spans,
    standing,
    terms,
)
from freqclear.console.resending import SentOnce
from freqclear.console.visits import UnsentError

_PAGES = (
    signing_in,
    creating,
    auctions,
    offers,
    products,
    requirements,
    awards,
    payments,
    spans,
    operating,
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
    app.add_middleware(SentOnce)
    app.exception_handler(UnsentError)(signing_in.unsent_form)
    app.mount("/static", StaticFiles(packages=[("freqclear.console", "static")]))
