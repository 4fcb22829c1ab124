"""The market document: terms and offers together."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from clearing.documents.fields import ShortRepr, drop_nulls
from clearing.documents.mistakes import raise_mistakes, spelling_mistakes
from clearing.documents.offers import Offer, offer_problems
from clearing.documents.terms import Terms, unit_mistakes
from clearing.documents.upgrade import StoredPart, is_stored, stored_context

Offers = Annotated[list[Offer], BeforeValidator(lambda offers: drop_nulls(offers, depth=4))]


class Market(ShortRepr, Terms):
    """Everything that a clearing needs: the operator's terms and the providers' offers.

    Make one from a dict with `Market.model_validate`, or from JSON with `model_validate_json`.
    Both raise pydantic's `ValidationError`, which names each offer and field that is wrong.
    A market may be edited afterwards, as `clear` validates it again.
    """

    offers: Offers = Field(default_factory=list)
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
        errors = [
            InitErrorDetails(
                type=PydanticCustomError(
                    "invalid_offer",
                    "{text}",
                    {"text": f"offer {problem.offer!r}: {problem.message}"},
                ),
                loc=("offers", problem.index, problem.field),
                input=getattr(self.offers[problem.index], problem.field, None),
            )
            for problem in offer_problems(self, self.offers, any_spelling=is_stored("names", info))
        ]
        if errors:
            raise ValidationError.from_exception_data("Market", errors)
        return self


class UneditedMarket(Market):
    """A market that its holder promises not to edit, so that it is not validated twice."""


def validate_market(market: Market | Mapping[str, Any], *stored: StoredPart) -> Market:
    """Return a freshly validated market, as one may have been edited since it was made.

    The `stored` parts are accepted as an earlier release may have stored them.
    """
    if isinstance(market, UneditedMarket):
        return market
    document = market.model_dump(warnings=False) if isinstance(market, Market) else market
    return Market.model_validate(document, context=stored_context(*stored))
