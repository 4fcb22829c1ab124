"""A reply that also tells the sender what to check in its file."""

from collections.abc import Sequence

from fastapi import Response
from pydantic_core import to_json


def with_notices(reply: Response, notices: Sequence[str]) -> Response:
    """Add `notices` to a reply that is a JSON object, if there are any. Its ETag stays."""
    return with_fields(reply, notices=notices) if notices else reply


def with_fields(reply: Response, **fields: object) -> Response:
    """Add them to a reply that is a JSON object. Its ETag stays."""
    body = bytes(reply.body).removesuffix(b"}") + b"," + to_json(fields).removeprefix(b"{")
    headers = {name: value for name, value in reply.headers.items() if name != "content-length"}
    return Response(body, reply.status_code, headers)
