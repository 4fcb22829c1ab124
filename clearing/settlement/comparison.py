"""Compare a result with a baseline for the same periods."""

from collections import defaultdict
from math import fsum
from typing import NamedTuple, Self

from pydantic import AwareDatetime

from clearing.documents.fields import Document
from clearing.documents.products import GoodKind
from clearing.documents.result import Award, AwardList, Result, round_price
from clearing.documents.upgrade import period_hours
from clearing.settlement.statements import settlement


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
        """Pair two figures, with their difference if both exist."""
        # No figure has more than nine decimal places that mean anything.
        difference = None if before is None or after is None else round(after - before, 9) + 0.0
        return cls(before=before, after=after, difference=difference)


class ComparedProduct(Document):
    """Energy, inertia, loss reduction, a named product or one speed of response, in all zones."""

    kind: GoodKind
    """The kind of good."""
    product: str | None = None
    """The name of a named product."""
    delay_s: float | None = None
    """For other response, its delay."""
    delivery_time_s: float | None = None
    """For other response, its delivery time."""
    volume: Compared
    """MW or MW.s, as a mean over the time that all the periods cover."""
    price: Compared
    """Its payments for each unit and hour that was bought."""
    payments: Compared
    """What was paid for it at the clearing prices."""
    by_period: dict[str, Compared]
    """The volume in each period, by id."""


class ComparedPeriod(Document):
    """One period's security in both results."""

    period: str
    """The period's id."""
    start: AwareDatetime | None = None
    """When it starts."""
    end: AwareDatetime | None = None
    """When it ends."""
    secure_before: bool
    """Whether every frequency limit holds in the baseline."""
    secure_after: bool
    """Whether every frequency limit holds in the other result."""
    nadir_hz: Compared
    """The lowest frequency after the worst loss. `null` if the fall never stops."""
    nadir_deviation_hz: Compared
    """The depth of that fall, from nominal."""
    rocof_hz_per_s: Compared
    """The first and fastest rate of fall."""
    peak_deviation_hz: Compared | None = None
    """The height of the rise, where demand can be lost."""


class ComparedProvider(Document):
    """What one provider is paid in both results."""

    provider: str
    """Who is paid."""
    total: Compared
    """The total of its statement."""


class Comparison(Document):
    """A result beside its baseline, as `compare` returns it."""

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
    """Ids of such periods in the other result."""
    products: list[ComparedProduct]
    """Each product that either result buys."""
    periods: list[ComparedPeriod]
    """Each period's security, in time order."""
    providers: list[ComparedProvider]
    """Each provider that wins in either result, by name."""


def compare(baseline: Result, other: Result) -> Comparison:
    """Set a result beside a baseline: costs, payments, volumes, prices and security.

    Args:
        baseline: The result to compare with, whose figures are `before`.
        other: The result whose figures are `after`. It must have the same period ids.

    Returns:
        Each figure of both results, with the difference.

    Raises:
        ValueError: One result has a period that the other lacks.
    """
    old = _Summary(baseline, period_hours(baseline, other))
    new = _Summary(other, period_hours(other, baseline))
    if odd := old.security.keys() ^ new.security.keys():
        raise ValueError(f"only one of the results has a period {min(odd)!r}")
    return Comparison(
        cost=Compared.of(baseline.cost, other.cost),
        payments=Compared.of(float(old.paid.payments), float(new.paid.payments)),
        make_whole=Compared.of(float(old.paid.make_whole), float(new.paid.make_whole)),
        total=Compared.of(float(old.paid.total), float(new.paid.total)),
        not_secure_before=[row.period for row in baseline.security if not row.secure],
        not_secure_after=[row.period for row in other.security if not row.secure],
        products=[
            _compare_product(key, old.purchase(key), new.purchase(key))
            for key in sorted(old.awards.keys() | new.awards.keys())
        ],
        periods=[_compare_period(id, old, new) for id in new.security],
        providers=[
            ComparedProvider(
                provider=name, total=Compared.of(old.totals.get(name, 0), new.totals.get(name, 0))
            )
            for name in sorted(old.totals.keys() | new.totals.keys())
        ],
    )


class _ProductKey(NamedTuple):
    kind: GoodKind
    product: str
    times: tuple[float, ...]  # only for response that names no product


class _Purchase(NamedTuple):
    """What one result bought of one product."""

    by_period: dict[str, float]
    mean_volume: float
    mean_price: float | None
    payments: float


class _Summary:
    """The figures of one result that a comparison reads."""

    def __init__(self, result: Result, hours: dict[str, float]) -> None:
        won = AwardList.of(result.awards).winners()
        self.paid = settlement(won, result.make_whole)
        self.totals = {each.provider: float(each.total) for each in self.paid.providers}
        self.security = {row.period: row for row in result.security}
        self.awards: dict[_ProductKey, list[Award]] = defaultdict(list)
        for row in won:
            is_plain = row.kind == "response" and not row.product
            times = (row.delay_s or 0.0, row.delivery_time_s or 0.0) if is_plain else ()
            self.awards[_ProductKey(row.kind, row.product or "", times)].append(row)
        self._nominal_hz = result.grid.nominal_frequency_hz
        self._hours = hours

    def purchase(self, key: _ProductKey) -> _Purchase:
        awards, hours = self.awards.get(key, []), self._hours
        volumes: dict[str, list[float]] = {period: [] for period in hours}
        for row in awards:
            volumes[row.period].append(row.volume)
        volume_hours = fsum(row.volume * hours[row.period] for row in awards)
        value = fsum(row.volume * hours[row.period] * row.price for row in awards)
        return _Purchase(
            by_period={period: round(fsum(each), 9) for period, each in volumes.items()},
            mean_volume=round(volume_hours / fsum(hours.values()), 9),
            mean_price=round_price(value / volume_hours) if volume_hours else None,
            payments=round(fsum(row.payment for row in awards), 2),
        )

    def nadir_hz(self, period_id: str) -> float | None:
        deviation_hz = self.security[period_id].nadir_deviation_hz
        return None if deviation_hz is None else self._nominal_hz - deviation_hz


def _compare_product(key: _ProductKey, old: _Purchase, new: _Purchase) -> ComparedProduct:
    delay_s, delivery_time_s = key.times or (None, None)
    return ComparedProduct(
        kind=key.kind,
        product=key.product or None,
        delay_s=delay_s,
        delivery_time_s=delivery_time_s,
        volume=Compared.of(old.mean_volume, new.mean_volume),
        price=Compared.of(old.mean_price, new.mean_price),
        payments=Compared.of(old.payments, new.payments),
        by_period={id: Compared.of(old.by_period[id], each) for id, each in new.by_period.items()},
    )


def _compare_period(period_id: str, baseline: _Summary, other: _Summary) -> ComparedPeriod:
    old, new = baseline.security[period_id], other.security[period_id]
    peaks = (row.rise.peak_deviation_hz if row.rise else 0.0 for row in (old, new))
    return ComparedPeriod(
        period=period_id,
        start=new.start or old.start,
        end=new.end or old.end,
        secure_before=old.secure,
        secure_after=new.secure,
        nadir_hz=Compared.of(baseline.nadir_hz(period_id), other.nadir_hz(period_id)),
        nadir_deviation_hz=Compared.of(old.nadir_deviation_hz, new.nadir_deviation_hz),
        rocof_hz_per_s=Compared.of(old.rocof_hz_per_s, new.rocof_hz_per_s),
        peak_deviation_hz=Compared.of(*peaks) if old.rise or new.rise else None,
    )
