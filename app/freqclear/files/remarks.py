"""Units that a file states outside its headers and cells: in a title, a note or a comment.

"Volumes in kW" is a sure statement, and is applied. "EUR desk" may be one, so the file is refused
if it would change any number. "50 MW battery" and "GW Energy Ltd" state nothing.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple

from freqclear.files.cells import CellError
from freqclear.files.errors import quoted
from freqclear.files.units import Conversion, Measure, Unit, UnitPhrase, Words, find_unit_phrases


class Remark(NamedTuple):
    """Text in a file that is neither a header nor data, such as a title or a footnote."""

    text: str
    place: str
    """Where it is, for messages, such as `row 1`."""
    column: int | None = None
    """The index of the column that it stands over or in."""
    is_partial: bool = False
    """Whether it may apply to some rows only."""

    def __str__(self) -> str:
        return f"{self.place} says {quoted(self.text)}"


class NumberColumn(NamedTuple):
    """A column of numbers that is read."""

    measure: Measure
    header: str
    place: int
    """Its index among the file's columns."""


class Relevance(IntEnum):
    """How surely a statement is about a column. The surest statement counts."""

    DOUBTFUL = 0
    WHOLE_FILE = 1
    NAMED = 2


@dataclass(frozen=True)
class UnitStatement:
    """A unit in a remark, with the subject that it is said of."""

    remark: Remark
    unit: Unit
    topics: frozenset[str]
    """What it is about, such as `volume` or `price`."""
    names: frozenset[str]
    """The other words of its subject, which may be those of a header."""
    is_sure: bool


_TOPICS = {
    word: topic
    for topic, words in {
        "volume": "volume volumes capacity capacities power quantity quantities size sizes output",
        "loss": "loss losses infeed",
        "demand": "demand load",
        "ramp": "ramp ramps",
        "energy": "energy",
        "inertia": "inertia",
        "damping": "damping",
        "price": "price prices fee fees",
        "cost": "cost costs",
        "time": "time times duration durations",
        "delay": "delay delays",
        "efficiency": "efficiency efficiencies",
    }.items()
    for word in words.split()
}
_TOPICS_BY_ENDING = {
    "mw": {"volume"},
    "mws": {"volume", "inertia"},
    "mwh": {"volume", "energy"},
    "s": {"time"},
    "h": {"time"},
}
# These words stand for all of a table's figures.
_WHOLE_FILE = re.compile(
    r"(unit|value|figure|number|amount|offer|bid|forecast|requirement)s?|all|data"
    r"|currency|ccy|uom|measure|measurement"
)
_FILLERS = {
    *("in", "of", "for", "and", "the", "per", "are", "is", "as", "to", "at", "on", "by", "from"),
    *("nb", "note", "converted", "mw"),
}
# What follows these is not the unit of a table's numbers, as in "Author: GW" or "Revenue in £k".
_BEFORE_INITIALS = re.compile(
    r"(?i)\b(author|contact|trader|owner|checked|approved|ref|(fuel|business) unit):?$"
)
_BEFORE_A_SUM = re.compile(r"(?i)\b(revenue|turnover|profit|budget|capex|opex)( in| ?\()?$")
COMPANY_SUFFIX = re.compile(
    r" (Energy|Power|Trading|Renewables|Holdings|Group|Ltd|Limited|GmbH|plc)\b"
)
"""What follows the first word of a company's name."""
_BEFORE_A_UNIT = {"in", "en", "are", "is", "as", "actually"}
_BEFORE_A_NAME = {"by", "from", "for", "at", "not", "nearest", "than"}
_EDGES = {"", ";", ".", ",", "|", "(", "[", ")", "]", "#", "*", "-", "\N{EN DASH}"}
_AFTER_A_UNIT = {"and", "or", "unless", "except", "of", "for", "throughout", *_EDGES}
_EXCEPTIONS = re.compile(r"(?i)unless|except|otherwise")
_POWERS = "power", "energy", "inertia", "apparent"
_LONGEST_SUBJECT = 12
_VALUE_FOLLOWS = re.compile(r"[)\]]? ?(?P<sign>[:=,]|is) ?(?!20\d\d)\d+([.,]\d+)? ?($|;|\. )")
_NUMBERED = re.compile(
    r"(?i)20[2-9][1-9]$|^[a-z]+\d|^(table|round|version|day|jan|feb|march|april|may|june|july"
    r"|aug|sept|oct|nov|dec)[a-z]* \d\d?$"
)
_SECOND_H, _QUARTER_H = Fraction(1, 3600), Fraction(1, 4)


def find_unit_statements(remark: Remark) -> Iterator[UnitStatement]:
    """Yield each unit in a remark that is, or may be, the unit of the table's numbers."""
    words, stop = Words(remark.text), 0
    last: UnitStatement | None = None
    for phrase in find_unit_phrases(words):
        subject = _subject_before(words, stop, phrase.start)
        topics = frozenset(_TOPICS[word] for word in subject if word in _TOPICS)
        # In "kW, EUR and ms", each unit is as sure as the first.
        is_listed = phrase.start == stop + 1 and words[stop] in (",", "and", "or")
        continues = bool(last and last.is_sure and is_listed)
        is_sure = _states_unit(words, phrase, subject, topics, continues=continues)
        if is_sure is None or _is_aside(words, phrase, subject):
            continue
        # "Was in kW" no longer holds, and "Duration (h), 4" may give the unit of its own figure.
        is_sure &= not ({"was", "were"} & {*subject} or _value_after(words, phrase))
        unit = phrase.unit
        if unit.text in ("GW", "KW") and not subject and remark.column is None:
            is_sure = False  # They may be someone's initials.
        if re.fullmatch("/ ?[kG]W", unit.text) and topics & {"volume", "loss", "demand"}:
            unit = Unit(unit.text, *unit.per[0])  # As in "Capacity / kW".
        if last and continues and words[stop] == "or":
            last = replace(last, unit=unit)
        else:
            names = frozenset(x.removesuffix("imum") for x in subject if x not in _TOPICS)
            last = UnitStatement(remark, unit, topics, names - _FILLERS, is_sure)
        if phrase.unit.kind:  # "Demand per hour (GW)" keeps its subject.
            stop = phrase.stop
        yield last


def _subject_before(words: Words, earliest: int, stop: int) -> list[str]:
    """Return the words before a unit, back to the last unit or the start of the sentence."""
    subject: list[str] = []
    for index in range(max(earliest, stop - _LONGEST_SUBJECT), stop):
        word = words[index]
        if word in (";", ".", "|"):
            subject.clear()
        elif word in ("demand", "load") and _TOPICS.get(words[index + 1]) not in (None, "volume"):
            subject.append(f"{word}_")  # "Demand losses" are losses, and no demand.
        elif word.isalpha():
            subject.append(word)
    return subject


def _is_aside(words: Words, phrase: UnitPhrase, subject: list[str]) -> bool:
    """Whether it is the unit of something else, as in "Capacity (GW): 1.2" or "was £5/MW/h"."""
    unit, start = phrase.unit, phrase.start
    before = words.written(max(start - 3, 0), start)
    is_sum = unit.kind == "money" and not unit.is_bare_currency and _BEFORE_A_SUM.search(before)
    is_basis = words[start - 1] == "/" and words.is_number(start - 2)
    is_change = words[start - 1] == "and" and unit.kind == "cents"  # As in "pounds and pence".
    is_plural = any(word.endswith("s") for word in subject if word not in _FILLERS)
    has_value = _value_after(words, phrase) not in ("", ",") and not is_plural
    return bool(is_sum or is_basis or is_change or has_value or _BEFORE_INITIALS.search(before))


def _value_after(words: Words, phrase: UnitPhrase) -> str:
    """Return the sign between a unit and a number that ends the sentence, or else ""."""
    found = _VALUE_FOLLOWS.match(words.written(phrase.stop, min(phrase.stop + 5, len(words))))
    return found["sign"] if found else ""


def _states_unit(
    words: Words, phrase: UnitPhrase, subject: list[str], topics: frozenset[str], *, continues: bool
) -> bool | None:
    """Return True if the phrase surely gives the table's unit, False if it may, or else None."""
    unit, start, stop, is_also_word = phrase
    before, after = words[start - 1], words[stop]
    if re.match(r".*\w-\w", words.written(stop - 1, stop + 2)):  # As in GW-scale.
        after = words[stop + 1]
    if unit.kind == "multiple" and not (unit.text.isalpha() or words.is_number(start - 1)):
        return True
    if words.is_number(start - 1):  # An amount, unless the number is a year or ends a name.
        is_name = _NUMBERED.search(words.written(max(start - 2, 0), start))
        return False if is_name and not is_also_word else None
    if before in _BEFORE_A_NAME or words[start - 2] == "not":
        return None
    is_introduced = before in _BEFORE_A_UNIT or continues
    is_introduced |= before == "to" and "converted" in subject
    if unit.kind in ("money", "cents", "share") and topics and len(unit.text) > 1:
        # As in "Prices in US cents".
        is_introduced |= before.isalpha() and words[start - 2] in ("in", "as")
    # KW 28 is a week in German.
    if words.is_number(stop) and (unit.text == "KW" or not is_introduced or unit.kind == "money"):
        return False if is_introduced and unit.text != "KW" else None
    has_subject = bool(subject and (subject[-1] in _TOPICS or _WHOLE_FILE.fullmatch(subject[-1])))
    stands_alone = before in _EDGES and after in _EDGES
    if is_also_word:
        if unit.kind == "money" and _TOPICS.get(after) in ("price", "cost"):
            return False
        is_marked = is_introduced or stands_alone or (before in (":", "=") and has_subject)
        is_unit = is_marked and after in _AFTER_A_UNIT and _suits_subject(unit, subject, topics)
        return is_unit or None
    if is_introduced or stands_alone or not unit.kind or unit.per:
        return True
    if words.written(stop, stop + 1)[:1].isupper() and unit.text != "kW":
        # It starts a name, unless it has a subject.
        has_subject &= not (
            before in _EDGES and COMPANY_SUFFIX.match(f" {words.written(stop, stop + 1)}")
        )
        is_subject = _WHOLE_FILE.fullmatch(after) or _TOPICS.get(after, "energy") != "energy"
        return False if has_subject or (is_subject and after != "power") else None
    return has_subject


def _suits_subject(unit: Unit, subject: list[str], topics: frozenset[str]) -> bool:
    """Whether a word such as `minutes` or `pounds` is a unit of this subject."""
    if unit.kind in ("time", "count"):
        is_plural = unit.text.lower().endswith("s") or len(unit.text) <= 3
        is_timed = topics & {"time", "delay"} or {"delivery", "activation"}.intersection(subject)
        return bool(is_timed) and is_plural
    return bool(topics or (subject and unit.kind in ("money", *_POWERS)))


class StatedUnits:
    """What a file's remarks say about the unit and currency of each column of numbers.

    `unread` has the headers of the other columns by index, as a remark may be about one of those.
    """

    def __init__(
        self, remarks: Iterable[Remark], columns: Sequence[NumberColumn], unread: dict[int, str]
    ) -> None:
        self._columns = columns
        self._topics = {column: _topics_of(column) for column in columns}
        self._words = {x: _words_of(f"{x.header} {x.measure.field}") for x in columns}
        self._unread_words = _words_of(" ".join(unread.values())).difference(*self._words.values())
        self._statements_about: dict[NumberColumn, list[tuple[Relevance, UnitStatement]]] = {
            x: [] for x in columns
        }
        seen = set()
        for each in (each for remark in remarks for each in find_unit_statements(remark)):
            remark = each.remark
            meaning = (each.unit, each.topics, each.names, each.is_sure, *remark[2:])
            if (
                meaning in seen
                or remark.column in unread
                or (remark.is_partial and not each.is_sure)
            ):
                continue
            seen.add(meaning)
            for column, relevance in self._columns_concerned(each).items():
                self._statements_about[column].append(
                    (relevance if each.is_sure else Relevance.DOUBTFUL, each)
                )

    def conversion(self, column: NumberColumn) -> tuple[Conversion, UnitStatement | None]:
        """Return the conversion of the column's plain numbers, and any remark that gave it.

        A remark overrides the unit in a field's own name, but not one that a header adds. Raises
        `CellError` for a unit that does not fit, is uncertain or is contradicted.
        """
        measure = column.measure
        about = [
            pair for pair in self._statements_about[column] if not pair[1].unit.is_bare_currency
        ]
        whole = [pair for pair in about if not pair[1].remark.is_partial]
        top = max((relevance for relevance, _ in whole), default=Relevance.DOUBTFUL)
        surest = [each for relevance, each in whole if relevance == top]
        found, source = Conversion(), None
        if own := measure.header_unit(column.header):
            found = measure.convert(own)
            surest = [each for each in surest if _contradicts_header(each, top, measure)]
        elif top != Relevance.DOUBTFUL:
            source = surest[0]
            try:
                found = measure.convert(source.unit)
            except CellError as error:
                raise CellError(f"{source.remark}, and {error}") from None
        partial = [each for _, each in about if each.remark.is_partial]
        for each in (*surest, *partial):
            if measure.conversion_from(each.unit) != found:
                raise CellError(_conflict_message(each, own, source))
        return found, source if found != Conversion() else None

    def rate(self, column: NumberColumn) -> Fraction:
        """Return the exchange rate for the column's plain numbers, or raise `CellError`."""
        measure = column.measure
        if not measure.is_money:
            return Fraction(1)
        found = measure.rate(column.header)
        about = [each for _, each in self._statements_about[column] if each.unit.kind == "money"]
        sure = [each for each in about if each.is_sure]
        for each in sure if sure or found else about:
            try:
                rate = measure.rate(each.unit.text)
            except CellError as error:
                raise CellError(f"{each.remark}, and {error}") from None
            if found not in (None, rate):
                raise CellError(f"{each.remark}, but the file names another currency too")
            found = rate
        return found or (measure.exchange.rate if measure.exchange else Fraction(1))

    def _columns_concerned(self, statement: UnitStatement) -> dict[NumberColumn, Relevance]:
        """Find the columns that a statement may be about, and how surely."""
        unit, topics = statement.unit, statement.topics
        if unit.is_bare_currency:
            return {column: Relevance.NAMED for column in self._columns if column.measure.is_money}
        columns = self._candidate_columns(statement)
        if unit.kind in ("money", "cents"):
            topics &= {"price", "cost"}
            topics = topics or frozenset({"price"} if unit.per else ())
        over = [column for column in columns if column.place == statement.remark.column]
        fitting = [column for column in columns if column.measure.conversion_from(unit)]
        topical = [x for x in columns if topics & self._topics[x]] if topics else columns
        if over and not statement.topics:
            return (
                {over[0]: Relevance.NAMED}
                if over[0] in fitting or not _is_loosely_used(statement)
                else {}
            )
        meant = [column for column in topical if column in fitting]
        doubtful = self._related_columns(statement, topical, fitting)
        if not meant:
            is_wrong = (
                statement.is_sure
                and not _is_loosely_used(statement)
                and not (fitting and unit.kind != "share")
            )
            relevance = Relevance.NAMED if statement.topics else Relevance.WHOLE_FILE
            doubtful |= dict.fromkeys(fitting if unit.kind != "share" else (), Relevance.DOUBTFUL)
            return doubtful | dict.fromkeys(topical if is_wrong else (), relevance)
        if named := [x for x in meant if x in over or statement.names & self._words[x]]:
            doubtful |= dict.fromkeys(meant, Relevance.DOUBTFUL)
            return doubtful | dict.fromkeys(named, Relevance.NAMED)
        # "Wind in GW" may be about another column, or about only one of these.
        is_of_all = not statement.names or any(map(_WHOLE_FILE.fullmatch, statement.names))
        is_vague = not is_of_all or "total" in statement.names
        if (is_vague or statement.names & self._unread_words) and not topics:
            return doubtful | dict.fromkeys(meant, Relevance.DOUBTFUL)
        return doubtful | dict.fromkeys(
            meant, Relevance.NAMED if statement.topics else Relevance.WHOLE_FILE
        )

    def _candidate_columns(self, statement: UnitStatement) -> Sequence[NumberColumn]:
        """List the columns that a unit of this kind can be about."""
        unit, columns = statement.unit, self._columns
        if not unit.kind and "ramp" in statement.topics:
            return [column for column in columns if column.measure.ending == "mw_per_h"]
        if not unit.kind:
            kinds = {term.kind for term in unit.per}
            is_priced = statement.topics & {"price", "cost"} or kinds.intersection(_POWERS)
            # "Prices per hour" and "per zone" say how the table is laid out.
            is_layout = kinds == {"unknown"} or (kinds == {"time"} and unit.per[0].size == 1)
            return [x for x in columns if x.measure.is_money and is_priced and not is_layout]
        if unit.kind in ("money", "cents"):
            return [column for column in columns if column.measure.is_money]
        if unit.kind in ("time", "count"):
            return self._duration_columns(statement)
        if statement.topics or unit.kind == "multiple":
            return columns
        return [x for x in columns if not (x.measure.is_money or x.measure.ending in ("s", "h"))]

    def _duration_columns(self, statement: UnitStatement) -> list[NumberColumn]:
        """List the durations that suit the unit: seconds for response, and hours for plant."""
        timed = [column for column in self._columns if "time" in self._topics[column]]
        quick = [column for column in timed if column.measure.ending == "s"]
        if (
            statement.remark.column is not None
            or statement.unit.kind == "count"
            or "delay" in statement.topics
        ):
            return timed
        if statement.unit.size >= _QUARTER_H:
            return [column for column in timed if column not in quick]
        slow = [x for x in timed if x not in quick and statement.names & self._words[x]]
        return quick + slow if quick and statement.unit.size <= _SECOND_H else timed

    def _related_columns(
        self, statement: UnitStatement, topical: Sequence[NumberColumn], fitting: list[NumberColumn]
    ) -> dict[NumberColumn, Relevance]:
        """Find columns in related units. With power in kW, energy may well be in kWh."""
        if statement.unit.kind != "power" or statement.unit.size == 1 or statement.unit.per:
            return {}
        columns = self._columns if "volume" in statement.topics else topical
        related = (x for x in columns if (x.measure.ending or "").startswith("mw"))
        return {column: Relevance.DOUBTFUL for column in related if column not in fitting}


def _topics_of(column: NumberColumn) -> set[str]:
    field = column.measure.field
    named = [
        _TOPICS[word] for word in Words(field.rpartition("mw.")[0] or field) if word in _TOPICS
    ]
    if field == "inertia_constant_s":
        return {"inertia"}
    if not named and column.measure.ending == "mw":  # A series is known by its header alone.
        named = [_TOPICS[word] for word in Words(column.header) if word in _TOPICS]
    return {*named[-1:], *_TOPICS_BY_ENDING.get(column.measure.ending or "", ())}


def _words_of(text: str) -> set[str]:
    words = {word.removesuffix("imum") for word in Words(text) if word.isalpha() and word[1:]}
    plain = {word for word in words if not _WHOLE_FILE.fullmatch(word)}
    return plain | {f"{word}_" for word in words & {"demand", "load"}}


def _is_loosely_used(statement: UnitStatement) -> bool:
    """Whether the unit is only a label and scales nothing, as in "Inertia offers (MW)"."""
    unit = statement.unit
    is_rate = "ramp" in statement.topics or statement.remark.column is not None
    is_layout = not is_rate and all(term.kind in ("time", "count") for term in unit.per)
    return unit.kind in ("power", "inertia") and unit.size == 1 and (is_layout or not unit.per)


def _contradicts_header(statement: UnitStatement, relevance: Relevance, measure: Measure) -> bool:
    """Whether a header with another unit contradicts the statement, and is not an exception."""
    found = measure.conversion_from(statement.unit)
    if (
        found is None
        or relevance == Relevance.DOUBTFUL
        or _EXCEPTIONS.search(statement.remark.text)
    ):
        return False
    return relevance == Relevance.NAMED or found != Conversion()


def _conflict_message(
    statement: UnitStatement, own: Unit | None, source: UnitStatement | None
) -> str:
    if statement.remark.is_partial:
        return f"{statement.remark}, which may hold for some rows only"
    if own:
        return f"{statement.remark}, but the header says {quoted(own.text)}"
    if source:
        unit = quoted(statement.unit.text)
        return f"{statement.remark}, which gives {unit} beside {source.unit.text!r}"
    return f"{statement.remark}, which leaves the column's unit in doubt"
