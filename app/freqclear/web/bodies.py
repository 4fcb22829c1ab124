"""Request bodies: their limits on size, their time of receipt, and the options for reading them.

A body is read only once its caller is known.
"""

import re
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, nullcontext
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import Annotated, TypeVar, get_origin

from fastapi import Depends, Request
from pydantic import BaseModel
from python_multipart.multipart import parse_options_header
from starlette.datastructures import UploadFile
from starlette.types import Message

from clearing.documents.fields import Name
from freqclear.access.in_flight import ClientConnection, InFlightRequest
from freqclear.access.throttling import check_document_size
from freqclear.errors import RequestError
from freqclear.files.decoding import is_encoding, unpack
from freqclear.files.errors import MAX_FILE_BYTES, MAX_READINGS_BYTES, FileError, FileProblem
from freqclear.files.json_documents import read_json, validate
from freqclear.files.options import ReadOptions
from freqclear.web.calls import Call, KeyScheme, frequent_call, has_readings, service_of

M = TypeVar("M", bound=BaseModel)

SMALL_BYTES = 2**18
_PACKED = b"\x1f\x8b", b"PK"
# After any byte order mark, and the zeros of UTF-16.
_JSON_START = re.compile(rb"[\xef\xbb\xbf\xfe\xff\0\s]*[\[{]")


@dataclass(frozen=True)
class Upload:
    """A request's body, or the one file of its form."""

    data: bytes
    media_type: str = ""

    @property
    def is_json(self) -> bool:
        """Whether it is JSON, by its content unless it is labelled JSON or CSV.

        Tools label a file as they please. CSV that starts `[id],[price]` does need its label.
        """
        if "json" in self.media_type or "csv" in self.media_type:
            return "json" in self.media_type
        return bool(_JSON_START.match(unpack(self.data)))

    @property
    def charset(self) -> str | None:
        """The encoding that its Content-Type names. A label such as `binary` names none."""
        label = parse_options_header(self.media_type)[1].get(b"charset", b"").decode("latin-1")
        return label if label and is_encoding(label) else None

    def with_charset(self, options: ReadOptions) -> ReadOptions:
        """Return the options with the charset as their `encoding`, unless they name one."""
        return options.model_copy(update={"encoding": options.encoding or self.charset})

    def json(self) -> object:
        return read_json(self.data, encoding=self.charset)

    def document(
        self, model: type[M], check: Callable[[object], Iterable[FileProblem]] = lambda _: ()
    ) -> M:
        """Parse and validate it. `check` adds its problems, so that one refusal names them all."""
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


async def _expect_readings(request: Request) -> None:
    request.state.has_readings = True


TakesReadings = Depends(_expect_readings)
"""Lets a route take a file of readings, which has its own limit and its own queue.

Put it in the route's `dependencies`, to run before the body is read.
"""


def with_size_limit(request: Request, max_bytes: int | None = None) -> Request:
    """Wrap a request so that reading more than `max_bytes`, or its route's limit, is refused."""
    limit = max_bytes or (MAX_READINGS_BYTES if has_readings(request) else MAX_FILE_BYTES)
    size_so_far = 0

    def check(size: int) -> None:
        if size > limit:
            raise RequestError("too-large", f"the body is over the limit of {limit:,} bytes")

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
    """Read a received file into memory. Large files take turns, but a slow sender holds none."""
    await file.seek(0)
    start, media_type = await file.read(SMALL_BYTES), (file.content_type or "").lower()
    service = service_of(request)
    # Even a few readings are scored against a whole day's frequency.
    if len(start) < SMALL_BYTES and not start.startswith(_PACKED) and not has_readings(request):
        yield Upload(start, media_type)
        return
    queue = service.readings if has_readings(request) else service.uploads
    async with queue.turn(request.state.identity):
        await file.seek(0)
        yield Upload(await file.read(), media_type)


@asynccontextmanager
async def receive_upload(request: Request) -> AsyncIterator[Upload]:
    """Receive the body, or a form's one file. A large one holds its turn until the block ends."""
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
"""The request's upload. Put it after the call."""


class OfferOptions(ReadOptions):
    provider: Name | None = None
    """The provider of offers that name none. A provider may leave it out."""


class ReplacingOptions(ReadOptions):
    dry_run: bool = False
    """Check it and give the reply, but store nothing. The `ETag` is then that of what is there."""


class ReplacingOfferOptions(ReplacingOptions, OfferOptions):
    pass


def parse_query(model: type[M], request: Request) -> M:
    """Validate the query as a model. FastAPI's own way costs more than the rest of a request."""
    query, fields = request.query_params, model.model_fields
    lists = {
        name for name in query if name in fields and get_origin(fields[name].annotation) is list
    }
    return validate(model, {n: query.getlist(n) if n in lists else query[n] for n in query})


# Requests that change offers are timed, for the gate


@contextmanager
def _timed(request: Request) -> Iterator[None]:
    named, state = request.path_params, request.scope["state"]
    auction_id = named["auction"] if "auction" in named else named["auction_id"]
    connection = state.get("connection", ClientConnection())
    with service_of(request).in_flight.tracking(auction_id, connection) as in_flight:
        state["in_flight"] = in_flight
        yield


async def _track_in_flight(request: Request) -> AsyncIterator[None]:
    with _timed(request):
        yield


TrackInFlight = Depends(_track_in_flight, scope="function")
"""Times a form. Put it in the route's `dependencies`, to run before the session is looked up."""


class _TimedUpload(KeyScheme):
    """One dependency in place of three, as a busy gate pays for each with every offer."""

    async def __call__(  # type: ignore[override]
        self, request: Request
    ) -> AsyncIterator[tuple[Call, Upload]]:
        with _timed(request):
            async with frequent_call(request) as call, receive_upload(request) as upload:
                yield call, upload


TimedUpload = Annotated[tuple[Call, Upload], Depends(_TimedUpload(), scope="function")]
"""The keyed call and the body of a request to the API that changes an auction's offers."""


def in_flight_of(request: Request) -> InFlightRequest:
    in_flight: InFlightRequest = request.state.in_flight
    return in_flight


async def _receive_part(request: Request) -> Message:
    """Receive the next part of a body, and move a timed request's time of receipt on."""
    if "in_flight" not in request.scope["state"]:
        return await request.receive()
    in_flight = in_flight_of(request)
    in_flight.awaits_sender = True
    message = await request.receive()
    in_flight.at, in_flight.awaits_sender = in_flight.connection.last_byte_at(), False
    return message


def submission_turn(request: Request) -> AbstractAsyncContextManager[object]:
    """Run a caller's changes to offers one at a time, so that it takes only one thread."""
    if "in_flight" not in request.scope["state"]:
        return nullcontext()
    return service_of(request).submissions.of(request.state.identity)
