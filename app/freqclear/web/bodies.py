"""Request bodies. They are read only once the caller is known, and within limits."""

import re
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import Annotated, TypeVar, get_origin

from fastapi import Depends, Request
from pydantic import BaseModel, ConfigDict
from python_multipart.multipart import parse_options_header
from starlette.datastructures import UploadFile
from starlette.types import Message

from clearing.documents.fields import Name
from freqclear.access.sizes import require_small
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.json_text import read_json
from freqclear.files.limits import MAX_FILE_BYTES
from freqclear.files.options import ReadOptions
from freqclear.files.text import is_encoding, unpack
from freqclear.files.validation import validate
from freqclear.problems import Problem
from freqclear.web.arrivals import next_part, own_turn
from freqclear.web.calls import service_of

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
        require_small(document)
        problems = list(check(document))
        try:
            valid = validate(model, document)
        except FileError as error:
            raise FileError([*error.problems, *problems]) from None
        if problems:
            raise FileError(problems)
        return valid


def limited(request: Request, most_bytes: int = MAX_FILE_BYTES) -> Request:
    """The same request, which refuses to give more than so many bytes."""
    size_so_far = 0

    def check(size: int) -> None:
        if size > most_bytes:
            raise Problem("too-large", f"the body is over the limit of {most_bytes:,} bytes")

    async def receive() -> Message:
        nonlocal size_so_far
        message = await next_part(request)
        size_so_far += len(message.get("body", b""))
        check(size_so_far)
        return message

    check(int(request.headers.get("content-length", 0)))
    return Request(request.scope, receive)


@asynccontextmanager
async def in_memory(request: Request, file: UploadFile) -> AsyncIterator[Upload]:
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
async def received(request: Request) -> AsyncIterator[Upload]:
    """The body, or a form's one file. A large one holds the turn to upload until the block ends."""
    request = limited(request)
    if request.headers.get("content-type", "").startswith("multipart/form-data"):
        async with request.form(max_files=1, max_fields=1) as form:
            parts = [part for _, part in form.multi_items()]
            if len(parts) != 1 or isinstance(parts[0], str):
                raise Problem.at("body", "a form must hold one file; put options in the query")
            async with own_turn(request), in_memory(request, parts[0]) as upload:
                yield upload
        return
    with SpooledTemporaryFile(SMALL_BYTES) as spool:
        file = UploadFile(spool, headers=request.headers)  # type: ignore[arg-type]
        async for chunk in request.stream():
            await file.write(chunk)
        async with own_turn(request), in_memory(request, file) as upload:
            yield upload


async def _body(request: Request) -> AsyncIterator[Upload]:
    async with received(request) as upload:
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


def from_query(model: type[M], request: Request) -> M:
    """FastAPI's own query models cost more than all the rest of a small request."""
    query, fields = request.query_params, model.model_fields
    lists = {
        name for name in query if name in fields and get_origin(fields[name].annotation) is list
    }
    return validate(model, {n: query.getlist(n) if n in lists else query[n] for n in query})
