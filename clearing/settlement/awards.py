"""Turn each subproblem's volumes and prices into paid awards, and assemble the result."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import fsum
from typing import NamedTuple

import numpy as np

from clearing.documents.market import Market
from clearing.documents.periods import Period
from clearing.documents.products import ResponseTimes
from clearing.documents.result import (
    Award,
    AwardList,
    Commitment,
    PeriodPrices,
    RequirementOutcome,
    Result,
    Security,
    SolverReport,
    round_price,
)
from clearing.model.arrays import Floats, Objects, as_objects, first_indices, sum_by
from clearing.model.constraint import Constraint, PeriodWarning, Valuation, Verdict
from clearing.model.sales import Awards, SalePrices
from clearing.model.subproblem import Subproblem
from clearing.model.supplier import Account, Reasons, WinConditions
from clearing.settlement.advice import Adviser, Explanations, PublicFacts
from clearing.settlement.charges import compute_charges
from clearing.settlement.make_whole import compute_make_whole
from clearing.settlement.prices import ClearingPrices


class PricingOutcome(NamedTuple):
    """What a pricing rule found for one subproblem."""

    valuations: list[Valuation]  # one for each constraint
    warnings: list[str]
    solvers_used: set[str]
    alternatives: Sequence[list[Valuation]] | None = ()
    """Other valuations that are optimal too, or None if they could not be found."""


@dataclass(frozen=True)
class ClearedSubproblem:
    """A solved and priced subproblem, ready to settle."""

    subproblem: Subproblem
    awards: list[Awards]  # one for each supplier
    verdicts: list[Verdict]  # one for each constraint
    prices: PricingOutcome
    warnings: list[str]  # about the awards
    refused_shortfall: bool
    most_unmet: Floats  # upper bounds on the shortfall variables, which relaxed prices keep too
    relaxed_payments: float | None  # the bill in the LP relaxation, unless that is the same LP


@dataclass(frozen=True)
class SettledSubproblem:
    """A subproblem's rows of the result. It holds no model, so it is cheap to pickle."""

    is_met: bool
    awards: dict[str, np.ndarray]  # the fields of `Award`, and `rank` and `start_s` to sort by
    accounts: list[Account]
    commitment: list[Commitment]
    prices: list[PeriodPrices]
    security: list[Security]
    requirements: list[RequirementOutcome]
    warnings: list[str]
    period_warnings: list[PeriodWarning]


def priced_shapes(market: Market, subproblems: Sequence[Subproblem]) -> list[ResponseTimes]:
    """Return the plain ramps that the market offers or names, which every period prices."""
    goods = (good for subproblem in subproblems for good in subproblem.sales.goods)
    offered = {good.shape for good in goods if good.shape and not good.product}
    named = (each.times for each in market.timed_products.values() if each.is_plain)
    return sorted(offered.union(named))


def settle_subproblem(
    cleared: ClearedSubproblem, shapes: Sequence[ResponseTimes]
) -> SettledSubproblem:
    """Price, pay and explain every sale of a subproblem. `shapes` are from `priced_shapes`."""
    subproblem, pricing = cleared.subproblem, cleared.prices
    won = Awards.concatenate(cleared.awards)
    prices = ClearingPrices(subproblem, pricing.valuations, pricing.alternatives)
    sale_prices = prices.sale_prices(cleared.awards)

    reasons = Reasons(*np.empty((2, len(won.volume)), object))
    conditions: list[WinConditions] = []
    accounts: list[Account] = []
    commitment: list[Commitment] = []
    warnings = cleared.warnings + pricing.warnings
    offered_price, level_mwh = np.empty(len(won.volume)), np.empty(len(won.volume))
    for (supplier, at), awards in zip(subproblem.supplier_slices(), cleared.awards, strict=True):
        reasons.code[at], reasons.sentence[at] = supplier.explain(awards, sale_prices[at])
        conditions.append(supplier.win_conditions(awards, sale_prices[at]))
        offered_price[at] = supplier.offered_prices(awards, sale_prices[at])
        accounts += supplier.accounts(awards, sale_prices[at])
        commitment += supplier.commitment(awards, sale_prices[at])
        warnings += supplier.warnings(awards)
        level_mwh[at] = supplier.levels_mwh(awards)

    price_rows = prices.period_prices(shapes, refused_shortfall=cleared.refused_shortfall)
    verdicts = list(zip(subproblem.constraints, cleared.verdicts, strict=True))
    security = list(_security_rows(subproblem.horizon.periods, verdicts))
    requirements = [
        row
        for constraint, valuation in zip(subproblem.constraints, pricing.valuations, strict=True)
        for row in constraint.outcomes(won, valuation)
    ]
    facts = PublicFacts(subproblem, prices, price_rows, security, requirements)
    adviser = Adviser(subproblem, facts, WinConditions.concatenate(conditions), sale_prices.paid)
    explained = adviser.explain(won.volume, reasons)
    return SettledSubproblem(
        is_met=all(verdict.is_met.all() for each, verdict in verdicts if each.is_enforced),
        awards=_award_columns(
            subproblem, won.volume, sale_prices, offered_price, level_mwh, explained
        ),
        accounts=accounts,
        commitment=commitment,
        prices=price_rows,
        security=security,
        requirements=requirements,
        warnings=warnings,
        period_warnings=[each for verdict in cleared.verdicts for each in verdict.warnings],
    )


def _security_rows(
    periods: Sequence[Period], verdicts: Sequence[tuple[Constraint, Verdict]]
) -> Iterator[Security]:
    for at, period in enumerate(periods):
        fields = {k: v for _, verdict in verdicts for k, v in verdict.security_fields[at].items()}
        limits_hold = all(verdict.is_met[at] for each, verdict in verdicts if each.is_security)
        yield Security(**period.stamp, secure=limits_hold and not fields["surplus_mw"], **fields)


def _award_columns(
    subproblem: Subproblem,
    volume: Floats,
    prices: SalePrices,
    offered_price: Floats,
    level_mwh: Floats,
    explained: Explanations,
) -> dict[str, np.ndarray]:
    """Return the columns of the awards, from arrays with an entry for each sale.

        payment = volume x price x hours

    The units of a cluster share one row, with their total volume and the reason of the unit that
    won most.
    """
    sales, periods = subproblem.sales, subproblem.horizon.periods
    by_size = np.argsort(-abs(volume), kind="stable")
    # Each row's largest sale. Rows keep the sales' order, in which an offer's energy comes first.
    lead = by_size[first_indices(sales.row[by_size])][np.argsort(first_indices(sales.row))]
    row_volume, row_price = sum_by(sales.row, volume)[sales.row[lead]], prices.paid[lead]
    row_payment = row_volume * row_price * subproblem.horizon.hours[sales.period[lead]] + 0.0
    assert np.isfinite(row_payment).all()
    offer, good, period = sales.offer[lead], sales.good[lead], sales.period[lead]
    times = [each.shape or (None, None) for each in sales.goods]
    # A generator's trip price is in its row of `commitment` instead.
    has_trip_price = (sales.can_trip & sales.is_kind("energy") & ~sales.has_commitment)[lead]
    trip_price = np.full(len(lead), None)
    trip_price[has_trip_price] = list(map(round_price, prices.trip_price[lead[has_trip_price]]))
    return {
        "provider": sales.offers.provider[offer],
        "offer": sales.offers.id[offer],
        "kind": as_objects([each.kind for each in sales.goods])[good],
        "period": as_objects([each.id for each in periods])[period],
        "volume": row_volume,
        "price": row_price,
        "payment": row_payment,
        "reason": explained.reasons[lead],
        "explanation": explained.sentences[lead],
        "delay_s": as_objects([delay_s for delay_s, _ in times])[good],
        "delivery_time_s": as_objects([delivery_time_s for _, delivery_time_s in times])[good],
        "product": sales.product[lead],
        "zone": sales.offers.zone[offer],
        "start": as_objects([each.start for each in periods])[period],
        "end": as_objects([each.end for each in periods])[period],
        "level_mwh": _none_for_nan(level_mwh[lead]),
        "trip_price": trip_price,
        "offered_price": _none_for_nan(offered_price[lead]),
        "advice": explained.advice[lead],
        "counted_share": sales.counted_share[lead],
        "rank": sales.offers.rank[offer],
        "start_s": np.array([each.start.timestamp() for each in periods])[period],
    }


def _none_for_nan(figures: Floats) -> Objects:
    return np.where(np.isnan(figures), np.array(None), figures)


def build_result(
    market: Market, parts: Sequence[SettledSubproblem], solver: SolverReport
) -> Result:
    """Join the settled subproblems into the market's result, with make-whole and charges."""
    start = {period.id: period.start.timestamp() for period in market.periods}
    accounts = [account for part in parts for account in part.accounts]
    prices = [row for part in parts for row in part.prices]
    security = [row for part in parts for row in part.security]
    security.sort(key=lambda row: start[row.period])
    commitment = [row for part in parts for row in part.commitment]
    requirements = [row for part in parts for row in part.requirements]
    result = Result(
        status="cleared" if all(part.is_met for part in parts) else "shortfall",
        cost=fsum(account.cost for account in accounts),
        pricing=market.rules.pricing,
        grid=market.grid,
        solver=solver,
        awards=_join_awards(parts),
        prices=sorted(prices, key=lambda row: start[row.period]),
        security=security,
        make_whole=compute_make_whole(accounts),
        commitment=sorted(commitment, key=lambda r: (r.provider, r.offer, start[r.period])),
        warnings=[
            *dict.fromkeys(text for part in parts for text in part.warnings),
            *_merge_period_warnings(each for part in parts for each in part.period_warnings),
            *(_warn_of_insecure_periods(security) if market.rules.security == "report" else ()),
        ],
        requirements=sorted(requirements, key=lambda row: (row.id, start[row.period])),
    )
    result.charges = compute_charges(market, result)
    return result


def _join_awards(parts: Sequence[SettledSubproblem]) -> AwardList:
    """Return all the subproblems' awards, by provider, offer and time."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([part.awards[name] for part in parts])

    order = np.lexsort((joined("start_s"), joined("rank")))
    columns = {name: joined(name)[order].tolist() for name in Award.model_fields}
    return AwardList.from_columns(columns, len(order))


def _merge_period_warnings(warnings: Iterable[PeriodWarning]) -> Iterator[str]:
    """Yield the worst warning about each subject, with a count of its other periods."""
    by_subject = defaultdict(list)
    for warning in warnings:
        by_subject[warning.subject].append(warning)
    for subject, alike in sorted(by_subject.items()):
        worst = max(alike, key=lambda warning: warning.severity)
        others = len({warning.period for warning in alike}) - 1
        more = f" The same holds in {others} more of its periods." if others else ""
        yield f"{subject} {worst.text}{more}"


def _warn_of_insecure_periods(security: Sequence[Security]) -> Iterator[str]:
    if names := [repr(row.period) for row in security if not row.secure]:
        yield (
            f"Security was reported and not enforced. {len(names)} of {len(security)} periods "
            f"would not be secure: {', '.join(names)}."
        )
