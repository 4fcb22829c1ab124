"""Who pays: each period's cost of inertia, response and loss reduction, shared among its losses.

`cost_allocation` splits the cost of each good between the fall, the rise and the operator. The
losses of one direction then share theirs by runway. The costs are the statements' own whole cents,
so the charges add up to what is paid.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from clearing.documents.market import Market
from clearing.documents.periods import Period, in_time_order
from clearing.documents.products import DIRECTIONS, Direction
from clearing.documents.result import AwardList, Charge, Result
from clearing.model.arrays import Floats
from clearing.settlement.cost_allocation import AwardedGood, CostAllocation, Shares
from clearing.settlement.costs import CentsPaid, Cost, sum_costs
from clearing.settlement.statements import apportion_cents


def runway_shares(counts: Mapping[float, int]) -> dict[float, float]:
    """Return the share of one loss of each size, given how many losses have each size in MW.

    Each slice of MW is shared equally by the losses that reach it. With n losses sorted so that
    P_1 <= ... <= P_n, and P_0 = 0:

        share_k = sum over j <= k of (P_j - P_(j-1)) / (n - j + 1) / P_n

    That is the Shapley value of the game in which the largest loss sets the cost.
    """
    shares, reaching, largest_mw = {}, sum(counts.values()), max(counts, default=0.0)
    share = below_mw = 0.0
    for mw in sorted(counts):
        share += (mw - below_mw) / largest_mw / reaching if mw else 0.0
        shares[mw], below_mw, reaching = share, mw, reaching - counts[mw]
    return shares


def compute_charges(market: Market, result: Result, paid: CentsPaid | None = None) -> list[Charge]:
    """Return the charges of a result, whose losing awards may be left out.

    `paid` replaces the statements as they were cleared, as after outages and deductions.
    """
    costs, trips = sum_costs(market, result, paid), _credible_trips(market, result)
    allocation = CostAllocation(market, result)
    rows: list[tuple[Period, _Payer, int]] = []
    owed: list[float] = []
    for period in in_time_order(market.periods):
        losses = [*_named_losses(period), *trips[period.id]]
        volumes = {good: cost.volume for good, cost in costs[period.id].items()}
        splits = allocation.split(period, volumes, _largest_mw(losses))
        payers, shares = [*losses, _OPERATOR], [*_shares_by_direction(losses), 1.0]
        borne = _sum_by_payer(costs[period.id], splits)
        exact = [share * borne[x.direction] for x, share in zip(payers, shares, strict=True)]
        # A period's payments are whole cents, but make-whole is so only over all periods.
        rows += zip(repeat(period), payers, apportion_cents([payments for payments, _ in exact]))
        owed += (make_whole for _, make_whole in exact)
    return [
        Charge(
            **period.stamp,
            loss=payer.name,
            amount=(cents + owed_cents) / 100,
            make_whole=owed_cents / 100,
            direction=payer.direction,
            loss_mw=max(payer.units_by_mw, default=None),
            provider=payer.provider,
            units=sum(payer.units_by_mw.values()) if payer.provider else None,
        )
        for (period, payer, cents), owed_cents in zip(rows, apportion_cents(owed), strict=True)
        if payer is not _OPERATOR or cents or owed_cents
    ]


class _Payer(NamedTuple):
    """A named loss, the units of one offer, or the operator."""

    name: str | None
    direction: Direction | None
    units_by_mw: Mapping[float, int]  # Each unit of a cluster is a loss of its own.
    provider: str | None = None


_OPERATOR = _Payer(None, None, {})


def _named_losses(period: Period) -> Iterator[_Payer]:
    for direction in DIRECTIONS:
        for name, mw in sorted(period.losses_met_by(direction).items()):
            yield _Payer(name, direction, {mw: 1})


def _credible_trips(market: Market, result: Result) -> dict[str, list[_Payer]]:
    """Return the units whose trips are secured and that run, by period id."""
    trips: dict[str, list[_Payer]] = defaultdict(list)
    periods = {period.id: period for period in market.periods if period.demand_mw is not None}
    if not periods:
        return trips
    commitment = {(row.provider, row.offer, row.period): row for row in result.commitment}
    security = {row.period: row for row in result.security}
    columns = AwardList.of(result.awards).columns
    fields = "provider", "offer", "period", "kind", "volume", "trip_price"
    awards = zip(*(columns[name] for name in fields), strict=True)
    for provider, offer, period, kind, mw, trip_price in awards:
        if kind != "energy" or not mw:
            continue
        cluster = commitment.get((provider, offer, period))
        direction: Direction = "up" if mw > 0 else "down"
        # A store's trip may be secured in one direction, while the other has no limits.
        side = security[period] if mw > 0 else security[period].rise
        named_mw = periods[period].losses_met_by(direction).values()
        has_limits = side and (side.loss_mw or any(named_mw))
        if not has_limits or (cluster.trip_price if cluster else trip_price) is None:
            continue
        units = max(cluster.units_on, 1) if cluster else 1
        units_by_mw = {abs(mw) / units: units}
        if cluster and cluster.by_unit:
            units_by_mw = Counter(unit.energy_mw for unit in cluster.by_unit if unit.on)
        trips[period].append(_Payer(offer, direction, units_by_mw, provider))
    return trips


def _shares_by_direction(losses: Sequence[_Payer]) -> list[float]:
    """Return each loss's share of its own direction's cost."""
    counts: dict[Direction | None, Counter[float]] = defaultdict(Counter)
    for each in losses:
        counts[each.direction].update(each.units_by_mw)
    shares = {direction: runway_shares(own) for direction, own in counts.items()}
    return [
        sum(units * shares[each.direction][mw] for mw, units in each.units_by_mw.items())
        for each in losses
    ]


def _largest_mw(losses: Sequence[_Payer]) -> dict[Direction, float]:
    """Return the largest loss in each direction that has one above 0 MW."""
    largest_mw = {
        direction: max(
            (max(x.units_by_mw) for x in losses if x.direction == direction), default=0.0
        )
        for direction in DIRECTIONS
    }
    return {direction: mw for direction, mw in largest_mw.items() if mw}


def _sum_by_payer(
    costs: Mapping[AwardedGood, Cost], splits: Mapping[AwardedGood, Shares]
) -> dict[Direction | None, Floats]:
    """Return the payments and the make-whole that each direction bears, and the operator."""
    borne: dict[Direction | None, Floats] = defaultdict(lambda: np.zeros(2))
    for good, shares in splits.items():
        for payer, share in shares.items():
            borne[payer] += share * np.array([costs[good].payments, costs[good].make_whole])
    return borne
