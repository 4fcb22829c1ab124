"""Who pays: each period's cost of inertia, response and loss reduction, shared among its losses.

`worth` splits the cost of each good between the fall, the rise and the operator. The losses of one
direction then share theirs by runway. The costs are the statements' own whole cents, so the charges
add up to what is paid.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from math import fsum
from typing import NamedTuple

from clearing.documents.market import Market
from clearing.documents.periods import Period
from clearing.documents.products import Direction
from clearing.documents.result import AwardList, Charge, Result
from clearing.settlement.costs import CentsPaid, Winners
from clearing.settlement.statements import apportion_cents
from clearing.settlement.worth import Bought, Shares, Worth


def runway_shares(sizes_mw: Sequence[float]) -> list[float]:
    """Return each loss's share, if every slice of MW is shared equally by the losses that reach it.

    With n losses sorted so that P_1 <= ... <= P_n, and P_0 = 0:

        share_k = sum over j <= k of (P_j - P_(j-1)) / (n - j + 1) / P_n

    That is the Shapley value of the game in which the largest loss sets the cost.
    """
    shares, largest_mw = [0.0] * len(sizes_mw), max(sizes_mw, default=0.0)
    shared_mw = below_mw = 0.0
    for smaller, at in enumerate(sorted(range(len(sizes_mw)), key=sizes_mw.__getitem__)):
        shared_mw += (sizes_mw[at] - below_mw) / (len(sizes_mw) - smaller)
        shares[at], below_mw = shared_mw / largest_mw if largest_mw else 0.0, sizes_mw[at]
    return shares


def compute_charges(market: Market, result: Result, paid: CentsPaid | None = None) -> list[Charge]:
    """Return the charges of a result, whose losing awards may be left out.

    `paid` replaces the statements as they were cleared, as after outages and deductions.
    """
    winners = Winners(market, result)
    payments, make_whole = winners.costs(winners.cleared_cents() if paid is None else paid)
    trips, worth = _credible_trips(market, result), Worth(market, result)
    rows: list[tuple[Period, _Payer, int]] = []
    owed: list[float] = []
    for period in sorted(market.periods, key=lambda each: each.start.timestamp()):
        losses = [*_named_losses(period), *trips[period.id]]
        largest_mw: dict[Direction, float] = {}
        for each in losses:
            if each.direction and any(each.units_mw):
                largest_mw[each.direction] = max(largest_mw.get(each.direction, 0), *each.units_mw)
        splits = worth.split(period, winners.volumes_with_cost(period.id), largest_mw)
        payers, shares = [*losses, _OPERATOR], [*_shares_by_direction(losses), 1.0]
        pots, owed_pots = (_sum_by_payer(x[period.id], splits) for x in (payments, make_whole))
        exact = [pots[x.direction] * share for x, share in zip(payers, shares, strict=True)]
        rows += zip([period] * len(payers), payers, apportion_cents(exact), strict=True)
        owed += (owed_pots[x.direction] * share for x, share in zip(payers, shares, strict=True))
    return [
        Charge(
            **period.stamp,
            loss=payer.name,
            amount=(cents + owed_cents) / 100,
            make_whole=owed_cents / 100,
            direction=payer.direction,
            loss_mw=max(payer.units_mw, default=None),
            provider=payer.provider,
            units=len(payer.units_mw) if payer.provider else None,
        )
        for (period, payer, cents), owed_cents in zip(rows, apportion_cents(owed), strict=True)
        if payer is not _OPERATOR or cents or owed_cents
    ]


class _Payer(NamedTuple):
    """A named loss, the units of one offer, or the operator."""

    name: str | None
    direction: Direction | None
    units_mw: Sequence[float]  # Each unit of a cluster is a loss of its own.
    provider: str | None = None


_OPERATOR = _Payer(None, None, ())
_DIRECTIONS: tuple[Direction, ...] = "up", "down"


def _named_losses(period: Period) -> Iterator[_Payer]:
    for direction in _DIRECTIONS:
        for name, mw in sorted(period.losses_met_by(direction).items()):
            yield _Payer(name, direction, [mw])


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
    for provider, offer, period, kind, mw, trip_price in zip(
        *(columns[x] for x in fields), strict=True
    ):
        if kind != "energy" or not mw:
            continue
        cluster = commitment.get((provider, offer, period))
        direction: Direction = "up" if mw > 0 else "down"
        # A store's trip may be secured in one direction, while the other has no limits.
        side = security[period] if mw > 0 else security[period].rise
        has_limits = side and (
            side.loss_mw or any(periods[period].losses_met_by(direction).values())
        )
        if not has_limits or (cluster.trip_price if cluster else trip_price) is None:
            continue
        units = max(cluster.units_on, 1) if cluster else 1
        units_mw = [abs(mw) / units] * units
        if cluster and cluster.by_unit:
            units_mw = [unit.energy_mw for unit in cluster.by_unit if unit.on]
        trips[period].append(_Payer(offer, direction, units_mw, provider))
    return trips


def _shares_by_direction(losses: Sequence[_Payer]) -> list[float]:
    """Return each loss's share of its own direction's cost."""
    shares = [0.0] * len(losses)
    for direction in _DIRECTIONS:
        units = [
            (at, mw) for at, x in enumerate(losses) if x.direction == direction for mw in x.units_mw
        ]
        for (at, _), share in zip(units, runway_shares([mw for _, mw in units]), strict=True):
            shares[at] += share
    return shares


def _sum_by_payer(
    costs: Mapping[Bought, float], splits: Mapping[Bought, Shares]
) -> dict[Direction | None, float]:
    return {
        payer: fsum(cost * splits[good].get(payer, 0.0) for good, cost in costs.items() if cost)
        for payer in (*_DIRECTIONS, None)
    }
