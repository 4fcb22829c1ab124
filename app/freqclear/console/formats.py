"""How figures, times and codes read on a page."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from clearing.documents.periods import Period
from freqclear.labels import NOTHING, amounts_of, binding, figure, product_label, words

LONGEST_DAY_S = 25 * 3600

# For an offer whose awards have one reason, but in sentences with different figures.
_REASONS = {
    "in_the_money": "In the money: the clearing price is above the offered price.",
    "too_dear": "Too dear: the offered price is above the clearing price.",
    "carried_by_link": "Accepted above the clearing price, as what it is linked to gains more.",
    "needed_whole": "Accepted above the clearing price, as part of the least-cost mix.",
    "held_back": "In the money, but limited by its headroom, ramp rate, stored energy or own trip.",
    "sibling_won": "In the money, but another offer of its group was accepted instead.",
    "not_needed": "In the money, but the least-cost mix does not need all of it.",
    "held_by_link": "In the money, but its block or its group as a whole could not win more.",
    "too_lumpy": "In the money, but its minimum volume would not have cut the total cost.",
}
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


def reason_text(code: str) -> str:
    return _REASONS.get(code) or sentence(words(code))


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
        # When the clocks change, an hour may come twice.
        offset = f" {zone(time)}" if zone(first) != zone(last) else ""
        return f"{time.day} {time:%b} " * with_date + clock(time) + offset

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
