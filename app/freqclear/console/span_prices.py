"""The prices of many auctions, lined up for a table and for charts."""

from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import dataclass
from math import fsum
from typing import NamedTuple

from clearing.documents.goods import Kind
from clearing.documents.periods import Period
from freqclear.access.budgets import paced
from freqclear.auctions.gate import Auction
from freqclear.console.breaches import flags_by_period
from freqclear.console.charts import Chart, in_time_order
from freqclear.console.outline import has_losses
from freqclear.console.price_charts import Column, price_columns, prices_over_time
from freqclear.results.flags import Flag, of_result
from freqclear.results.views import ResultView

# About two months of half-hours. With more, a chart's steps are narrower than a pixel.
_MOST_PERIODS_DRAWN = 3_000
_MOST_MARKETS_DRAWN = 4


class Heading(NamedTuple):
    kind: Kind
    label: str


@dataclass(frozen=True)
class Row:
    """The prices of one period, or their means over one auction's periods in the span."""

    auction: Auction
    period: Period
    prices: dict[Heading, float | None]
    flag: Flag | None


@dataclass(frozen=True)
class Priced:
    """One auction's part of a span."""

    by_period: list[Row]
    mean: Row
    is_corrected: bool


def priced(result: ResultView, period_ids: Set[str]) -> Priced:
    auction = result.auction
    periods = [each for each in in_time_order(auction.terms) if each.id in period_ids]
    prices = [each for each in result.prices() if each.period in period_ids]
    with_losses = has_losses(periods) or any(each.loss for each in prices)
    # Zones that share a price differ from day to day, so each keeps a column of its own.
    listed = price_columns(auction.terms, prices, has_losses=with_losses, merge_zones=False)
    columns = {Heading(each.kind, each.label): each.values for each in listed}
    flag = of_result(result)
    flags = flags_by_period(result) if flag else {}
    rows = [
        Row(auction, period, {x: values[at] for x, values in columns.items()}, flags.get(period.id))
        for at, period in enumerate(paced(periods))
    ]
    whole = periods[0].model_copy(update={"end": periods[-1].end})
    means = {heading: _mean(periods, values) for heading, values in paced(columns.items())}
    return Priced(rows, Row(auction, whole, means, flag), bool(result.row.replaces))


def headings_of(auctions: Sequence[Priced]) -> list[Heading]:
    """Those that most auctions have come first."""
    counts = Counter(heading for each in auctions for heading in each.mean.prices)
    return [heading for heading, _ in counts.most_common()]


def charts_of(auctions: Sequence[Priced], currency: str) -> list[Chart]:
    charts, markets = [], _markets(auctions)
    for market in markets[:_MOST_MARKETS_DRAWN]:
        rows = [row for each in market for row in each.by_period]
        note = "In each period."
        if len(rows) > _MOST_PERIODS_DRAWN:
            rows, note = [each.mean for each in market], "The mean of each auction."
        if len(markets) > 1:
            first, more = rows[0].auction, len(market) - 1
            note += f" From {first.terms.name or first.id}" + (
                f" and {more:,} more." if more else "."
            )
        columns = [
            Column(heading.kind, heading.label, [row.prices.get(heading) for row in rows])
            for heading in paced(headings_of(market))
        ]
        drawn = prices_over_time([row.period for row in rows], columns, currency)
        charts += [each.model_copy(update={"note": note}) for each in drawn]
    return charts


def _markets(auctions: Sequence[Priced]) -> list[list[Priced]]:
    """Runs of auctions, the longest first. One line cannot show two schedules, or an overlap."""
    markets: list[list[Priced]] = []
    for each in auctions:
        for market in markets:
            last, own = market[-1].mean, each.mean
            follows = last.period.end.timestamp() <= own.period.start.timestamp()
            if follows and last.auction.schedule == own.auction.schedule:
                market.append(each)
                break
        else:
            markets.append([each])
    return sorted(markets, key=len, reverse=True)


def _mean(periods: Sequence[Period], values: Sequence[float | None]) -> float | None:
    known = [(each.hours, x) for each, x in zip(periods, values, strict=True) if x is not None]
    return fsum(h * x for h, x in known) / fsum(h for h, _ in known) if known else None
