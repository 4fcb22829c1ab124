"""Clear auctions for grid frequency services.

The names in `__all__` are the library, as `clearing` gives it, and the client for a service.
`freqclear.client` has that client's errors. The other modules of this package are the service, the
console and the command line, and are no public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "ClearingError",
    "Client",
    "Grid",
    "Market",
    "Progress",
    "Result",
    "carry",
    "clear",
    "compare",
    "frequency_limits",
    "settlement",
    "statement",
    "verify",
]

if TYPE_CHECKING:
    from clearing import (
        ClearingError,
        Grid,
        Market,
        Progress,
        Result,
        carry,
        clear,
        compare,
        frequency_limits,
        settlement,
        statement,
        verify,
    )
    from freqclear.client import Client
else:
    # The library loads at its first use, so that a command which needs none starts sooner.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("freqclear.client" if name == "Client" else "clearing"), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
