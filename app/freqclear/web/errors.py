"""Every refusal and failure as one `Problem`, and that as an RFC 9457 document."""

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
from freqclear.files.errors import FileError, FileProblem, OverLimitError
from freqclear.files.validation import message_of, path_of
from freqclear.logs import log
from freqclear.problems import Problem
from freqclear.store.outages import OUTAGES, Outage
from freqclear.web.prefix import own_path

MEDIA_TYPE = "application/problem+json"

_EXPECTED = (
    *(Problem, FileError, SimulationError, RequestValidationError, HTTPException),
    *(ClientDisconnect, MemoryError, OSError, *OUTAGES),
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


def handle_errors(app: FastAPI, as_page: Callable[[Request, Problem], Response]) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        problem = problem_of(error)
        is_browser = "text/html" in request.headers.get("accept", "")
        is_page = is_browser and not own_path(request).startswith("/v1/")
        return (as_page if is_page else as_document)(request, problem)

    for kind in _EXPECTED:
        app.add_exception_handler(kind, handle)


def as_document(request: Request, problem: Problem) -> Response:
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


def problem_of(error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case FileError():
            is_large = isinstance(error, OverLimitError)
            return Problem.listing(error.problems, "too-large" if is_large else "invalid")
        case SimulationError():
            return Problem("invalid", str(error))
        case RequestValidationError():
            return Problem.listing(
                FileProblem(None, None, message_of(each), path_of(each["loc"][1:]))
                for each in error.errors()
            )
        case HTTPException():
            return Problem(
                _CODES.get(error.status_code, "invalid"), error.detail, (), error.headers
            )
        case ClientDisconnect():
            return Problem("invalid", "the body ended early")
    cause = _lack(error)
    log.error("unavailable", cause=cause, exception=type(error).__name__)
    detail = f"{cause}; retry later, with the same Idempotency-Key"
    return Problem("unavailable", detail, headers={"Retry-After": "2"})


def _lack(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the service ran out of memory"
    if isinstance(error, OSError):
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise error
        return "the service's disk for temporary files is full"
    return Outage.of(error).value
