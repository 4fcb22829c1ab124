"""Signing in with a key, and out."""

import re
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from freqclear.access.callers import ANONYMOUS
from freqclear.access.keys import hash_of
from freqclear.console import sessions
from freqclear.console.rendering import page, see
from freqclear.console.visits import COOKIE, Posted, Unqueued
from freqclear.web.calls import changes_nothing
from freqclear.web.prefix import prefix_of

routes = APIRouter()

_LOCAL_PATH = re.compile(r"/(?!/)[\w/?&=%+.~-]*", re.ASCII)


@routes.get("/sign-in")
def sign_in_form(call: Unqueued) -> Response:
    # This form needs a cookie for its CSRF token too, before there is any session.
    token = call.request.cookies.get(COOKIE) or sessions.new_token()
    response = page(call.request, "sign_in", session_csrf=sessions.csrf_token(token), refused=False)
    return _with_cookie(call.request, response, token)


@routes.post("/sign-in")
@changes_nothing
def sign_in(
    call: Unqueued, post: Posted, then: Annotated[str, Query(alias="next")] = "/"
) -> Response:
    key = post.fields.get("key", "").strip()
    with call.reading() as connection:  # A wrong key must not take the lock that offers need.
        if call.service.keys.owner(connection, hash_of(key)) is None:
            return page(call.request, "sign_in", 403, refused=True)
    with call.writing() as connection:
        token = sessions.start(connection, key)
        sessions.end(connection, call.request.cookies[COOKIE])
    return _with_cookie(call.request, see(then if _LOCAL_PATH.fullmatch(then) else "/"), token)


@routes.post("/sign-out")
@changes_nothing
def sign_out(call: Unqueued, _: Posted) -> Response:
    if call.caller is not ANONYMOUS:
        with call.writing() as connection:
            sessions.end(connection, call.request.cookies[COOKIE])
    response = see("/")
    response.delete_cookie(COOKIE, path=_cookie_path(call.request), httponly=True)
    return response


def _with_cookie(request: Request, response: Response, token: str) -> Response:
    is_https = request.url.scheme == "https"
    path = _cookie_path(request)
    response.set_cookie(COOKIE, token, path=path, httponly=True, samesite="lax", secure=is_https)
    return response


def _cookie_path(request: Request) -> str:
    """So that the browser does not send it to the host's other services."""
    return prefix_of(request) or "/"
