"""Offers that need a permission: they reduce a loss, force output, or say how their plant trips."""

from collections.abc import Iterator
from functools import cached_property

import sqlalchemy as sa

from clearing.documents.base import Findings
from clearing.documents.offers import (
    GeneratorOffer,
    LossReductionOffer,
    Offer,
    RenewableOffer,
    ServiceOffer,
    StorageOffer,
)
from clearing.documents.terms import Terms
from freqclear.offers.initial_states import InitialStates
from freqclear.providers.qualification import Declaration, Qualification, allows, largest, unlisted


class Permissions:
    """One provider's, in an auction with these terms."""

    def __init__(
        self, connection: sa.Connection, terms: Terms, provider: str, qualification: Qualification
    ) -> None:
        self._connection, self._terms = connection, terms
        self._provider, self._qualification = provider, qualification

    def lacking(self, offer: Offer, *, by_operator: bool) -> Findings:
        """Each field that needs a permission which the provider does not have."""
        losses, may_declare = self._qualification.losses, self._qualification.may_declare
        if isinstance(offer, LossReductionOffer) and not allows(losses, offer.loss, by_operator):
            message = f"the provider is not qualified to reduce {unlisted(offer.loss, losses)}"
            yield "loss", f"{message}; the operator can add it to its losses"
        for field, declaration in _declarations_of(offer):
            if not allows(may_declare, declaration, by_operator):
                message = "the provider is not qualified to declare this"
                yield field, f"{message}; the operator can add {declaration} to its may_declare"
        if isinstance(offer, GeneratorOffer) and not allows(may_declare, "must_run", by_operator):
            for field, cause in self._initial_states.unearned_holds(offer):
                yield field, f"{cause}, and the provider is not qualified to declare must_run"

    @cached_property
    def _initial_states(self) -> InitialStates:
        return InitialStates(self._connection, self._terms, self._provider)


def _declarations_of(offer: Offer) -> Iterator[tuple[str, Declaration]]:
    """Each with the field that makes it."""
    if isinstance(offer, ServiceOffer):
        return
    if isinstance(offer, RenewableOffer) and largest(offer.must_take_mw):
        yield "must_take_mw", "must_run"
    if isinstance(offer, StorageOffer) and offer.refill_mwh:
        yield "final_mwh", "must_run"
    if isinstance(offer, GeneratorOffer) and offer.must_run:
        yield "must_run", "must_run"
    if offer.credible_loss:
        yield "credible_loss", "credible_loss"
    if not isinstance(offer, RenewableOffer) and offer.aggregate:
        yield "aggregate", "aggregate"
