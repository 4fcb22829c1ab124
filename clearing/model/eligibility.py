"""What an offer can count for, and how much of it may be bought, from a market's terms alone."""

from collections.abc import Iterable, Iterator, Sequence
from math import inf
from typing import NamedTuple

from clearing.documents.periods import Period
from clearing.documents.products import (
    DIRECTIONS,
    INERTIA,
    Direction,
    Good,
    Product,
    product_definition,
)
from clearing.documents.requirements import Requirement, RequirementIndex
from clearing.documents.terms import Terms
from clearing.physics.steady_state import settled_share

NO_SHARE = "its counted_share is 0"
"""Why an offer counts for nothing, whatever its service."""


class OfferedService(NamedTuple):
    """A good as the swing equation sees it, with the product and the zone that its offer names."""

    good: Good
    product: str | None = None
    zone: str | None = None

    def completes(self, other: "OfferedService") -> bool:
        """Whether this is the other service, plus a product or a zone that it leaves out."""
        return all(theirs in (None, own) for own, theirs in zip(self, other, strict=True))

    @property
    def counts_as(self) -> str | None:
        """The product by which requirements may count it, which is "" for inertia."""
        return "" if self.good == INERTIA else self.product


class VolumeLimit(NamedTuple):
    """The most of a service that can count, in its own unit, and a phrase that names it."""

    volume: float = inf
    words: str = ""


class Eligibility:
    """Explains why a service counts for nothing. Each `why_` method returns a clause, or None."""

    def __init__(self, terms: Terms, requirements: RequirementIndex | None = None) -> None:
        self._terms = terms
        self._requirements = requirements or RequirementIndex(terms.requirements)

    def why_cannot_win(
        self, service: OfferedService, least: float, periods: Sequence[Period]
    ) -> str | None:
        """Say what keeps an offer from counting in all of its periods, whatever rivals offer.

        `least` is its minimum, in counted MW or MW.s. The clause follows the offer's name.
        """
        for why in (self._why_counts_for_nothing, self._why_outranked, self._why_needs_a_name):
            if all(why(service, period) for period in periods):
                return why(service, periods[0])
        maxima = [self.maximum(service, period) for period in periods]
        if all(each.volume == 0 or least > each.volume for each in maxima):
            how = "its least volume is above" if least else "there is no room for it in"
            return f"cannot win: {how} {maxima[0].words}"
        return None

    def _why_counts_for_nothing(self, service: OfferedService, period: Period) -> str | None:
        # Where energy clears, a sealed offer may be a credible loss.
        cause = self.why_worthless(service, period, has_trip=period.demand_mw is not None)
        return cause and f"counts for nothing: {cause}"

    def _why_outranked(self, service: OfferedService, period: Period) -> str | None:
        name = service.good.loss or ""
        losses_mw = period.losses_mw if name in period.losses_mw else period.demand_losses_mw
        if name and losses_mw.get(name, 0) < max(losses_mw.values(), default=0):
            return f"counts for nothing, unless the losses above {name!r} are reduced too"
        return None

    def _why_needs_a_name(self, service: OfferedService, period: Period) -> str | None:
        if (cause := self.why_not_required(service, period)) and any(
            self.why_not_required(each, period) is None for each in self._completions(service)
        ):
            return f"counts only for the frequency limits, which may not need it: {cause}"
        return None

    def _completions(self, service: OfferedService) -> Iterator[OfferedService]:
        """Yield the service with each product and zone that its offer could add."""
        products = self._terms.products.items()
        alike = [name for name, product in products if product.good(name) == service.good]
        for product in [service.product] if service.product or not alike else alike:
            for zone in [service.zone] if service.zone else [None, *self._terms.zones]:
                yield OfferedService(service.good, product, zone)

    def why_worthless(
        self, service: OfferedService, period: Period, *, has_trip: bool
    ) -> str | None:
        """Say why neither the frequency limits nor a requirement has a use for a service.

        `has_trip` is whether a unit's trip is a loss to secure, even with no named loss.
        """
        of_frequency = self._why_not_for_frequency(service, period, has_trip=has_trip)
        of_requirements = self.why_not_required(service, period)
        if of_frequency is None or of_requirements is None:
            return None
        return "; ".join(filter(None, (of_requirements, of_frequency)))

    def _why_not_for_frequency(
        self, service: OfferedService, period: Period, *, has_trip: bool
    ) -> str | None:
        """Say why the frequency limits do not count a service."""
        good, terms = service.good, self._terms
        if good.kind == "response" and not good.shape:
            return "its product has no times, so the frequency limits do not count it"
        if terms.rules.security == "report":
            return "the frequency limits are only reported, so nothing is bought for them"
        if good.loss:
            is_stated = (period.losses_mw | period.demand_losses_mw).get(good.loss)
            return None if is_stated else f"there is no loss {good.loss!r} to reduce"
        secured = [
            direction
            for direction in DIRECTIONS
            if any(period.losses_met_by(direction).values()) or (has_trip and direction == "up")
        ]
        if not secured:
            return "there is no loss to secure"
        if good == INERTIA:
            return None
        product = product_definition(good, terms.products)
        if not (answered := list(filter(product.answers, secured))):
            swing, lost = ("fall", "supply") if product.direction == "up" else ("rise", "demand")
            return f"it answers only a {swing} in frequency, and there is no loss of {lost}"
        if not product.counted_share:
            return "its product has a counted_share of 0"
        if not any(self._acts_in_time(product, direction) for direction in answered):
            return "its product adds no power before frequency is past its limit"
        return None

    def why_not_required(self, service: OfferedService, period: Period) -> str | None:
        """Say why no requirement buys a service. The clause is empty if none is of its kind."""
        weights = self.weights(service, period)
        if any(_may_buy(requirement, weight, period) for requirement, weight in weights):
            return None
        for requirement, weight in weights:
            how = "only limits it" if weight > 0 else "counts it against the volume to buy"
            return f"requirement {requirement.id!r} {how}"
        if service.good.kind not in self._requirements.kinds:
            return ""
        if service.counts_as is None:
            return "it names no product, and requirements count only named products"
        for requirement, weight in self._requirements.weights(service.counts_as, None, period.id):
            if (zones := requirement.zones) and weight > 0:
                own = f"it is in zone {service.zone!r}" if service.zone else "it names no zone"
                return (
                    f"{own}, and requirement {requirement.id!r} counts only {_join_with_or(zones)}"
                )
        for requirement, _ in self._requirements.weights(service.counts_as, service.zone or ""):
            return f"requirement {requirement.id!r} holds only in other periods"
        return "no requirement counts " + (repr(service.product) if service.product else "it")

    def weights(self, service: OfferedService, period: Period) -> list[tuple[Requirement, float]]:
        """Return the requirements that count a service in a period, each with its weight."""
        if service.counts_as is None:
            return []
        return self._requirements.weights(service.counts_as, service.zone or "", period.id)

    def maximum(self, service: OfferedService, period: Period) -> VolumeLimit:
        """Return the least room that a requirement's maximum, less what is held, leaves a service.

        A requirement with a negative weight sets none, as other awards can make room in it.
        """
        found = VolumeLimit()
        for requirement, weight in self.weights(service, period):
            if min(requirement.weights.values(), default=1) < 0:
                continue
            held_mw = requirement.held_volume(period.held_mw)
            volume = max(requirement.limits(period.id).most - held_mw, 0) / weight
            if volume < found.volume:
                words = f"the {volume:,.9g} {requirement.unit} that requirement {requirement.id!r}"
                beside = " beside what is held" if held_mw > 0 else ""
                found = VolumeLimit(volume, f"{words} allows{beside}")
        return found

    def _acts_in_time(self, product: Product, direction: Direction) -> bool:
        """Whether a droop or a relay adds power between frequency's start and its limit."""
        grid = self._terms.grid
        start_hz, limit_hz = grid.start_deviation_hz, grid.limit_hz(direction)
        return not product.follows_frequency or (
            (product.trigger_deviation_hz or 0) < limit_hz
            and settled_share(product, limit_hz) > settled_share(product, start_hz)
        )


def _may_buy(requirement: Requirement, weight: float, period: Period) -> bool:
    """Whether a requirement may buy a service of this weight.

    A minimum of 0 may hide sealed steps, and a negative weight makes room under a maximum.
    """
    least, most = requirement.limits(period.id)
    return least > -inf if weight > 0 else most < inf


def _join_with_or(names: Iterable[str]) -> str:
    quoted = [*map(repr, names)]
    return " or ".join(quoted[:5]) + " or others" * (len(quoted) > 5)
