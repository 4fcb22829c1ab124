"""Request bodies: their limits on size, their time of receipt, and their options."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import Annotated, TypeVar, get_origin

from fastapi import Depends, Request
from pydantic import BaseModel, ConfigDict
from python_multipart.multipart import parse_options_header
from starlette.datastructures import UploadFile
from starlette.types import Message
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from clearing.documents.fields import Name
from freqclear.access.in_flight import ClientConnection, InFlightRequest
from freqclear.access.throttling import check_document_size
from freqclear.db.database import now
from freqclear.errors import RequestError
from freqclear.files.decoding import is_encoding, unpack
from freqclear.files.errors import MAX_FILE_BYTES, FileError, FileProblem
from freqclear.files.json_documents import read_json, validate
from freqclear.files.options import ReadOptions
from freqclear.web.calls import service_of

# MERGED: Times the arrival of requests that change offers, and gives each caller a queue of its own.


class HttpProtocol(HttpToolsProtocol):
    """uvicorn's own, but a request's state has its connection, which ASGI does not pass on."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._line = ClientConnection(transport.get_extra_info("socket"))
        self.app_state = self.app_state | {"line": self._line}

    def on_response_complete(self) -> None:
        self._line.free_since = now()
        super().on_response_complete()


async def _track_in_flight(request: Request) -> AsyncIterator[None]:
    named, state = request.path_params, request.scope["state"]
    auction_id = named["auction"] if "auction" in named else named["auction_id"]
    with service_of(request).arrivals.tracking(
        auction_id, state.get("line", ClientConnection())
    ) as arrival:
        state["arrival"] = arrival
        yield


TrackInFlight = Depends(_track_in_flight, scope="function")
"""Put it in the route's `dependencies`, so that it runs before the wait to identify the caller."""


def in_flight_of(request: Request) -> InFlightRequest:
    arrival: InFlightRequest = request.state.arrival
    return arrival


async def _receive_part(request: Request) -> Message:
    """The next part of a body. If the request is being timed, this moves its arrival on."""
    if "arrival" not in request.scope["state"]:
        return await request.receive()
    arrival = in_flight_of(request)
    arrival.awaits_sender = True
    message = await request.receive()
    arrival.at, arrival.awaits_sender = arrival.line.last_byte_at(), False
    return message


def submission_turn(request: Request) -> AbstractAsyncContextManager[object]:
    """A caller's changes to offers run one at a time, so that it takes one thread from the rest."""
    if "arrival" not in request.scope["state"]:
        return nullcontext()
    return service_of(request).submissions.of(request.state.identity)


# MERGED: Request bodies. They are read only once the caller is known, and within limits.


M = TypeVar("M", bound=BaseModel)

SMALL_BYTES = 2**18
_PACKED = b"\x1f\x8b", b"PK"
# After any byte order mark, and the zeros of UTF-16.
_JSON_START = re.compile(rb"[\xef\xbb\xbf\xfe\xff\0\s]*[\[{]")


@dataclass(frozen=True)
class Upload:
    data: bytes
    media_type: str = ""

    @property
    def is_json(self) -> bool:
        """By its content, as tools label a file as they please. `[id],[price]` needs text/csv."""
        if "json" in self.media_type or "csv" in self.media_type:
            return "json" in self.media_type
        return bool(_JSON_START.match(unpack(self.data)))

    @property
    def charset(self) -> str | None:
        """The encoding that its Content-Type names. A label such as `binary` names none."""
        label = parse_options_header(self.media_type)[1].get(b"charset", b"").decode("latin-1")
        return label if label and is_encoding(label) else None

    def with_charset(self, options: ReadOptions) -> ReadOptions:
        """The options to read it with. Their own `encoding` outranks the charset."""
        return options.model_copy(update={"encoding": options.encoding or self.charset})

    def json(self) -> object:
        return read_json(self.data, encoding=self.charset)

    def document(
        self, model: type[M], check: Callable[[object], Iterable[FileProblem]] = lambda _: ()
    ) -> M:
        """`check` finds further problems in the parsed JSON, so that one refusal names them all."""
        document = self.json()
        check_document_size(document)
        problems = list(check(document))
        try:
            valid = validate(model, document)
        except FileError as error:
            raise FileError([*error.problems, *problems]) from None
        if problems:
            raise FileError(problems)
        return valid


def with_size_limit(request: Request, most_bytes: int = MAX_FILE_BYTES) -> Request:
    """The same request, which refuses to give more than so many bytes."""
    size_so_far = 0

    def check(size: int) -> None:
        if size > most_bytes:
            raise RequestError("too-large", f"the body is over the limit of {most_bytes:,} bytes")

    async def receive() -> Message:
        nonlocal size_so_far
        message = await _receive_part(request)
        size_so_far += len(message.get("body", b""))
        check(size_so_far)
        return message

    check(int(request.headers.get("content-length", 0)))
    return Request(request.scope, receive)


@asynccontextmanager
async def load_upload(request: Request, file: UploadFile) -> AsyncIterator[Upload]:
    """Large files wait on disk, and take turns in memory. A slow sender holds no turn."""
    await file.seek(0)
    start, media_type = await file.read(SMALL_BYTES), (file.content_type or "").lower()
    if len(start) < SMALL_BYTES and not start.startswith(_PACKED):
        yield Upload(start, media_type)
        return
    async with service_of(request).uploads.turn(request.state.identity):
        await file.seek(0)
        yield Upload(await file.read(), media_type)


@asynccontextmanager
async def receive_upload(request: Request) -> AsyncIterator[Upload]:
    """The body, or a form's one file. A large one holds the turn to upload until the block ends."""
    request = with_size_limit(request)
    if request.headers.get("content-type", "").startswith("multipart/form-data"):
        async with request.form(max_files=1, max_fields=1) as form:
            parts = [part for _, part in form.multi_items()]
            if len(parts) != 1 or isinstance(parts[0], str):
                raise RequestError.at("body", "a form must hold one file; put options in the query")
            async with submission_turn(request), load_upload(request, parts[0]) as upload:
                yield upload
        return
    with SpooledTemporaryFile(SMALL_BYTES) as spool:
        file = UploadFile(spool, headers=request.headers)  # type: ignore[arg-type]
        async for chunk in request.stream():
            await file.write(chunk)
        async with submission_turn(request), load_upload(request, file) as upload:
            yield upload


async def _body(request: Request) -> AsyncIterator[Upload]:
    async with receive_upload(request) as upload:
        yield upload


Body = Annotated[Upload, Depends(_body, scope="function")]
"""Put it after the call."""


class TableOptions(ReadOptions):
    # A misspelt option must not be passed over.
    model_config = ConfigDict(extra="forbid")


class OfferOptions(TableOptions):
    provider: Name | None = None
    """The provider of offers that name none. A provider may leave it out."""


class ReplacingOptions(TableOptions):
    dry_run: bool = False
    """Check it and give the reply, but store nothing. The `ETag` is then that of what is there."""


class ReplacingOfferOptions(ReplacingOptions, OfferOptions):
    pass


def parse_query(model: type[M], request: Request) -> M:
    """FastAPI's own query models cost more than all the rest of a small request."""
    query, fields = request.query_params, model.model_fields
    lists = {
        name for name in query if name in fields and get_origin(fields[name].annotation) is list
    }
    return validate(model, {n: query.getlist(n) if n in lists else query[n] for n in query})
