"""How figures, times and codes read on a page."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from clearing.documents.periods import Period
from freqclear.labels import NOTHING, amounts_of, binding, figure, product_label, words

LONGEST_DAY_S = 25 * 3600

_PRICED_PER = {
    "inertia": "MW.s/h",
    "response": "MW/h",
    "loss_reduction": "MW/h",
    "damping": "(MW/Hz)/h",
}


def money(amount: float | Decimal) -> str:
    return f"{amount:z,.2f}"


def unit(kind: str) -> str:
    return "MW.s" if kind == "inertia" else "MW"


def price_unit(kind: str, currency: str) -> str:
    per = _PRICED_PER.get(kind, "MWh")
    return f"{currency}/{per}" if currency else f"per {per}"


def spread(values: Iterable[float]) -> str:
    """The least to the most, or one figure if they read alike."""
    ordered = sorted(values)
    least, most = figure(ordered[0]), figure(ordered[-1])
    return least if least == most else f"{least} to {most}"


def zone(time: datetime) -> str:
    offset = time.strftime("%z")
    return "UTC" if offset == "+0000" else f"UTC{offset[:3]}:{offset[3:5]}"


def zone_name(time: datetime) -> str:
    return time.tzinfo.key if isinstance(time.tzinfo, ZoneInfo) else zone(time)


def abbreviation(time: datetime) -> str:
    return f"{time:%Z}" if isinstance(time.tzinfo, ZoneInfo) else zone(time)


def clock(time: datetime) -> str:
    return time.strftime("%H:%M:%S" if time.second else "%H:%M")


def moment(time: datetime) -> str:
    return f"{time.day} {time:%b %Y}, {clock(time)} {zone(time)}"


def span(start: datetime, end: datetime) -> str:
    if zone(start) != zone(end):
        return f"{moment(start)} to {moment(end)}"
    until = f"{clock(end)} {zone(end)}" if start.date() == end.date() else moment(end)
    return f"{start.day} {start:%b %Y}, {clock(start)} to {until}"


def hours(periods: Iterable[Period], whole: Sequence[Period]) -> list[str]:
    """Clock times, with adjoining periods joined. `whole` is the auction's, in time order."""
    runs: list[tuple[datetime, datetime]] = []
    for each in sorted(periods, key=lambda period: period.start.timestamp()):
        adjoins = runs and runs[-1][1].timestamp() == each.start.timestamp()
        runs.append((runs.pop()[0] if adjoins else each.start, each.end))
    first, last = whole[0].start, whole[-1].end
    needs_date = last.timestamp() - first.timestamp() > LONGEST_DAY_S

    def named(time: datetime, *, with_date: bool) -> str:
        # An hour comes twice when the clocks go back. With no named zone, any hour might.
        is_repeated = time.replace(fold=0).utcoffset() != time.replace(fold=1).utcoffset()
        needs_zone = is_repeated or zone_name(first) != zone_name(last)
        date = f"{time.day} {time:%b} " if with_date else ""
        return date + clock(time) + (f" {abbreviation(time)}" if needs_zone else "")

    def text(start: datetime, end: datetime) -> str:
        until = named(end, with_date=needs_date and start.date() != end.date())
        if not needs_date:
            until = re.sub(r"^00:00(?!:)", "24:00", until)
        return f"{named(start, with_date=needs_date)}\N{EN DASH}{until}"

    return [text(*run) for run in runs]


def signed(amount: float | Decimal) -> str:
    """A difference in money."""
    return f"{amount:+,.2f}" if round(amount, 2) else NOTHING


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


FILTERS: dict[str, Callable[..., object]] = {
    each.__name__: each
    for each in (
        clock,
        figure,
        spread,
        money,
        signed,
        product_label,
        amounts_of,
        words,
        unit,
        price_unit,
        moment,
        hours,
        zone_name,
        binding,
        sentence,
    )
}
