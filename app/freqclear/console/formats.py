"""How figures, times and codes read on a page."""

from collections.abc import Callable
from datetime import datetime
from decimal import Decimal

NOTHING = "\N{EN DASH}"

_WORDS = {
    "rocof": "RoCoF",
    "make_whole": "make-whole",
    "supply": "too few offers",
    "shortfall_price": "securing it costs more than the shortfall price",
}
_PRICED_PER = {
    "inertia": "MW.s/h",
    "response": "MW/h",
    "loss_reduction": "MW/h",
    "damping": "(MW/Hz)/h",
}


def figure(value: float | None, digits: int = 6) -> str:
    """Significant digits, as an island's kilowatts and a continent's gigawatts share a page."""
    if value is None:
        return NOTHING
    rounded = round(value) if abs(value) >= 10**digits else float(f"{value:.{digits}g}") + 0.0
    return f"{Decimal(repr(rounded)).normalize():,f}"


def money(amount: float | Decimal) -> str:
    return f"{amount:z,.2f}"


def words(code: str) -> str:
    return _WORDS.get(code, code.replace("_", " "))


def unit(kind: str) -> str:
    return "MW.s" if kind == "inertia" else "MW"


def price_unit(kind: str, currency: str) -> str:
    per = _PRICED_PER.get(kind, "MWh")
    return f"{currency}/{per}" if currency else f"per {per}"


def speed(delay_s: float, delivery_time_s: float) -> str:
    """A shape as its delay, then its ramp."""
    return f"{figure(delay_s)} s + {figure(delivery_time_s)} s"


def zone(time: datetime) -> str:
    offset = time.strftime("%z")
    return "UTC" if offset == "+0000" else f"UTC{offset[:3]}:{offset[3:5]}"


def clock(time: datetime) -> str:
    return time.strftime("%H:%M:%S" if time.second else "%H:%M")


def moment(time: datetime) -> str:
    return f"{time.day} {time:%b %Y}, {clock(time)} {zone(time)}"


def span(start: datetime, end: datetime) -> str:
    if zone(start) != zone(end):
        return f"{moment(start)} to {moment(end)}"
    until = f"{clock(end)} {zone(end)}" if start.date() == end.date() else moment(end)
    return f"{start.day} {start:%b %Y}, {clock(start)} to {until}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


FILTERS: dict[str, Callable[..., str]] = {
    each.__name__: each for each in (figure, money, words, unit, price_unit, moment, sentence)
}
