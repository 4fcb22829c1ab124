"""Puts the console on the web application."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from freqclear.console.pages import (
    auctions,
    awards,
    creating,
    offers,
    operating,
    payments,
    providers,
    signing_in,
)


def mount_console(app: FastAPI) -> None:
    for pages in (signing_in, creating, auctions, offers, awards, payments, operating, providers):
        app.include_router(pages.routes, include_in_schema=False)
    app.mount("/static", StaticFiles(packages=[("freqclear.console", "static")]))
