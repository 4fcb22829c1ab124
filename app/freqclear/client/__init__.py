"""A client for a running service. The names in `__all__` are public, and the modules are not."""

from freqclear.client.assessing import AssessmentMethods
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
from freqclear.client.operating import AuctionMethods, ClearingMethods
from freqclear.client.outages import OutageMethods
from freqclear.client.registration import RegistrationMethods
from freqclear.client.replies import Reply, Rows
from freqclear.client.reporting import ReportingMethods
from freqclear.client.scheduling import ScheduleMethods
from freqclear.client.trading import TradingMethods
from freqclear.client.uploads import UNSET, FileOptions

__all__ = [
    "UNSET",
    "ChangedError",
    "Client",
    "ConflictError",
    "FileOptions",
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


class Client(
    AuctionMethods,
    TradingMethods,
    ClearingMethods,
    ReportingMethods,
    OutageMethods,
    AssessmentMethods,
    ScheduleMethods,
    RegistrationMethods,
):
    """A connection to a running service, for a trader or an operator.

    A document comes back as a `Reply`, which is a dict. A list comes back as `Rows`, with every
    page read. A request that fails on the way is sent again, but never so that it could act twice.
    Any method raises a `ServiceError` if the service refuses it or cannot be reached.

    An argument whose default is `UNSET` is sent only if it is given, and None is then sent as
    JSON's null. So `change_auction(auction, gate_closure=None)` removes the gate, and leaving
    `gate_closure` out keeps it.

    Args:
        url: The service's address, which is where its console is.
        key: An operator's, a provider's or a person's key. With none, it reads what is public.
        timeout_s: How long to wait for each reply, in seconds.
        retries: How often to try again after no reply, a 429 or a 5xx.
        allow_plain_http: Trust the network with a key over `http://` to another machine.
        **httpx_options: Passed to `httpx.Client`, such as `verify` and `proxy`.

    Raises:
        ValueError: The address or the key is malformed, or plain HTTP would expose the key.
    """
