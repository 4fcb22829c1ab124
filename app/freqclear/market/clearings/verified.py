"""From a clearing's stored input to a verified result.

This imports nothing of the database, so that the benchmarks can measure it alone.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import ValidationError

import clearing
from clearing import ClearingError, Market, Result
from clearing.documents.market import UneditedMarket
from clearing.documents.result import ProgressListener
from clearing.documents.upgrade import STORED, stored_context
from freqclear.files.json_documents import validation_problems
from freqclear.processes import clearing_process_count

_MOST_LISTED = 20


def clear_and_verify(market_json: bytes, on_progress: ProgressListener) -> Result:
    """Clear a market and check its result.

    Raises `ClearingError`, which is final, as another attempt would end in the same way.
    """
    market = parse_stored_market(market_json)
    result = clearing.clear(market, on_progress=on_progress, processes=clearing_process_count())
    if findings := clearing.verify(market, result):
        raise ClearingError(
            f"the result failed its check, and is withheld: {_join_first(findings)}"
        )
    return result


def parse_stored_market(market_json: bytes) -> Market:
    """Validate a sealed book, in which an offer or a grid limit may break a newer rule.

    The operator can mend those, but not a product that has offers. So products and names stand as
    they are stored, and no unit or spelling can fail a sealed book.
    """
    try:
        return UneditedMarket.model_validate_json(
            market_json, context=STORED | stored_context("products", "names")
        )
    except ValidationError as error:
        problems = _join_first(list(_describe_problems(error, json.loads(market_json))))
    raise ClearingError(f"the stored book is not valid: {problems}")


def _describe_problems(error: ValidationError, document: dict[str, Any]) -> Iterator[str]:
    """Name each invalid offer by provider and id, which is how the operator excludes it."""
    for detail, problem in zip(error.errors(), validation_problems(error, document), strict=True):
        match detail["loc"]:
            case "offers", int(index), *_:
                owner = f"offer {problem.offer!r} of {document['offers'][index].get('provider')!r}"
                field = str(problem.field).partition(".")[2]
                yield ": ".join(filter(None, (owner, field, problem.message)))
            case _:
                yield str(problem)


def _join_first(messages: Sequence[str]) -> str:
    more = len(messages) - _MOST_LISTED
    return "; ".join(messages[:_MOST_LISTED]) + (f"; and {more:,} more" if more > 0 else "")
