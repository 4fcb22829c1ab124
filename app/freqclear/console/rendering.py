"""Rendering pages with Jinja, redirects, and error pages."""

from collections.abc import Callable, Iterable
from functools import cache
from http import HTTPStatus
from urllib.parse import urlencode

import jinja2
from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from clearing.report import labels, market_power
from clearing.report.security import unsecured_contingencies
from clearing.report.summary import contingency_figures, prices_by_heading
from freqclear.access.callers import ANONYMOUS
from freqclear.access.throttling import checkpoint
from freqclear.console import alerts, formatting, sessions
from freqclear.console.exposure import describe_typed_exposure
from freqclear.console.forms import Form
from freqclear.console.sessions import COOKIE
from freqclear.errors import RequestError
from freqclear.market.auctions import Auction
from freqclear.market.schedules import Schedule
from freqclear.web.calls import prefix_of, route_path, service_of

_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
}
# A redirect's `done` parameter holds only a code, so that a link cannot put words on a page.
# A reply that needs other words, such as a file's notices, is rendered in place of a redirect.
_FLASH_MESSAGES = {
    "created": "The auction is open for offers.",
    "closed": "The auction has the file's offers. Its gate has passed, so it takes no more.",
    "saved": "Saved.",
    "uploaded": "Every row of the file was stored.",
    "withdrawn": "The offer is withdrawn.",
    "gone": "Someone else had removed or renamed it already, so nothing was changed.",
    "declared": "The outage is declared.",
    "taken back": "The outage is taken back, so its award stands again.",
    "revoked": "The key is revoked.",
    "resent": "That form was sent before, so nothing was done again.",
}
_FILTERS: dict[str, Callable[..., object]] = {
    "format_number": labels.format_number,
    "code_label": labels.code_label,
    "product_label": labels.product_label,
    "compared_amounts": labels.compared_amounts,
    "binding_limits": labels.binding_limits,
    "format_range": formatting.format_range,
    "format_money": labels.format_money,
    "format_difference": formatting.format_difference,
    "volume_unit": labels.volume_unit,
    "price_unit": labels.price_unit,
    "clock_time": labels.clock_time,
    "format_time": formatting.format_time,
    "period_hours": formatting.period_hours,
    "zone_name": labels.zone_name,
    "format_share": market_power.format_share,
    "pivotal_label": market_power.pivotal_label,
    "good_label": market_power.good_label,
    "describe_exposure": market_power.describe_exposure,
    "describe_typed_exposure": describe_typed_exposure,
    "availability_text": formatting.availability_text,
    "as_sentence": formatting.as_sentence,
    "term_label": formatting.term_label,
    "term_value": formatting.term_value,
    "action_text": formatting.action_text,
}


def _url(path: str, /, **query: object) -> str:
    """Add the query parameters that have a value."""
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


def _checkpoint(value: object) -> object:
    """Let a long render stop when its caller has gone. Jinja calls this for each printed value."""
    checkpoint()
    return value


@cache
def _templates(prefix: str) -> jinja2.Environment:
    """Templates make every URL with `link`, which adds the service's path prefix."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("freqclear.console"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_checkpoint,
    )
    templates.filters |= _FILTERS
    templates.globals |= {
        "link": lambda path, /, **query: prefix + _url(path, **query),
        "new_token": sessions.new_token,
        "actor_label": formatting.actor_label,
        "actor_party": formatting.actor_party,
        "format_time_range": formatting.format_time_range,
        "ramp_label": labels.ramp_label,
        "prices_by_heading": prices_by_heading,
        "contingency_figures": contingency_figures,
        "unsecured_contingencies": unsecured_contingencies,
    }
    return templates


def render(
    request: Request, template: str, status: int | None = None, /, **values: object
) -> Response:
    """Render a page. By default its status is that of a refused form among `values`, or 200.

    Every template also gets `me`, `csrf`, `session_csrf`, `done`, `query` and `path`. A page with
    an `auction` or a `schedule` gets the `flag` and `heading_banners` that its layout shows.
    """
    me = getattr(request.state, "caller", ANONYMOUS)
    token = sessions.csrf_token(request.cookies.get(COOKIE, ""))
    if isinstance(auction := values.get("auction"), Auction):
        values["auction"] = auction.seen_by(me)  # So that no template can show what is sealed.
    if isinstance(subject := values.get("schedule") or auction, Auction | Schedule):
        values |= alerts.heading_context(service_of(request), me, subject)
    status = status or status_of(each for each in values.values() if isinstance(each, Form))
    shared = {
        "me": me,
        # The `forms.post` macro renders nothing without this, so a read-only key gets no forms.
        "csrf": None if me.only_reads else token,
        "session_csrf": token,
        "done": _FLASH_MESSAGES.get(request.query_params.get("done", "")),
        "query": dict(request.query_params),
        "path": route_path(request),
    }
    html = _templates(prefix_of(request)).get_template(f"{template}.html").render(shared | values)
    return HTMLResponse(html, status, _SECURITY_HEADERS)


def status_of(forms: Iterable[Form]) -> int:
    return max((form.status or 200 for form in forms), default=200)


def redirect(path: str, /, **query: object) -> Response:
    return RedirectResponse(_url(path, **query), 303)


def address_of(request: Request) -> str:
    """The request's path and query, without the service's path prefix."""
    return _url(route_path(request), **request.query_params)


def error_page(request: Request, problem: RequestError) -> Response:
    """Render a refusal, or send a browser that has no session to sign in."""
    if problem.code == "unauthenticated":
        if request.method == "GET":
            return redirect("/sign-in", next=address_of(request))
        if route_path(request) == "/sign-out":
            return redirect("/")
        return redirect("/sign-in", unsent="yes")
    title, request_id = HTTPStatus(problem.status).phrase, request.state.request_id
    response = render(request, "error", problem.status, title=title, problem=problem, id=request_id)
    response.headers.update(problem.headers or {})
    return response
