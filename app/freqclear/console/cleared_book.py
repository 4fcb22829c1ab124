"""The offers as a clearing had them, to show beside its awards."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from pydantic_core import from_json

from clearing.documents.offers import Offer
from freqclear.clearings.stored import input_of
from freqclear.offers import capacity
from freqclear.offers.stored import OFFER, StoredBook, parsed
from freqclear.results.views import ResultView


@dataclass(frozen=True)
class _SealedBook:
    """No offer changes after the gate, so a published result's are still those in the book."""

    result: ResultView

    def offers(self, provider: str, ids: Collection[str]) -> list[Offer]:
        book = StoredBook(self.result.connection, self.result.auction.id, provider)
        documents = book.where("id", ids)
        return parsed(documents[id] for id in ids)

    def counts(self) -> dict[str, int]:
        result = self.result
        return capacity.offer_counts(result.connection, result.caller, result.auction.id)


class _WhatIfBook:
    """Its offers may since have been changed or withdrawn, so they come from its own input."""

    def __init__(self, result: ResultView) -> None:
        result.caller.require_operator()
        self._documents: dict[str, dict[str, object]] = defaultdict(dict)
        for each in from_json(input_of(result.connection, result.clearing_id))["offers"]:
            self._documents[each["provider"]][each["id"]] = each

    def offers(self, provider: str, ids: Collection[str]) -> list[Offer]:
        return [OFFER.validate_python(self._documents[provider][id]) for id in ids]

    def counts(self) -> dict[str, int]:
        return {provider: len(offers) for provider, offers in self._documents.items()}


ClearedBook = _SealedBook | _WhatIfBook


def book_of(result: ResultView) -> ClearedBook:
    return _WhatIfBook(result) if result.row.indicative else _SealedBook(result)
