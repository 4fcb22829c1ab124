"""Which results fell short, for lists of auctions and of clearings. Anyone may know that."""

from collections.abc import Iterable
from typing import Literal

import sqlalchemy as sa
from pydantic_core import from_json

from freqclear.faults import Outcome, outcomes_given
from freqclear.results.views import ResultView
from freqclear.store.schema import clearings, result_rows

Flag = Literal["shortfall", "not secure"]
"""Under `security: report`, a result can be not secure and yet have no shortfall."""

# Within a name the quotes would be escaped, so only the field itself can match.
IS_SHORT = clearings.c.summary.contains('"status":"shortfall"')
_HAS_INSECURE_PERIOD = sa.exists().where(
    result_rows.c.clearing == clearings.c.id,
    result_rows.c.part == "security",
    result_rows.c.document.contains('"secure":false'),
)


def of_auctions(connection: sa.Connection, auction_ids: Iterable[str]) -> dict[str, Flag]:
    """Of the result that each has now."""
    is_published = ~clearings.c.indicative & clearings.c.replaced_by.is_(None)
    return _flags(connection, clearings.c.auction, auction_ids, is_published)


def of_clearings(connection: sa.Connection, clearing_ids: Iterable[str]) -> dict[str, Flag]:
    return _flags(connection, clearings.c.id, clearing_ids, sa.true())


def of_result(result: ResultView) -> Flag | None:
    return of_clearings(result.connection, [result.clearing_id]).get(result.clearing_id)


def outcomes_of(result: ResultView, period: str | None = None) -> dict[str, Outcome]:
    """By period id. That a loss was reduced is public, as its stated and its secured size are."""
    reduced = sa.select(result_rows.c.period).filter_by(
        clearing=result.clearing_id, part="awards", kind="loss_reduction", won=True
    )
    security = result.security(period)
    is_needed = any(not row.loss_mw for row in security)
    return outcomes_given(security, result.connection.scalars(reduced) if is_needed else ())


def shortfall_causes(result: ResultView) -> dict[str, set[str]]:
    """By the id of each period that is short, in time order.

    A cause is a loss's `shortfall_cause`, `unserved`, `surplus`, or `minimum` for a requirement.
    """
    causes: dict[str, set[str]] = {id: set() for id in result.periods}
    for row in map(from_json, result.connection.scalars(result.rows("security"))):
        found = [fault.get("shortfall_cause") for fault in (row, row.get("rise") or {})]
        found += [name for name in ("unserved", "surplus") if row.get(f"{name}_mw")]
        causes[row["period"]].update(filter(None, found))
    unmet = result.rows("requirements").where(~result_rows.c.document.contains('"shortfall":0.0,'))
    for row in map(from_json, result.connection.scalars(unmet)):
        if row["shortfall"]:
            causes[row["period"]].add("minimum")
    return {id: found for id, found in causes.items() if found}


def _flags(
    connection: sa.Connection,
    key: sa.Column[str],
    ids: Iterable[str],
    condition: sa.ColumnElement[bool],
) -> dict[str, Flag]:
    query = sa.select(key, IS_SHORT, _HAS_INSECURE_PERIOD).where(
        key.in_(list(ids)), clearings.c.state == "done", condition
    )
    flags: dict[str, Flag] = {}
    for id, is_short, is_insecure in connection.execute(query):
        if is_short:
            flags[id] = "shortfall"
        elif is_insecure:
            flags[id] = "not secure"
    return flags
