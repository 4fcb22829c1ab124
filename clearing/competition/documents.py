"""The report on a market's power."""

from clearing.competition.exposure import ShortfallExposure
from clearing.documents.fields import Document
from clearing.documents.products import GoodKind


class GoodShare(Document):
    """One provider's part of one kind of good, or of one named product."""

    kind: GoodKind
    """The kind of good."""
    product: str | None
    """A named product, or `null` for all of that kind."""
    offered: float
    """MW or MW.s at its counted share, as a mean over the time that all the periods cover."""
    offered_share: float
    """That as a fraction of what all providers offer."""
    won: float | None
    """What it won, as the same mean. `null` with no result."""
    won_share: float | None
    """That as a fraction of what all providers won."""


class ProviderPower(Document):
    """One provider's shares, and whether the market can do without it."""

    provider: str
    """Its name."""
    pivotal: bool | None
    """Whether any period needs it. `null` if none is known to, but some are undecided."""
    pivotal_periods: list[str]
    """Ids of the periods that would be short without it, or shorter than they are."""
    undecided_periods: list[str]
    """Ids of the periods for which that was not found out in time."""
    paid: float | None
    """Its payments and make-whole amounts, as cleared. `null` with no result."""
    paid_share: float | None
    """That as a fraction of what the operator pays. One that pays the operator has 0."""
    goods: list[GoodShare]
    """Each kind of good, and each named product, that it offers."""


class MarketPower(Document):
    """Who has power in a market, as `market_power` returns it."""

    providers: list[ProviderPower]
    """Each provider that has offers, by name."""
    short_periods: list[str]
    """Ids of the periods that are short even with every offer, at any price."""
    undecided_periods: list[str]
    """Ids of the periods in which anything was not found out in time."""
    shortfall_exposure: ShortfallExposure
    """What the operator could pay if every period were short."""
