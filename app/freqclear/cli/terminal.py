"""Tables and results, printed in the terminal."""

from rich import box, table
from rich.console import Console
from rich.measure import Measurement
from rich.text import Text

from clearing.documents.result import Result
from clearing.documents.terms import SecurityRule
from clearing.report.labels import code_label, format_money
from clearing.report.summary import MOST_ROWS, summarise_result
from clearing.report.tables import Cell, Table
from freqclear.cli.io import printable


def print_result(result: Result, currency: str, security: SecurityRule = "enforce") -> None:
    """Print the status, the summary's tables and any warnings. Long tables are cut short."""
    console = _console()
    console.print(_headline(result, currency), soft_wrap=True)
    for each in summarise_result(result, security):
        print_table(each)
    if result.warnings:
        console.print()
    for warning in result.warnings[:MOST_ROWS]:
        console.print(f"Warning: {printable(warning)}", style="yellow", soft_wrap=True)
    if (hidden := len(result.warnings) - MOST_ROWS) > 0:
        console.print(f"... and {hidden:,} more warnings; --json gives all", style="dim")


def print_note(text: str) -> None:
    _console().print(printable(text), soft_wrap=True)


def print_table(printed: Table, most: int | None = MOST_ROWS) -> None:
    """Print up to `most` rows under the table's name, without the columns that are empty."""
    rows = printed.rows[:most]
    filled = [
        index
        for index in range(len(printed.columns))
        if not rows or any(row[index] is not None for row in rows)
    ]
    drawn = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    for index in filled:
        is_text = any(type(row[index]) is str for row in rows)  # A `FormattedNumber` is not.
        drawn.add_column(Text(printed.columns[index]), justify="left" if is_text else "right")
    for row in rows:
        drawn.add_row(*(Text(_format_cell(row[index])) for index in filled))

    console = _console()
    console.print()
    console.print(printed.name, style="bold", soft_wrap=True)
    # Rich would cut figures short to fit. A table that is too wide is the lesser harm.
    needed = Measurement.get(console, console.options.update_width(10_000), drawn).maximum
    console.width = max(console.width, needed)
    console.print(drawn)
    if hidden := len(printed.rows) - len(rows):
        console.print(f"... and {hidden:,} more rows; --json gives all", style="dim")


def _console() -> Console:
    """Return a console that takes nothing in a user's text for markup."""
    return Console(markup=False, emoji=False, highlight=False)


def _format_cell(cell: Cell) -> str:
    if isinstance(cell, int | float):
        return f"{cell:,.0f}" if abs(cell) >= 1e5 else f"{cell:,.6g}"
    return "" if cell is None else printable(str(cell))


def _headline(result: Result, currency: str) -> Text:
    solver = result.solver
    status = ("Cleared", "bold green") if result.status == "cleared" else ("SHORTFALL", "bold red")
    cost = f"{format_money(result.cost)} {printable(currency)}".strip()
    caveat = ", local optimum" if solver.local else "" if solver.proven else ", UNPROVEN"
    details = [
        f"{code_label(result.pricing)} pricing",
        solver.name,
        f"gap {solver.gap:.3%}{caveat}",
        f"{solver.seconds:.2f} s",
    ]
    return Text.assemble(status, f": cost {cost} ({', '.join(details)})")
