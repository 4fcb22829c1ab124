"""Serving under a path prefix, whether or not the proxy strips it.

Routes and redirects are written with no prefix. It is added to them here.
"""

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.routing import Match, Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send


def prefix_of(request: Request) -> str:
    prefix: str = request.state.path_prefix
    return prefix


def route_path(request: Request) -> str:
    """The request's path, as the routes spell it."""
    return request.url.path.removeprefix(prefix_of(request))


class PathPrefixMiddleware:
    def __init__(self, app: ASGIApp, prefix: str, router: Router) -> None:
        self._app, self._prefix, self._router = app, prefix, router

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope.setdefault("state", {})["path_prefix"] = self._prefix
        if scope["type"] != "http" or not self._prefix:
            await self._app(scope, receive, send)
            return
        # In ASGI the path holds the prefix, and `root_path` says how much of it that is.
        path = scope["path"]
        if self._holds_prefix(scope):
            path = path.removeprefix(self._prefix) or "/"
        scope["path"], scope["root_path"] = self._prefix + path, self._prefix

        async def send_with_prefix(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if headers.get("location", "").startswith("/"):
                    headers["location"] = self._prefix + headers["location"]
            await send(message)

        await self._app(scope, receive, send_with_prefix)

    def _holds_prefix(self, scope: Scope) -> bool:
        """Under the prefix /auctions, the path /auctions/new has already lost it."""
        return f"{scope['path']}/".startswith(f"{self._prefix}/") and all(
            route.matches(dict(scope))[0] is Match.NONE for route in self._router.routes
        )
