"""Numbers and their units, in headers, cells and remarks. A unit is converted or refused.

`find_unit_phrases` finds the units in any text, in symbols or in words: `MW/5min`, `kilowatts`, `k€
per start`. A `Measure` gives the factor from such a unit to one field's own. A `NumberReader` reads
a cell such as `1.234,5 kW`.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from clearing.documents.fields import as_fraction
from freqclear.files.cells import Cell, CellError, Quantity, as_text, match_key, normalise_symbols
from freqclear.files.errors import quoted
from freqclear.files.options import Exchange

_FIELD_UNITS = "mw_per_h", "mw_per_hz", "mw", "mws", "mwh", "s", "h", "hz"
"""The units that a field's name may end in."""


class Term(NamedTuple):
    """One word of a unit. Its size is in MW, MVA, MWh, MW.s, hours or Hz."""

    kind: str
    size: Fraction = Fraction(1)


class Unit(NamedTuple):
    """A unit such as `kEUR/MW/h`: a numerator with its kind and size, and the terms it is `per`."""

    text: str
    kind: str
    """The numerator's kind. It is empty in a unit such as `per MW`."""
    size: Fraction = Fraction(1)
    per: tuple[Term, ...] = ()

    @property
    def is_bare_currency(self) -> bool:
        """Whether it names only a currency, as `EUR` does but `kEUR` and `EUR/MW` do not."""
        return self.kind == "money" and self.size == 1 and not self.per


class UnitPhrase(NamedTuple):
    """A unit in a text, with the range of `Words` that it covers."""

    unit: Unit
    start: int
    stop: int
    is_also_word: bool
    """Whether it is also an ordinary word, such as `min`, `days` or `share`."""


class Conversion(NamedTuple):
    """How to turn a number into its field's unit."""

    factor: Fraction = Fraction(1)
    is_per_mw: bool = False
    """The figure is for each MW of the row's `max_mw`."""


# The vocabulary of units


def _terms(kind: str, size: Fraction | int, names: str) -> dict[str, Term]:
    return dict.fromkeys(names.split(), Term(kind, Fraction(size)))


# The currencies that each sign or word may stand for.
_CURRENCY_SIGNS = {
    sign: set(codes.split())
    for codes, signs in {
        "USD AUD CAD NZD SGD HKD TWD MXN CLP COP ARS": "$ DOLLAR DOLLARS",
        "MXN CLP COP ARS PHP": "PESOS",
        "DKK NOK SEK ISK": "KR KRONE KRONER KRONA KRONOR",
        **{"GBP": "£ POUNDS STERLING", "EUR": "€ EURO EUROS TEUR", "CHF": "SFR FRANCS"},
        **{"USD": "US$", "AUD": "A$ AU$", "CAD": "C$ CA$", "NZD": "NZ$", "BRL": "R$ REAIS"},
        **{"JPY CNY": "¥", "JPY": "円 YEN", "CNY": "YUAN RMB", "KRW": "₩", "VND": "₫"},
        **{"INR": "₹", "INR PKR LKR": "RUPEES", "TRY": "₺ LIRA", "UAH": "₴", "ILS": "₪"},
        **{"PLN": "ZŁ ZLOTY ZLOTYS", "CZK": "KČ KORUNA", "HUF": "FT FORINT FORINTS"},
        **{"RON": "LEI", "RUB": "₽ ROUBLES RUBLES", "ZAR": "RAND", "NGN": "₦ NAIRA"},
    }.items()
    for sign in signs.split()
}
_CURRENCY_CODES = {
    *("BGN", "RSD", "MKD", "KZT", "THB", "MYR", "IDR", "BDT"),
    *("AED", "SAR", "QAR", "OMR", "EGP", "KES", "GHS", "TZS", "UGX"),
}.union(*_CURRENCY_SIGNS.values())
_CURRENCIES = _CURRENCY_SIGNS | {code: {code} for code in _CURRENCY_CODES}
_OWN_MONEY = "¤"  # Stands in for a market's label that is no known currency.

_MINUTE, _SECOND, _HOUR = (Term("time", Fraction(1, n)) for n in (60, 3600, 1))
_PREFIXES = {
    ("", ""): Fraction(1, 10**6),
    ("k", "kilo"): Fraction(1, 1000),
    ("m", "mega"): Fraction(1),
    ("g", "giga"): Fraction(1000),
    ("t", "tera"): Fraction(10**6),
}
_TERMS = {
    name: Term(kind, size)
    for (k, kilo), size in _PREFIXES.items()
    for kind, names in {
        "power": f"{k}w {kilo}watt {kilo}watts" + (f" {k}we {k}wp" if k else ""),
        "energy": f"{k}wh {kilo}watthours",
        "inertia": f"{k}ws {k}vas {k}j {kilo}joules" if k else "",
        "apparent": f"{k}va" if k else "",
    }.items()
    for name in names.split()
} | {
    **_terms("time", _SECOND.size / 1000, "ms msec msecs millis millisecond milliseconds"),
    **_terms("time", _SECOND.size, "s sec secs second seconds"),
    **_terms("time", _MINUTE.size, "min mins minute minutes"),
    **_terms("time", 1, "h hr hrs hour hours"),
    **_terms("time", 24, "d day days"),
    **_terms("time", 168, "week weeks wks"),
    **_terms("power", Fraction(1, 1000), "квт"),
    **_terms("power", 1000, "гвт"),
    **_terms("frequency", 1, "hz hertz"),
    **_terms("frequency", Fraction(1, 1000), "mhz"),
    **_terms("share", Fraction(1, 100), "% pct percent percentage percentages"),
    **_terms("share", Fraction(1, 1000), "‰ permille"),
    **_terms("share", 1, "pu p.u p.u. fraction share ratio factor 0-1 per-unit"),
    **_terms("money", 1, " ".join((*_CURRENCIES, _OWN_MONEY)).lower()),
    **_terms("money", 1000, "teur"),
    # These units have no fixed size. They are recognised so that they can be refused.
    **_terms("cents", 1, "p c pence pennies gbx cent cents eurocent eurocents ct ¢ øre öre"),
    **_terms("count", 1, "period periods interval intervals block blocks step steps cycle cycles"),
    **_terms("count", 1, "sp hh ptu ptus isp isps mtu efa m month months year years yr annum"),
}
_BASES = _TERMS | _terms("unit", 1, "unit") | _terms("start", 1, "start starts startup")
# Each multiple's size, and the only kind of unit that it goes with.
_MULTIPLES = {
    **dict.fromkeys(("thousand", "thousands", "000"), (Fraction(1000), "")),
    **dict.fromkeys(("million", "millions", "mio"), (Fraction(10**6), "")),
    **dict.fromkeys(("billion", "billions"), (Fraction(10**9), "")),
    **dict.fromkeys(("hundred", "hundreds"), (Fraction(100), "")),
    "bn": (Fraction(10**9), "money"),
    **{"tens": (Fraction(10), ""), "tenths": (Fraction(1, 10), "")},
    **{"k": (Fraction(1000), "money"), "m": (Fraction(10**6), "money")},
    **{"half": (Fraction(1, 2), "time"), "quarter": (Fraction(1, 4), "time")},
    **{kilo: (size * 10**6, "power") for (_, kilo), size in _PREFIXES.items() if kilo},
}
_ALSO_WORDS = {
    *(name for name, term in _TERMS.items() if term.kind in ("time", "count", "frequency")),
    *("w", "wh", "watt", "mj", "gj", "kj", "tj", "tw", "fraction", "share", "ratio", "factor"),
    *("0-1", "p", "c", "ct", "cent", "euro", "pounds", "sterling", "kr", "ft", "lei", "yen"),
    *("try", "cop", "php", "cad", "rub", "ron", "ars", "ils", "sar", "kes", "omr"),
    *("dollar", "yuan", "rand", "lira", "krone", "krona"),
}
_PER = {"/", "per", "pro", "je", "par"}
_TIMES_SIGNS = {".", "-", "*", "·", "\N{DOT OPERATOR}", "\N{MULTIPLICATION SIGN}"}
_RATE_WORDS = {"minutely", "daily", "weekly", "monthly", "annual", "yearly"}
_NO_UNIT = {"", "-", "*"}

_POWER_OF_TEN = (
    r"(?i:(?<!\d)(?<!\d )[x*\N{MULTIPLICATION SIGN}] ?(?:1,?000[0,]*|10\^\d)(?!\d)"
    # The 10³ of a title has become 103 by now.
    r"|in[ _](?:units of )?(?:1,?0[0,]*|10\^?[36]|1e[36]|0\.0*1)"
    r"(?:(?<=00)'?s\b|(?=[ _]?(?!min|sec|ms|hr|day)[^\W\d]{2,4}\W{0,3}$)))"
)
_WORD = re.compile(
    "|".join(
        (
            _POWER_OF_TEN,
            r"(?i:p\.u\b\.?|per[ _]cent(?![a-z])|(?<=in )per[ -]unit\b)|0-1\b",
            r"(?i:[km](?=(?:eur|gbp|usd|chf|nok|sek|dkk|pln)(?![a-z])))",
            r"[A-Z]{0,2}\$|\d+(?:[.,]\d+)*|(?i:per(?=(?:h|hour|min|minute|hz)\b))",
            # Words that run into a unit, as in PRICEEUR, EURMWh and kwmax.
            r"(?i:(?:price|cost|ramp|eur|gbp|usd)(?=eur|gbp|usd|[kmg]w))",
            r"(?i:[kmg]w(?=per|sec|hr|hour|min|max|(?:el|ac|dc|th)(?![a-z])))",
            # Units whose capitals would otherwise start a word.
            r"[kKMGT]VA(?=per|sec)|(?:[kKMGT](?:W|VA)[hsepHS]?|GBp|mHz|mS)(?![a-z]|[A-Z](?![a-z]))",
            # A word ends at a capital, or at a unit that is joined to it: maxkW, DEMANDGW.
            r"[A-Z]+?(?=(?<=[A-Z]{3})[KMG]WH?(?![A-Za-z])|[A-Z][a-z]|(?![^\W\d_]))",
            r"[A-Z]?[^\W\d_A-Z]+?(?=[kmg]wh?(?![a-z])|kW|(?![^\W\d_A-Z]))",
            r"[^\s_]",
        )
    )
)
_BRACKETS = re.compile(r"(.*?)[\s_]*[(\[]([^()\[\]]*)[)\]][\s*:]*", re.DOTALL)
# A unit can start after a separator, at a sign, or at a capital, as in SpotPriceEUR.
_UNIT_START = re.compile(r"(?:[\s_,]+in)?[\s_,]+|(?=[/%€£$¥])|(?<=[a-z])(?=kW|(?<!k)[A-Z][A-Za-z])")
_MOST_UNIT_WORDS = 7


# Finding units in text


class Words:
    """A text split into words, numbers and symbols. An index past either end gives ""."""

    def __init__(self, text: str) -> None:
        self._text = normalise_symbols(text)
        self._found = list(_WORD.finditer(self._text))

    def __len__(self) -> int:
        return len(self._found)

    def __iter__(self) -> Iterator[str]:
        return (each[0].lower() for each in self._found)

    def __getitem__(self, index: int) -> str:
        """Return one word, in lower case."""
        return self.written(index, index + 1).lower()

    def written(self, start: int, stop: int) -> str:
        """Return a range of words as the text has them."""
        if not 0 <= start < stop <= len(self):
            return ""
        return self._text[self._found[start].start() : self._found[stop - 1].end()]

    def is_number(self, index: int) -> bool:
        return self[index][:1].isdecimal()


def find_unit_phrases(words: Words) -> Iterator[UnitPhrase]:
    """Yield each unit in a text, from left to right."""
    stop = 0
    for start, word in enumerate(words):
        may_start = word in _TERMS or word in _MULTIPLES or word in _PER or not word.isalpha()
        if start >= stop and may_start and (phrase := _phrase_at(words, start)):
            stop = phrase.stop
            yield phrase


def _phrase_at(words: Words, start: int) -> UnitPhrase | None:
    """Parse the unit that starts at this word, if one does."""
    if re.match(r"((?i:gw)-?|KW-)\d", words.written(start, start + 3)):
        return None  # GW1 is a name.
    if words[start] == "/" and words.is_number(start - 1):
        return None  # It is part of a date.
    head, index = _head_at(words, start)
    per: list[Term] = []
    while found := _basis_at(words, index, head, per):
        basis, index = found
        if basis == _SECOND and per and per[-1].kind in ("power", "apparent"):
            basis = Term("inertia", per.pop().size)  # £/MW/s is a common slip for £/MW.s.
        per.append(basis)
    if index == start:
        return None
    unit = Unit(words.written(start, index), head.kind, head.size, tuple(per))
    # The letters of w/o and P/L are no units, and MS or Ms may start a name.
    is_lone = words[start] in _ALSO_WORDS and (index == start + 1 or per == [Term("unknown")])
    is_also_word = is_lone or head.kind in ("time", "count")
    is_milliseconds = re.fullmatch(r"m[sS]|(?i:msec|milli).*", unit.text)
    return UnitPhrase(unit, start, index, is_also_word and not is_milliseconds)


def _head_at(words: Words, start: int) -> tuple[Term, int]:
    """Parse a numerator, such as `thousand MW` or `€k`. Return it and the index after it."""
    if re.fullmatch(_POWER_OF_TEN + r"|in[ _].+", words[start]):
        return Term("multiple"), start + 1
    if words.written(start, start + 1) == "GBp":
        return Term("cents"), start + 1
    head, index = _term_at(words, start, _TERMS)
    if head.kind == "money":
        size, kind = _MULTIPLES.get(words[after := index + (words[index] == "'")], (0, None))
        if kind in ("", "money"):
            return Term("money", head.size * size), after + 1 + (words[after + 1] == "s")
    if not head.kind and _MULTIPLES.get(words[start], (0, None))[1] == "":
        return Term("multiple"), start + 1 + (words[start + 1] == "s")
    return head, index


def _term_at(words: Words, start: int, terms: dict[str, Term]) -> tuple[Term, int]:
    """Parse one word or a product such as `MW.s`, with any multiple before it."""
    if multiple := _MULTIPLES.get(words[start]):
        after = start + 1 + (words[start + 1] in ("of", "-"))
        kind = terms[words[after]].kind if words[after] in terms else None
        # The s of 000s is a plural.
        if kind and multiple[1] in ("", kind) and (words[start], words[after]) != ("000", "s"):
            term, index = _product_at(words, after, terms)
            return Term(term.kind, term.size * multiple[0]), index
    return _product_at(words, start, terms)


def _product_at(words: Words, start: int, terms: dict[str, Term]) -> tuple[Term, int]:
    """Parse one word, or a power times a time, such as `MW.s` or `MW hour`."""
    term = terms.get(re.sub("^per.cent$", "%", words[start]).replace(" ", "-"))
    if term is None:
        return Term(""), start
    after = start + 1 + (words[start + 1] in _TIMES_SIGNS)
    # In `MW hour ahead`, the hour belongs to the next word.
    is_last = not words[after + 1].isalpha() or words[after + 1] in _PER or len(words[after]) == 1
    kind = {
        ("power", _HOUR): "energy",
        ("power", _SECOND): "inertia",
        ("apparent", _SECOND): "inertia",
    }.get((term.kind, _TERMS.get(words[after], term)))
    return (Term(kind, term.size), after + 1) if kind and is_last else (term, start + 1)


def _basis_at(words: Words, start: int, head: Term, per: list[Term]) -> tuple[Term, int] | None:
    """Parse one divisor, such as `/5min`, `per MW`, or the `and hour` that follows that."""
    index = start + bool(per and words[start] in ("and", *_TIMES_SIGNS))
    is_each = words[index] in ("a", "each", "every") and words[index + 1] in _BASES
    is_explicit = words[index] in _PER or (is_each and bool(head.kind))
    index += is_explicit + (is_explicit and words[index + 1] in ("(", "-"))
    count = Fraction(1)
    if re.fullmatch(r"\d{1,4}([.,]\d\d?)?", words[index]) and (is_explicit or per):
        count = Fraction(words[index].replace(",", "."))
        index += 1 + (words[index + 1] == "-")
    term, stop = _term_at(words, index, _BASES)
    if not count:
        return None
    if is_explicit:
        if term.kind in ("", "money", "cents", "share"):
            is_unknown = words[index].isalpha() and (head.kind or words[start] == "per")
            return (Term("unknown"), index + 1) if is_unknown and not term.kind else None
    elif per:
        if term.kind not in ("time", "count") or (words[index] == "min" and index == start):
            return None
    elif head.kind in ("money", "cents"):  # As in price_eur_mwh.
        if term.kind not in ("power", "energy", "inertia"):
            return None
    elif head.kind == "power" and words[start + (words[start] in _TIMES_SIGNS)] == "min":
        stop = start + (words[start] in _TIMES_SIGNS) + 1
        return (_MINUTE, stop) if stop == len(words) else None  # As in ramp_mw_min.
    else:
        return None
    return Term(term.kind, term.size * count), stop


@lru_cache(maxsize=1024)
def _parse_unit(text: str) -> UnitPhrase | None:
    """Parse a text that is a unit and nothing else."""
    words = Words(text)
    start = int(words[0] in ("in", "'"))
    phrase = _phrase_at(words, start)
    is_whole = phrase and phrase.stop + (words[phrase.stop] == ".") >= len(words)
    return phrase if phrase and is_whole and Term("unknown") not in phrase.unit.per else None


def is_unit(text: str, *, plainly: bool = False) -> bool:
    """Whether the text is a unit. With `plainly`, one that is also a word does not count."""
    phrase = _parse_unit(text)
    if phrase is None or (plainly and phrase.is_also_word):
        return False
    return phrase.unit.kind != "count"


def split_unit(header: str) -> tuple[str, str]:
    """Split a header into name and unit, as in `Delay (ms)`, `delay_ms` or `DelayMs`."""
    header = normalise_symbols(header)
    if parts := _BRACKETS.fullmatch(header):
        return parts[1], parts[2].strip()
    for start in list(_UNIT_START.finditer(header, 1))[-_MOST_UNIT_WORDS:]:
        # In `Demand in 100 MW` and `Load 50%`, the number bears on the unit.
        is_counted = re.search(r"(?i)in.10[0,]*$|\d%$", header[: start.start() + 1].rstrip())
        if _may_end_a_header(header[start.end() :]) and not is_counted:
            return header[: start.start()], header[start.end() :]
    return header, ""


def _may_end_a_header(text: str) -> bool:
    """Whether this is a header's unit, as in `Min up hours` but not in `Delivery day`."""
    if (phrase := _parse_unit(text)) is None or any(x.kind == "count" for x in phrase.unit.per):
        return False
    if phrase.unit.kind == "time":
        return text.lower() not in ("d", "day", "week") and not phrase.unit.per
    return (phrase.unit.kind in ("money", "cents") and len(text) > 1) or not phrase.is_also_word


def field_unit(field: str) -> str | None:
    """Return the unit that a field's name ends in, or that comes before its dot."""
    for part in field.split("."):
        for ending in _FIELD_UNITS:
            if part.endswith(f"_{ending}"):
                return ending
    return None


def field_units_for(text: str) -> list[str]:
    """List the units of fields that this unit converts to."""
    phrase = _parse_unit(text)
    return [
        each for each in _FIELD_UNITS if phrase and _physical_factor(each, phrase.unit) is not None
    ]


def _currencies_in(text: str) -> list[str]:
    words = Words(text)
    written = (words.written(index, index + 1) for index in range(len(words)))
    return [word for word in written if word.upper() in _CURRENCIES]


# Converting to a field's own unit


def _physical_factor(ending: str, unit: Unit) -> Fraction | None:
    """Return the factor from a unit to a field's unit, or None if they do not match."""
    per = [term for term in unit.per if term.kind != "unit" or not unit.kind]
    kinds = [term.kind for term in per]
    match ending, unit.kind, kinds:
        case ("mw", "power", [] | ["count"] | ["unknown"]) | ("mw", "", ["time"]):
            return unit.size
        case ("mws", "inertia", []) | ("mwh" | "mw_per_h", "energy", []) | ("h", "time", []):
            return unit.size
        case "hz", "frequency", []:
            return unit.size
        case "s", "time", []:
            return unit.size / _SECOND.size
        case ("mw_per_h", "power" | "", ["time"]) | ("mw_per_hz", "power" | "", ["frequency"]):
            return unit.size / per[0].size
    # MW/h for MWh, and GVA/s for GVA.s, are common slips that can mean nothing else here.
    is_slip = (ending, per) in (("mwh", [_HOUR]), ("mws", [_SECOND]))
    return unit.size if is_slip and unit.kind in ("power", "apparent") else None


def _money_conversion(field: str, unit: Unit) -> Conversion | None:
    """Convert to a price per MW and hour, a no-load cost per hour, or another cost per start."""
    is_start = not field.endswith(("price", "no_load_cost"))
    per = [x for x in unit.per if x.kind != "unit" and not (is_start and x.kind == "start")]
    kinds = sorted(term.kind for term in per)
    # A day has 23 to 25 hours.
    if unit.kind not in ("money", "") or any(x.kind == "time" and x.size >= 24 for x in per):
        return None
    factor = unit.size / math.prod(term.size for term in per)
    if field.endswith("price"):
        # £/MW is short for £/MW/h. £/kW is more often for a month or a year.
        is_short = kinds in (["power"], ["inertia"]) and per[0].size == 1
        fits = is_short or kinds in ([], ["energy"], ["power", "time"], ["inertia", "time"])
    else:
        fits = kinds in ([], ["power"]) if is_start else kinds in ([], ["time"], ["power", "time"])
    return Conversion(factor, "power" in kinds and not field.endswith("price")) if fits else None


@dataclass(frozen=True)
class Measure:
    """The unit and currency of one numeric field, and the conversions into them."""

    field: str
    currency: str = ""
    exchange: Exchange | None = None
    in_table: bool = False
    """A table has options, and a `max_mw` beside each cost. A form's input has neither."""
    quantity: str = ""
    """What messages call it, where the field's name is not one that users know."""

    @property
    def ending(self) -> str | None:
        return field_unit(self.field)

    @property
    def is_money(self) -> bool:
        return self.ending is None and self.field.endswith(("price", "cost"))

    def conversion_from(self, unit: Unit) -> Conversion | None:
        """Return the conversion from this unit, whatever its currency. None if there is none."""
        if self.is_money:
            found = _money_conversion(self.field, unit)
            return None if found and found.is_per_mw and not self.in_table else found
        if self.ending:
            factor = _physical_factor(self.ending, unit)
            return None if factor is None else Conversion(factor)
        is_share = (unit.kind, unit.per) in (("share", ()), ("", (Term("unit"),)))
        return Conversion(unit.size) if is_share else None

    def convert(self, unit: Unit) -> Conversion:
        """Return the conversion from this unit. Raises `CellError` if there is none."""
        if (found := self.conversion_from(unit)) is None:
            raise CellError(f"{quoted(unit.text)} is not a unit of {self.quantity or self.field}")
        return found

    def unit(self, text: str) -> Unit | None:
        """Parse a unit that stands beside a number, or in a header's brackets."""
        if text in _NO_UNIT or match_key(text) == self.field:
            return None
        label = self.currency.strip()
        known = (
            text if self._codes or not label else text.upper().replace(label.upper(), _OWN_MONEY)
        )
        phrase = _parse_unit(text) or _parse_unit(known)
        return phrase.unit._replace(text=text) if phrase else Unit(text, "unknown")

    def header_unit(self, header: str) -> Unit | None:
        """Find the unit that a header adds to the field's name, at its end or among its words.

        Raises `CellError` if it gives two that differ.
        """
        if match_key(header) == match_key(self.field) and _has_sign(header) == _has_sign(
            self.field
        ):
            is_spelt_out = self.ending and "_" not in header  # As `Max (MW)` is.
            return self.unit(f"{self.ending}".upper()) if is_spelt_out else None
        is_power = not self.is_money and header.lower().startswith(("p_", "p "))  # P is not pence.
        is_all_unit = is_unit(header, plainly=True) and not is_power
        stem, suffix = ("", header) if is_all_unit else split_unit(header)
        if suffix.lower() == "min" and self._may_mean_minimum(header):
            raise CellError("'min' could mean minutes or minimum")
        last = self.unit(suffix)
        # A loss may have any name, such as `GW link`.
        stem = (
            ""
            if match_key(stem) == match_key(self.field)
            else stem.replace(self.field.split(".")[-1], "")
        )
        mentions = list(self._units_in_header(Words(stem), ends_header=not suffix))
        bases = [term for unit in mentions if not unit.kind for term in unit.per]
        heads = [unit for unit in mentions if unit.kind]
        if last and not last.kind and heads:
            bases, last = [*bases, *last.per], None
        if bases and not (heads or last):
            heads = [Unit(", ".join(unit.text for unit in mentions), "")]
        return self._choose_unit(
            [_with_bases(unit, bases) for unit in heads], last and _with_bases(last, bases, header)
        )

    def rate(self, text: str) -> Fraction | None:
        """Return the exchange rate for the currency that a text names, if it names one.

        Raises `CellError` for a currency that is not the market's and has no rate.
        """
        rates = (
            [self._exchange_rate_of(word) for word in _currencies_in(text)] if self.is_money else []
        )
        if len(set(rates)) > 1:
            raise CellError(f"{quoted(text)} names two currencies")
        return rates[0] if rates else None

    @property
    def _codes(self) -> set[str] | None:
        label = self.currency.strip().upper()
        return _CURRENCIES.get(label) or _CURRENCIES.get(match_key(label).upper())

    def _exchange_rate_of(self, word: str) -> Fraction:
        codes = _CURRENCIES[word.upper()]
        if self.exchange and self.exchange.code in codes:
            return self.exchange.rate
        if codes & (self._codes or codes):
            return Fraction(1)
        code = min(codes) if len(codes) == 1 else "CODE"
        advice = f"; to convert it, set the option exchange_rate to {code}=RATE" * self.in_table
        raise CellError(f"{quoted(word)} is not the market's currency, {self.currency}{advice}")

    def _may_mean_minimum(self, header: str) -> bool:
        """Whether `min` is ambiguous, as in `up_time_min` but not in `Up time (min)`."""
        is_least_time = self.field.startswith("min_") and self.ending == "h"
        return is_least_time and header.lower().count("min") == 1 and header[-1].isalpha()

    def _units_in_header(self, words: Words, *, ends_header: bool) -> Iterator[Unit]:
        """Yield the units among a header's words that apply to this field."""
        for unit, start, stop, is_also_word in find_unit_phrases(words):
            is_last, is_counted = ends_header and stop == len(words), words.is_number(start - 1)
            if unit.kind in ("time", "count"):
                is_plural = len(word := words[stop - 1]) > 2 and word.endswith("s")
                if is_last or is_counted or is_plural or word in ("ms", "minute", "sec", "hr"):
                    yield from self._duration_as_unit(unit, is_counted=is_counted)
            elif unit.kind == "multiple" or (unit.kind == "share" and not self.is_money):
                yield from () if is_counted else [unit]  # As in `Demand 50% POE`.
            elif not is_also_word or (unit.kind == "cents" and len(unit.text) > 1):
                yield from self._relevant_units(unit)
            elif is_last and unit.kind == "power" and not unit.per:  # W may be watts or west.
                yield unit._replace(kind="unknown")
        if ends_header and words.written(len(words) - 1, len(words)) == "k":
            yield Unit("k", "multiple")
        is_rate = self.is_money or self.ending == "mw_per_h"
        if is_rate and (found := _RATE_WORDS.intersection(words)):
            yield Unit(min(found), "", per=(Term("count"),))

    def _relevant_units(self, unit: Unit) -> list[Unit]:
        """Say what a unit means here. `kWh price` is per kWh, but `Demand per zone` is in MW."""
        if self.is_money and unit.kind in ("power", "energy") and unit.size != 1:
            return [Unit(unit.text, "", per=(Term(unit.kind, unit.size),))]
        if self.is_money:
            return [unit] if unit.kind in ("", "money", "cents") else []
        if self.ending == "mw" and unit.text == "MWs":  # A plural, as in `MWs offered`.
            return []
        is_rate = self.ending in ("mw_per_h", "mw_per_hz")
        is_physical = unit.kind not in ("", "cents")
        return (
            [unit] if is_physical or (unit.per and (is_rate or unit.per[0].kind == "unit")) else []
        )

    def _duration_as_unit(self, unit: Unit, *, is_counted: bool) -> Iterator[Unit]:
        """Treat a time as the basis of a ramp, or as the unit of a duration."""
        if self.ending == "mw_per_h":
            yield Unit(unit.text, "", per=(Term("count"),))
        elif self.ending in ("s", "h") and unit.text != "H":  # H is the inertia constant.
            yield unit._replace(kind="count") if is_counted else unit

    def _choose_unit(self, mentions: list[Unit], last: Unit | None) -> Unit | None:
        """Pick the header's unit. A word that does not fit is then part of the name."""
        units = [last, *mentions] if last else mentions
        binding = [last] if last else []
        for unit in (*binding, *(x for x in mentions if x.kind in ("multiple", "cents"))):
            self.convert(unit)
        fitting = [
            unit for unit in units if self.conversion_from(unit) and not unit.is_bare_currency
        ]
        for unit in fitting[1:]:
            if self.conversion_from(unit) != self.conversion_from(fitting[0]):
                first, second = quoted(unit.text), quoted(fitting[0].text)
                raise CellError(f"the header gives two units, {first} and {second}")
        return next(iter(fitting or [unit for unit in units if not unit.is_bare_currency]), None)


def _with_bases(unit: Unit, bases: list[Term], text: str = "") -> Unit:
    """Add divisors from elsewhere in the header, as in `Cost per MW (EUR)`, that the unit lacks."""
    own = {term.kind for term in unit.per}
    covered = own | ({"power", "time"} if "energy" in own else set())
    covered |= {"count", "unknown"} if "time" in covered else set()
    covered |= {"energy"} if {"power", "time"} <= covered else set()
    added = tuple(dict.fromkeys(term for term in bases if term.kind not in covered))
    return unit._replace(text=text or unit.text, per=unit.per + added) if added else unit


def _has_sign(text: str) -> bool:
    """Whether the text holds a currency symbol or a percent sign, which `match_key` drops."""
    return any(
        each in "%‰" or unicodedata.category(each) == "Sc" for each in normalise_symbols(text)
    )


# Numbers

_DASHES = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")
_WRITTEN_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[^-+\d\s.,()]*) ?(?P<inner_sign>[-+]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d{1,3})?"
    r"(?P<last_sign>-?) ?(?P<after>[^-+\d\s.,()][^\d()]*)?",
    re.ASCII,
)
_BY_DECIMAL_MARK = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}([,' ])\d{3}(?:\2\d{3})*)(?:\.(?P<fraction>\d*))?"),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}([.' ])\d{3}(?:\2\d{3})*)(?:,(?P<fraction>\d+))?"),
}
_LONGEST_NUMBER = 80
_UNCHANGED = Conversion()


def _number_readings(text: str) -> tuple[dict[str, float], str]:
    """Return the text's value under each decimal mark that fits, and the unit beside it."""
    # Normalising is needless for ASCII, and would turn 10² into 102.
    if not text.isascii() and not any(c.isnumeric() and not c.isdecimal() for c in text):
        text = normalise_symbols(text).translate(_DASHES)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    parts = _WRITTEN_NUMBER.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if parts is None or len(sign := parts["sign"] + parts["inner_sign"] + parts["last_sign"]) > 1:
        return {}, ""
    values = {}
    for mark, pattern in _BY_DECIMAL_MARK.items():
        if digits := pattern.fullmatch(parts["digits"]):
            whole = "".join(filter(str.isdigit, digits[1]))
            values[mark] = float(
                f"{sign}{whole}.{digits['fraction'] or 0}{parts['exponent'] or ''}"
            )
    return values, parts["before"] + (parts["after"] or "")


def proven_decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """Return the decimal marks that these cells prove. 0,5 and 1.234,5 do, but 1,234 does not."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            values, _ = _number_readings(cell)
            if len(values) == 1:
                marks.update(values)
    return marks


class _PerMw(float):
    """A cost for each MW of its row's `max_mw`."""


def multiply_per_mw(values: dict[str, object]) -> None:
    """Multiply a row's costs per MW by its `max_mw`. A row with none is refused later."""
    max_mw = values.get("max_mw")
    for field, value in values.items():
        if isinstance(value, _PerMw) and isinstance(max_mw, float):
            values[field] = float(as_fraction(float(value)) * as_fraction(max_mw))


@dataclass(frozen=True)
class NumberReader:
    """Reads the cells of one column as numbers in the field's unit and the market's currency."""

    measure: Measure
    decimal: str | None = None
    """The mark that settles 1,234 and 1.234."""
    strict: bool = False
    """Whether to refuse a cell that plainly has the other mark."""
    plain: Conversion = _UNCHANGED
    """The conversion for a cell with no unit of its own."""
    rate: Fraction = Fraction(1)
    """The rate of exchange for a cell with no currency of its own."""
    scale: Fraction | None = None
    """The user's factor, which replaces any unit."""

    def __call__(self, cell: Cell) -> float:
        if isinstance(cell, Quantity):
            value, unit = cell.shown, cell.unit
        else:
            value, unit = self._parse(cell) if isinstance(cell, str) else (cell, "")
        factor, is_per_mw = self._conversion(unit) if unit else self.plain
        if self.scale is not None:
            if factor not in (1, self.scale) or is_per_mw:
                raise CellError(f"the cell is in {quoted(unit)}, so it cannot take a scale")
            factor = self.scale
        if not math.isfinite(value) or abs(value) > 1e100:
            raise CellError(f"{quoted(as_text(cell))} is too large")
        rate = (unit and self.measure.rate(unit)) or self.rate
        if factor != 1 or rate != 1:
            # In exact decimals, so that 4.14 / 4 is the 1.035 that a person would have typed.
            value = float(as_fraction(value) * factor * rate)
        return _PerMw(value) if is_per_mw else value

    def _conversion(self, text: str) -> Conversion:
        """Convert a cell's own unit. A bare symbol keeps the column's, as in €91 under EUR/MW."""
        unit = self.measure.unit(text)
        if unit is None:
            return _UNCHANGED
        own = self.measure.convert(unit)
        if unit.is_bare_currency:
            return self.plain
        if self.measure.is_money and not unit.per and self.plain not in (_UNCHANGED, own):
            raise CellError(f"the cell is in {quoted(text)}, but its column has another unit")
        return own

    def _parse(self, text: str) -> tuple[float, str]:
        if text.isascii() and text.isdigit():
            return float(text), ""
        values, unit = _number_readings(text)
        if not values:
            raise CellError(f"{quoted(text)} is not a number")
        if self.decimal in values:
            return values[self.decimal], unit
        if self.strict:
            raise CellError(f"{quoted(text)} is not a number with a decimal {self.decimal}")
        low, high = min(values.values()), max(values.values())
        if low != high:
            raise CellError(
                f"{quoted(text)} is ambiguous: it could be {as_text(low)} or {as_text(high)}; "
                "set the option decimal to point or comma"
            )
        return low, unit
