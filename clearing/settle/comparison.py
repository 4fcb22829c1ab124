"""Puts a result beside its baseline."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import fsum
from typing import NamedTuple

from clearing.documents.comparison import (
    Compared,
    ComparedPeriod,
    ComparedProduct,
    ComparedProvider,
    Comparison,
)
from clearing.documents.goods import Kind
from clearing.documents.result import Award, Result, Security, round_price
from clearing.settle.statements import settlement


class _Sold(NamedTuple):
    kind: Kind
    product: str
    times: tuple[float, ...]


class _Bought(NamedTuple):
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
    old_sales, new_sales = _by_product(old_won), _by_product(new_won)
    old_hours, new_hours = _hours(baseline, other), _hours(other, baseline)
    return Comparison(
        cost=Compared.of(baseline.cost, other.cost),
        payments=Compared.of(float(old_paid.payments), float(new_paid.payments)),
        make_whole=Compared.of(float(old_paid.make_whole), float(new_paid.make_whole)),
        total=Compared.of(float(old_paid.total), float(new_paid.total)),
        not_secure_before=[row.period for row in baseline.security if not row.secure],
        not_secure_after=[row.period for row in other.security if not row.secure],
        products=[
            _product(sold, _bought(old_sales[sold], old_hours), _bought(new_sales[sold], new_hours))
            for sold in sorted(old_sales.keys() | new_sales.keys())
        ],
        periods=[_period(baseline, old_rows[row.period], other, row) for row in other.security],
        providers=[
            ComparedProvider(
                provider=name, total=Compared.of(old_totals.get(name, 0), new_totals.get(name, 0))
            )
            for name in sorted(old_totals.keys() | new_totals.keys())
        ],
    )


def _by_product(awards: Sequence[Award]) -> Mapping[_Sold, list[Award]]:
    groups = defaultdict(list)
    for row in awards:
        is_plain = row.kind == "response" and not row.product
        times = (row.delay_s or 0.0, row.delivery_time_s or 0.0) if is_plain else ()
        groups[_Sold(row.kind, row.product or "", times)].append(row)
    return groups


def _hours(result: Result, fallback: Result) -> dict[str, float]:
    """A file from release 0.1.0 has no times. If neither result has, the periods count alike."""
    known = {
        row.period: (row.end.timestamp() - row.start.timestamp()) / 3600
        for row in (*fallback.security, *result.security)
        if row.start and row.end
    }
    return {row.period: known.get(row.period, 1.0) for row in result.security}


def _bought(awards: Sequence[Award], hours: Mapping[str, float]) -> _Bought:
    volumes: dict[str, list[float]] = {period: [] for period in hours}
    for row in awards:
        volumes[row.period].append(row.volume)
    amount = fsum(row.volume * hours[row.period] for row in awards)
    value = fsum(row.volume * hours[row.period] * row.price for row in awards)
    return _Bought(
        by_period={period: round(fsum(each), 9) for period, each in volumes.items()},
        mean_volume=round(amount / fsum(hours.values()), 9),
        mean_price=round_price(value / amount) if amount else None,
        payments=round(fsum(row.payment for row in awards), 2),
    )


def _product(sold: _Sold, old: _Bought, new: _Bought) -> ComparedProduct:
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


def _period(baseline: Result, old: Security, other: Result, new: Security) -> ComparedPeriod:
    peaks = (row.rise.peak_deviation_hz if row.rise else 0.0 for row in (old, new))
    return ComparedPeriod(
        period=new.period,
        start=new.start or old.start,
        end=new.end or old.end,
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
