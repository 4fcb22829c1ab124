"""The error with which the service refuses a request. The API and the console each render it."""

from collections.abc import Iterable, Mapping

from freqclear.files.errors import FileError, FileProblem

STATUSES = {
    "unauthenticated": 401,
    "forbidden": 403,
    "not-found": 404,
    "wrong-method": 405,
    "gate-closed": 409,
    "not-cleared": 409,
    "conflict": 409,
    "changed": 412,
    "too-large": 413,
    "invalid": 422,
    "over-limit": 422,
    "too-many-requests": 429,
    "internal": 500,
    "unavailable": 503,
}
"""The HTTP status for each of the stable codes that a refusal gives to programs."""
_MOST_IN_DETAIL = 3


class RequestError(Exception):
    """A refusal: a code from `STATUSES`, a sentence for people, and the places at fault."""

    def __init__(
        self,
        code: str,
        detail: str,
        errors: Iterable[FileProblem] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.code, self.status, self.detail = code, STATUSES[code], detail
        self.errors, self.headers = list(errors), headers

    @classmethod
    def listing(cls, errors: Iterable[FileProblem], code: str = "invalid") -> "RequestError":
        """Refuse a request for these problems, of which the first few make its `detail`."""
        errors = FileError(errors).problems
        detail = "; ".join(map(str, errors[:_MOST_IN_DETAIL]))
        if len(errors) > _MOST_IN_DETAIL:
            detail += f"; and {len(errors) - _MOST_IN_DETAIL:,} more"
        return cls(code, detail, errors)

    @classmethod
    def at(cls, field: str, message: str, code: str = "invalid") -> "RequestError":
        """Refuse a request for one problem in one field."""
        return cls.listing([FileProblem(None, None, message, field)], code)
