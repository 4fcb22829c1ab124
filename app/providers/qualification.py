"""What the operator allows a provider to offer."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated

from pydantic import Field

from clearing.documents.checks import Findings, OfferProblem
from clearing.documents.fields import Document, Name, Number, Seconds, exact
from clearing.documents.offers import (
    GeneratorOffer,
    InertiaOffer,
    LossReductionOffer,
    Offer,
    RenewableOffer,
    StorageOffer,
)
from clearing.documents.terms import Terms

Cap = Annotated[Number, Field(ge=0, le=1e12)]
Size = Callable[[Offer, str], float]

# Sums of decimals are not exact in floating point.
_ROUNDING = 1e-12


class Qualification(Document):
    """Limits on a provider's offers in each auction. `null` is no limit."""

    max_mw: Cap | None = None
    """The most MW that its offers could win together in a period."""
    max_mws: Cap | None = None
    """The same for inertia, in MW.s."""
    min_delay_s: Seconds | None = None
    """The soonest after the fault that its response may start."""
    min_full_delivery_s: Seconds | None = None
    """The soonest after the fault that its response may reach full power."""
    losses: Annotated[list[Name], Field(max_length=1000)] | None = None
    """The losses that it may reduce."""

    @property
    def has_caps(self) -> bool:
        return self.max_mw is not None or self.max_mws is not None

    def problems(self, terms: Terms, offers: Sequence[Offer]) -> Iterator[OfferProblem]:
        """Of one provider's offers. Caps need all of them, and blame the last that counts."""
        for index, offer in enumerate(offers):
            for field, message in self._check(terms, offer):
                yield OfferProblem(index, offer.id, field, message)
        for field, unit, cap, size in (
            ("max_mw", "MW", self.max_mw, _mw),
            ("max_mws", "MW.s", self.max_mws, _mws),
        ):
            if cap is not None and (excess := _first_excess(terms, offers, size, cap)):
                index, period, total = excess
                message = (
                    f"the provider's offers could win {total:,.10g} {unit} in period {period!r}, "
                    f"but it is qualified for {cap:,.10g} {unit}"
                )
                yield OfferProblem(index, offers[index].id, field, message)

    def _check(self, terms: Terms, offer: Offer) -> Findings:
        loss = offer.loss if isinstance(offer, LossReductionOffer) else None
        if loss is not None and self.losses is not None and loss not in self.losses:
            yield "loss", f"the provider is not qualified to reduce {loss!r}"
        if not (self.min_delay_s or self.min_full_delivery_s):
            return
        if shape := terms.shape_of(offer):
            delay_s, ramp_s = map(exact, shape)
            if delay_s < exact(self.min_delay_s or 0):
                yield "delay_s", f"the provider is qualified for {self.min_delay_s:g} s or more"
            if delay_s + ramp_s < exact(self.min_full_delivery_s or 0):
                yield (
                    "delivery_time_s",
                    f"full power comes {float(delay_s + ramp_s):g} s after the fault, but the "
                    f"provider is qualified for {self.min_full_delivery_s:g} s or more",
                )


def _first_excess(
    terms: Terms, offers: Sequence[Offer], size: Size, cap: float
) -> tuple[int, str, float] | None:
    every_period = [period.id for period in terms.periods]
    counted: dict[str, list[tuple[int, float]]] = defaultdict(list)
    for index, offer in enumerate(offers):
        for period in offer.periods or every_period:
            if amount := size(offer, period):
                counted[period].append((index, amount))
    for period, entries in counted.items():
        sized = [(offers[index], amount) for index, amount in entries]
        links = "exclusive_group", "shared_capacity"
        total = min(_most_won(sized, links), _most_won(sized, links[::-1]))
        if total > cap * (1 + _ROUNDING):
            return entries[-1][0], period, total
    return None


def _most_won(sized: list[tuple[Offer, float]], links: Sequence[str]) -> float:
    """A group wins at most its largest offer. An offer in two groups counts in its first."""
    largest: dict[tuple[str, str], float] = defaultdict(float)
    for offer, amount in sized:
        groups = ((link, name) for link in links if (name := getattr(offer, link, None)))
        group = next(groups, ("alone", offer.id))
        largest[group] = max(largest[group], amount)
    return sum(largest.values())


def _mw(offer: Offer, period: str) -> float:
    match offer:
        case InertiaOffer():
            return 0.0
        case RenewableOffer():
            return offer.available_in(period)
        case GeneratorOffer():
            return offer.units * offer.max_mw
        case StorageOffer(response=response) if response:
            return max(offer.max_mw, response.max_mw)
    return offer.max_mw


def _mws(offer: Offer, period: str) -> float:
    if isinstance(offer, GeneratorOffer):
        return offer.units * offer.max_mw * offer.inertia_constant_s
    return offer.max_mws if isinstance(offer, InertiaOffer) else 0.0
