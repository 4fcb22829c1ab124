"""A result or a comparison as short tables for people: few columns, with headings and units.

A table's name is its title here, and a column's name is its heading, with any unit on a second
line. An empty column is not shown.
"""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from clearing.documents.result import AwardList, PeriodPrices, Result
from clearing.documents.terms import SecurityRule
from clearing.report.charges import totals_by_payer
from clearing.report.labels import (
    binding_limits,
    code_label,
    compared_amounts,
    describe_shortfall_cause,
    format_money,
    product_label,
    ramp_label,
    volume_unit,
)
from clearing.report.security import (
    Contingency,
    Outcome,
    security_outcomes,
    unsecured_contingencies,
    worst_deviation,
)
from clearing.report.tables import (
    AWARDS,
    REQUIREMENTS,
    RESULT_TABLES,
    Cell,
    Heading,
    Row,
    Table,
    TableDefinition,
    list_prices,
    partial_result,
)
from clearing.settlement.comparison import Compared, Comparison

MOST_ROWS = 60
_IS_SECURE = {"secure": "yes", "not secure": "NO", "no frequency limits": "no limits"}


class FormattedNumber(str):
    """A number that is already text, but is still aligned as a number."""


def summary_table(definition: TableDefinition, rows: Iterable[Row], title: str = "") -> Table:
    """Return the columns of a table that have headings."""

    def cell(value: Cell, heading: Heading) -> Cell:
        if heading.is_money and isinstance(value, float):
            return FormattedNumber(format_money(value))
        return None if heading.hides_zero and not value else value

    headings = definition.headings
    return Table(
        title or definition.title,
        [f"{each.label}\n{each.unit}".strip() for each in headings.values()],
        [[cell(row.get(column), each) for column, each in headings.items()] for row in rows],
    )


def summarise_result(result: Result, security_rule: SecurityRule = "enforce") -> list[Table]:
    """Return any shortfalls first, and then the awards, the prices, other tables and security."""
    others = (x for x in RESULT_TABLES.values() if x.headings and x is not AWARDS)
    shortfalls = _shortfall_tables(result, security_rule)
    later = [
        *_price_tables(result),
        *(summary_table(each, each.rows(result)) for each in others),
        _charges_table(result),
        *_security_tables(result),
    ]
    return [
        *(table for table in shortfalls if table.rows),
        _awards_table(result),
        *(table for table in later if table.rows),
    ]


def _shortfall_tables(result: Result, security_rule: SecurityRule) -> Iterator[Table]:
    unsecured = [row for row in result.security if unsecured_contingencies(row)]
    has_rises = any(row.rise for row in unsecured)
    yield Table(
        "Not secure: the rules report on the frequency limits, and do not enforce them"
        if security_rule == "report"
        else "Shortfall",
        ["period", "in", "unsecured MW", "loss MW", "binding", "cause"],
        [
            [
                *(row.period, event if has_rises else None, each.shortfall_mw, each.loss_mw),
                *(binding_limits(each), describe_shortfall_cause(each)),
            ]
            for row in unsecured
            for event, each in unsecured_contingencies(row).items()
        ],
    )

    unmet = (row for row in REQUIREMENTS.rows(result) if row["shortfall"])
    yield summary_table(REQUIREMENTS, unmet, "Requirements that are not met")

    unbalanced = [row for row in result.security if row.unserved_mw or row.surplus_mw]
    has_surplus = any(row.surplus_mw for row in unbalanced)
    yield Table(
        "Energy out of balance" + (". A period with a surplus is not secure" * has_surplus),
        ["period", "unserved MW", "surplus MW"],
        [[row.period, row.unserved_mw or None, row.surplus_mw or None] for row in unbalanced],
    )


def _awards_table(result: Result) -> Table:
    """Return every award if they are few, and otherwise the best paid."""
    awards = every_award = AwardList.of(result.awards)
    title = ""
    if len(awards) > MOST_ROWS:
        winners = awards.winners()
        awards = AwardList(heapq.nlargest(MOST_ROWS, winners, key=lambda x: abs(x.payment)))
        title = (
            f"Awards: the {len(awards)} best paid of {len(winners):,} winners "
            f"in {len(result.awards):,} rows; --json gives all"
        )
    columns = every_award.columns
    sales = Counter(
        zip(*(columns[x] for x in ("provider", "offer", "kind", "period")), strict=True)
    )

    def name_ramp(row: Row) -> Row:
        """Name a response by its ramp, where nothing else tells a unit's responses apart."""
        if row["product"] or sales[row["provider"], row["offer"], row["kind"], row["period"]] == 1:
            return row
        return row | {"product": ramp_label(row["delay_s"] or 0.0, row["delivery_time_s"] or 0.0)}

    rows = AWARDS.rows(partial_result(awards=awards, make_whole=[]))
    return summary_table(AWARDS, map(name_ramp, rows), title)


def _charges_table(result: Result) -> Table:
    """Return each payer's total over all periods. One loss alone pays all, which needs no table."""
    totals = totals_by_payer(result.charges)
    rows: list[list[Cell]] = [
        [each.label, each.kind, each.largest_mw, FormattedNumber(format_money(each.amount))]
        for each in totals
        if len(totals) > 1
    ]
    return Table("Who pays", ["payer", "kind", "largest MW", "charge"], rows)


def _price_tables(result: Result) -> Iterator[Table]:
    """Yield the prices that hold with no zone, and then a table with a column for each zone."""
    unzoned: list[list[Cell]] = []
    zoned: list[list[Cell]] = []
    for period in result.prices:
        by_zone: dict[str | None, list[float]] = {name: [] for name in (*period.products, None)}
        for good, price in list_prices(period):
            if good.zone is None:
                times_s = good.delay_s, good.delivery_time_s
                unzoned.append([period.period, good.kind, good.name, *times_s, price])
            else:
                by_zone[good.name].append(price)
        zoned += [
            [period.period, name or "inertia", *prices]
            for name, prices in by_zone.items()
            if (prices if name else any(prices))  # Inertia has a row only where it has a price.
        ]
    columns = ["period", "kind", "name", "delay_s", "delivery_time_s", "price"]
    yield Table("Prices, per unit and hour", columns, unzoned)
    columns = ["period", "product", *result.prices[0].zones]
    yield Table("Prices by zone, per unit and hour", columns, zoned)


_MARGINAL_VALUES = {
    "loss": "Cost of a larger loss of supply",
    "demand_loss": "Cost of a larger loss of demand",
    "damping": "Value of load damping",
}
_PRICE_ORDER = "energy", "inertia", "product", "response", "loss_reduction", *_MARGINAL_VALUES


def prices_by_heading(
    prices: PeriodPrices, with_inertia: bool, with_losses: bool, with_marginal_values: bool
) -> dict[str, list[tuple[str, str, float]]]:
    """Group one period's prices for its page, each as a label, a kind and a price."""
    is_shown = dict.fromkeys(_MARGINAL_VALUES, with_marginal_values)
    is_shown |= {"inertia": with_inertia, "response": with_losses, "loss_reduction": with_losses}
    rank = {kind: place for place, kind in enumerate(_PRICE_ORDER)}
    if prices.zones:
        rank["inertia"], rank["product"] = rank["product"], rank["inertia"]
    listed = [(good, price) for good, price in list_prices(prices) if is_shown.get(good.kind, True)]
    listed.sort(key=lambda each: (rank.get(each[0].kind, 0), each[0].zone is None))

    grouped: dict[str, list[tuple[str, str, float]]] = {}
    for good, price in listed:
        heading, label = "", good.name or code_label(good.kind).capitalize()
        if prices.zones and good.kind in ("product", "inertia"):
            heading, label = f"{label}, by zone", good.zone or "An offer with no zone"
        elif good.kind == "product":
            heading = "Products"
        elif good.kind == "response":
            heading = "Response that states its own speed"
            label = ramp_label(good.delay_s or 0.0, good.delivery_time_s or 0.0)
        elif good.kind == "loss_reduction":
            heading = "Loss reduction, by the loss that is reduced"
        elif good.kind in _MARGINAL_VALUES:
            heading, label = "Marginal values, which nobody is paid", _MARGINAL_VALUES[good.kind]
        grouped.setdefault(heading, []).append((label, good.kind, price))
    return grouped


class Figure(NamedTuple):
    """One figure of a fall or a rise. Its value is None if it is infinite."""

    label: str
    unit: str
    value: float | None
    digits: int
    """How many significant digits a page shows."""
    if_not_finite: str = "unbounded"
    """What a page shows in place of None."""


def contingency_figures(contingency: Contingency) -> list[Figure]:
    """Return the columns of the security table, in the terminal and on the console's pages."""
    deviation_hz, time_s = worst_deviation(contingency)
    return [
        Figure("loss", "MW", contingency.loss_mw, 5),
        Figure("inertia", "MW.s", contingency.inertia_mws, 5),
        Figure("response", "MW", contingency.response_mw, 5),
        Figure("RoCoF", "Hz/s", contingency.rocof_hz_per_s, 3),
        Figure("deviation", "Hz", deviation_hz, 3),
        Figure("turns at", "s", time_s, 3, if_not_finite="never turns"),
    ]


def _security_tables(result: Result) -> Iterator[Table]:
    def cells(contingency: Contingency) -> list[Cell]:
        values = (each.value for each in contingency_figures(contingency))
        finite: list[Cell] = [FormattedNumber("inf") if each is None else each for each in values]
        return [*finite, binding_limits(contingency)]

    security = result.security
    columns = [*(f"{x.label}\n{x.unit}" for x in contingency_figures(security[0])), "binding"]
    outcomes, title = security_outcomes(security, result.awards), "Security"
    if count := list(outcomes.values()).count("no frequency limits"):
        periods = f"{count:,} of {len(security):,} periods"
        title += f": no loss is stated in {periods}, so no frequency limits"
    falls = [[row.period, _IS_SECURE[outcomes[row.period]], *cells(row)] for row in security]
    yield Table(title, ["period", "secure", *columns], falls)
    rises = [[row.period, *cells(row.rise)] for row in security if row.rise]
    yield Table("Rise after a loss of demand", ["period", *columns], rises)


def summarise_comparison(comparison: Comparison, before: Result, after: Result) -> list[Table]:
    """Return the money, the volumes and payments by product, and the nadirs of two results."""
    sides = ["before", "after", "difference"]

    def figures(compared: Compared) -> list[Cell]:
        return [compared.before, compared.after, compared.difference]

    def money(compared: Compared) -> list[Cell]:
        return [FormattedNumber(format_money(amount)) for _, amount in compared]

    amounts = [[label, *money(each)] for label, each in compared_amounts(comparison).items()]
    products = comparison.products
    volumes = [[product_label(x), volume_unit(x.kind), *figures(x.volume)] for x in products]
    payments = [[product_label(each), *money(each.payments)] for each in products]
    outcomes = [security_outcomes(each.security, each.awards) for each in (before, after)]
    return [
        Table("Money", ["", *sides], amounts),
        Table("Mean volumes", ["product", "unit", *sides], volumes),
        Table("Payments", ["product", *sides], payments),
        _nadir_table(comparison, *outcomes),
    ]


def _nadir_table(comparison: Comparison, *outcomes: Mapping[str, Outcome]) -> Table:
    before, after = (list(each.values()).count("not secure") for each in outcomes)
    return Table(
        f"Nadir, in Hz. Periods that are not secure: {before:,} before, and {after:,} after",
        ["period", "before", "after", "secure before", "secure after"],
        [
            [
                row.period,
                *(
                    "never stops" if hz is None else f"{hz:.3f}"
                    for hz in (row.nadir_hz.before, row.nadir_hz.after)
                ),
                *(_IS_SECURE[each[row.period]] for each in outcomes),
            ]
            for row in comparison.periods
        ],
    )
