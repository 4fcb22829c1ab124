"""Replies: documents, pages, downloads and their ETags."""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from hashlib import sha256
from typing import Annotated, Generic, Literal, TypeVar

from fastapi import Depends, Query, Request, Response
from pydantic import BaseModel
from pydantic_core import to_json

from clearing.report import tables
from freqclear.access.throttling import check_visitor_rows, checkpoint, with_checkpoints
from freqclear.db.paging import Page, PageRequest
from freqclear.errors import RequestError
from freqclear.files import export
from freqclear.web.calls import InTurn, service_of, take_turn

T = TypeVar("T")
Json = BaseModel | str | bytes
Format = Literal["json", "csv", "xlsx"]

DEFAULT_PAGE, LARGEST_PAGE = 1_000, 10_000


class Listing(BaseModel, Generic[T]):
    """One page of a list."""

    items: list[T]
    next: str | None


def reply(document: Json, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """Reply with JSON: a model, or text that is JSON already."""
    content = document.model_dump_json() if isinstance(document, BaseModel) else document
    checkpoint()  # Charge a visitor for the last of its work.
    return Response(content, status, headers, "application/json")


def reply_with_etag(
    document: BaseModel | str, status: int = 200, location: str | None = None
) -> Response:
    headers = {"ETag": etag([document])} | ({"Location": location} if location else {})
    return reply(document, status, headers)


def with_notices(reply: Response, notices: Sequence[str]) -> Response:
    """Add any notices about an upload to a reply that is a JSON object."""
    return with_fields(reply, notices=notices) if notices else reply


def with_fields(reply: Response, **fields: object) -> Response:
    """Add fields to a reply that is a JSON object, without changing its ETag."""
    body = bytes(reply.body).removesuffix(b"}") + b"," + to_json(fields).removeprefix(b"{")
    headers = {name: value for name, value in reply.headers.items() if name != "content-length"}
    return Response(body, reply.status_code, headers)


def page_reply(request: Request, page: Page[T], status: int = 200, **pinned: str) -> Response:
    """Reply with a page. Text items are JSON already. The next link also gets `pinned`."""
    items = ",".join(x if isinstance(x, str) else _item_json(x) for x in page.items)
    cursor = page.next_cursor
    following = cursor and str(request.url.include_query_params(**pinned, cursor=cursor))
    return reply(f'{{"items":[{items}],"next":{to_json(following).decode()}}}', status)


def _item_json(item: object) -> str:
    checkpoint()
    return to_json(item).decode()


def download(table: tables.Table, form: export.Format) -> Response:
    check_visitor_rows(len(table.rows), form)
    headers = {"Content-Disposition": f'attachment; filename="{table.file_stem}.{form}"'}
    return Response(
        export.render_table(table, form, with_checkpoints), 200, headers, export.MEDIA_TYPES[form]
    )


def etag(documents: Iterable[BaseModel | str]) -> str:
    """Compute the ETag of a set of documents, whatever their order."""
    texts = (each if isinstance(each, str) else each.model_dump_json() for each in documents)
    digest = sha256("\n".join(sorted(texts)).encode())
    return f'"{digest.hexdigest()[:32]}"'


def require_unchanged(wanted: str | None, current: Iterable[BaseModel | str]) -> None:
    """Check an `If-Match` header. Call this under the lock that guards the documents."""
    if wanted is not None and not {"*", etag(current)} & set(map(str.strip, wanted.split(","))):
        raise RequestError("changed", "it has changed since it was read; read it again, then retry")


async def _page_request(
    limit: Annotated[
        int, Query(ge=1, description=f"Items in a page. At most {LARGEST_PAGE:,} are given.")
    ] = DEFAULT_PAGE,
    cursor: Annotated[str | None, Query(description="From a page's `next` link.")] = None,
) -> PageRequest:
    return PageRequest(min(limit, LARGEST_PAGE), cursor)


async def _named_format(
    request: Request,
    form: Annotated[
        Format | None, Query(alias="format", description="A file holds every row, in one piece.")
    ] = None,
) -> Format:
    if form is not None:
        return form
    accepted = request.headers.get("accept", "")
    return "csv" if "text/csv" in accepted else "xlsx" if "spreadsheet" in accepted else "json"


NamedFormat = Annotated[Format, Depends(_named_format)]
"""The format from `?format=` or `Accept`, for a route that waits in a queue of its own."""


async def _format_in_turn(form: NamedFormat, _: InTurn) -> Format:
    return form


async def _format(request: Request, form: NamedFormat) -> AsyncIterator[Format]:
    if form == "json":
        yield form
        return
    async with take_turn(request, service_of(request).computations):
        yield form


Paging = Annotated[PageRequest, Depends(_page_request)]
RequestedFormat = Annotated[Format, Depends(_format, scope="function")]
"""The format from `?format=` or `Accept`. A file waits its turn. Put it after the call."""
RequestedFormatInTurn = Annotated[Format, Depends(_format_in_turn)]
"""The same, for a route whose JSON is as costly as its file, and so waits too."""
