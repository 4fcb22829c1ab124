"""What the operator allows a provider to offer."""

import json
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from clearing.documents.base import Findings, Timed, response_good
from clearing.documents.checks import OfferProblem
from clearing.documents.fields import Document, Name, Number, Seconds, exact
from clearing.documents.mistakes import Named
from clearing.documents.names import KnownNames
from clearing.documents.offers import (
    Offer,
    PlantOffer,
    RenewableOffer,
    ResponseOffer,
    ServiceOffer,
)
from clearing.documents.products import definition
from clearing.documents.terms import Terms
from freqclear.providers import caps

Cap = Annotated[Number, Field(ge=0, le=1e12)]
OfferKind = Literal["response", "inertia", "loss_reduction", "generator", "renewable", "storage"]
Declaration = Literal["must_run", "credible_loss", "aggregate"]

PERMISSIONS = "losses", "may_declare"
_STORED_IF_LEFT_OUT = "left out"


class LeftOut(list[Any]):
    """A permission that was not given. Unlike a stated `[]`, it does not bind the operator."""


def allows(permission: Sequence[str] | None, name: str, by_operator: bool) -> bool:
    if isinstance(permission, LeftOut):
        return by_operator
    return permission is None or name in permission


def unlisted(name: str, allowed: Sequence[str] | None) -> str:
    """The name in quotes. A later market may spell it otherwise than the qualification does."""
    return KnownNames(allowed or ()).missing(name)


def _permission() -> Any:
    """A reply leaves it out too, so that the reply can be sent back with the same meaning."""
    return Field(default_factory=LeftOut, exclude_if=lambda given: isinstance(given, LeftOut))


def _shown_only_if_set() -> Any:
    """So that a qualification from release 0.1.0 reads, and is tagged, exactly as it was."""
    return Field(default=None, exclude_if=lambda limit: limit is None)


class Qualification(Document):
    """Limits on a provider's offers in each auction. `null` is no limit.

    `losses` and `may_declare` are permissions: left out, they allow the provider nothing.
    """

    max_mw: Cap | None = None
    """The most MW that its offers could win together in a period. At 0 it may offer no plant."""
    max_mws: Cap | None = None
    """The same for inertia, in MW.s."""
    min_delay_s: Seconds | None = None
    """The soonest after the fault that its response may start."""
    min_full_delivery_s: Seconds | None = None
    """The soonest after the fault that its response may reach full power."""
    kinds: Annotated[list[OfferKind], Field(max_length=100)] | None = _shown_only_if_set()
    """The kinds of offer that it may make."""
    max_unit_mw: Cap | None = _shown_only_if_set()
    """The largest generating unit, store or renewable offer that it may enter."""
    may_declare: Annotated[list[Declaration], Field(max_length=100)] | None = _permission()
    """Which of `must_run`, `credible_loss` and `aggregate` it may set. By default, it may not.

    Anything else that forces output needs `must_run` too.
    """
    allowance_share: Annotated[Number, Field(gt=0, le=1)] | None = _shown_only_if_set()
    """Its part of each limit on an auction's size, in place of the service's setting."""
    losses: Annotated[list[Name], Field(max_length=1000)] | None = _permission()
    """The losses, of supply or of demand, that it may reduce. By default, it may not."""
    products: Annotated[list[Name], Field(max_length=1000)] | None = _shown_only_if_set()
    """The named products that it may offer. Each of its responses must then name one."""
    zones: Annotated[list[Name], Field(max_length=1000)] | None = _shown_only_if_set()
    """The zones that it may offer in. Each of its offers must then name one."""

    @classmethod
    def from_stored(cls, text: str) -> Self:
        # Releases up to 0.2.0 stored no `may_declare` where it allowed everything.
        stored = {"may_declare": None} | json.loads(text)
        return cls.model_validate({k: v for k, v in stored.items() if v != _STORED_IF_LEFT_OUT})

    def as_stored(self) -> dict[str, Any]:
        """As the database and the history hold it."""
        given = self.model_dump()
        return given | {name: _STORED_IF_LEFT_OUT for name in PERMISSIONS if name not in given}

    @property
    def has_caps(self) -> bool:
        return self.max_mw is not None or self.max_mws is not None

    def names(self) -> Iterator[Named]:
        """The markets' names that its lists refer to."""
        for what, field in (("loss", "losses"), ("product", "products"), ("zone", "zones")):
            yield from (Named(what, name, (field,)) for name in getattr(self, field) or ())

    def problems(
        self, terms: Terms, offers: Sequence[Offer], totals: caps.Totals | None = None
    ) -> Iterator[OfferProblem]:
        """The limits that one provider's offers break. With part of a book, give its totals."""
        for index, offer in enumerate(offers):
            for field, message in self._check(terms, offer):
                yield OfferProblem(index, offer.id, field, message)
        if self.has_caps:
            totals = caps.totals_of(terms, offers) if totals is None else totals
            yield from _check_cap(terms, offers, totals, "max_mw", "MW", self.max_mw)
            yield from _check_cap(terms, offers, totals, "max_mws", "MW.s", self.max_mws)

    def _check(self, terms: Terms, offer: Offer) -> Findings:
        if self.kinds is not None and offer.kind not in self.kinds:
            yield "kind", f"the provider is not qualified for {offer.kind} offers"
        if self.zones is not None and offer.zone not in self.zones:
            wanted = (
                "an offer that names no zone"
                if offer.zone is None
                else f"zone {unlisted(offer.zone, self.zones)}"
            )
            yield "zone", f"the provider is not qualified for {wanted}"
        if not isinstance(offer, ServiceOffer):
            yield from self._check_plant(offer)
        for prefix, response in _responses_of(offer):
            for field, message in self._check_response(terms, response):
                yield prefix + field, message

    def _check_plant(self, offer: PlantOffer) -> Findings:
        field, unit_mw = _rating_of(offer)
        # Plant of 0 MW fits under any cap, and yet has costs.
        if self.max_mw == 0 or self.max_unit_mw == 0:
            yield "kind", "the provider is qualified for 0 MW, so it may offer no plant"
        elif self.max_unit_mw is not None and unit_mw > self.max_unit_mw:
            yield field, f"the provider is qualified for units of up to {self.max_unit_mw:,.10g} MW"

    def _check_response(self, terms: Terms, response: Timed) -> Findings:
        name = response.product
        if self.products is not None and name not in self.products:
            wanted = (
                "response that names no product"
                if name is None
                else f"product {unlisted(name, self.products)}"
            )
            yield "product", f"the provider is not qualified for {wanted}"
        elif self.min_delay_s or self.min_full_delivery_s:
            yield from self._check_speed(terms, response)

    def _check_speed(self, terms: Terms, response: Timed) -> Findings:
        """A product counts at its fastest, as if the fault called for all of it at once.

        A lag adds its time constant, as its output is never ahead of a ramp that much longer.
        """
        good = response_good(response, terms.products)
        if good.shape is None:  # No speed is asked of an untimed product, or relied on.
            return
        product = definition(good, terms.products)
        delay_s = exact(product.delay_s)
        full_s = delay_s + exact(product.delivery_time_s) + exact(product.lag_s)
        if delay_s < exact(self.min_delay_s or 0):
            start = (
                f"it can start {product.delay_s:g} s after the fault, but " if good.product else ""
            )
            yield (
                "product" if good.product else "delay_s",
                f"{start}the provider is qualified for {self.min_delay_s:g} s or more",
            )
        if full_s < exact(self.min_full_delivery_s or 0):
            yield (
                "product" if good.product else "delivery_time_s",
                f"full power comes {float(full_s):g} s after the fault, but the "
                f"provider is qualified for {self.min_full_delivery_s:g} s or more",
            )


def _responses_of(offer: Offer) -> list[tuple[str, Timed]]:
    """Each with the path to its fields."""
    if isinstance(offer, ServiceOffer):
        return [("", offer)] if isinstance(offer, ResponseOffer) else []
    if len(offer.responses) == 1:
        return [("response.", offer.responses[0])]
    return [(f"response[{index}].", each) for index, each in enumerate(offer.responses)]


def _rating_of(offer: PlantOffer) -> tuple[str, float]:
    """The field that gives the size of one unit, and that size."""
    if not isinstance(offer, RenewableOffer):
        return "max_mw", offer.max_mw
    return "available_mw", largest(offer.available_mw)


def largest(figures_mw: float | dict[str, float]) -> float:
    return max(figures_mw.values(), default=0.0) if isinstance(figures_mw, dict) else figures_mw


def _check_cap(
    terms: Terms,
    offers: Sequence[Offer],
    totals: caps.Totals,
    field: str,
    unit: caps.Unit,
    cap: float | None,
) -> Iterator[OfferProblem]:
    """Blames an offer in the first period that is over the cap."""
    if cap is None:
        return
    for excess in caps.excesses(terms, totals, unit, cap):
        if (index := _to_blame(offers, unit, excess.period)) is not None:
            message = (
                f"the provider's offers could win {excess.total:,.10g} {unit} in period "
                f"{excess.period!r}, but it is qualified for {cap:,.10g} {unit}"
            )
            yield OfferProblem(index, offers[index].id, field, message)
            return


def _to_blame(offers: Sequence[Offer], unit: caps.Unit, period: str) -> int | None:
    """The last that counts. Or else a parent, which frees its basket when it leaves its group."""
    counted = [at for at, offer in enumerate(offers) if caps.counts_in(offer, unit, period)]
    parents = [
        at
        for at, offer in enumerate(offers)
        if isinstance(offer, ServiceOffer)
        and offer.can_be_parent
        and caps.is_offered_in(offer, period)
    ]
    return max(counted or parents, default=None)
