"""Compare a result with a baseline for the same periods."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import fsum
from typing import NamedTuple, Self

from pydantic import AwareDatetime

from clearing.documents.fields import Document
from clearing.documents.products import GoodKind
from clearing.documents.result import Award, Result, Security, round_price
from clearing.settlement.statements import settlement

# MERGED: Two results for the same periods, side by side.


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

    kind: GoodKind
    """What it is."""
    product: str | None = None
    """The name of a named product."""
    delay_s: float | None = None
    """For other response, its delay."""
    delivery_time_s: float | None = None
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
    start: AwareDatetime
    """When it starts."""
    end: AwareDatetime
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
    peak_deviation_hz: Compared | None = None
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


# MERGED: Puts a result beside its baseline.


class _ProductKey(NamedTuple):
    kind: GoodKind
    product: str
    times: tuple[float, ...]


class _Purchase(NamedTuple):
    by_period: dict[str, float]
    mean_volume: float
    mean_price: float | None
    payments: float


def compare(baseline: Result, other: Result) -> Comparison:
    """Cost, payments, volumes and security, side by side. Both need the same periods' ids."""
    old_rows, new_rows = ({row.period: row for row in each.security} for each in (baseline, other))
    if odd := old_rows.keys() ^ new_rows.keys():
        raise ValueError(f"only one of the results has a period {min(odd)!r}")
    old_won, new_won = ([row for row in each.awards if row.volume] for each in (baseline, other))
    old_paid, new_paid = (
        settlement(old_won, baseline.make_whole),
        settlement(new_won, other.make_whole),
    )
    old_totals, new_totals = (
        {each.provider: float(each.total) for each in paid.providers}
        for paid in (old_paid, new_paid)
    )
    old_sales, new_sales = _group_by_product(old_won), _group_by_product(new_won)
    old_hours, new_hours = _period_hours(baseline), _period_hours(other)
    return Comparison(
        cost=Compared.of(baseline.cost, other.cost),
        payments=Compared.of(float(old_paid.payments), float(new_paid.payments)),
        make_whole=Compared.of(float(old_paid.make_whole), float(new_paid.make_whole)),
        total=Compared.of(float(old_paid.total), float(new_paid.total)),
        not_secure_before=[row.period for row in baseline.security if not row.secure],
        not_secure_after=[row.period for row in other.security if not row.secure],
        products=[
            _compare_product(
                sold,
                _sum_purchase(old_sales[sold], old_hours),
                _sum_purchase(new_sales[sold], new_hours),
            )
            for sold in sorted(old_sales.keys() | new_sales.keys())
        ],
        periods=[
            _compare_period(baseline, old_rows[row.period], other, row) for row in other.security
        ],
        providers=[
            ComparedProvider(
                provider=name, total=Compared.of(old_totals.get(name, 0), new_totals.get(name, 0))
            )
            for name in sorted(old_totals.keys() | new_totals.keys())
        ],
    )


def _group_by_product(awards: Sequence[Award]) -> Mapping[_ProductKey, list[Award]]:
    groups = defaultdict(list)
    for row in awards:
        is_plain = row.kind == "response" and not row.product
        times = (row.delay_s or 0.0, row.delivery_time_s or 0.0) if is_plain else ()
        groups[_ProductKey(row.kind, row.product or "", times)].append(row)
    return groups


def _period_hours(result: Result) -> dict[str, float]:
    return {x.period: (x.end.timestamp() - x.start.timestamp()) / 3600 for x in result.security}


def _sum_purchase(awards: Sequence[Award], hours: Mapping[str, float]) -> _Purchase:
    volumes: dict[str, list[float]] = {period: [] for period in hours}
    for row in awards:
        volumes[row.period].append(row.volume)
    amount = fsum(row.volume * hours[row.period] for row in awards)
    value = fsum(row.volume * hours[row.period] * row.price for row in awards)
    return _Purchase(
        by_period={period: round(fsum(each), 9) for period, each in volumes.items()},
        mean_volume=round(amount / fsum(hours.values()), 9),
        mean_price=round_price(value / amount) if amount else None,
        payments=round(fsum(row.payment for row in awards), 2),
    )


def _compare_product(sold: _ProductKey, old: _Purchase, new: _Purchase) -> ComparedProduct:
    delay_s, delivery_time_s = sold.times or (None, None)
    return ComparedProduct(
        kind=sold.kind,
        product=sold.product or None,
        delay_s=delay_s,
        delivery_time_s=delivery_time_s,
        volume=Compared.of(old.mean_volume, new.mean_volume),
        price=Compared.of(old.mean_price, new.mean_price),
        payments=Compared.of(old.payments, new.payments),
        by_period={id: Compared.of(old.by_period[id], each) for id, each in new.by_period.items()},
    )


def _compare_period(
    baseline: Result, old: Security, other: Result, new: Security
) -> ComparedPeriod:
    peaks = (row.rise.peak_deviation_hz if row.rise else 0.0 for row in (old, new))
    return ComparedPeriod(
        period=new.period,
        start=new.start,
        end=new.end,
        secure_before=old.secure,
        secure_after=new.secure,
        nadir_hz=Compared.of(_nadir_hz(baseline, old), _nadir_hz(other, new)),
        nadir_deviation_hz=Compared.of(old.nadir_deviation_hz, new.nadir_deviation_hz),
        rocof_hz_per_s=Compared.of(old.rocof_hz_per_s, new.rocof_hz_per_s),
        peak_deviation_hz=Compared.of(*peaks) if old.rise or new.rise else None,
    )


def _nadir_hz(result: Result, row: Security) -> float | None:
    deviation_hz = row.nadir_deviation_hz
    return None if deviation_hz is None else result.grid.nominal_frequency_hz - deviation_hz
