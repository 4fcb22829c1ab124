"""The result document, from the settled books."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import fsum

from clearing.documents.market import Market
from clearing.documents.result import Result, Security, SolverReport
from clearing.model.need import Concern
from clearing.settle.book import Settled
from clearing.settle.make_whole import make_whole
from clearing.settle.rows import as_awards


def result_of(market: Market, parts: Sequence[Settled], solver: SolverReport) -> Result:
    starts = {period.id: period.start.timestamp() for period in market.periods}
    accounts = [account for part in parts for account in part.accounts]
    awards = [row for part in parts for row in part.awards]
    awards.sort(key=lambda row: (row["provider"], row["offer"], starts[row["period"]]))
    prices = [row for part in parts for row in part.prices]
    security = [row for part in parts for row in part.security]
    security.sort(key=lambda row: starts[row.period])
    commitment = [row for part in parts for row in part.commitment]
    requirements = [row for part in parts for row in part.requirements]
    return Result(
        status="cleared" if all(part.is_met for part in parts) else "shortfall",
        cost=fsum(account.cost for account in accounts),
        pricing=market.rules.pricing,
        grid=market.grid,
        solver=solver,
        awards=as_awards(awards),
        prices=sorted(prices, key=lambda row: starts[row.period]),
        security=security,
        make_whole=make_whole(accounts),
        commitment=sorted(commitment, key=lambda r: (r.provider, r.offer, starts[r.period])),
        warnings=[
            *dict.fromkeys(text for part in parts for text in part.warnings),
            *_warnings(each for part in parts for each in part.concerns),
            *(_insecure(security) if market.rules.security == "report" else ()),
        ],
        requirements=sorted(requirements, key=lambda row: (row.id, starts[row.period])),
    )


def _insecure(security: Sequence[Security]) -> Iterator[str]:
    if names := [repr(row.period) for row in security if not row.secure]:
        yield (
            f"Security was reported and not enforced. {len(names)} of {len(security)} periods "
            f"would not be secure: {', '.join(names)}."
        )


def _warnings(concerns: Iterable[Concern]) -> Iterator[str]:
    by_subject = defaultdict(list)
    for concern in concerns:
        by_subject[concern.subject].append(concern)
    for subject, own in sorted(by_subject.items()):
        worst = max(own, key=lambda concern: concern.severity)
        others = len({concern.period for concern in own}) - 1
        more = f" The same holds in {others} more of its periods." if others else ""
        yield f"{subject} {worst.text}{more}"
