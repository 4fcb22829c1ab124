"""Results and comparisons as tables in the terminal."""

import heapq
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from rich import box
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from clearing.documents.result import (
    Award,
    PeriodPrices,
    RequirementOutcome,
    Result,
    Rise,
    Security,
    SolverReport,
)
from clearing.documents.terms import SecurityRule
from clearing.report import tables
from clearing.report.labels import (
    binding_limits,
    code_label,
    compared_amounts,
    describe_shortfall_cause,
    product_label,
    ramp_label,
)
from clearing.report.security import Outcome, security_outcomes, unsecured_contingencies
from clearing.report.tables import Cell
from clearing.settlement.comparison import Compared, ComparedPeriod, Comparison
from freqclear.files import export

# MERGED: Results as tables in the terminal.


MOST_ROWS = 60
IS_SECURE = {"secure": "yes", "not secure": "NO", "no frequency limits": "no limits"}
_NOT_SECURE = "Not secure: the rules report on the frequency limits, and do not enforce them"


def print_result(result: Result, currency: str, security: SecurityRule = "enforce") -> None:
    """Any shortfall, then the awards, prices, security and warnings. Long tables are cut short."""
    console = Console(markup=False, emoji=False, highlight=False)
    console.print(_headline(result, currency), soft_wrap=True)
    if unsecured := [row for row in result.security if unsecured_contingencies(row)]:
        print_table(_shortfall(unsecured), _NOT_SECURE if security == "report" else None)
    if unmet := [row for row in result.requirements if row.shortfall]:
        print_table(_requirements(unmet), "Requirements that are not met")
    if unbalanced := [row for row in result.security if row.unserved_mw or row.surplus_mw]:
        print_table(_imbalance(unbalanced))
    print_table(_awards(result))
    unzoned = (each.model_copy(update={"zones": {}}) for each in result.prices)
    print_table(export.prices_table(unzoned, with_times=False), "Prices, per unit and hour")
    if (by_zone := _zone_prices(result.prices)).rows:
        print_table(by_zone)
    if result.requirements:
        print_table(_requirements(result.requirements))
    if result.make_whole:
        rows: list[list[Cell]] = [[r.provider, r.offer, money(r.amount)] for r in result.make_whole]
        print_table(tables.Table("Make-whole", ["provider", "offer", "amount"], rows))
    print_table(_security_table(result.security, security_outcomes(result.security, result.awards)))
    if rises := {row.period: row.rise for row in result.security if row.rise}:
        print_table(_rises(rises))
    if result.warnings:
        console.print()
    for warning in result.warnings[:MOST_ROWS]:
        console.print(f"Warning: {_shown(warning)}", style="yellow", soft_wrap=True)
    if (hidden := len(result.warnings) - MOST_ROWS) > 0:
        console.print(f"... and {hidden:,} more warnings; --json gives all", style="dim")


def print_table(
    table: tables.Table, title: str | None = None, most: int | None = MOST_ROWS
) -> None:
    shown = table.rows[:most]
    used = [
        i for i in range(len(table.columns)) if not shown or any(r[i] is not None for r in shown)
    ]
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    for index in used:
        is_text = any(type(row[index]) is str for row in shown)
        drawn.add_column(Text(table.columns[index]), justify="left" if is_text else "right")
    for row in shown:
        drawn.add_row(*(Text(_shown(row[index])) for index in used))

    console = Console(markup=False, emoji=False, highlight=False)
    console.print()
    console.print(title or table.name, style="bold", soft_wrap=True)
    # Rich would cut figures short to fit. A wide table is the lesser harm.
    needed = Measurement.get(console, console.options.update_width(10_000), drawn).maximum
    console.width = max(console.width, needed)
    console.print(drawn)
    if hidden := len(table.rows) - len(shown):
        console.print(f"... and {hidden:,} more rows; --json gives all", style="dim")


class _Figure(str):
    """A number that is already formatted."""


def money(amount: float) -> _Figure:
    return _Figure(f"{amount:z,.2f}")


def _shown(value: Cell) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value if value.isprintable() else repr(value)[1:-1]
    return f"{value:,.0f}" if abs(float(value)) >= 1e5 else f"{value:,.6g}"


def _headline(result: Result, currency: str) -> Text:
    solver = result.solver
    status = ("Cleared", "bold green") if result.status == "cleared" else ("SHORTFALL", "bold red")
    cost = f"{money(result.cost)} {_shown(currency)}".strip()
    details = f"{code_label(result.pricing)} pricing, {solver.name}, {_proof(solver)}, {solver.seconds:.2f} s"
    return Text.assemble(status, f": cost {cost} ({details})")


def _proof(solver: SolverReport) -> str:
    caveat = ", local optimum" if solver.local else "" if solver.proven else ", UNPROVEN"
    return f"gap {solver.gap:.3%}{caveat}"


def _shortfall(unsecured: Sequence[Security]) -> tables.Table:
    has_rises = any(row.rise for row in unsecured)
    rows: list[list[Cell]] = [
        [
            row.period,
            name if has_rises else None,
            fault.shortfall_mw,
            fault.loss_mw,
            binding_limits(fault),
            describe_shortfall_cause(fault),
        ]
        for row in unsecured
        for name, fault in unsecured_contingencies(row).items()
    ]
    columns = ["period", "in", "unsecured MW", "loss MW", "binding", "cause"]
    return tables.Table("Shortfall", columns, rows)


def _requirements(outcomes: Iterable[RequirementOutcome]) -> tables.Table:
    rows: list[list[Cell]] = [
        [row.id, row.period, row.volume, row.shortfall or None, row.price] for row in outcomes
    ]
    columns = ["requirement", "period", "volume", "shortfall", "price"]
    return tables.Table("Requirements, in MW or MW.s", columns, rows)


def _zone_prices(prices: Sequence[PeriodPrices]) -> tables.Table:
    """A column for each zone. Inertia has a row only where it has a price."""
    zones, rows = list(prices[0].zones), list[list[Cell]]()
    for each in prices if zones else ():
        local = [each.zones[zone] for zone in zones]
        rows += [[each.period, name, *(x.products[name] for x in local)] for name in each.products]
        if any(x.inertia for x in local):
            rows.append([each.period, "inertia", *(x.inertia for x in local)])
    return tables.Table("Prices by zone, per unit and hour", ["period", "product", *zones], rows)


def _imbalance(unbalanced: Iterable[Security]) -> tables.Table:
    rows: list[list[Cell]] = [
        [row.period, row.unserved_mw or None, row.surplus_mw or None] for row in unbalanced
    ]
    title = "Energy out of balance"
    title += ". A period with a surplus is not secure" * any(row[2] for row in rows)
    return tables.Table(title, ["period", "unserved MW", "surplus MW"], rows)


def _awards(result: Result) -> tables.Table:
    awards, title = result.awards, "Awards"
    if len(awards) > MOST_ROWS:
        winners = [award for award in awards if award.volume]
        awards = heapq.nlargest(MOST_ROWS, winners, key=lambda award: abs(award.payment))
        title = (
            f"Awards: the {len(awards)} best paid of {len(winners):,} winners "
            f"in {len(result.awards):,} rows; --json gives all"
        )
    columns = ["provider", "offer", "kind", "period", "volume", "price", "payment", "reason"]
    columns[3:3] = ["product", "zone"]
    sales = Counter((a.provider, a.offer, a.kind, a.period) for a in result.awards)

    def product(award: Award) -> str | None:
        """Or its times, where they alone tell a unit's responses apart."""
        if award.product or sales[award.provider, award.offer, award.kind, award.period] == 1:
            return award.product
        return ramp_label(award.delay_s or 0.0, award.delivery_time_s or 0.0)

    rows: list[list[Cell]] = [
        [
            a.provider,
            a.offer,
            a.kind,
            product(a),
            a.zone,
            a.period,
            a.volume,
            a.price,
            money(a.payment),
            a.reason,
        ]
        for a in awards
    ]
    return tables.Table(title, columns, rows)


def _security_table(security: Sequence[Security], outcome: Mapping[str, Outcome]) -> tables.Table:
    figures = {
        "loss\nMW": "loss_mw",
        "inertia\nMW.s": "inertia_mws",
        "response\nMW": "response_mw",
        "RoCoF\nHz/s": "rocof_hz_per_s",
        "nadir\nHz": "nadir_deviation_hz",
        "nadir\ns": "nadir_time_s",
    }
    rows: list[list[Cell]] = [
        [
            row.period,
            IS_SECURE[outcome[row.period]],
            *(_finite(getattr(row, name)) for name in figures.values()),
            binding_limits(row),
        ]
        for row in security
    ]
    title = "Security"
    if count := list(outcome.values()).count("no frequency limits"):
        title += (
            f": no loss is stated in {count:,} of {len(rows):,} periods, so no frequency limits"
        )
    return tables.Table(title, ["period", "secure", *figures, "binding"], rows)


def _rises(rises: Mapping[str, Rise]) -> tables.Table:
    figures = {
        "loss\nMW": "loss_mw",
        "inertia\nMW.s": "inertia_mws",
        "response\nMW": "response_mw",
        "RoCoF\nHz/s": "rocof_hz_per_s",
        "peak\nHz": "peak_deviation_hz",
        "peak\ns": "peak_time_s",
    }
    rows: list[list[Cell]] = [
        [period, *(_finite(getattr(rise, name)) for name in figures.values()), binding_limits(rise)]
        for period, rise in rises.items()
    ]
    return tables.Table("Rise after a loss of demand", ["period", *figures, "binding"], rows)


def _finite(figure: float | None) -> Cell:
    return _Figure("inf") if figure is None else figure


# MERGED: A comparison of two results, as tables in the terminal.


_SIDES = ["before", "after", "difference"]


def print_comparison(comparison: Comparison, *results: Result) -> None:
    """`results` are the two that it compares."""
    amounts = [[label, *_money(each)] for label, each in compared_amounts(comparison).items()]
    print_table(tables.Table("Money", ["", *_SIDES], amounts))
    volumes: list[list[Cell]] = [
        [product_label(each), "MW.s" if each.kind == "inertia" else "MW", *_figures(each.volume)]
        for each in comparison.products
    ]
    print_table(tables.Table("Mean volumes", ["product", "unit", *_SIDES], volumes))
    payments = [[product_label(each), *_money(each.payments)] for each in comparison.products]
    print_table(tables.Table("Payments", ["product", *_SIDES], payments))
    sides = [security_outcomes(each.security, each.awards) for each in results]
    old, new = (list(each.values()).count("not secure") for each in sides)
    title = f"Nadir, in Hz. Periods that are not secure: {old:,} before, and {new:,} after"
    columns = ["period", "before", "after", "secure before", "secure after"]
    print_table(tables.Table(title, columns, [_security(row, sides) for row in comparison.periods]))


def _money(compared: Compared) -> list[Cell]:
    return [money(amount) for _, amount in compared]


def _figures(compared: Compared) -> list[Cell]:
    return [figure for _, figure in compared]


def _security(row: ComparedPeriod, sides: list[dict[str, Outcome]]) -> list[Cell]:
    nadirs = row.nadir_hz.before, row.nadir_hz.after
    return [
        row.period,
        *("never stops" if hz is None else f"{hz:.3f}" for hz in nadirs),
        *(IS_SECURE[each[row.period]] for each in sides),
    ]
