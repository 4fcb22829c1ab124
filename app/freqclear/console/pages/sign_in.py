"""Signing in and out, and keeping a form whose session ended while it was filled in."""

import re
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from freqclear.access.callers import ANONYMOUS, hash_key
from freqclear.console import sessions
from freqclear.console.inputs import Input
from freqclear.console.rendering import address_of, redirect, render
from freqclear.console.sessions import COOKIE, AnyoneUnqueued, Post, Posted, SessionEndedError
from freqclear.web.calls import changes_nothing, prefix_of

routes = APIRouter()

_LOCAL_PATH = re.compile(r"/(?!/)[\w/?&=%+.~-]*", re.ASCII)
_KEPT_PREFIX = "kept-"
# Hidden fields that a page fills in for itself. They are kept, but not shown.
_INTERNAL_FIELD = re.compile(r"^(sending|changes-\d+|file-type)$|seen$|^[^a-z]|^$")


@routes.get("/sign-in")
def show_sign_in(call: AnyoneUnqueued) -> Response:
    # This form needs a cookie for its CSRF token too, before there is any session.
    token = call.request.cookies.get(COOKIE) or sessions.new_token()
    has_ended = call.caller is ANONYMOUS and bool(sessions.earlier_csrf_token(token))
    csrf = sessions.csrf_token(token)
    response = render(
        call.request, "sign_in", session_csrf=csrf, refused=False, has_ended=has_ended
    )
    return _with_cookie(call.request, response, token)


@routes.post("/sign-in")
@changes_nothing
def sign_in(
    call: AnyoneUnqueued, post: Posted, next_path: Annotated[str, Query(alias="next")] = "/"
) -> Response:
    request, key = call.request, post.fields.get("key", "").strip()
    if not _LOCAL_PATH.fullmatch(next_path):  # Never redirect to another site.
        next_path = "/"
    unsent = _read_kept_form(post)
    with call.reading() as connection:  # A wrong key must not take the lock that offers need.
        owner = call.service.keys.owner(connection, hash_key(key))
    if owner is None and unsent:
        return _render_kept_form(request, 403, unsent, next_path, me=ANONYMOUS, refused=True)
    if owner is None:
        return render(request, "sign_in", 403, refused=True, has_ended=False)
    with call.writing() as connection:
        token = sessions.start_session(connection, key, request.cookies[COOKIE])
    reply = redirect(next_path)
    if unsent:
        csrf = sessions.csrf_token(token)
        reply = _render_kept_form(request, 200, unsent, next_path, me=owner, session_csrf=csrf)
    return _with_cookie(request, reply, token)


@routes.post("/sign-out")
@changes_nothing
def sign_out(call: AnyoneUnqueued, _: Posted) -> Response:
    if call.caller is not ANONYMOUS:
        with call.writing() as connection:
            sessions.end_session(connection, call.request.cookies[COOKIE])
    response = redirect("/")
    response.delete_cookie(COOKIE, path=_cookie_path(call.request), httponly=True)
    return response


def keep_unsent_form(request: Request, unsent: SessionEndedError) -> Response:
    """Handle `SessionEndedError`. The page asks for a key, unless another tab has signed in."""
    status = 401 if request.state.caller is ANONYMOUS else 409
    return _render_kept_form(request, status, unsent, address_of(request))


def _render_kept_form(
    request: Request, status: int, unsent: SessionEndedError, address: str, **values: object
) -> Response:
    values = {"refused": False, "unsent": unsent, "address": address, "path": "/"} | values
    filled = {name: text for name, text in unsent.fields.items() if text.strip()}
    shown = [
        (Input(name).label, filled[name]) for name in filled if not _INTERNAL_FIELD.search(name)
    ]
    return render(request, "kept_form", status, shown=shown, kept=_KEPT_PREFIX, **values)


def _read_kept_form(post: Post) -> SessionEndedError | None:
    """Read the form that `kept_form.html` carries through the sign-in, if there is one."""
    if "file-name" not in post.fields:
        return None
    names = (name for name in post.fields if name.startswith(_KEPT_PREFIX))
    fields = {name.removeprefix(_KEPT_PREFIX): post.fields[name] for name in names}
    return SessionEndedError(fields, post.fields["file-name"])


def _with_cookie(request: Request, response: Response, token: str) -> Response:
    is_https = request.url.scheme == "https"
    path = _cookie_path(request)
    response.set_cookie(COOKIE, token, path=path, httponly=True, samesite="lax", secure=is_https)
    return response


def _cookie_path(request: Request) -> str:
    """Limit the cookie to the path prefix, so that the host's other services do not get it."""
    return prefix_of(request) or "/"
