"""The client's transport: URLs, retries, pagination and long polling.

A request is sent again only where that cannot do it twice: it changes nothing, it carries an
Idempotency-Key that its route honours, a repeat has the same outcome, or it was never served.
"""

import logging
import math
import random
import uuid
from collections.abc import Iterator, Mapping
from datetime import UTC, date, datetime
from email.utils import parsedate_to_datetime
from ipaddress import ip_address
from itertools import count
from time import monotonic, sleep
from typing import Any, Literal, Self
from urllib.parse import quote

import httpx

from freqclear.client.errors import ServiceError, UnavailableError, error_from_response
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import Body, encode_changes, encode_json

Ref = str | Mapping[str, Any]
"""An id, or a document that has one."""
Retry = Literal["always", "with_key", "if_not_served"]
"""When a request may be sent again. `with_key` sends an Idempotency-Key, which makes it safe."""

PAGE_SIZE = 10_000

# Proxies end a request that has been silent for a minute, so a long wait is several short ones.
_LONGEST_POLL_S = 25.0
# A service that is stopping ends a wait at once, and must not be asked again without a pause.
_POLL_PAUSE_S = 0.2
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _LONGEST_RETRY_AFTER_S = 0.25, 8.0, 120.0
_NEVER_SENT = httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout
_CALLERS_ERRORS = httpx.UnsupportedProtocol, httpx.LocalProtocolError
_PLAIN_HTTP_REFUSAL = (
    "plain HTTP to {} would show your key and offers to the network; use https://, "
    "or pass allow_plain_http=True if you trust that network"
)
_log = logging.getLogger("freqclear.client")


class Connection:
    """The base of `Client`, whose docstring describes the arguments."""

    def __init__(
        self,
        url: str,
        key: str | None = None,
        *,
        timeout_s: float = 120.0,
        retries: int = 5,
        allow_plain_http: bool = False,
        **httpx_options: Any,
    ) -> None:
        address = httpx.URL(url)
        if address.scheme not in ("http", "https"):
            raise ValueError("the url must start with https:// or http://")
        self._has_key = key is not None
        if address.scheme == "http" and not allow_plain_http:
            if self._has_key and httpx_options.get("proxy"):
                raise ValueError(_PLAIN_HTTP_REFUSAL.format("a proxy"))
            if _is_loopback(address.host):
                httpx_options["trust_env"] = False  # HTTP_PROXY would take it off this machine.
        self.url, self._timeout_s, self._retries = url.rstrip("/"), timeout_s, retries
        self._http = httpx.Client(base_url=f"{self.url.removesuffix('/v1')}/v1", **httpx_options)
        if not allow_plain_http:
            self._require_privacy(httpx.Request("GET", address, headers=self._http.headers))
            # httpx calls this for each redirect too, which would carry the sealed offers.
            self._http.event_hooks["request"].append(self._require_privacy)
        if key is not None:
            if not (key.strip() and key.strip().isprintable() and key.isascii()):
                raise ValueError("the key is empty, or holds characters that no key has")
            self._http.headers["Authorization"] = f"Bearer {key.strip()}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the service. A `with` block does this when it ends."""
        self._http.close()

    def request(self, method: str, path: str, document: object = None, **query: Any) -> Reply:
        """Call a route that has no method here. Only a GET is sent again once it has been served.

        Args:
            method: The HTTP method, such as `GET`.
            path: What follows `/v1`, such as `/public-key`.
            document: The body, which is sent as JSON.
            **query: The route's query parameters. Those that are None are left out.

        Returns:
            The reply's document.

        Raises:
            ValueError: The path does not start with a single `/`.
        """
        if not path.startswith("/") or path.startswith("//"):
            raise ValueError("the path must be what follows /v1, such as /auctions")
        encode = encode_changes if method.upper() == "PATCH" else encode_json
        body = None if document is None else encode(document)
        retry: Retry = "always" if method.upper() == "GET" else "if_not_served"
        return Reply(self._send(method, path, body, query, retry=retry))

    def _require_privacy(self, request: httpx.Request) -> None:
        is_secret = self._has_key or "authorization" in request.headers
        # After a redirect from https, even a request for this machine may go through a proxy.
        stays_here = _is_loopback(request.url.host) and self._http.base_url.scheme == "http"
        if is_secret and request.url.scheme == "http" and not stays_here:
            raise ValueError(_PLAIN_HTTP_REFUSAL.format(request.url.host))

    def _get(self, path: str, **query: Any) -> Reply:
        return Reply(self._send("GET", path, query=query))

    def _write(
        self,
        method: str,
        path: str,
        body: Body | None = None,
        query: Mapping[str, Any] | None = None,
        *,
        retry: Retry = "with_key",
        if_match: str | None = None,
        idempotency_key: str | None = None,
    ) -> Reply:
        """Send a change, and log the notices in its reply."""
        key = (idempotency_key or str(uuid.uuid4())) if retry == "with_key" else None
        headers = {"Idempotency-Key": key, "If-Match": if_match}
        try:
            reply = Reply(self._send(method, path, body, query, headers, retry=retry))
        except ServiceError as error:
            error.idempotency_key = key
            raise
        for notice in reply.get("notices", ()):
            _log.warning("%s", notice)
        return reply

    def _list(self, path: str, rows: Rows | None = None, /, **query: Any) -> Rows:
        """Read every page into `rows`. Only a list of one page has an ETag."""
        rows = Rows() if rows is None else rows
        page = self._get(path, **{"limit": PAGE_SIZE} | query)
        rows.etag = None if page["next"] else page.etag
        rows += page["items"]
        while page["next"]:
            # Only the link's query is followed: behind a proxy its host may not be ours.
            page = self._get(path, **dict(httpx.URL(page["next"]).params))
            rows += page["items"]
        return rows

    def _send(
        self,
        method: str,
        path: str,
        body: Body | None = None,
        query: Mapping[str, Any] | None = None,
        headers: Mapping[str, str | None] | None = None,
        *,
        retry: Retry = "always",
    ) -> httpx.Response:
        headers = {**(headers or {}), "Content-Type": body.media_type if body else None}
        params = _query_parameters({**(body.options if body else {}), **(query or {})})
        request = self._http.build_request(
            method,
            path,
            content=body.content if body else None,
            params=params,
            headers={name: value for name, value in headers.items() if value is not None},
            timeout=self._timeout_s + float(params.get("wait", 0)),
        )
        return self._send_with_retries(request, is_idempotent=retry != "if_not_served")

    def _send_with_retries(self, request: httpx.Request, *, is_idempotent: bool) -> httpx.Response:
        for attempt in count():
            # Exponential backoff, with jitter so that clients do not all come back together.
            pause_s = min(_FIRST_PAUSE_S * 2**attempt, _LONGEST_PAUSE_S) * random.uniform(1, 1.5)
            try:
                response = self._http.send(request)
            except _CALLERS_ERRORS:
                raise
            except httpx.TransportError as cause:
                error: ServiceError = UnavailableError(f"no reply from {self.url}: {cause!r}")
                error.__cause__, was_served = cause, not isinstance(cause, _NEVER_SENT)
            else:
                if response.is_success:
                    return response
                error, was_served = error_from_response(response), response.status_code != 429
                pause_s = max(pause_s, _retry_after_s(response))
            may_pass = isinstance(error, UnavailableError) and pause_s <= _LONGEST_RETRY_AFTER_S
            if attempt >= self._retries or not may_pass or (was_served and not is_idempotent):
                break
            _log.info("trying again in %.1f s: %s", pause_s, error)
            sleep(pause_s)
        raise error


def url_path(*parts: Ref) -> str:
    """Join ids into a path. Dots are escaped too, as `..` would lead up a level."""
    ids = [part if isinstance(part, str) else part["id"] for part in parts]
    if "" in ids:
        raise ValueError("an id cannot be empty")
    return "".join(f"/{quote(each, safe='').replace('.', '%2E')}" for each in ids)


def poll_intervals(total_s: float) -> Iterator[float]:
    """Split a long wait into the seconds for each request. There is always at least one."""
    deadline = monotonic() + total_s
    yield min(total_s, _LONGEST_POLL_S)
    while (left_s := deadline - monotonic() - _POLL_PAUSE_S) > 0:
        sleep(_POLL_PAUSE_S)
        yield math.ceil(min(left_s, _LONGEST_POLL_S) * 1000) / 1000


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _query_parameters(query: Mapping[str, Any]) -> dict[str, Any]:
    """Drop what is None, write dates in ISO 8601, and replace each document by its id."""

    def encode(value: Any) -> Any:
        if isinstance(value, Mapping):
            return value["id"]
        return value.isoformat() if isinstance(value, date) else value

    return {name: encode(value) for name, value in query.items() if value is not None}


def _retry_after_s(response: httpx.Response) -> float:
    """Read Retry-After, which the service gives in seconds and a proxy may give as a time."""
    text = response.headers.get("retry-after", "0").strip()
    try:
        if text.isdecimal():
            return float(text)
        return float((parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds())
    except (ValueError, TypeError):
        return 0.0
