"""From a clearing's stored input to a verified result."""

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
    """A `ClearingError` is final, as another attempt would end the same way."""
    market = _parse_stored_market(market_json)
    result = clearing.clear(market, on_progress=on_progress, processes=clearing_process_count())
    if findings := clearing.verify(market, result):
        raise ClearingError(
            f"the result failed its check, and is withheld: {_join_first(findings)}"
        )
    return result


def _parse_stored_market(market_json: bytes) -> Market:
    """An offer that an earlier release accepted may break a rule of this one.

    So may the grid's limits. The operator can mend both, but not a product that has offers.
    Products and names stand as stored, so that no unit or spelling can fail a sealed book.
    """
    try:
        return UneditedMarket.model_validate_json(
            market_json, context=STORED | stored_context("products", "names")
        )
    except ValidationError as error:
        problems = _join_first(list(_describe_problems(error, json.loads(market_json))))
    raise ClearingError(f"the stored book is not valid: {problems}")


def _describe_problems(error: ValidationError, document: dict[str, Any]) -> Iterator[str]:
    """An offer goes by its provider and id, which is how the operator excludes it."""
    for detail, problem in zip(error.errors(), validation_problems(error, document), strict=True):
        match detail["loc"]:
            case "offers", int(index), *_:
                owner = f"offer {problem.offer!r} of {document['offers'][index].get('provider')!r}"
                field = str(problem.field).partition(".")[2]
                yield ": ".join(filter(None, (owner, field, problem.message)))
            case _:
                yield str(problem)


def _join_first(faults: Sequence[str]) -> str:
    more = len(faults) - _MOST_LISTED
    return "; ".join(faults[:_MOST_LISTED]) + (f"; and {more:,} more" if more > 0 else "")
