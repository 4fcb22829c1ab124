"""The fields and methods that every kind of offer has."""

from collections import Counter
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, NamedTuple, Protocol

from pydantic import AfterValidator, Field

from clearing.caching import cached_property
from clearing.documents.fields import Document, Name, Number
from clearing.documents.names import KnownNames
from clearing.documents.periods import Period
from clearing.documents.products import AnyProduct, Good

FieldProblems = Iterator[tuple[str, str]]
"""Pairs of a field's name and what is wrong with it."""

CapacityUnit = Literal["MW", "MW.s"]
Declaration = Literal["must_run", "credible_loss", "aggregate"]
"""A statement about plant that a provider needs the operator's permission to make."""

# An offer's price is divided by its share, and a smaller one would take that past solvers' range.
_LEAST_SHARE = 1e-6


def _check_share(share: float) -> float:
    if 0 < share < _LEAST_SHARE:
        raise ValueError(f"must be 0, or at least {_LEAST_SHARE:f}")
    return share


CountedShare = Annotated[
    Number, Field(ge=0, le=1, exclude_if=lambda share: share == 1), AfterValidator(_check_share)
]
"""The part of a response that is relied on. JSON leaves out 1, as offers are compared as text."""


class OfferedVolume(NamedTuple):
    """What an offer could sell of one named product, or of inertia, whose product is ""."""

    product: str
    price: float
    volume: float

    @classmethod
    def counted(cls, product: str, price: float, mw: float, share: float) -> "OfferedVolume":
        """Return response as its counted MW, and the price of each. `share` must be above 0."""
        return cls(product, price / share, mw * share)


class TimedResponse(Protocol):
    """Response that names a product, or else states its own times."""

    product: str | None
    delay_s: float | None
    delivery_time_s: float | None
    counted_share: float


def response_good(response: TimedResponse, products: Mapping[str, AnyProduct]) -> Good:
    """Return the good that a response supplies: that of its product, or else of its own times."""
    if response.product is not None:
        return products[response.product].good(response.product)
    return _ramp_good(response.delay_s or 0.0, response.delivery_time_s or 0.0)


@lru_cache(maxsize=1024)
def _ramp_good(delay_s: float, delivery_time_s: float) -> Good:
    """Cached, so that the many offers of a large book share their few goods."""
    return Good("response", (delay_s, delivery_time_s))


@dataclass(frozen=True)
class OfferContext:
    """The parts of a market's terms that an offer is checked against."""

    periods: Mapping[str, Period]
    with_demand: Set[str]
    products: Mapping[str, AnyProduct]
    required_products: Set[str]
    zones: Set[str]
    price_limit: float
    refill_price: float
    takes_steps: bool
    named_products_only: bool

    @cached_property
    def names(self) -> dict[str, KnownNames]:
        """The names that the market defines, under "period", "product", "zone" and "loss"."""
        losses = (x for each in self.periods.values() for x in each.loss_names)
        named = {"period": self.periods, "product": self.products, "zone": self.zones}
        return {what: KnownNames(names) for what, names in (named | {"loss": losses}).items()}

    def lacks(self, what: str, name: str) -> str:
        """Return the message for a reference to an unknown period, product, zone or loss."""
        return f"the market has no {what} {self.names[what].missing(name)}"

    def price_problems(self, field: str, price: float) -> FieldProblems:
        if abs(price) > self.price_limit:
            yield field, f"is beyond the price_limit of ±{self.price_limit:g}"

    def response_problems(self, response: TimedResponse, prefix: str = "") -> FieldProblems:
        """Check a response's product and times. `prefix` is the path to its fields."""
        name = response.product
        if name is None and self.named_products_only:
            yield f"{prefix}product", "is required, as this market takes only its named products"
        if name is not None and name not in self.products:
            yield f"{prefix}product", self.lacks("product", name)
            return
        delay_s, delivery_time_s = response_good(response, self.products).shape or (None, None)
        if response.delay_s not in (None, delay_s):
            yield f"{prefix}delay_s", f"differs from that of product {name!r}; leave it out"
        if response.delivery_time_s not in (None, delivery_time_s):
            yield f"{prefix}delivery_time_s", f"differs from that of product {name!r}; leave it out"
        if delivery_time_s == 0 and not self.takes_steps:
            yield (
                f"{prefix}delivery_time_s",
                "must be above 0: the intervals formulation takes no steps",
            )


class BaseOffer(Document):
    """The fields that every kind of offer has."""

    id: Name
    """Unique among its provider's offers."""
    provider: Name
    """The provider's name."""
    price: Number
    """Per MW and hour, or per MW.s and hour for inertia. It may be negative."""
    periods: Annotated[list[Name], Field(min_length=1)] | None = None
    """Ids of the periods that it is offered in. All of them by default."""
    zone: Name | None = None
    """One of the market's zones. With none, it counts only for requirements that name no zones."""

    needs_demand: ClassVar[bool] = False
    """Whether it takes part only in the periods that have `demand_mw`."""
    can_consume: ClassVar[bool] = False
    """Whether its awards of energy can be negative, as those of a store that charges are."""

    def capacity(self, period_id: str) -> dict[CapacityUnit, float]:
        """The most that it could win in a period, which counts against its provider's caps."""
        raise NotImplementedError

    def offered_volumes(self) -> Iterator[OfferedVolume]:
        """What it could sell towards requirements, ignoring its links."""
        return iter(())

    def declarations(self) -> Iterator[tuple[str, Declaration]]:
        """The declarations that it makes, each after the name of the field that makes it."""
        return iter(())

    def responses_by_path(self) -> dict[str, TimedResponse]:
        """The responses that it offers, by the prefix of their fields, such as `response[1].`."""
        return {}

    def consumption_bid(self, refill_price: float) -> float:
        """What it offers to pay for each MWh that it consumes, given the rules' `refill_price`."""
        return 0.0

    @property
    def parent_id(self) -> str | None:
        """The id of the offer without which it cannot win."""
        return None

    @property
    def is_made_whole_by_period(self) -> bool:
        """Whether each period's loss is made whole alone, rather than the sum over all periods."""
        return False

    @property
    def joins_periods(self) -> bool:
        """Whether its award in one period constrains its award in another."""
        return False

    @property
    def initial_figures(self) -> list[float]:
        """The initial level in MWh, or outputs in MW, that limit its first period."""
        return []

    @property
    def joint_name(self) -> str | None:
        """The name of a group of its provider's offers whose periods all clear together, if any."""
        return None

    @property
    def size_per_period(self) -> int:
        """The memory that it takes in a clearing, relative to an offer of one service."""
        return 1

    @property
    def has_several_responses(self) -> bool:
        """Whether it has more than one award of response in a period."""
        return len(self.responses_by_path()) > 1

    def response_goods(self, products: Mapping[str, AnyProduct]) -> list[Good]:
        """Return the goods of the responses that it offers."""
        return []

    def problems(self, context: OfferContext) -> FieldProblems:
        """Yield each field that is invalid under a market's terms, with the reason.

        It answers for every offer of which this is the template. So the fields that are
        `OfferColumns`, such as `price`, are checked in `offer_problems` instead.
        """
        if self.zone is not None and self.zone not in context.zones:
            yield "zone", context.lacks("zone", self.zone)
        names = self.periods or ()
        if unknown := [name for name in names if name not in context.periods]:
            yield "periods", context.lacks("period", unknown[0])
        elif len(set(names)) < len(names):
            yield "periods", f"period {Counter(names).most_common(1)[0][0]!r} is repeated"


def check_min_max(unit: str, least: float, most: float) -> None:
    """Raise `ValueError` if `min_<unit>` is above `max_<unit>`."""
    if least > most:
        raise ValueError(f"min_{unit} ({least:g}) is above max_{unit} ({most:g})")
