"""The Prices page: the prices of many auctions over a range of days, as a table and charts."""

from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass
from math import fsum
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Query, Response

from clearing.documents.periods import Period
from clearing.documents.products import GoodKind
from clearing.report.charts import Chart, PriceSeries, price_charts
from clearing.report.security import breaches_by_period
from freqclear.access.throttling import with_checkpoints
from freqclear.console.charts import auction_price_series, has_losses, local_periods
from freqclear.console.date_range_form import read_date_range
from freqclear.console.rendering import render
from freqclear.console.sessions import Anyone
from freqclear.market import downloads
from freqclear.market.auctions import Auction
from freqclear.market.result_summaries import ResultFlag, flag_result
from freqclear.market.results import ResultView
from freqclear.market.time_spans import read_results_in_span
from freqclear.web.replies import RequestedFormatInTurn, download

routes = APIRouter()

_PAGE_SIZE = 100
# About two months of half-hours. With more, a chart's steps are narrower than a pixel.
_MOST_PERIODS_DRAWN = 3_000
_MOST_RUNS_DRAWN = 4


class PriceHeading(NamedTuple):
    kind: GoodKind
    label: str


@dataclass(frozen=True)
class PriceRow:
    """The prices of one period, or their means over one auction's periods in the span."""

    auction: Auction
    period: Period
    prices: dict[PriceHeading, float | None]
    flag: ResultFlag | None


@dataclass(frozen=True)
class PricedAuction:
    """One auction's prices within a span of time."""

    by_period: list[PriceRow]
    mean: PriceRow
    is_corrected: bool


@routes.get("/prices")
def show_prices(
    call: Anyone,
    format: RequestedFormatInTurn,
    cursor: Annotated[int, Query(ge=0)] = 0,
    by: str = "",
) -> Response:
    by_currency = defaultdict(list)
    with call.reading() as connection:
        form, days = read_date_range(connection, call.request.query_params)
        if days and format != "json":
            table = downloads.span_prices_download(connection, call.caller, days.span, format)
            return download(table, format)
        results = read_results_in_span(connection, call.caller, days.span) if days else ()
        for result, period_ids in results:
            by_currency[result.auction.terms.currency].append(_read_prices(result, period_ids))
    sections, end = [], cursor + _PAGE_SIZE
    for currency, auctions in sorted(by_currency.items()):
        rows = [row for x in auctions for row in (x.by_period if by == "period" else [x.mean])]
        sections.append(
            {
                "currency": currency,
                "charts": _draw_charts(auctions, currency),
                "headings": _headings(auctions),
                "corrected": {each.mean.auction.id for each in auctions if each.is_corrected},
                "rows": rows[cursor:end],
                "cursor": end if len(rows) > end else None,
            }
        )
    return render(call.request, "prices", form=form, days=days, sections=sections)


def _read_prices(result: ResultView, period_ids: Set[str]) -> PricedAuction:
    auction = result.auction
    periods = [each for each in local_periods(auction.terms) if each.id in period_ids]
    prices = [each for each in result.prices() if each.period in period_ids]
    with_losses = has_losses(periods) or any(each.loss for each in prices)
    # Zones that share a price differ from day to day, so each keeps a column of its own.
    listed = auction_price_series(auction.terms, prices, has_losses=with_losses, merge_zones=False)
    columns = {PriceHeading(each.kind, each.label): each.values for each in listed}
    flag = flag_result(result)
    flags = _flags_by_period(result) if flag else {}
    rows = [
        PriceRow(
            auction, period, {x: values[at] for x, values in columns.items()}, flags.get(period.id)
        )
        for at, period in enumerate(with_checkpoints(periods))
    ]
    whole = periods[0].model_copy(update={"end": periods[-1].end})
    means = {
        heading: _time_weighted_mean(periods, values)
        for heading, values in with_checkpoints(columns.items())
    }
    return PricedAuction(rows, PriceRow(auction, whole, means, flag), bool(result.row.replaces))


def _headings(auctions: Sequence[PricedAuction]) -> list[PriceHeading]:
    """Return every auction's columns, with those that most auctions have first."""
    counts = Counter(heading for each in auctions for heading in each.mean.prices)
    return [heading for heading, _ in counts.most_common()]


def _draw_charts(auctions: Sequence[PricedAuction], currency: str) -> list[Chart]:
    charts, runs = [], _consecutive_runs(auctions)
    for run in runs[:_MOST_RUNS_DRAWN]:
        rows = [row for each in run for row in each.by_period]
        note = "In each period."
        if len(rows) > _MOST_PERIODS_DRAWN:
            rows, note = [each.mean for each in run], "The mean of each auction."
        if len(runs) > 1:
            first, more = rows[0].auction, len(run) - 1
            others = f" and {more:,} more" if more else ""
            note += f" From {first.terms.name or first.id}{others}."
        columns = [
            PriceSeries(heading.kind, heading.label, [row.prices.get(heading) for row in rows])
            for heading in with_checkpoints(_headings(run))
        ]
        drawn = with_checkpoints(price_charts([row.period for row in rows], columns, currency))
        charts += [each.model_copy(update={"note": note}) for each in drawn]
    return charts


def _consecutive_runs(auctions: Sequence[PricedAuction]) -> list[list[PricedAuction]]:
    """Split auctions into runs that follow each other in one schedule, with the longest first.

    Each run gets charts of its own, as one line cannot show two prices for the same time.
    """
    runs: list[list[PricedAuction]] = []
    for each in auctions:
        for run in runs:
            last, own = run[-1].mean, each.mean
            follows = last.period.end.timestamp() <= own.period.start.timestamp()
            if follows and last.auction.schedule == own.auction.schedule:
                run.append(each)
                break
        else:
            runs.append([each])
    return sorted(runs, key=len, reverse=True)


def _time_weighted_mean(periods: Sequence[Period], values: Sequence[float | None]) -> float | None:
    known = [(each.hours, x) for each, x in zip(periods, values, strict=True) if x is not None]
    return fsum(h * x for h, x in known) / fsum(h for h, _ in known) if known else None


def _flags_by_period(result: ResultView) -> dict[str, ResultFlag]:
    found = breaches_by_period(result.auction.terms, result.security(), result.requirements())
    return {
        period: "shortfall" if any(each.is_shortfall for each in breaches) else "not secure"
        for period, breaches in found.items()
    }
