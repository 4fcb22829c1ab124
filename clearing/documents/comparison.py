"""Two results for the same periods, side by side."""

from typing import Self

from pydantic import AwareDatetime

from clearing.documents.fields import Document, omitted
from clearing.documents.goods import Kind


class Compared(Document):
    """One figure of both results."""

    before: float | None
    """In the baseline. `null` if it has no such figure, or no finite one."""
    after: float | None
    """In the other result."""
    difference: float | None
    """`after` less `before`."""

    @classmethod
    def of(cls, before: float | None, after: float | None) -> Self:
        # No figure has more than nine decimal places that mean anything.
        difference = None if before is None or after is None else round(after - before, 9) + 0.0
        return cls(before=before, after=after, difference=difference)


class ComparedProduct(Document):
    """Energy, inertia, loss reduction, a named product or one speed of response, in all zones."""

    kind: Kind
    """What it is."""
    product: str | None = omitted(None)
    """The name of a named product."""
    delay_s: float | None = omitted(None)
    """For other response, its delay."""
    delivery_time_s: float | None = omitted(None)
    """And its delivery time."""
    volume: Compared
    """MW or MW.s, as a mean over the time that all the periods cover."""
    price: Compared
    """Its payments for each unit and hour that was bought."""
    payments: Compared
    """At the clearing prices."""
    by_period: dict[str, Compared]
    """The volume in each period, by id."""


class ComparedPeriod(Document):
    period: str
    """The period's id."""
    start: AwareDatetime | None = omitted(None)
    """When it starts."""
    end: AwareDatetime | None = omitted(None)
    """When it ends."""
    secure_before: bool
    """Whether every frequency limit holds in the baseline."""
    secure_after: bool
    """The same in the other result."""
    nadir_hz: Compared
    """The lowest frequency after the worst loss. `null` if the fall never stops."""
    nadir_deviation_hz: Compared
    """The same as the depth of the fall."""
    rocof_hz_per_s: Compared
    """The first and fastest rate of fall."""
    peak_deviation_hz: Compared | None = omitted(None)
    """The height of the rise, where demand can be lost."""


class ComparedProvider(Document):
    provider: str
    """Who is paid."""
    total: Compared
    """The total of its statement."""


class Comparison(Document):
    """A result beside its baseline."""

    cost: Compared
    """The awards at their offered prices."""
    payments: Compared
    """The awards at the clearing prices, as in the settlement."""
    make_whole: Compared
    """What winners are owed on top."""
    total: Compared
    """What the operator pays: the sum of those two."""
    not_secure_before: list[str]
    """Ids of the baseline's periods in which a frequency limit does not hold."""
    not_secure_after: list[str]
    """The same for the other result."""
    products: list[ComparedProduct]
    """Each that either result buys."""
    periods: list[ComparedPeriod]
    """In time order."""
    providers: list[ComparedProvider]
    """Each that wins in either result, by name."""
