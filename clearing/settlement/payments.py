"""Turn each subproblem's volumes and prices into awards and payments, and assemble the result."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import fsum
from typing import Any, NamedTuple

import numpy as np

from clearing.documents.market import Market
from clearing.documents.products import ResponseTimes
from clearing.documents.result import (
    Award,
    Commitment,
    PeriodPrices,
    Reason,
    RequirementOutcome,
    Result,
    Security,
    SolverReport,
    round_price,
)
from clearing.model.arrays import Floats, first_indices, sum_by
from clearing.model.constraint import PeriodWarning, Valuation, Verdict
from clearing.model.sales import Awards, SalePrices
from clearing.model.subproblem import Subproblem
from clearing.model.supplier import Account, WinConditions
from clearing.settlement.advice import Adviser, Explanations, PublicFacts
from clearing.settlement.make_whole import compute_make_whole
from clearing.settlement.prices import ClearingPrices

# MERGED: One book's part of the result, from its awards and what the needs made of them.


class PricingOutcome(NamedTuple):
    valuations: list[Valuation]  # for each need
    warnings: list[str]
    solvers_used: set[str]
    others: Sequence[list[Valuation]] | None = ()
    """Other valuations that would have done as well, or None if they could not be found."""


@dataclass(frozen=True)
class ClearedSubproblem:
    subproblem: Subproblem
    awards: list[Awards]  # for each supplier
    verdicts: list[Verdict]  # for each need
    prices: PricingOutcome
    warnings: list[str]  # about the awards
    refused_shortfall: bool
    most_unmet: Floats  # the limits on what may go unmet, which relaxed prices keep too
    relaxed_payments: float | None  # at the prices of the search's relaxation, if that is another


@dataclass(frozen=True)
class SettledSubproblem:
    """It holds nothing of the book's model, so it is cheap to send between processes."""

    is_met: bool
    awards: list[dict[str, Any]]
    accounts: list[Account]
    commitment: list[Commitment]
    prices: list[PeriodPrices]
    security: list[Security]
    requirements: list[RequirementOutcome]
    warnings: list[str]
    concerns: list[PeriodWarning]


def priced_shapes(market: Market, subproblems: Sequence[Subproblem]) -> list[ResponseTimes]:
    """Every period prices all the ramps that the market offers or names."""
    goods = (good for subproblem in subproblems for good in subproblem.sales.goods)
    offered = {good.shape for good in goods if good.shape and not good.product}
    named = (each.times for each in market.timed_products.values() if each.is_plain)
    return sorted(offered.union(named))


def settle_subproblem(
    cleared: ClearedSubproblem, shapes: Sequence[ResponseTimes]
) -> SettledSubproblem:
    subproblem, won = cleared.subproblem, Awards.concatenate(cleared.awards)
    prices = ClearingPrices(subproblem, cleared.prices.valuations, cleared.prices.others)
    of_sales = prices.of_sales(cleared.awards)
    reasons: list[tuple[Reason, str]] = []
    accounts: list[Account] = []
    commitment: list[Commitment] = []
    warnings, level_mwh = cleared.warnings + cleared.prices.warnings, np.empty(len(won.volume))
    offered, prospects = np.empty(len(won.volume)), list[WinConditions]()
    for (supplier, at), own in zip(subproblem.supplier_slices(), cleared.awards, strict=True):
        reasons += supplier.explain(own, of_sales[at])
        prospects.append(supplier.win_conditions(own, of_sales[at]))
        offered[at] = supplier.offered_prices(own, of_sales[at])
        accounts += supplier.accounts(own, of_sales[at])
        commitment += supplier.commitment(own, of_sales[at])
        warnings += supplier.warnings(own)
        level_mwh[at] = supplier.levels_mwh(own)
    verdicts = zip(subproblem.constraints, cleared.verdicts, strict=True)
    valuations = zip(subproblem.constraints, cleared.prices.valuations, strict=True)
    price_rows = list(prices.rows(shapes, refused_shortfall=cleared.refused_shortfall))
    security = list(_security_rows(subproblem, cleared.verdicts))
    outcomes = [row for constraint, value in valuations for row in constraint.outcomes(won, value)]
    facts = PublicFacts(subproblem, prices, price_rows, security, outcomes)
    adviser = Adviser(
        subproblem, facts, WinConditions.concatenate(prospects), won.volume, of_sales.paid
    )
    told = adviser.told(reasons)
    return SettledSubproblem(
        is_met=all(
            verdict.is_met.all() for constraint, verdict in verdicts if constraint.is_enforced
        ),
        awards=_award_rows(subproblem, won.volume, of_sales, offered, level_mwh, told),
        accounts=accounts,
        commitment=commitment,
        prices=price_rows,
        security=security,
        requirements=outcomes,
        warnings=warnings,
        concerns=[each for verdict in cleared.verdicts for each in verdict.warnings],
    )


def _security_rows(subproblem: Subproblem, verdicts: Sequence[Verdict]) -> Iterator[Security]:
    for at, period in enumerate(subproblem.horizon.periods):
        figures = {
            name: x for verdict in verdicts for name, x in verdict.security_fields[at].items()
        }
        pairs = zip(subproblem.constraints, verdicts, strict=True)
        is_secure = all(
            verdict.is_met[at] for constraint, verdict in pairs if constraint.is_security
        )
        yield Security(**period.stamp, secure=is_secure and not figures["surplus_mw"], **figures)


# MERGED: The fields of a book's award rows.


def _award_rows(
    subproblem: Subproblem,
    volume: Floats,
    prices: SalePrices,
    offered_price: Floats,
    level_mwh: Floats,
    told: Explanations,
) -> list[dict[str, Any]]:
    """From figures for each sale. A cluster's row gives the reason of its unit that won most."""
    sales, periods, price = subproblem.sales, subproblem.horizon.periods, prices.paid
    by_size = np.argsort(-abs(volume), kind="stable")
    # In the order of the sales, which has an offer's energy before its response and inertia.
    lead = by_size[first_indices(sales.row[by_size])][np.argsort(first_indices(sales.row))]
    volume = sum_by(sales.row, volume)[sales.row[lead]]
    payment = volume * price[lead] * subproblem.horizon.hours[sales.period[lead]] + 0.0
    assert np.isfinite(payment).all()
    shapes = [good.shape or (None, None) for good in sales.goods]
    columns = (
        lead,
        sales.offer[lead],
        sales.good[lead],
        sales.period[lead],
        volume,
        price[lead],
        payment,
        np.where(np.isnan(offered_price), np.array(None), offered_price)[lead],
    )
    rows = [
        {
            "provider": sales.offers[offer].provider,
            "offer": sales.offers[offer].id,
            "kind": sales.goods[good].kind,
            "period": periods[period].id,
            "volume": amount,
            "price": rate,
            "payment": paid,
            "reason": told.reasons[sale],
            "explanation": told.explanations[sale],
            "delay_s": shapes[good][0],
            "delivery_time_s": shapes[good][1],
            "product": sales.product[sale],
            "zone": sales.offers[offer].zone,
            "start": periods[period].start,
            "end": periods[period].end,
            "level_mwh": None,
            "trip_price": None,
            "offered_price": asked,
            "advice": told.advice.get(sale),
        }
        for sale, offer, good, period, amount, rate, paid, asked in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]
    for at in np.flatnonzero(~np.isnan(level_mwh[lead])).tolist():
        rows[at]["level_mwh"] = float(level_mwh[lead[at]])
    # A generator's trip has its price in its row of commitment.
    has_trip_price = sales.can_trip & sales.is_kind("energy") & ~sales.has_commitment
    for at in np.flatnonzero(has_trip_price[lead]).tolist():
        rows[at]["trip_price"] = round_price(prices.trip_price[lead[at]])
    return rows


def _awards_from_rows(rows: list[dict[str, Any]]) -> list[Award]:
    """Each row has every field, in order, so it becomes an award's state as in unpickling.

    Validation would copy it, and give it a set of names that is larger than the row itself.
    """
    awards = [Award.__new__(Award) for _ in rows]
    state = Award.model_validate(rows[0]).__getstate__() if rows else {}
    for award, row in zip(awards, rows, strict=True):
        award.__setstate__(state | {"__dict__": row})
    return awards


# MERGED: The result document, from the settled books.


def build_result(
    market: Market, parts: Sequence[SettledSubproblem], solver: SolverReport
) -> Result:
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
        awards=_awards_from_rows(awards),
        prices=sorted(prices, key=lambda row: starts[row.period]),
        security=security,
        make_whole=compute_make_whole(accounts),
        commitment=sorted(commitment, key=lambda r: (r.provider, r.offer, starts[r.period])),
        warnings=[
            *dict.fromkeys(text for part in parts for text in part.warnings),
            *_summarise_concerns(each for part in parts for each in part.concerns),
            *(_warn_of_insecure_periods(security) if market.rules.security == "report" else ()),
        ],
        requirements=sorted(requirements, key=lambda row: (row.id, starts[row.period])),
    )


def _warn_of_insecure_periods(security: Sequence[Security]) -> Iterator[str]:
    if names := [repr(row.period) for row in security if not row.secure]:
        yield (
            f"Security was reported and not enforced. {len(names)} of {len(security)} periods "
            f"would not be secure: {', '.join(names)}."
        )


def _summarise_concerns(concerns: Iterable[PeriodWarning]) -> Iterator[str]:
    by_subject = defaultdict(list)
    for concern in concerns:
        by_subject[concern.subject].append(concern)
    for subject, own in sorted(by_subject.items()):
        worst = max(own, key=lambda concern: concern.severity)
        others = len({concern.period for concern in own}) - 1
        more = f" The same holds in {others} more of its periods." if others else ""
        yield f"{subject} {worst.text}{more}"
