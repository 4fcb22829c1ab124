"""What each caller may see of a result: which rows, and how exactly.

A provider sees its own awards, make-whole payments and commitment, and none of its rivals'. Anyone
sees the prices, the security and the requirements' outcomes, but only the operator sees them
exactly. A losing offer's shape (its delay and delivery time) is as sealed as its price. Totals are
rounded, as exact ones would be equations in the MW that each shape won, and a shape may have a
single seller. Charges add up to those totals, and are the operator's alone. `results.ResultView`
applies these rules as it reads.
"""

from collections.abc import Collection, Iterable
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json, to_json

from clearing.documents.fields import as_fraction
from clearing.documents.periods import Period
from clearing.documents.products import ResponseTimes
from clearing.documents.requirements import Requirement
from clearing.documents.result import PublicSecurity, RequirementOutcome, Security
from clearing.documents.terms import Grid, Terms
from freqclear.access.callers import Caller
from freqclear.db.schema import result_rows, result_shapes

PUBLIC_DIGITS = 3
_PUBLIC_PARTS = "prices", "security", "requirements"


def visible_rows(caller: Caller, part: str) -> sa.ColumnElement[bool]:
    """The condition for the rows of one part of a result that the caller may see."""
    return sa.true() if part in _PUBLIC_PARTS else caller.sees(result_rows.c.provider)


def find_sealed_shapes(
    connection: sa.Connection, caller: Caller, clearing_id: str, terms: Terms
) -> set[ResponseTimes]:
    """The shapes that are no product's, won nothing, and were not offered by the caller."""
    row = result_shapes.c
    shapes = sa.select(row.delay_s, row.delivery_time_s).filter_by(clearing=clearing_id)
    lost = shapes.except_(shapes.where(row.won | caller.sees(row.provider)))
    public = {product.times for product in terms.timed_products.values() if product.is_plain}
    return {(delay_s, ramp_s) for delay_s, ramp_s in connection.execute(lost)} - public


def drop_shapes(document: str, sealed: Collection[ResponseTimes]) -> str:
    """The JSON of a period's prices, less those of these shapes."""
    prices = from_json(document)
    for listed in filter(None, (prices, prices.get("unrounded"))):
        listed["response"] = [
            each
            for each in listed["response"]
            if (each["delay_s"], each["delivery_time_s"]) not in sealed
        ]
    return to_json(prices).decode()


def round_security(security: Security, period: Period, grid: Grid) -> str:
    """The JSON of a period's public security, with every figure rounded."""
    stated_by_unit = {
        "_mw": [*period.losses_mw.values(), *period.demand_losses_mw.values()],
        "_mws": [period.inertia_mws],
        "_hz_per_s": [grid.max_rocof_hz_per_s],
        "_deviation_hz": [grid.limit_hz("up"), grid.limit_hz("down")],
    }

    def round_all(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {inner: round_all(inner, each) for inner, each in value.items()}
        if not isinstance(value, float):
            return value
        stated = next((x for unit, x in stated_by_unit.items() if name.endswith(unit)), ())
        return _round_figure(value, stated)

    fields = security.model_dump(mode="json", include=set(PublicSecurity.model_fields))
    return to_json(round_all("", fields)).decode()


def round_requirement_outcome(outcome: RequirementOutcome, requirement: Requirement | None) -> str:
    """The outcome's JSON, rounded so that volume and shortfall still add up to the minimum."""
    if outcome.shortfall:
        minimum = float(f"{outcome.volume + outcome.shortfall:.9g}")
        shortfall = _round_figure(outcome.shortfall, [minimum])
        volume = float(as_fraction(minimum) - as_fraction(shortfall))
    # A result that was corrected may have had other requirements than its auction has now.
    elif requirement and requirement.holds_in(outcome.period):
        volume, shortfall = _round_figure(outcome.volume, requirement.limits(outcome.period)), 0.0
    else:
        volume, shortfall = _round_figure(outcome.volume), 0.0
    return outcome.model_copy(update={"volume": volume, "shortfall": shortfall}).model_dump_json()


def round_top_up_outcome(outcome: RequirementOutcome) -> str:
    """A top-up's minimums are net of what stands, so these figures must not add up to them."""
    rounded = {name: _round_figure(getattr(outcome, name)) for name in ("volume", "shortfall")}
    return outcome.model_copy(update=rounded).model_dump_json()


def _round_figure(figure: float, stated: Iterable[float] = ()) -> float:
    """Round, or snap to a nearer figure that the terms state, so that no limit seems broken."""
    candidates = float(f"{figure:.{PUBLIC_DIGITS}g}"), *stated
    return min(candidates, key=lambda candidate: abs(candidate - figure))
