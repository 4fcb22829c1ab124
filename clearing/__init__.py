"""Clear a market for grid frequency services.

The names in `__all__` are the library's public interface. Its modules are not.
"""

from clearing.documents.market import Market
from clearing.documents.result import Result
from clearing.progress import ClearingError, Listener, Progress
from clearing.statements import settlement, statement

__all__ = [
    "ClearingError",
    "Market",
    "Progress",
    "Result",
    "clear",
    "settlement",
    "statement",
    "verify",
]


def clear(market: Market, *, on_progress: Listener | None = None) -> Result:
    """Find the cheapest secure awards and their prices.

    Too few offers give a result with a shortfall. `ClearingError` means that there is none.
    """
    # The solvers take a second to import, and most users of the documents never need them.
    from clearing.pipeline import run

    return run(market, on_progress or (lambda _: None))


def verify(market: Market, result: Result) -> list[str]:
    """What is wrong with a result, found with no solver. It does not prove the cost the least."""
    from clearing.audit.whole import problems

    return list(problems(market, result))
