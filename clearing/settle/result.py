"""The result document, from the books' awards and what the needs made of them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import fsum

import numpy as np

from clearing.documents.market import Market
from clearing.documents.result import (
    Award,
    Commitment,
    PeriodPrices,
    Reason,
    RequirementOutcome,
    Result,
    Security,
    SolverReport,
)
from clearing.model.book import Book
from clearing.model.need import Concern, Valuation, Verdict
from clearing.model.sales import Awards
from clearing.model.supplier import Account
from clearing.settle.make_whole import make_whole
from clearing.settle.prices import Prices
from clearing.settle.rows import award_rows


@dataclass(frozen=True)
class Cleared:
    book: Book
    awards: list[Awards]  # for each supplier
    verdicts: list[Verdict]  # for each need
    valuations: list[Valuation]
    warnings: list[str]


def settle(market: Market, parts: Sequence[Cleared], solver: SolverReport) -> Result:
    offered = {
        good.shape
        for part in parts
        for good in part.book.sales.goods
        if good.shape and not good.product
    }
    named = (each.times for each in market.timed_products.values() if each.is_plain)
    shapes = sorted(offered.union(named))
    awards: list[Award] = []
    commitment: list[Commitment] = []
    accounts: list[Account] = []
    periods: list[PeriodPrices] = []
    outcomes: list[RequirementOutcome] = []
    warnings = [text for part in parts for text in part.warnings]
    for part in parts:
        prices, won = Prices(part.book, part.valuations), Awards.joined(part.awards)
        of_sales = prices.of_sales(won)
        reasons: list[tuple[Reason, str]] = []
        level_mwh = np.empty(len(won.volume))
        for (supplier, at), own in zip(part.book.parts(), part.awards, strict=True):
            reasons += supplier.explain(own, of_sales[at])
            accounts += supplier.accounts(own, of_sales[at])
            commitment += supplier.commitment(own, of_sales[at])
            warnings += supplier.warnings(own)
            level_mwh[at] = supplier.levels_mwh(own)
        awards += award_rows(part.book, won.volume, of_sales.paid, level_mwh, reasons)
        periods += prices.rows(shapes)
        for need, valuation in zip(part.book.needs, part.valuations, strict=True):
            outcomes += need.outcomes(won, valuation)

    verdicts = [pair for part in parts for pair in zip(part.book.needs, part.verdicts, strict=True)]
    is_met = all(verdict.is_met.all() for need, verdict in verdicts if need.is_enforced)
    starts = {period.id: period.start.timestamp() for period in market.periods}
    security = [row for part in parts for row in _security(part)]
    security.sort(key=lambda row: starts[row.period])
    return Result(
        status="cleared" if is_met else "shortfall",
        cost=fsum(account.cost for account in accounts),
        pricing=market.rules.pricing,
        grid=market.grid,
        solver=solver,
        awards=sorted(awards, key=lambda row: (row.provider, row.offer, starts[row.period])),
        prices=sorted(periods, key=lambda row: starts[row.period]),
        security=security,
        make_whole=make_whole(accounts),
        commitment=sorted(commitment, key=lambda r: (r.provider, r.offer, starts[r.period])),
        warnings=[
            *dict.fromkeys(warnings),
            *_warnings(each for _, verdict in verdicts for each in verdict.concerns),
            *(_insecure(security) if market.rules.security == "report" else ()),
        ],
        requirements=sorted(outcomes, key=lambda row: (row.id, starts[row.period])),
    )


def _insecure(security: Sequence[Security]) -> Iterator[str]:
    if names := [repr(row.period) for row in security if not row.secure]:
        yield (
            f"Security was reported and not enforced. {len(names)} of {len(security)} periods "
            f"would not be secure: {', '.join(names)}."
        )


def _security(part: Cleared) -> Iterator[Security]:
    for at, period in enumerate(part.book.horizon.periods):
        figures = {name: x for verdict in part.verdicts for name, x in verdict.figures[at].items()}
        pairs = zip(part.book.needs, part.verdicts, strict=True)
        is_secure = all(verdict.is_met[at] for need, verdict in pairs if need.is_security)
        yield Security(**period.stamp, secure=is_secure, **figures)


def _warnings(concerns: Iterable[Concern]) -> Iterator[str]:
    by_subject = defaultdict(list)
    for concern in concerns:
        by_subject[concern.subject].append(concern)
    for subject, own in sorted(by_subject.items()):
        worst = max(own, key=lambda concern: concern.severity)
        others = len({concern.period for concern in own}) - 1
        more = f" The same holds in {others} more of its periods." if others else ""
        yield f"{subject} {worst.text}{more}"
