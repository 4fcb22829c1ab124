"""Settlement statements, in whole cents."""

from decimal import Decimal
from typing import Literal

from clearing.documents.fields import Document, omitted
from clearing.documents.goods import Kind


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


class ProviderTotal(Document):
    provider: str
    """Who is paid."""
    payments: Decimal
    """The sum of its awards' lines."""
    make_whole: Decimal
    """The sum of its make-whole lines."""
    total: Decimal
    """Their sum: the exact total, rounded once."""


class Statement(ProviderTotal):
    """What one provider is paid."""

    lines: list[StatementLine]
    """One line per winning award and make-whole amount."""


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
