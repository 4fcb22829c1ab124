"""Summaries of a stored result: shortfalls, totals, dispatch, and awards by offer."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import ROUND_FLOOR, Decimal
from itertools import groupby
from operator import attrgetter
from typing import Any, Literal

import sqlalchemy as sa
from pydantic_core import from_json

from clearing.documents.result import Award, Commitment, MakeWhole
from clearing.report.security import Outcome, classify_periods
from clearing.report.tables import AwardGroup, award_group
from freqclear.access.throttling import with_checkpoints
from freqclear.db.paging import Page, PageRequest, cursor_key, page_of
from freqclear.db.schema import clearings, result_rows
from freqclear.files.offer_ids import in_natural_order
from freqclear.market.results import ROWS_PER_FETCH, Filter, ResultView

_OFFER_KEY, _ROW_KEY = attrgetter("provider", "offer"), attrgetter("provider", "offer", "position")


# Shortfalls


ResultFlag = Literal["shortfall", "not secure"]
"""Under `security: report`, a result can be not secure and yet have no shortfall."""
# Within a name the quotes would be escaped, so only the field itself can match.
IS_SHORT = clearings.c.summary.contains('"status":"shortfall"')
_HAS_INSECURE_PERIOD = sa.exists().where(
    result_rows.c.clearing == clearings.c.id,
    result_rows.c.part == "security",
    result_rows.c.document.contains('"secure":false'),
)


def flag_auctions(connection: sa.Connection, auction_ids: Iterable[str]) -> dict[str, ResultFlag]:
    """Which of these auctions' published results fell short. Anyone may know that."""
    is_published = ~clearings.c.indicative & clearings.c.replaced_by.is_(None)
    return _read_flags(connection, clearings.c.auction, auction_ids, is_published)


def flag_clearings(connection: sa.Connection, clearing_ids: Iterable[str]) -> dict[str, ResultFlag]:
    return _read_flags(connection, clearings.c.id, clearing_ids, sa.true())


def flag_result(result: ResultView) -> ResultFlag | None:
    return flag_clearings(result.connection, [result.clearing_id]).get(result.clearing_id)


def _read_flags(
    connection: sa.Connection,
    key: sa.Column[str],
    ids: Iterable[str],
    condition: sa.ColumnElement[bool],
) -> dict[str, ResultFlag]:
    query = sa.select(key, IS_SHORT, _HAS_INSECURE_PERIOD).where(
        key.in_(list(ids)), clearings.c.state == "done", condition
    )
    flags: dict[str, ResultFlag] = {}
    for id, is_short, is_insecure in connection.execute(query):
        if is_short:
            flags[id] = "shortfall"
        elif is_insecure:
            flags[id] = "not secure"
    return flags


def read_outcomes(result: ResultView, period: str | None = None) -> dict[str, Outcome]:
    """Each period's outcome, by id. It is public that a loss was reduced, as its sizes are."""
    reduced = sa.select(result_rows.c.period).filter_by(
        clearing=result.clearing_id, part="awards", kind="loss_reduction", won=True
    )
    security = result.security(period)
    is_needed = any(not row.loss_mw for row in security)
    return classify_periods(security, result.connection.scalars(reduced) if is_needed else ())


def find_shortfall_causes(result: ResultView) -> dict[str, set[str]]:
    """The causes in each period that is short, by its id and in time order.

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


# Totals and dispatch


_CENT = Decimal("0.01")


@dataclass
class AwardTotals:
    paid: Decimal = Decimal(0)
    """Payments and make-whole amounts, to the cent as the statements have them."""
    has_make_whole: bool = False
    winning_offers: int = 0
    volumes: dict[AwardGroup, dict[str, float]] = field(default_factory=dict)
    """The volume of each group, by period id."""


def sum_awards(result: ResultView, provider: str | None = None) -> AwardTotals:
    """Sum the awards that the caller may see. Only winners' rows are read, a batch at a time."""
    owed: dict[str, Decimal] = defaultdict(Decimal)
    volumes: dict[AwardGroup, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    winners = set()
    for row in _winning_rows(result, provider):
        owed[row["provider"]] += Decimal(repr(row["payment"]))
        winners.add((row["provider"], row["offer"]))
        volumes[award_group(row, name_provider=provider is None)][row["period"]] += row["volume"]
    make_whole = result.parsed(MakeWhole, "make_whole", provider=provider)
    for each in make_whole:
        owed[each.provider] += Decimal(repr(each.amount))
    # As in a statement, each provider's exact total is rounded once, and a half goes up.
    rounded = ((amount + _CENT / 2).quantize(_CENT, ROUND_FLOOR) for amount in owed.values())
    return AwardTotals(sum(rounded, Decimal(0)), bool(make_whole), len(winners), dict(volumes))


def _winning_rows(result: ResultView, provider: str | None) -> Iterator[dict[str, Any]]:
    """The rows as plain JSON, since validating each would take several times as long."""
    query = result.rows("awards", provider=provider, won=True)
    with result.connection.execute(query.execution_options(yield_per=ROWS_PER_FETCH)) as found:
        for batch in with_checkpoints(found.scalars().partitions()):
            yield from from_json(f"[{','.join(batch)}]")


@dataclass
class PlantDispatch:
    """What one generator, renewable or store does in one period."""

    provider: str
    offer: str
    energy_mw: float
    response_mw: float = 0.0
    inertia_mws: float = 0.0
    units_on: int | None = None
    """Only a generator has units."""
    level_mwh: float | None = None
    """What a store holds when the period ends."""


def read_dispatch(result: ResultView, period: str) -> list[PlantDispatch]:
    """The plant that the caller may see, with the largest output first."""
    plant = {
        (row.provider, row.offer): PlantDispatch(
            row.provider, row.offer, row.volume, level_mwh=row.level_mwh
        )
        for row in result.parsed(Award, "awards", period=period, kind="energy")
    }
    for row in result.parsed(Award, "awards", period=period, won=True):
        if each := plant.get((row.provider, row.offer)):
            each.response_mw += row.volume * (row.kind == "response")
            each.inertia_mws += row.volume * (row.kind == "inertia")
    for units in result.parsed(Commitment, "commitment", period=period):
        if each := plant.get((units.provider, units.offer)):
            each.units_on = units.units_on
    return sorted(plant.values(), key=lambda each: -abs(each.energy_mw))


# Awards by offer


def list_awards_by_offer(
    result: ResultView,
    providers: Iterable[str],
    wanted: PageRequest,
    filters: dict[str, Filter],
    *,
    counts_rows: bool,
) -> Page[list[Award]]:
    """A page of each offer's awards in time order, with the offers in natural order.

    The limit counts whole offers. With `counts_rows` it counts awards, and so may split an offer.
    """
    rows = _award_rows_after(result, providers, cursor_key(wanted, str, str, int), filters)
    if counts_rows:
        found = page_of(rows, wanted, _ROW_KEY)
        page = Page(
            [list(group) for _, group in groupby(found.items, _OFFER_KEY)], found.next_cursor
        )
    else:
        groups = (list(group) for _, group in groupby(rows, _OFFER_KEY))
        page = page_of(groups, wanted, lambda group: _ROW_KEY(group[-1]))
    awards = [[Award.model_validate_json(row.document) for row in group] for group in page.items]
    return Page(awards, page.next_cursor)


def _award_rows_after(
    result: ResultView, providers: Iterable[str], last: tuple[Any, ...], filters: dict[str, Filter]
) -> Iterator[Any]:
    """An offer's rows are stored together, so they are read by the range of their positions."""
    row, connection = result_rows.c, result.connection
    query = result.rows("awards", **filters).where(row.provider == sa.bindparam("provider_name"))
    ends = sa.func.min(row.position), sa.func.max(row.position)
    select_ranges = query.with_only_columns(row.offer, *ends).group_by(row.offer)
    select_rows = query.add_columns(row.provider, row.offer, row.position).order_by(row.position)
    ranges: dict[str, dict[str, list[int]]] = {}

    def list_ids(provider: str) -> Iterable[str]:
        found = connection.execute(select_ranges, {"provider_name": provider})
        ranges[provider] = {offer: positions for offer, *positions in found}
        return ranges[provider]

    for provider, offer in in_natural_order(result.auction.terms, providers, list_ids, last[:2]):
        first, final = ranges[provider][offer]
        if (provider, offer) == last[:2]:
            first = max(first, last[2] + 1)
        in_range = select_rows.where(row.position.between(first, final))
        yield from connection.execute(in_range, {"provider_name": provider}).all()
