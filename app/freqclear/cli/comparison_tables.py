"""A comparison of two results, as tables in the terminal."""

from clearing.documents.comparison import Compared, ComparedPeriod, Comparison
from clearing.documents.result import Result
from freqclear.cli.tables import IS_SECURE, money, print_table
from freqclear.faults import Outcome, outcomes
from freqclear.files.export import Table, Value
from freqclear.labels import amounts_of, product_label

_SIDES = ["before", "after", "difference"]


def print_comparison(comparison: Comparison, *results: Result) -> None:
    """`results` are the two that it compares."""
    amounts = [[label, *_money(each)] for label, each in amounts_of(comparison).items()]
    print_table(Table("Money", ["", *_SIDES], amounts))
    volumes: list[list[Value]] = [
        [product_label(each), "MW.s" if each.kind == "inertia" else "MW", *_figures(each.volume)]
        for each in comparison.products
    ]
    print_table(Table("Mean volumes", ["product", "unit", *_SIDES], volumes))
    payments = [[product_label(each), *_money(each.payments)] for each in comparison.products]
    print_table(Table("Payments", ["product", *_SIDES], payments))
    sides = [outcomes(each.security, each.awards) for each in results]
    old, new = (list(each.values()).count("not secure") for each in sides)
    title = f"Nadir, in Hz. Periods that are not secure: {old:,} before, and {new:,} after"
    columns = ["period", "before", "after", "secure before", "secure after"]
    print_table(Table(title, columns, [_security(row, sides) for row in comparison.periods]))


def _money(compared: Compared) -> list[Value]:
    return [money(amount) for _, amount in compared]


def _figures(compared: Compared) -> list[Value]:
    return [figure for _, figure in compared]


def _security(row: ComparedPeriod, sides: list[dict[str, Outcome]]) -> list[Value]:
    nadirs = row.nadir_hz.before, row.nadir_hz.after
    return [
        row.period,
        *("never stops" if hz is None else f"{hz:.3f}" for hz in nadirs),
        *(IS_SECURE[each[row.period]] for each in sides),
    ]
