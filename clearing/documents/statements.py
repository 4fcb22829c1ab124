"""Settlement statements, in whole cents."""

from decimal import Decimal
from typing import TYPE_CHECKING, Literal

from pydantic import AwareDatetime

from clearing.documents.fields import Document, omitted
from clearing.documents.goods import Kind
from clearing.documents.summaries import Summarised

if TYPE_CHECKING:
    from pandas import DataFrame


class StatementLine(Document):
    offer: str
    """The offer's id."""
    kind: Kind | Literal["make_whole"]
    """The product, or a make-whole amount."""
    period: str | None = None
    """The period's id."""
    volume: float | None = None
    """MW, or MW.s for inertia."""
    price: float | None = None
    """The clearing price, per unit and hour."""
    amount: Decimal
    """Within a cent of the exact amount."""
    product: str | None = omitted(None)
    """For response, the product that the offer names."""
    delay_s: float | None = omitted(None)
    """Where a unit won several responses in the period, this one's delay."""
    delivery_time_s: float | None = omitted(None)
    """And its delivery time."""
    start: AwareDatetime | None = omitted(None)
    """Of its period. In the service, make-whole falls due with the auction's last period."""
    end: AwareDatetime | None = omitted(None)
    """Of the same period."""
    zone: str | None = omitted(None)
    """The offer's zone."""
    auction: str | None = omitted(None)
    """In the service, the auction's id."""


class ChangedLine(StatementLine):
    """A line that a correction changed. One that it took away now has an amount of 0."""

    earlier_volume: float | None
    """Before the correction. `null` if there was no such line."""
    earlier_price: float | None
    """The same for its price."""
    earlier_amount: Decimal
    """Before the correction."""
    difference: Decimal
    """The amount less the earlier amount."""


class Difference(Document):
    earlier_total: Decimal
    """Before the correction."""
    total: Decimal
    """After it."""
    difference: Decimal
    """The total less the earlier total. Where it is negative, less is paid."""


class ProviderDifference(Difference):
    provider: str
    """Whose total changed."""


class Adjustment(Difference):
    """What one correction did to a statement or a settlement."""

    auction: str
    """The auction's id."""
    clearing: str
    """The clearing that gave the corrected result."""
    replaces: str
    """The clearing that gave the earlier result."""
    reason: str
    """The operator's reason."""
    corrected_at: AwareDatetime
    """When the corrected result was published."""
    lines: list[ChangedLine] = omitted([])
    """In a statement, the lines that changed."""
    providers: list[ProviderDifference] = omitted([])
    """In a settlement, the providers whose totals changed."""


class AuctionTotal(Document):
    """One auction's part of a statement or a settlement for a span of time."""

    auction: str
    """The auction's id."""
    name: str
    """Its label."""
    start: AwareDatetime
    """Of its first period in the span."""
    end: AwareDatetime
    """Of its last period in the span."""
    payments: Decimal
    """For the awards in those periods."""
    make_whole: Decimal
    """All of the auction's, if its last period is in the span, and else 0."""
    total: Decimal
    """Their sum."""


class ProviderTotal(Document):
    provider: str
    """Who is paid."""
    payments: Decimal
    """The sum of its awards' lines."""
    make_whole: Decimal
    """The sum of its make-whole lines."""
    total: Decimal
    """Their sum: the exact total of each auction, rounded once."""


class Statement(Summarised, ProviderTotal):
    """What one provider is paid."""

    lines: list[StatementLine]
    """One line per winning award and make-whole amount."""
    currency: str = omitted("")
    """In the service, the auctions' currency."""
    auctions: list[AuctionTotal] = omitted([])
    """For a span of time, each auction's part."""
    corrections: list[Adjustment] = omitted([])
    """What each correction changed, oldest first. The lines and the totals already include it."""

    def table(self) -> "DataFrame":
        """Its lines as a pandas table, indexed by each period's start in UTC."""
        from clearing.views.tables import table

        return table(map(vars, self.lines), StatementLine.model_fields)


class Settlement(Document):
    """What the operator pays."""

    payments: Decimal
    """The sum of the providers' payments."""
    make_whole: Decimal
    """The sum of the providers' make-whole amounts."""
    total: Decimal
    """The sum of the providers' totals."""
    providers: list[ProviderTotal]
    """Each provider's totals, by name."""
    currency: str = omitted("")
    """In the service, the auctions' currency."""
    auctions: list[AuctionTotal] = omitted([])
    """For a span of time, each auction's part."""
    corrections: list[Adjustment] = omitted([])
    """What each correction changed, oldest first. The totals already include it."""
