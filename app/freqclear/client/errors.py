"""The service's refusals, with a class for each thing that a program would do about one."""

from collections.abc import Sequence
from typing import Any

import httpx


class ServiceError(Exception):
    """A request that failed. Nothing of it was stored, unless this is an `UnavailableError`.

    Attributes:
        detail: What went wrong, in a sentence.
        code: The service's name for the problem, such as `gate-closed`.
        status: The HTTP status, or None if there was no reply.
        errors: Each fault's `message`, with its `field` and `offer`, or its `row` and `column`.
        request_id: The request's id in the service's log.
        idempotency_key: Pass it to the same call, to try again without storing the change twice.
    """

    def __init__(
        self,
        detail: str,
        code: str | None = None,
        status: int | None = None,
        errors: Sequence[dict[str, Any]] = (),
        request_id: str | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail, self.code, self.status = detail, code, status
        self.errors, self.request_id = list(errors), request_id
        self.idempotency_key: str | None = None


class UnauthenticatedError(ServiceError):
    """The key is missing, unknown or revoked."""


class ForbiddenError(ServiceError):
    """The key's role may not do this."""


class NotFoundError(ServiceError):
    """There is no such thing, or it is another provider's."""


class InvalidError(ServiceError):
    """What was sent is wrong, or too large. `errors` says where."""


class ConflictError(ServiceError):
    """The state of the auction or of its offers does not allow it."""


class GateClosedError(ConflictError):
    """The change arrived after the gate."""


class NotClearedError(ConflictError):
    """The auction has no result yet, or was cancelled."""


class ChangedError(ServiceError):
    """Somebody changed it since `if_match` was read. Read it again."""


class UnavailableError(ServiceError):
    """The service could not be reached or could not serve. A change may have been stored."""


_BY_CODE: dict[str | None, type[ServiceError]] = {
    "gate-closed": GateClosedError,
    "not-cleared": NotClearedError,
}
_BY_STATUS: dict[int, type[ServiceError]] = {
    401: UnauthenticatedError,
    403: ForbiddenError,
    404: NotFoundError,
    409: ConflictError,
    412: ChangedError,
    413: InvalidError,
    422: InvalidError,
    429: UnavailableError,
}


def error_from_response(response: httpx.Response) -> ServiceError:
    """Build the error from a problem document or, for a proxy's refusal, from its status."""
    status = response.status_code
    is_ours = response.headers.get("content-type", "").startswith("application/problem+json")
    problem = response.json() if is_ours else {}
    general = UnavailableError if response.is_server_error else ServiceError
    kind = _BY_CODE.get(problem.get("code")) or _BY_STATUS.get(status, general)
    moved = f", to {response.headers['location']}" if response.has_redirect_location else ""
    detail = problem.get("detail", f"{response.url} gave {status} {response.reason_phrase}{moved}")
    errors, request_id = problem.get("errors", ()), problem.get("request_id")
    return kind(detail, problem.get("code"), status, errors, request_id)
