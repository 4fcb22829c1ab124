"""A client for a running service. The names in `__all__` are public, and the modules are not."""

from freqclear.client.errors import (
    ChangedError,
    ConflictError,
    ForbiddenError,
    GateClosedError,
    InvalidError,
    NotClearedError,
    NotFoundError,
    ServiceError,
    UnauthenticatedError,
    UnavailableError,
)
from freqclear.client.operating import OperatorCalls, RequirementCalls
from freqclear.client.replies import Reply, Rows
from freqclear.client.scheduling import ScheduleCalls
from freqclear.client.trading import TraderCalls

__all__ = [
    "ChangedError",
    "Client",
    "ConflictError",
    "ForbiddenError",
    "GateClosedError",
    "InvalidError",
    "NotClearedError",
    "NotFoundError",
    "Reply",
    "Rows",
    "ServiceError",
    "UnauthenticatedError",
    "UnavailableError",
]


class Client(TraderCalls, OperatorCalls, RequirementCalls, ScheduleCalls):
    """A trader's and an operator's jobs, as far as the key allows. With no key, what is public.

    Lists come whole, as `Rows`. A request that fails on the way is sent again, but never so that
    it could be done twice. A refusal raises a `ServiceError`.
    """
