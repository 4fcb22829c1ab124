"""Offers of one frequency service: response, inertia or loss reduction."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from clearing.documents.base_offer import (
    BaseOffer,
    CapacityUnit,
    CountedShare,
    FieldProblems,
    OfferContext,
    OfferedVolume,
    TimedResponse,
    check_min_max,
    response_good,
)
from clearing.documents.fields import (
    Flag,
    Megawatts,
    MegawattSeconds,
    Name,
    Seconds,
    as_fraction,
)
from clearing.documents.products import INERTIA, AnyProduct, Good


def suits_a_parent(min_volume: float, max_volume: float) -> bool:
    """Whether it has a minimum, or no volume. Else a tiny award would free its children."""
    return min_volume > 0 or max_volume == 0


class ServiceOffer(BaseOffer):
    """An offer of one frequency service, with optional links to other offers.

    A link can name only the same provider's offers.
    """

    block: Flag = False
    """It wins the same volume in all of its periods."""
    parent: Name | None = None
    """It wins in a period only if the offer with this id does. That needs a minimum, or 0 MW."""
    exclusive_group: Name | None = None
    """At most one offer of this group wins in a period."""
    shared_capacity: Name | None = None
    """The ratios of award to maximum in this group sum to at most 1 in a period."""
    together: Name | None = None
    """All offers with this name win the same share of their maximum, in all their periods."""

    volume_fields: ClassVar[tuple[str, str]]
    """The fields that hold its minimum and its maximum."""

    @property
    def volume_range(self) -> tuple[float, float]:
        """The least and the most that a winner gets, in the offer's own unit."""
        least, most = self.volume_fields
        return getattr(self, least), getattr(self, most)

    @property
    def can_be_parent(self) -> bool:
        return suits_a_parent(*self.volume_range)

    @property
    def joins_periods(self) -> bool:
        return self.block or self.together is not None

    @property
    def joint_name(self) -> str | None:
        return self.together

    @property
    def parent_id(self) -> str | None:
        return self.parent

    @property
    def is_made_whole_by_period(self) -> bool:
        return not self.joins_periods

    @property
    def product_name(self) -> str | None:
        """The product that it names, if any."""
        return None

    def good(self, products: Mapping[str, AnyProduct]) -> Good:
        """Return the good that it supplies."""
        raise NotImplementedError


class PowerOffer(ServiceOffer):
    """An offer of a service that is measured in MW."""

    max_mw: Megawatts
    """The most that it can win."""
    min_mw: Megawatts = 0.0
    """The least that it can win, other than nothing. Equal bounds make it all-or-nothing."""

    volume_fields: ClassVar[tuple[str, str]] = "min_mw", "max_mw"

    def capacity(self, period_id: str) -> dict[CapacityUnit, float]:
        return {"MW": self.max_mw}

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        check_min_max("mw", self.min_mw, self.max_mw)
        return self


class ResponseOffer(PowerOffer):
    """An offer of frequency response: power that arrives after a fault.

    It names a `product`, or states its own delay and delivery time. `price` is per MW and hour.
    """

    kind: Literal["response"]
    delay_s: Seconds | None = None
    """Time from the fault, not from a trigger, to the start of the ramp. 0 by default."""
    delivery_time_s: Seconds | None = None
    """Length of the ramp, after the delay. 0 is a step."""
    full_delivery_s: Seconds | None = Field(default=None, exclude=True)
    """Time from the fault to full power, in place of `delivery_time_s`."""
    product: Name | None = None
    """One of the market's named products, in place of the times."""
    counted_share: CountedShare = 1.0
    """The part of each MW that is relied on, and paid. It multiplies its product's."""

    @property
    def product_name(self) -> str | None:
        return self.product

    def good(self, products: Mapping[str, AnyProduct]) -> Good:
        return response_good(self, products)

    def response_goods(self, products: Mapping[str, AnyProduct]) -> list[Good]:
        return [self.good(products)]

    def responses_by_path(self) -> dict[str, TimedResponse]:
        return {"": self}

    def offered_volumes(self) -> Iterator[OfferedVolume]:
        if self.product and self.counted_share:
            yield OfferedVolume.counted(self.product, self.price, self.max_mw, self.counted_share)

    def problems(self, context: OfferContext) -> FieldProblems:
        yield from super().problems(context)
        yield from context.response_problems(self)

    @model_validator(mode="after")
    def _resolve_times(self) -> Self:
        if self.product is None and self.delay_s is None:
            self.delay_s = 0.0
        if self.full_delivery_s is not None:
            self.delivery_time_s = self._ramp_until(self.full_delivery_s)
            self.full_delivery_s = None
        if self.product is None and self.delivery_time_s is None:
            raise ValueError("delivery_time_s is required, or else full_delivery_s or product")
        return self

    def _ramp_until(self, full_delivery_s: float) -> float:
        """Return the length of the ramp, in seconds, that reaches full power at this time."""
        if self.delay_s is None:
            raise ValueError("give product or full_delivery_s, not both")
        ramp_s = float(as_fraction(full_delivery_s) - as_fraction(self.delay_s))
        if ramp_s < 0:
            raise ValueError("full_delivery_s counts from the fault, so it cannot be under delay_s")
        if self.delivery_time_s not in (None, ramp_s):
            raise ValueError("full_delivery_s is not delay_s + delivery_time_s; give one of them")
        return ramp_s


class InertiaOffer(ServiceOffer):
    """An offer of inertia: stored kinetic energy that slows a change in frequency.

    `price` is per MW.s and hour.
    """

    kind: Literal["inertia"]
    max_mws: MegawattSeconds
    """The most that it can win."""
    min_mws: MegawattSeconds = 0.0
    """The least that it can win, other than nothing. Equal bounds make it all-or-nothing."""

    volume_fields: ClassVar[tuple[str, str]] = "min_mws", "max_mws"

    def capacity(self, period_id: str) -> dict[CapacityUnit, float]:
        return {"MW.s": self.max_mws}

    def offered_volumes(self) -> Iterator[OfferedVolume]:
        yield OfferedVolume("", self.price, self.max_mws)

    def good(self, products: Mapping[str, AnyProduct]) -> Good:
        return INERTIA

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        check_min_max("mws", self.min_mws, self.max_mws)
        return self


class LossReductionOffer(PowerOffer):
    """An offer to make a credible loss smaller, as by part-loading a large unit.

    `price` is per MW and hour.
    """

    kind: Literal["loss_reduction"]
    loss: Name
    """The name of the loss, as in the periods' `losses_mw` or `demand_losses_mw`."""

    def good(self, products: Mapping[str, AnyProduct]) -> Good:
        return Good("loss_reduction", loss=self.loss)

    def problems(self, context: OfferContext) -> FieldProblems:
        yield from super().problems(context)
        periods = context.periods
        own = [periods[name] for name in self.periods or () if name in periods]
        if not any(period.has_loss(self.loss) for period in periods.values()):
            yield "loss", context.lacks("loss", self.loss)
        elif lacking := [period.id for period in own if not period.has_loss(self.loss)]:
            yield "loss", f"period {lacking[0]!r} has no loss {self.loss!r}"
