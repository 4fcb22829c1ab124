"""The market document: terms and offers together."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, ValidationError, ValidationInfo, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from clearing.documents.columns import LargeDocument
from clearing.documents.mistakes import raise_mistakes, spelling_mistakes
from clearing.documents.offers import OfferList, offer_problems
from clearing.documents.terms import Terms, unit_mistakes
from clearing.documents.upgrade import StoredPart, is_stored, stored_context


class Market(LargeDocument, Terms):
    """Everything that a clearing needs: the operator's terms and the providers' offers.

    Make one from a dict with `Market.model_validate`, or from JSON with `model_validate_json`.
    Both raise pydantic's `ValidationError`, which names each offer and field that is wrong.
    A market may be edited afterwards, as `clear` validates it again.
    """

    offers: OfferList = Field(default_factory=OfferList)
    """What providers sell. Their order changes nothing."""

    @model_validator(mode="after")
    def _check_units(self, info: ValidationInfo) -> Self:
        mistakes = unit_mistakes(self.grid, self.products)
        raise_mistakes(
            "Market", (each for each in mistakes if not is_stored(each.location[0], info))
        )
        return self

    @model_validator(mode="after")
    def _check_names(self, info: ValidationInfo) -> Self:
        if not is_stored("names", info):
            raise_mistakes("Market", spelling_mistakes(self.names()))
        return self

    @model_validator(mode="after")
    def _check_offers(self, info: ValidationInfo) -> Self:
        if is_stored("offers", info):
            return self
        terms = self.model_dump_json(exclude={"offers"})
        offers = OfferList.of(self.offers)  # pydantic also runs this on a caller's own instance.
        valid_under = offers.columns.valid_under if offers.is_in_columns else set()
        if terms in valid_under:
            return self
        any_spelling = is_stored("names", info)
        errors = [
            InitErrorDetails(
                type=PydanticCustomError(
                    "invalid_offer",
                    "{text}",
                    {"text": f"offer {problem.offer!r}: {problem.message}"},
                ),
                loc=("offers", problem.index, problem.field),
                input=getattr(offers[problem.index], problem.field, None),
            )
            for problem in offer_problems(self, offers, any_spelling=any_spelling)
        ]
        if errors:
            raise ValidationError.from_exception_data("Market", errors)
        if not any_spelling:
            valid_under.add(terms)
        return self


class UneditedMarket(Market):
    """A market that its holder promises not to edit, so that it is not validated twice."""


def validate_market(market: Market | Mapping[str, Any], *stored: StoredPart) -> Market:
    """Return a freshly validated market, as one may have been edited since it was made.

    Offers that are still in columns cannot have been, so they are checked again only if the terms
    have changed. The `stored` parts are accepted as an earlier release may have stored them.
    """
    if isinstance(market, UneditedMarket):
        return market
    if isinstance(market, Market):
        is_unedited = isinstance(market.offers, OfferList) and market.offers.is_in_columns
        kept = {"offers": market.offers} if is_unedited else {}
        market = market.model_dump(exclude=set(kept), warnings=False) | kept
    return Market.model_validate(market, context=stored_context(*stored))
