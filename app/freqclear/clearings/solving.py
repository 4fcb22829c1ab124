"""From a clearing's stored input to a result that may be published, or to why there is none."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import ValidationError

import clearing
from clearing import ClearingError, Market, Result
from clearing.documents.clocks import STORED
from clearing.documents.market import UneditedMarket
from clearing.documents.mistakes import as_stored
from clearing.documents.progress import Listener
from freqclear.files.validation import problems_of
from freqclear.processes import processes_for_a_clearing

_MOST_LISTED = 20


def verified_result(market_json: bytes, on_progress: Listener) -> Result:
    """A `ClearingError` is final, as another attempt would end the same way."""
    market = _market(market_json)
    result = clearing.clear(market, on_progress=on_progress, processes=processes_for_a_clearing())
    if findings := clearing.verify(market, result):
        raise ClearingError(f"the result failed its check, and is withheld: {_listed(findings)}")
    return result


def _market(market_json: bytes) -> Market:
    """An offer that an earlier release accepted may break a rule of this one.

    So may the grid's limits. The operator can mend both, but not a product that has offers.
    Products and names stand as stored, so that no unit or spelling can fail a sealed book.
    """
    try:
        return UneditedMarket.model_validate_json(
            market_json, context=STORED | as_stored("products", "names")
        )
    except ValidationError as error:
        problems = _listed(list(_problems(error, json.loads(market_json))))
    raise ClearingError(f"the stored book is not valid: {problems}")


def _problems(error: ValidationError, document: dict[str, Any]) -> Iterator[str]:
    """An offer goes by its provider and id, which is how the operator excludes it."""
    for detail, problem in zip(error.errors(), problems_of(error, document), strict=True):
        match detail["loc"]:
            case "offers", int(index), *_:
                owner = f"offer {problem.offer!r} of {document['offers'][index].get('provider')!r}"
                field = str(problem.field).partition(".")[2]
                yield ": ".join(filter(None, (owner, field, problem.message)))
            case _:
                yield str(problem)


def _listed(faults: Sequence[str]) -> str:
    more = len(faults) - _MOST_LISTED
    return "; ".join(faults[:_MOST_LISTED]) + (f"; and {more:,} more" if more > 0 else "")
