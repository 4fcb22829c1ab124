"""What every kind of offer has, and what it must tell the clearing about itself."""

from collections import Counter
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import Field

from clearing.documents.fields import Document, Name, Number, Seconds
from clearing.documents.goods import Times
from clearing.documents.periods import Period

Findings = Iterator[tuple[str, str]]
"""A field's name, and what is wrong with it."""


class Shape(Document):
    """A response that waits, then ramps to full power."""

    delay_s: Seconds = 0.0
    """Time from the fault to the start of the ramp."""
    delivery_time_s: Seconds
    """Length of the ramp, after the delay. 0 is a step."""

    @property
    def times(self) -> Times:
        return self.delay_s, self.delivery_time_s


@dataclass(frozen=True)
class Context:
    """The parts of a market's terms that an offer is checked against."""

    periods: Mapping[str, Period]
    with_demand: Set[str]
    products: Mapping[str, Shape]
    price_limit: float
    takes_steps: bool

    def price_problems(self, field: str, price: float) -> Findings:
        if abs(price) > self.price_limit:
            yield field, f"is beyond the price_limit of ±{self.price_limit:g}"

    def ramp_problems(self, field: str, delivery_time_s: float) -> Findings:
        if delivery_time_s == 0 and not self.takes_steps:
            yield field, "must be above 0: the intervals formulation takes no steps"


class BaseOffer(Document):
    id: Name
    """Unique among its provider's offers."""
    provider: Name
    """Who sells it."""
    price: Number
    """Per MW and hour, or per MW.s and hour for inertia. It may be negative."""
    periods: Annotated[list[Name], Field(min_length=1)] | None = None
    """Ids of the periods that it is offered in. All of them by default."""

    needs_demand: ClassVar[bool] = False

    @property
    def joins_periods(self) -> bool:
        """Whether what it wins in one period bears on another."""
        return False

    @property
    def size_per_period(self) -> int:
        """The memory that it takes in a clearing, where an offer of one service takes 1."""
        return 1

    def response_times(self, products: Mapping[str, Shape]) -> Times | None:
        """The shape of its response, if it gives any."""
        return None

    def problems(self, context: Context) -> Findings:
        """What is wrong with it under a market's terms."""
        yield from context.price_problems("price", self.price)
        names = self.periods or ()
        if unknown := [name for name in names if name not in context.periods]:
            yield "periods", f"the market has no period {unknown[0]!r}"
        elif len(set(names)) < len(names):
            yield "periods", f"period {Counter(names).most_common(1)[0][0]!r} is repeated"


def require_order(unit: str, least: float, most: float) -> None:
    if least > most:
        raise ValueError(f"min_{unit} ({least:g}) is above max_{unit} ({most:g})")
