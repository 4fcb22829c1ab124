"""Put together a market's shares, its pivotal providers and its exposure."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from math import fsum
from time import monotonic

from clearing.competition.documents import GoodShare, MarketPower, ProviderPower
from clearing.competition.exposure import shortfall_exposure
from clearing.competition.pivotal import MIP_GAP, Finding, find_pivotal
from clearing.competition.shares import (
    SharedGood,
    VolumeHours,
    offered_volume_hours,
    won_volume_hours,
)
from clearing.documents.market import Market
from clearing.documents.periods import in_time_order
from clearing.documents.result import Result, round_price
from clearing.kinds import KINDS
from clearing.model.subproblem import Subproblem, split_into_subproblems
from clearing.settlement.statements import settlement


@dataclass
class _FoundPeriods:
    """One subject's findings in all the subproblems, as ids of periods."""

    holds: set[str] = field(default_factory=set)
    undecided: set[str] = field(default_factory=set)

    def add(self, subproblem: Subproblem, finding: Finding) -> None:
        ids = [period.id for period in subproblem.horizon.periods]
        self.holds.update(compress(ids, finding.holds))
        self.undecided.update(compress(ids, finding.is_undecided))


def analyse_power(market: Market, result: Result | None, time_limit_s: float) -> MarketPower:
    """Analyse a market that is already validated. `clearing.market_power` has the arguments."""
    deadline = monotonic() + time_limit_s
    periods = in_time_order(market.periods)
    if result and (others := {*result.awards.columns["period"]} - {each.id for each in periods}):
        raise ValueError(f"the result is not this market's, which has no period {min(others)!r}")
    # The other formulations state the same limits, and take far longer.
    rules = market.rules.model_copy(update={"formulation": "convex", "mip_gap": MIP_GAP})
    subproblems = split_into_subproblems(KINDS, market.model_copy(update={"rules": rules}))
    offered = offered_volume_hours(market, subproblems)
    won = None if result is None else won_volume_hours(market, result)
    goods = _good_shares(offered, won, fsum(period.hours for period in periods))
    paid = {} if result is None else _paid(result)
    paid_shares = _fractions(paid)
    short, pivotal = _test_providers(subproblems, deadline)

    def in_order(ids: set[str]) -> list[str]:
        return [period.id for period in periods if period.id in ids]

    providers = [
        ProviderPower(
            provider=name,
            pivotal=True if found.holds else None if found.undecided else False,
            pivotal_periods=in_order(found.holds),
            undecided_periods=in_order(found.undecided),
            paid=None if result is None else paid.get(name, 0.0),
            paid_share=None if result is None else paid_shares.get(name, 0.0),
            goods=goods[name],
        )
        for name, found in sorted(pivotal.items())
    ]
    return MarketPower(
        providers=providers,
        short_periods=in_order(short.holds),
        undecided_periods=in_order(short.undecided.union(*(x.undecided for x in pivotal.values()))),
        shortfall_exposure=shortfall_exposure(market),
    )


def _test_providers(
    subproblems: Sequence[Subproblem], deadline: float
) -> tuple[_FoundPeriods, dict[str, _FoundPeriods]]:
    """Return where the market is short, and where each provider is pivotal."""
    short, pivotal = _FoundPeriods(), defaultdict[str, _FoundPeriods](_FoundPeriods)
    for each in subproblems:
        # As in a clearing, a hard subproblem may take only half of the time that is left.
        own_deadline = deadline if each is subproblems[-1] else (monotonic() + deadline) / 2
        with_all, without_each = find_pivotal(each, own_deadline)
        short.add(each, with_all)
        for provider, finding in without_each.items():
            pivotal[provider].add(each, finding)
    return short, pivotal


def _paid(result: Result) -> dict[str, float]:
    totals = settlement(result.awards, result.make_whole).providers
    return {each.provider: float(each.total) for each in totals}


def _good_shares(
    offered: VolumeHours, won: VolumeHours | None, hours: float
) -> dict[str, list[GoodShare]]:
    """List each provider's shares, with each kind of good ahead of its products."""

    def shares_of(good: SharedGood) -> Iterator[tuple[str, GoodShare]]:
        winnings = {} if won is None else won[good]
        won_shares = _fractions(winnings)
        for provider, offered_share in _fractions(offered[good]).items():
            share = GoodShare(
                kind=good.kind,
                product=good.product or None,
                offered=round_price(offered[good][provider] / hours),
                offered_share=offered_share,
                won=None if won is None else round_price(winnings.get(provider, 0.0) / hours),
                won_share=None if won is None else won_shares.get(provider, 0.0),
            )
            yield provider, share

    by_provider = defaultdict(list)
    for good in sorted(offered):
        for provider, share in shares_of(good):
            by_provider[provider].append(share)
    return by_provider


def _fractions(amounts: Mapping[str, float]) -> dict[str, float]:
    """Return each positive amount's fraction of their sum."""
    positive = {name: amount for name, amount in amounts.items() if amount > 0}
    whole = fsum(positive.values())
    return {name: round_price(amount / whole) for name, amount in positive.items()}
