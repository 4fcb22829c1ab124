"""Turns refusals and expected failures into a `RequestError`, and that into an RFC 9457 reply."""

import errno
from collections.abc import Callable
from dataclasses import asdict
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from clearing.simulation import SimulationError
from freqclear.db.failures import DATABASE_FAILURES, DatabaseFailure
from freqclear.errors import RequestError
from freqclear.files.errors import FileError, FileProblem, OverLimitError
from freqclear.files.json_documents import field_path, validation_message
from freqclear.logs import log
from freqclear.web.calls import route_path

MEDIA_TYPE = "application/problem+json"

_EXPECTED = (
    *(RequestError, FileError, SimulationError, RequestValidationError, HTTPException),
    *(ClientDisconnect, MemoryError, OSError, *DATABASE_FAILURES),
)
_CODES = {404: "not-found", 405: "wrong-method"}


class Fault(BaseModel):
    """One thing that is wrong, and where."""

    message: str
    field: str | None = None
    offer: str | None = None
    row: int | None = None
    column: str | None = None


class ProblemDocument(BaseModel):
    """Why a request was refused. Nothing of it was stored, unless the status is 500 or more."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    type: str = "about:blank"
    title: str
    status: int
    code: str
    """Stable, for programs."""
    detail: str
    """For people."""
    errors: list[Fault] = []
    request_id: str
    """As in the logs."""


def handle_errors(app: FastAPI, as_page: Callable[[Request, RequestError], Response]) -> None:
    """Reply to expected errors with a page for a browser, and a problem document otherwise."""

    async def handle(request: Request, error: Exception) -> Response:
        problem = as_request_error(error)
        is_browser = "text/html" in request.headers.get("accept", "")
        is_page = is_browser and not route_path(request).startswith("/v1/")
        return (as_page if is_page else problem_reply)(request, problem)

    for kind in _EXPECTED:
        app.add_exception_handler(kind, handle)


def problem_reply(request: Request, problem: RequestError) -> Response:
    document = ProblemDocument(
        type="about:blank",
        title=HTTPStatus(problem.status).phrase,
        status=problem.status,
        code=problem.code,
        detail=problem.detail,
        errors=[Fault(**asdict(each)) for each in problem.errors],
        request_id=request.state.request_id,
    )
    content = document.model_dump_json(exclude_none=True)
    return Response(content, problem.status, problem.headers, MEDIA_TYPE)


def as_request_error(error: Exception) -> RequestError:
    """Classify an expected error. A lack of memory, disk or database is logged, and is a 503."""
    match error:
        case RequestError():
            return error
        case FileError():
            is_large = isinstance(error, OverLimitError)
            return RequestError.listing(error.problems, "too-large" if is_large else "invalid")
        case SimulationError():
            return RequestError("invalid", str(error))
        case RequestValidationError():
            return RequestError.listing(
                FileProblem(None, None, validation_message(each), field_path(each["loc"][1:]))
                for each in error.errors()
            )
        case HTTPException():
            return RequestError(
                _CODES.get(error.status_code, "invalid"), error.detail, (), error.headers
            )
        case ClientDisconnect():
            return RequestError("invalid", "the body ended early")
    cause = _unavailable_cause(error)
    log.error("unavailable", cause=cause, exception=type(error).__name__)
    detail = f"{cause}; retry later, with the same Idempotency-Key"
    return RequestError("unavailable", detail, headers={"Retry-After": "2"})


def _unavailable_cause(error: Exception) -> str:
    """Say what the service lacks. An `OSError` other than a full disk is raised again."""
    if isinstance(error, MemoryError):
        return "the service ran out of memory"
    if isinstance(error, OSError):
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise error
        return "the service's disk for temporary files is full"
    return DatabaseFailure.of(error).value
