"""A comparison of two results, as tables in the terminal."""

from clearing.documents.comparison import Compared, ComparedPeriod, Comparison
from freqclear.cli.tables import money, print_table
from freqclear.files.export import Table, Value
from freqclear.labels import amounts_of, product_label

_SIDES = ["before", "after", "difference"]


def print_comparison(comparison: Comparison) -> None:
    amounts = [[label, *_money(each)] for label, each in amounts_of(comparison).items()]
    print_table(Table("Money", ["", *_SIDES], amounts))
    volumes: list[list[Value]] = [
        [product_label(each), "MW.s" if each.kind == "inertia" else "MW", *_figures(each.volume)]
        for each in comparison.products
    ]
    print_table(Table("Mean volumes", ["product", "unit", *_SIDES], volumes))
    payments = [[product_label(each), *_money(each.payments)] for each in comparison.products]
    print_table(Table("Payments", ["product", *_SIDES], payments))
    old, new = len(comparison.not_secure_before), len(comparison.not_secure_after)
    title = f"Nadir, in Hz. Periods that are not secure: {old:,} before, and {new:,} after"
    columns = ["period", "before", "after", "secure before", "secure after"]
    print_table(Table(title, columns, list(map(_security, comparison.periods))))


def _money(compared: Compared) -> list[Value]:
    return [money(amount) for _, amount in compared]


def _figures(compared: Compared) -> list[Value]:
    return [figure for _, figure in compared]


def _security(row: ComparedPeriod) -> list[Value]:
    nadirs = row.nadir_hz.before, row.nadir_hz.after
    return [
        row.period,
        *("never stops" if hz is None else f"{hz:.3f}" for hz in nadirs),
        *("yes" if is_secure else "NO" for is_secure in (row.secure_before, row.secure_after)),
    ]
