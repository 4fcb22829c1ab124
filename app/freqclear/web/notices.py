"""A reply that also tells the sender what to check in its file."""

from collections.abc import Sequence

from fastapi import Response
from pydantic_core import to_json


def with_notices(reply: Response, notices: Sequence[str]) -> Response:
    """Add `notices` to a reply that is a JSON object, if there are any. Its ETag stays."""
    if not notices:
        return reply
    body = bytes(reply.body).removesuffix(b"}") + b',"notices":' + to_json(notices) + b"}"
    headers = {name: value for name, value in reply.headers.items() if name != "content-length"}
    return Response(body, reply.status_code, headers)
