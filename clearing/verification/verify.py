"""Check a result against its market: first the rows, then each subproblem, then the money."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from clearing.documents.market import Market
from clearing.documents.products import Direction, Good
from clearing.documents.result import UNIFORM_MAKE_WHOLE, Result
from clearing.documents.upgrade import unrecorded_security_fields, upgrade_result
from clearing.kinds import KINDS
from clearing.model.arrays import Floats, first_indices, sum_by
from clearing.model.constraint import Constraint, ConstraintCheck, Valuation
from clearing.model.published import PublishedPeriods, PublishedSales
from clearing.model.sales import Awards
from clearing.model.subproblem import Subproblem, split_into_subproblems
from clearing.verification.payments import Ledgers
from clearing.verification.prices import (
    check_energy_prices,
    check_prices,
    check_relaxed_prices,
    check_uniform_prices,
)
from clearing.verification.rows import AwardKeys, RowKey, check_awards, check_rows


def find_problems(market: Market, result: Result) -> Iterator[str]:
    result = upgrade_result(market, result)
    subproblems = split_into_subproblems(KINDS, market)
    key_of = AwardKeys(market)
    keys = [key_of.of_sales(subproblem) for subproblem in subproblems]
    award_keys = key_of.of_rows(result.awards)
    if found := list(check_rows(market, result, award_keys, subproblems, keys)):
        yield from found
        return

    audit = _Verifier(result, award_keys)
    for subproblem, own_keys in zip(subproblems, keys, strict=True):
        yield from audit.problems_of(subproblem, own_keys)
        if not audit.is_readable:
            return
    if (result.status == "cleared") != audit.all_met:
        yield f"status is {result.status!r}, which the awards do not bear out"
    if result.pricing != market.rules.pricing:
        yield f"pricing is {result.pricing!r}, but the rules say {market.rules.pricing!r}"
    if result.grid != market.grid:
        yield "grid differs from the market's"
    yield from audit.ledgers.problems(market, result)


class _Verifier:
    def __init__(self, result: Result, award_keys: Sequence[RowKey]) -> None:
        self._admits_losses = UNIFORM_MAKE_WHOLE in result.warnings
        self._unrecorded = unrecorded_security_fields(result)
        self._requirements = {(row.id, row.period): row for row in result.requirements}
        self._awards = dict(zip(award_keys, result.awards, strict=True))
        self._commitment = {(row.provider, row.offer, row.period): row for row in result.commitment}
        self._prices = {row.period: row for row in result.prices}
        self._security = {row.period: row for row in result.security}
        self._energy_prices = {row.period: row.energy or 0.0 for row in result.prices}
        self.is_readable = self.all_met = True
        self.ledgers = Ledgers()

    def problems_of(self, subproblem: Subproblem, keys: Sequence[RowKey]) -> Iterator[str]:
        rules = subproblem.horizon.terms.rules
        guarded = [self._prices[period.id].guarded for period in subproblem.horizon.periods]
        if any(guarded):
            if not all(guarded) or rules.price_guard is None or rules.pricing == "relaxed":
                yield f"{subproblem.horizon.name}: the price_guard cannot have set these prices"
            subproblem = subproblem.with_relaxed_pricing()
        rows = [self._awards[key] for key in keys]
        sold = PublishedSales(subproblem.horizon, rows, self._commitment, self._energy_prices)
        yield from check_awards(subproblem, sold)

        awards = []
        for supplier, at in subproblem.supplier_slices():
            of_supplier = supplier.check(replace(sold, rows=rows[at]))
            yield from of_supplier.problems
            if of_supplier.awards is None:
                self.is_readable = False
                return
            awards.append(of_supplier.awards)
            self.ledgers.charges += of_supplier.extra_costs
            self.ledgers.holdings += of_supplier.stored_values
        self.ledgers.enter(subproblem, sold)
        yield from self._problems_of_needs(subproblem, awards, sold)

    def _problems_of_needs(
        self, subproblem: Subproblem, awards: list[Awards], sold: PublishedSales
    ) -> Iterator[str]:
        ids = [period.id for period in subproblem.horizon.periods]
        of_needs: dict[Constraint, ConstraintCheck] = {}
        periods = PublishedPeriods(
            subproblem.horizon,
            prices=[self._prices[id].before_rounding() for id in ids],
            security=[self._security[id] for id in ids],
            trip_prices=_trip_prices(subproblem, sold),
            requirements=self._requirements,
            unrecorded=self._unrecorded,
            value_to_others=partial(_total_value, []),
        )
        # Security publishes only some of its duals, so its part of a price is what the rest leave.
        for constraint in sorted(
            subproblem.constraints, key=lambda constraint: constraint.is_security
        ):
            others = [each.valuation for other, each in of_needs.items() if not other.is_security]
            periods = replace(periods, value_to_others=partial(_total_value, others))
            of_needs[constraint] = found = constraint.check(Awards.concatenate(awards), periods)
            yield from found.problems
            self.all_met &= bool(found.is_met.all()) or not constraint.is_enforced
        is_secure = np.all([each.is_met for n, each in of_needs.items() if n.is_security], axis=0)
        is_secure &= [not row.surplus_mw for row in periods.security]
        differs = is_secure != [row.secure for row in periods.security]
        yield from periods.problems_where(differs, "security.secure is not true of the awards")
        valuations = [each.valuation for each in of_needs.values()]
        yield from check_prices(
            subproblem, valuations, periods, [self._prices[id] for id in ids], sold
        )
        yield from check_energy_prices(subproblem, Awards.concatenate(awards), periods, sold)
        pricing = subproblem.horizon.terms.rules.pricing
        if pricing == "relaxed" and all(each.is_met.all() for each in of_needs.values()):
            yield from check_relaxed_prices(
                subproblem, Awards.concatenate(awards), periods, valuations
            )
        if pricing == "uniform":
            levers = [each.multipliers() for each in of_needs.values() if each.multipliers]
            yield from check_uniform_prices(
                subproblem, awards, levers, sold, admits_losses=self._admits_losses
            )


def _trip_prices(subproblem: Subproblem, sold: PublishedSales) -> dict[Direction, Floats]:
    """The sum in each period. The price of a trip while charging is published as negative."""
    first, periods = first_indices(subproblem.sales.row), len(subproblem.horizon)
    if not subproblem.sales.can_trip.any():
        return {"up": np.zeros(periods), "down": np.zeros(periods)}
    period, price = subproblem.sales.period[first], sold.trip_price[first]
    return {
        "up": sum_by(period, price.clip(min=0), periods),
        "down": -sum_by(period, price.clip(max=0), periods),
    }


def _total_value(valuations: Sequence[Valuation], period: int, good: Good) -> float:
    return sum(each.price(period, good) for each in valuations)
