"""Check a result against its market: first the rows, then each subproblem, then the money."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from clearing.documents.market import Market
from clearing.documents.products import Direction, Good
from clearing.documents.result import UNIFORM_MAKE_WHOLE, AwardList, Result
from clearing.documents.upgrade import may_lack_charges, unrecorded_security_fields, upgrade_result
from clearing.kinds import KINDS
from clearing.model.arrays import Floats, Indices, Objects, as_objects, first_indices, sum_by
from clearing.model.constraint import ConstraintCheck, Valuation
from clearing.model.published_result import PublishedPeriods, PublishedSales
from clearing.model.sales import Awards
from clearing.model.subproblem import Subproblem, split_into_subproblems
from clearing.verification.charges import ChargeCheck, check_charges
from clearing.verification.payments import Ledger
from clearing.verification.prices import (
    check_award_prices,
    check_energy_prices,
    check_period_prices,
    check_relaxed_prices,
    check_uniform_prices,
)
from clearing.verification.rows import AwardMatch, check_awards, check_rows


def find_problems(market: Market, result: Result) -> Iterator[str]:
    """Yield a sentence for each thing that is wrong with a result. Some may repeat."""
    result = upgrade_result(market, result)
    subproblems = split_into_subproblems(KINDS, market)
    awards = {name: as_objects(x) for name, x in AwardList.of(result.awards).columns.items()}
    match = AwardMatch(awards, subproblems)
    if problems := list(check_rows(market, result, match)):
        yield from problems  # The other checks look rows up, so they need them all.
        return

    verifier = _Verifier(market, result, awards)
    if problems := list(_check_clearing(market, result, verifier, match, subproblems)):
        yield from problems  # Charges follow from the rest, so they would only repeat these.
    elif result.charges or not may_lack_charges(result):
        yield from check_charges(market, result, awards, verifier.charge_checks)


def _check_clearing(
    market: Market,
    result: Result,
    verifier: "_Verifier",
    match: AwardMatch,
    subproblems: Sequence[Subproblem],
) -> Iterator[str]:
    for subproblem, rows in zip(subproblems, match.rows_of_sales(), strict=True):
        yield from verifier.check_subproblem(subproblem, rows)
        if not verifier.is_readable:
            return
    if (result.status == "cleared") != verifier.all_met:
        yield f"status is {result.status!r}, which the awards do not bear out"
    if result.pricing != market.rules.pricing:
        yield f"pricing is {result.pricing!r}, but the rules say {market.rules.pricing!r}"
    if result.grid != market.grid:
        yield "grid differs from the market's"
    yield from verifier.ledger.check(result, match.awards)


class _Verifier:
    """Checks one subproblem after another, and gathers what the checks of the whole result need."""

    def __init__(self, market: Market, result: Result, awards: Mapping[str, Objects]) -> None:
        self.is_readable = True  # False once some rows cannot be read as awards
        self.all_met = True  # whether the awards so far meet every enforced constraint
        self.ledger = Ledger(market)
        self.charge_checks: list[ChargeCheck] = []
        self._admits_losses = UNIFORM_MAKE_WHOLE in result.warnings
        self._unrecorded = unrecorded_security_fields(result)
        self._awards = awards
        self._commitment = {(row.provider, row.offer, row.period): row for row in result.commitment}
        self._prices = {row.period: row for row in result.prices}
        self._energy_prices = {row.period: row.energy or 0.0 for row in result.prices}
        self._security = {row.period: row for row in result.security}
        self._requirements = {(row.id, row.period): row for row in result.requirements}

    def check_subproblem(self, subproblem: Subproblem, rows: Indices) -> Iterator[str]:
        """Check its offers, its constraints and its prices. `rows` has the award of each sale."""
        rules = subproblem.horizon.terms.rules
        prices = [self._prices[period.id] for period in subproblem.horizon.periods]
        if any(row.guarded for row in prices):
            has_guard = rules.price_guard is not None and rules.pricing != "relaxed"
            if not (has_guard and all(row.guarded for row in prices)):
                yield f"{subproblem.horizon.name}: the price_guard cannot have set these prices"
            subproblem = subproblem.with_relaxed_pricing()
        sold = PublishedSales(
            subproblem.horizon, self._awards, rows, self._commitment, self._energy_prices
        )
        yield from check_awards(subproblem, sold)

        by_supplier = []
        for supplier, at in subproblem.supplier_slices():
            check = supplier.check(replace(sold, row=rows[at]))
            yield from check.problems
            if check.awards is None:
                self.is_readable = False
                return
            by_supplier.append(check.awards)
            self.ledger.add_extras(check.extra_costs, check.stored_values)
        self.ledger.add_awards(subproblem, sold)

        awards = Awards.concatenate(by_supplier)
        periods = PublishedPeriods(
            subproblem.horizon,
            prices=[row.before_rounding() for row in prices],
            security=[self._security[row.period] for row in prices],
            trip_prices=_trip_prices(subproblem, sold),
            requirements=self._requirements,
            unrecorded=self._unrecorded,
            value_to_others=partial(_total_value, []),
        )
        checks = yield from self._check_constraints(subproblem, awards, periods)

        valuations = [check.valuation for check in checks]
        yield from check_period_prices(subproblem, valuations, periods, prices)
        yield from check_award_prices(subproblem, periods, prices, sold)
        yield from check_energy_prices(subproblem, awards, periods, sold)
        others = sum(not each.is_security for each in subproblem.constraints)
        self.charge_checks.append(
            ChargeCheck(subproblem, awards, periods, sold, valuations[others:], valuations[:others])
        )
        pricing = subproblem.horizon.terms.rules.pricing
        if pricing == "relaxed" and all(check.is_met.all() for check in checks):
            yield from check_relaxed_prices(subproblem, awards, periods, valuations)
        if pricing == "uniform":
            multipliers = [check.multipliers() for check in checks if check.multipliers]
            yield from check_uniform_prices(
                subproblem, by_supplier, multipliers, sold, admits_losses=self._admits_losses
            )

    def _check_constraints(
        self, subproblem: Subproblem, awards: Awards, periods: PublishedPeriods
    ) -> Generator[str, None, list[ConstraintCheck]]:
        """Yield the constraints' problems, and return their checks.

        The frequency limits publish only some of their duals. They are checked last, and their
        part of a price is what the other constraints leave.
        """
        others: list[ConstraintCheck] = []
        of_security: list[ConstraintCheck] = []
        for constraint in sorted(subproblem.constraints, key=attrgetter("is_security")):
            value_to_others = partial(_total_value, [check.valuation for check in others])
            check = constraint.check(awards, replace(periods, value_to_others=value_to_others))
            (of_security if constraint.is_security else others).append(check)
            yield from check.problems
            self.all_met &= bool(check.is_met.all()) or not constraint.is_enforced
        is_secure = np.all([check.is_met for check in of_security], axis=0)
        is_secure &= [not row.surplus_mw for row in periods.security]
        differs = is_secure != [row.secure for row in periods.security]
        yield from periods.problems_where(differs, "security.secure is not true of the awards")
        return others + of_security


def _trip_prices(subproblem: Subproblem, sold: PublishedSales) -> dict[Direction, Floats]:
    """Sum the trip prices in each period. That of a trip while charging is published negative."""
    sales, periods = subproblem.sales, len(subproblem.horizon)
    if not sales.can_trip.any():
        return {"up": np.zeros(periods), "down": np.zeros(periods)}
    first = first_indices(sales.row)
    period, price = sales.period[first], sold.trip_price[first]
    return {
        "up": sum_by(period, price.clip(min=0), periods),
        "down": -sum_by(period, price.clip(max=0), periods),
    }


def _total_value(valuations: Sequence[Valuation], period: int, good: Good) -> float:
    return sum(each.price(period, good) for each in valuations)
