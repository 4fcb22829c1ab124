"""Sums over the awards that a caller may see. Only winners' rows are read, a batch at a time."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import ROUND_FLOOR, Decimal
from typing import Any, NamedTuple

from pydantic_core import from_json

from clearing.documents.goods import Kind
from clearing.documents.result import MakeWhole
from freqclear.results.views import ResultView

_ROWS_AT_ONCE = 5_000
_CENT = Decimal("0.01")


class Sold(NamedTuple):
    """What is added up together: response by product or speed, and energy by offer."""

    kind: Kind
    name: str = ""
    times: tuple[float, float] | None = None


@dataclass
class Totals:
    paid: Decimal = Decimal(0)
    """Payments and make-whole amounts, to the cent as the statements have them."""
    has_make_whole: bool = False
    winning_offers: int = 0
    volumes: dict[Sold, dict[str, float]] = field(default_factory=dict)
    """By period id."""


def totals_of(result: ResultView, provider: str | None = None) -> Totals:
    owed: dict[str, Decimal] = defaultdict(Decimal)
    volumes: dict[Sold, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    winners = set()
    for row in _winning_rows(result, provider):
        owed[row["provider"]] += Decimal(repr(row["payment"]))
        winners.add((row["provider"], row["offer"]))
        volumes[_sold(row, names_provider=provider is None)][row["period"]] += row["volume"]
    make_whole = result.parsed(MakeWhole, "make_whole", provider=provider)
    for each in make_whole:
        owed[each.provider] += Decimal(repr(each.amount))
    # As in a statement, each provider's exact total is rounded once, and a half goes up.
    rounded = ((amount + _CENT / 2).quantize(_CENT, ROUND_FLOOR) for amount in owed.values())
    return Totals(sum(rounded, Decimal(0)), bool(make_whole), len(winners), dict(volumes))


def _winning_rows(result: ResultView, provider: str | None) -> Iterator[dict[str, Any]]:
    """As plain JSON, since validating each row would take several times as long."""
    query = result.rows("awards", provider=provider, won=True)
    with result.connection.execute(query.execution_options(yield_per=_ROWS_AT_ONCE)) as found:
        for batch in found.scalars().partitions():
            yield from from_json(f"[{','.join(batch)}]")


def _sold(row: dict[str, Any], *, names_provider: bool) -> Sold:
    if row["kind"] == "energy":
        whose = f" ({row['provider']})" if names_provider else ""
        return Sold("energy", row["offer"] + whose)
    if row["kind"] != "response":
        return Sold(row["kind"])
    if product := row.get("product"):
        return Sold("response", product)
    return Sold("response", times=(row["delay_s"], row["delivery_time_s"]))
