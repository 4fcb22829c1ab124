"""The command that scores a provider's delivery from files."""

import json
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from freqclear.cli.io import (
    AsJson,
    CommandError,
    InputFile,
    MarketPath,
    ResultPath,
    printable,
    report_errors,
    write_output,
)
from freqclear.cli.markets import with_table_flags
from freqclear.files.errors import MAX_READINGS_BYTES
from freqclear.files.options import ReadOptions
from freqclear.processes import tune_for_large_books

if TYPE_CHECKING:
    from clearing import Assessment, DeliveryReport, Market

commands = typer.Typer()

T = TypeVar("T")

_ENTRY_STARTS = {
    "frequency": ("frequency:", "frequency_hz"),
    "metering": ("metering:", "power_mw", "baseline_mw"),
}
_REMARKS = {
    "no_readings": "no readings",
    "no_frequency": "no frequency is recorded",
    "not_assessed": "the product is no droop or relay",
}


@commands.command()
@with_table_flags
@report_errors()
def assess(
    market: MarketPath,
    result: ResultPath,
    *,
    frequency: Annotated[
        Path, typer.Option(metavar="FILE", help="CSV or xlsx with time and frequency_hz.")
    ],
    metering: Annotated[
        Path, typer.Option(metavar="FILE", help="CSV or xlsx with time, power_mw and baseline_mw.")
    ],
    provider: Annotated[str, typer.Option(help="Whose meter it is.")],
    offer: Annotated[
        list[str] | None,
        typer.Option(help="An offer behind the meter. Repeatable. All its response by default."),
    ] = None,
    as_json: AsJson = False,
    options: dict[str, Any],
) -> None:
    """Score a provider's meter readings against its awards, and print what is deducted.

    For one file only, start an option's entry with its name, as in --column metering:time=When.
    """
    tune_for_large_books()
    import clearing
    from freqclear.cli.loading import load_market, load_result
    from freqclear.files.readings import read_frequency, read_meter

    terms, cleared = load_market(market), load_result(result)
    record = _read(read_frequency, frequency, terms, _options_for("frequency", options))
    readings = _read(read_meter, metering, terms, _options_for("metering", options))
    try:
        report = clearing.assess(terms, cleared, provider, record, readings, offers=offer)
    except ValueError as error:
        raise CommandError(str(error)) from None
    if as_json:
        _print_json(report)
    else:
        _print_report(report, terms)


def _options_for(file: str, options: dict[str, Any]) -> dict[str, Any]:
    """Drop the other file's entries, which start with its name or with one of its fields."""
    others = tuple(
        start for name, starts in _ENTRY_STARTS.items() if name != file for start in starts
    )
    return options | {
        name: [x.removeprefix(f"{file}:") for x in entries if not x.startswith(others)]
        for name, entries in options.items()
        if isinstance(entries, list)
    }


def _read(reader: Callable[..., T], path: Path, market: "Market", options: dict[str, Any]) -> T:
    from freqclear.cli.loading import validate_flags

    source = InputFile.read(path, MAX_READINGS_BYTES)
    with source.reading() as data:
        return reader(data, market, validate_flags(ReadOptions, options), notify=source.notify)


def _make_whole_deduction(report: "DeliveryReport") -> float:
    return float(sum(-x.amount for x in report.statement.lines if x.adjusts == "make_whole"))


def _print_json(report: "DeliveryReport") -> None:
    """Print the rows that have a score, as the service lists them, and warn of the others."""
    rows = [row.model_dump(mode="json") for row in report.assessments if row.error is not None]
    unscored = Counter(_REMARKS[row.status] for row in report.assessments if row.error is None)
    for remark, count in unscored.items():
        typer.echo(f"warning: periods with no score, as {remark}: {count:,}", err=True)
    document: dict[str, object] = {"assessments": rows}
    if lost := _make_whole_deduction(report):
        document["make_whole_deduction"] = lost
    write_output(f"{json.dumps(document)}\n".encode())


def _print_report(report: "DeliveryReport", market: "Market") -> None:
    from clearing.report.labels import format_money
    from clearing.report.tables import Table
    from freqclear.cli.terminal import print_table

    rows = [
        {
            "period": row.period,
            "offers": ", ".join(row.offers),
            "error": None if row.error is None else round(row.error, 4),
            "factor": round(row.factor, 4),
            "deduction": format_money(row.deduction),
            "worst at": row.worst_at and f"{market.local(row.worst_at):%H:%M:%S.%f}"[:-3],
            "remark": _remark(row),
        }
        for row in report.assessments
    ]
    if rows:
        print_table(Table.from_rows("Delivery", rows), most=None)
    else:
        typer.echo("It won no response, so there is nothing to assess.")
    paid, lost = report.statement, _make_whole_deduction(report)
    of_make_whole = f", of which {format_money(lost)} is make-whole" if lost else ""
    total = f"{format_money(float(paid.total))} {market.currency}".strip()
    deducted = format_money(abs(float(paid.deductions)))
    typer.echo()
    typer.echo(printable(f"Paid {total}, after deductions of {deducted}{of_make_whole}."))


def _remark(row: "Assessment") -> str | None:
    gaps = [f"{row.gap_s:g} s with no readings"] if row.gap_s else []
    gaps += [f"{row.unrecorded_s:g} s with no frequency"] if row.unrecorded_s else []
    return _REMARKS.get(row.status) or ", ".join(gaps) or None
