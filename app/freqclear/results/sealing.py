"""What is kept from a result's shared rows for anyone but the operator.

A losing offer's shape is as sealed as its price. Exact totals would be equations in the MW that
each shape won, and a shape may have a single seller.
"""

from collections.abc import Collection, Iterable
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json, to_json

from clearing.documents.fields import exact
from clearing.documents.goods import Times
from clearing.documents.periods import Period
from clearing.documents.requirements import Requirement
from clearing.documents.result import PublicSecurity, RequirementOutcome, Security
from clearing.documents.terms import Grid, Terms
from freqclear.access.callers import Caller
from freqclear.store.schema import result_shapes

PUBLIC_DIGITS = 3


def sealed_shapes(
    connection: sa.Connection, caller: Caller, clearing_id: str, terms: Terms
) -> set[Times]:
    """Those that are no product's, won nothing, and were not offered by the caller."""
    row = result_shapes.c
    shapes = sa.select(row.delay_s, row.delivery_time_s).filter_by(clearing=clearing_id)
    lost = shapes.except_(shapes.where(row.won | caller.sees(row.provider)))
    named = {product.times for product in terms.timed_products.values() if product.is_plain}
    return {(delay_s, ramp_s) for delay_s, ramp_s in connection.execute(lost)} - named


def without_shapes(document: str, sealed: Collection[Times]) -> str:
    """The JSON of a period's prices, less those of these shapes."""
    prices = from_json(document)
    for listed in filter(None, (prices, prices.get("unrounded"))):
        listed["response"] = [
            each
            for each in listed["response"]
            if (each["delay_s"], each["delivery_time_s"]) not in sealed
        ]
    return to_json(prices).decode()


def rounded_security(security: Security, period: Period, grid: Grid) -> str:
    """The JSON of its public fields, with every figure rounded."""
    stated_by_unit = {
        "_mw": [*period.losses_mw.values(), *period.demand_losses_mw.values()],
        "_mws": [period.inertia_mws],
        "_hz_per_s": [grid.max_rocof_hz_per_s],
        "_deviation_hz": [grid.limit_hz("up"), grid.limit_hz("down")],
    }

    def public(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {inner: public(inner, each) for inner, each in value.items()}
        if not isinstance(value, float):
            return value
        return _rounded(value, next((x for u, x in stated_by_unit.items() if name.endswith(u)), ()))

    fields = security.model_dump(mode="json", include=set(PublicSecurity.model_fields))
    return to_json(public("", fields)).decode()


def rounded_outcome(outcome: RequirementOutcome, requirement: Requirement | None) -> str:
    """Its JSON. The volume and the shortfall still add up to the minimum."""
    if outcome.shortfall:
        minimum = float(f"{outcome.volume + outcome.shortfall:.9g}")
        shortfall = _rounded(outcome.shortfall, [minimum])
        volume = float(exact(minimum) - exact(shortfall))
    # A result that was corrected may have had other requirements than its auction has now.
    elif requirement and requirement.holds_in(outcome.period):
        volume, shortfall = _rounded(outcome.volume, requirement.limits(outcome.period)), 0.0
    else:
        volume, shortfall = _rounded(outcome.volume), 0.0
    return outcome.model_copy(update={"volume": volume, "shortfall": shortfall}).model_dump_json()


def _rounded(figure: float, stated: Iterable[float] = ()) -> float:
    """A figure that the terms state stands in where it is nearer, so no limit seems broken."""
    candidates = float(f"{figure:.{PUBLIC_DIGITS}g}"), *stated
    return min(candidates, key=lambda candidate: abs(candidate - figure))
