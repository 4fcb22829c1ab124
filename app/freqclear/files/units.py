"""Units in headers and cells. They are converted or refused, never ignored."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

from freqclear.files.cells import CellError, key
from freqclear.files.errors import quoted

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
    "mw_per_hz": _prefixed("whz", "wperhz"),
    "mw": _prefixed("w"),
    "mws": _prefixed("ws", "vas", "j"),
    "mwh": _prefixed("wh"),
    "s": _SECONDS,
    "h": {unit: seconds / 3600 for unit, seconds in _SECONDS.items()},
}

_PHYSICAL_UNITS = {unit for units in FACTORS.values() for unit in units}
_SHARES = {
    **dict.fromkeys(("%", "pct", "percent", "per cent", "percentage"), Fraction(1, 100)),
    **dict.fromkeys(("pu", "p.u.", "fraction", "share", "ratio", "0-1"), Fraction(1)),
}
_NO_UNIT = {"", "-", "*"}

_DOLLARS = {"USD", "AUD", "CAD", "NZD", "SGD", "HKD", "TWD", "MXN", "CLP", "COP", "ARS"}
_SIGNS = {
    **{"£": {"GBP"}, "POUNDS": {"GBP"}, "€": {"EUR"}, "EURO": {"EUR"}, "EUROS": {"EUR"}},
    **{"$": _DOLLARS, "DOLLARS": _DOLLARS, "US$": {"USD"}, "A$": {"AUD"}, "AU$": {"AUD"}},
    **{"C$": {"CAD"}, "CA$": {"CAD"}, "NZ$": {"NZD"}, "R$": {"BRL"}, "¥": {"JPY", "CNY"}},
    **{"円": {"JPY"}, "₹": {"INR"}, "₩": {"KRW"}, "₺": {"TRY"}, "₴": {"UAH"}, "₪": {"ILS"}},
    **{"KR": {"DKK", "NOK", "SEK", "ISK"}, "ZŁ": {"PLN"}, "KČ": {"CZK"}, "FT": {"HUF"}},
    **{"LEI": {"RON"}, "SFR": {"CHF"}},
}
_CODES = {"ZAR", "BGN", "RSD", "RUB", "THB", "MYR", "IDR", "PHP", "AED"}.union(*_SIGNS.values())
_CURRENCIES = _SIGNS | {code: {code} for code in _CODES}
# Hundredths and thousands of a currency. They are recognised, so as to be refused.
_OTHER_MONEY = re.compile(
    r"GBp|(?i:pence|cents?|ct|¢|øre|öre|[km](eur|gbp|usd|[€£$])|[€£$]([km]|'?000s?))"
)
_MONEY = re.compile(r"(?!per[\s_])[^\s_/]+", re.IGNORECASE)
_PER = re.compile(r"(?<![a-z])per(?![a-z])", re.IGNORECASE)
_PER_UNIT_AND_HOUR = re.compile(r"(mw|mws|mvas|unit|start)?(h|hr|hour)?")
_PER_POWER = re.compile(r"[kmg](w|ws|vas)(h|hr|hour)?")

_BRACKETS = re.compile(r"(.*?)[\s_]*[(\[]([^()\[\]]*)[)\]][\s*:]*", re.DOTALL)
# A unit can start after a separator, at a sign, or at a capital, as in SpotPriceEUR.
_UNIT_START = re.compile(r"(?:[\s_,]+in)?[\s_,]+|(?=[/%€£$¥])|(?<=[a-z])(?=kW|(?<!k)[A-Z][A-Za-z])")
_WORD = re.compile(r"[A-Z]{0,2}\$|[kKM]?[€£]|[%¥₹₩₺₴₪¢]|(?:kW|[A-Z]*)[^\W\d_A-Z]*")
_MOST_UNIT_WORDS = 7


def is_unit(text: str) -> bool:
    if text.casefold() in ("%", "pct", "percent") or key(text) in _PHYSICAL_UNITS:
        return True
    money, basis = _split_price(text)
    if _PER_POWER.fullmatch(basis) and money in ("", "p", "c"):
        return True
    is_money = money.upper() in _CURRENCIES or _OTHER_MONEY.fullmatch(money) is not None
    # In `EUR price`, the currency is a word of the name, and not a unit that ends it.
    has_basis = "/" in text or _PER.search(text) or _PER_POWER.fullmatch(basis)
    return is_money and bool(has_basis or not basis)


def _split_price(unit: str) -> tuple[str, str]:
    """`EUR/MW/h` and `EUR per MWh` are both EUR and mwh."""
    money = found[0] if (found := _MONEY.match(unit)) else ""
    return money.rstrip("."), key(_PER.sub("", unit.removeprefix(money)))


def split_unit(header: str) -> tuple[str, str]:
    """`Delay (ms)`, `delay_ms` and `DelayMs` are all a delay in ms."""
    header = unicodedata.normalize("NFKC", header)
    if parts := _BRACKETS.fullmatch(header):
        return parts[1], parts[2].strip()
    for start in list(_UNIT_START.finditer(header, 1))[-_MOST_UNIT_WORDS:]:
        if is_unit(header[start.end() :]):
            return header[: start.start()], header[start.end() :]
    return header, ""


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

    @property
    def is_money(self) -> bool:
        return ending_of(self.field) is None and self.field.endswith(("price", "cost"))

    def factor(self, unit: str) -> Fraction:
        """What turns a number in this unit into the field's own."""
        if unit in _NO_UNIT or key(unit) == self.field:
            return Fraction(1)
        if ending := ending_of(self.field):
            if key(unit) in FACTORS[ending] and not _has_sign(unit):
                return FACTORS[ending][key(unit)]
        elif self.is_money:
            if self._is_price(unit):
                return Fraction(1)
        elif unit.casefold() in _SHARES:
            return _SHARES[unit.casefold()]
        raise CellError(f"{quoted(unit)} is not a unit of {self.field}")

    def header_factor(self, header: str) -> Fraction:
        """The same for a header, whose unit is at its end, or else is one of its words."""
        if key(header) == key(self.field) and _has_sign(header) == _has_sign(self.field):
            return Fraction(1)
        self.check_currency(header)
        unit = split_unit(header)[1]
        words = (word for word in _WORD.findall(header) if self._is_unit_word(word))
        return self.factor(next(words, "") if unit in _NO_UNIT else unit)

    def check_currency(self, text: str) -> None:
        """Refuse a price whose text names another currency anywhere."""
        label = key(self.currency).upper()
        market = _CURRENCIES.get(self.currency.strip().upper()) or _CURRENCIES.get(label)
        if not (market and self.is_money):
            return
        for word in _WORD.findall(text):
            if not _CURRENCIES.get(word.upper(), market) & market:
                raise CellError(f"{quoted(word)} is not the market's currency, {self.currency}")

    def _is_unit_word(self, word: str) -> bool:
        """Inside a name, `min`, `s` and `hour` are more often words than units."""
        if len(word) == 1 and _has_sign(word) and not self.is_money:
            return True
        if ending := ending_of(self.field):
            return key(word) in FACTORS[ending] and key(word) not in _SECONDS.keys() - {"ms"}
        if self.is_money:
            return bool(_OTHER_MONEY.fullmatch(word) or re.fullmatch("[kg]wh?", key(word)))
        return word.casefold() in _SHARES

    def _is_price(self, unit: str) -> bool:
        self.check_currency(unit)
        money, basis = _split_price(unit)
        is_known = money.upper() in (*_CURRENCIES, "", self.currency.upper())
        is_whole = not _OTHER_MONEY.fullmatch(money)
        return is_known and is_whole and _PER_UNIT_AND_HOUR.fullmatch(basis) is not None


def _has_sign(text: str) -> bool:
    """Whether it holds a currency's sign or a percent sign, which `key` drops."""
    return any(each in "%‰" or unicodedata.category(each) == "Sc" for each in text)
