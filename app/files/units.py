"""Units in headers and cells. They are converted or refused, never ignored."""

import re
from dataclasses import dataclass
from fractions import Fraction

from app.files.cells import CellError, key
from app.files.errors import quoted

_PREFIXES = {"k": Fraction(1, 1000), "m": Fraction(1), "g": Fraction(1000)}
_SECONDS = {
    **dict.fromkeys(("ms", "msec", "milliseconds"), Fraction(1, 1000)),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Fraction(1)),
    **dict.fromkeys(("min", "mins", "minutes"), Fraction(60)),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), Fraction(3600)),
}


def _prefixed(*units: str) -> dict[str, Fraction]:
    return {prefix + unit: factor for prefix, factor in _PREFIXES.items() for unit in units}


# For each ending of a field's name, the units that convert to it.
FACTORS = {
    "mw_per_h": _prefixed("wh", "wperh") | {"mwmin": Fraction(60)},
    "mw": _prefixed("w"),
    "mws": _prefixed("ws", "vas", "j"),
    "mwh": _prefixed("wh"),
    "s": _SECONDS,
    "h": {unit: seconds / 3600 for unit, seconds in _SECONDS.items()},
}

_DOLLARS = {"USD", "AUD", "CAD", "NZD", "SGD", "HKD", "MXN", "CLP"}
_SIGNS = {
    "£": {"GBP"},
    "€": {"EUR"},
    "EURO": {"EUR"},
    "$": _DOLLARS,
    "US$": {"USD"},
    "A$": {"AUD"},
    "¥": {"JPY", "CNY"},
    "₹": {"INR"},
    "KR": {"DKK", "NOK", "SEK", "ISK"},
    "ZŁ": {"PLN"},
    "KČ": {"CZK"},
}
_CURRENCIES = _SIGNS | {code: {code} for code in {"CHF", "ZAR"}.union(*_SIGNS.values())}
_PER = re.compile(r"\s*(?:/|\bper\b)\s*", re.IGNORECASE)
_PER_UNIT_AND_HOUR = re.compile(r"(mw|mws|mvas|unit|start)?(h|hr|hour)?")


def is_unit(text: str) -> bool:
    money = _PER.split(text)[0].upper()
    return money in _CURRENCIES or any(key(text) in units for units in FACTORS.values())


def ending_of(field: str) -> str | None:
    """The unit that a field's name ends in. That of `losses_mw.nuclear` is before the dot."""
    for part in field.split("."):
        for ending in FACTORS:
            if part.endswith(f"_{ending}"):
                return ending
    return None


@dataclass(frozen=True)
class Measure:
    """What a numeric field counts."""

    field: str
    currency: str = ""

    def factor(self, unit: str) -> Fraction:
        """What turns a number in this unit into the field's own."""
        if not unit:
            return Fraction(1)
        if ending := ending_of(self.field):
            if key(unit) in FACTORS[ending]:
                return FACTORS[ending][key(unit)]
        elif self.field.endswith(("price", "cost")):
            if self._is_price(unit):
                return Fraction(1)
        elif unit == "%":
            return Fraction(1, 100)
        raise CellError(f"{quoted(unit)} is not a unit of {self.field}")

    def _is_price(self, unit: str) -> bool:
        money, *per = _PER.split(unit)
        named = _CURRENCIES.get(money.upper())
        market = _CURRENCIES.get(self.currency.upper())
        if named and market and not named & market:
            raise CellError(f"{quoted(money)} is not the market's currency, {self.currency}")
        # GBp is pence.
        is_money = money != "GBp" and (named or money.upper() in ("", self.currency.upper()))
        return bool(is_money and _PER_UNIT_AND_HOUR.fullmatch(key("".join(per))))
