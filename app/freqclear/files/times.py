"""Dates, times and time zones, as cells, headers and remarks write them.

`ZoneResolver` chooses the time zone of a column, and `TimeReader` reads its cells.
"""

import datetime as dt
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from clearing.documents.periods import load_time_zone
from freqclear.files.cells import Cell, CellError, as_text
from freqclear.files.errors import quoted
from freqclear.files.remarks import COMPANY_SUFFIX, Remark

# Time zones

# IST and CST are left out, as each stands for several zones.
_UTC_OFFSETS_H = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "ZULU": 0, "BST": 1, "WET": 0, "WEST": 1, "EET": 2, "EEST": 3},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "SAST": 2, "SGT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"MSK": 3, "PKT": 5, "WIB": 7, "HKT": 8, "BRT": -3, "AKST": -9, "AKDT": -8, "HST": -10},
}
# Over a whole column, European markets write CET for the clock that keeps summer time.
_WITH_SUMMER_TIME = {"WET": "Europe/Lisbon", "CET": "Europe/Brussels", "EET": "Europe/Athens"}
_WITH_SUMMER_TIME["MEZ"] = _WITH_SUMMER_TIME["CET"]
_ZONE_OF_CLOCK = {
    **_WITH_SUMMER_TIME,
    **{"WET/WEST": "Europe/Lisbon", "EET/EEST": "Europe/Athens", "GMT/BST": "Europe/London"},
    **dict.fromkeys(("CET/CEST", "CEST/CET", "MEZ/MESZ", "CE(S)T"), "Europe/Brussels"),
    **dict.fromkeys(("EST/EDT", "EPT"), "America/New_York"),
    **dict.fromkeys(("CST/CDT", "CPT"), "America/Chicago"),
    **dict.fromkeys(("MST/MDT", "MPT"), "America/Denver"),
    **dict.fromkeys(("PST/PDT", "PPT"), "America/Los_Angeles"),
    **{"BST/GMT": "Europe/London", "AEST/AEDT": "Australia/Sydney"},
    **{"AET": "Australia/Sydney", "NZT": "Pacific/Auckland"},
    "GMT STANDARD TIME": "Europe/London",  # Windows calls London's clock this, also in summer.
}
_AMERICAN_CLOCKS = {"eastern": "EPT", "central": "CPT", "mountain": "MPT", "pacific": "PPT"}
_AMERICAN_CLOCKS |= {f"{name[0]}t": clock for name, clock in _AMERICAN_CLOCKS.items()}
# Cities are found in the time zone database. These are the other places that name a clock.
_ZONE_OF_PLACE = {
    place: zone
    for zone, places in {
        "Europe/London": "uk gb british britain english",
        "Europe/Dublin": "irish ireland",
        "Europe/Lisbon": "portuguese portugal",
        "Europe/Brussels": "french france german germany dutch belgian swiss austrian spanish "
        "spain italian italy danish swedish norwegian polish czech netherlands belgium "
        "switzerland austria denmark sweden norway poland hungarian hungary european continental "
        "frankfurt geneva milan",
        "Europe/Athens": "greek finnish finland",
        "Australia/Brisbane": "nem",
        "Asia/Shanghai": "china beijing",
        "Asia/Kolkata": "india indian delhi",
        "Asia/Tokyo": "japan japanese",
        "Asia/Seoul": "korea korean",
        "Europe/Istanbul": "turkey turkish",
        "America/Chicago": "texas houston",
        "America/Los_Angeles": "california",
        "Pacific/Auckland": "nz new_zealand auckland",
        "UTC": "universal greenwich iceland reykjavik",
    }.items()
    for place in places.split()
}
_CITY_AREAS = "Europe", "America", "Australia", "Asia", "Africa"
# The only offsets west of Greenwich. Any other after a dash is the end of a range, or a mistake.
_WESTERN_OFFSETS_H = {*range(13), 2.5, 3.5, 9.5}
_LARGEST_OFFSET_H = 14


def _any_of(names: set[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=lambda name: (-len(name), name))))


_OFFSET = r"[-+\N{MINUS SIGN}] ?\d\d?(?::?\d\d)?"
_ZONE_IN_CELL = rf"(?:(?:utc|gmt) ?)?{_OFFSET}|{_any_of(set(_UTC_OFFSETS_H)).lower()}"
"""A pattern for the zone after a time of day, in lower case."""

# These names are also words, so they count only at the end of a header, or as EST or WET.
_ALSO_WORDS = {"EST", "WEST", "WET", "Z"}
_ZONE_NAMES = _any_of({*_UTC_OFFSETS_H, *_ZONE_OF_CLOCK} - _ALSO_WORDS)
_WORD_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))"
_WORD_END = r"(?![a-z]|[A-Z](?![a-z]))"
_AREAS = "Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US"
_REGIONS = (
    "australian|british|central|china|eastern|greenwich|indian?|japan|mountain|pacific|western"
)
_KINDS = "central|daylight|eastern|european|mean|prevailing|savings?|standard|summer|western"
# From the most exact to the least, as in `Start CET (UTC+1)`.
_ZONE_IN_HEADER = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"\b(?:{_AREAS})/[\w/+-]+",
        rf"(?i:utc|gmt) ?{_OFFSET}(?!\d)|(?<=[(\[ ])[-+]\d\d:?\d\d(?=[)\]]|$)",
        # An offset in words is found so as to be refused, and not to be taken for UTC.
        r"(?i:(?:utc|gmt)[ _](?:plus|minus)[ _]\d+|(?:ahead of|behind) (?:utc|gmt))",
        rf"{_WORD_START}(?i:{_ZONE_NAMES}){_WORD_END}|(?i:(?:utc|gmt)(?=time|date|hour|[^a-z]|$))",
        rf"{_WORD_START}(?:(?i:{_any_of(_ALSO_WORDS)}|[ci]st)(?=[)\]]?$)"
        rf"|(?:EST(?!\.)|WET|[CI]ST){_WORD_END})",
        rf"{_WORD_START}(?i:(?:{_REGIONS})(?:[ _](?:{_KINDS})){{0,3}}"
        r"|(?:romance |europe |atlantic |alaskan )?standard|winter|atlantic|alaska)"
        r"[ _](?i:time\b(?!.?(?:series|table|block)))",
    )
]
_PLACE_TIME = re.compile(
    rf"{_WORD_START}((?i:(?:new|los|hong|sao)[ _])?[A-Za-z][a-z]{{0,20}}|[A-Z]{{2,20}})"
    r"(?i:(?:[ _]local)?[ _-]?time(?![a-z]|.?series))"
)
# What is in brackets at the end may be a zone that is not known here, or a date's pattern.
_TRAILING_BRACKETS = re.compile(r"[(\[]([^()\[\]]+)[)\]]?$")
_MAY_BE_ZONE = re.compile(
    r"(?<![A-Za-z])(?:(?i:est|cst|ist)|WEST|[ECMP]T)[ _]"
    r"|[ _](?:(?i:[ecp]t|eastern|central|mountain|pacific)|MT|AST|ADT|GST|\[?[-+]\d\d?\]?)$"
)
_NO_ZONE = re.compile(
    r"(?i:iso.*|(?=.*[-/.:])[-/.: dmyhst]+|(?:[\W\d_]|(?:local|market|clock|wall|date|time|stamp"
    r"|day|hour|h|half|minute|min|period|interval|start|begin|beginning|end|ending|from|to|of|text"
    r"|inclusive|exclusive|incl|excl|optional|required|delivery|settlement|ortszeit|von|bis|heure"
    r"|locale|planned|forecast|actual|scheduled|calendar|sp|efa"
    r"|unix|epoch|second|millisecond|ms)s?\b)+)"
)
_ABBREVIATION = re.compile(r"[A-Z]{2,3}T")

_SENTENCE = re.compile(r"[;|\n]|\.\s")
_LABELLED = re.compile(
    r"(?i)(?:(?P<zone>time[ _]?zone|\btz)|\btimes?)(?:[ :=(,]+(?:are|is|in|local|time)\b)*"
    r"(?:[ :=(,]|- )+(?P<name>[-+]?\d+(?=$)|[a-z]+(?:[ _](?:york|angeles))?)"
    r"(?:[ _]time)?[). ]*(?:,|$)"
)
# A place just after these words names the clock, as in "Times are local to Paris".
_BEFORE_A_PLACE = re.compile(r"(?i)time[ _]?zone|\btimes (are|as|in)\b|\b(heure|hora)s? de\b")
_OF_TIMES = re.compile(r"(?i)time|hour|clock|zone|\btz\b")
_OF_THE_FILE = re.compile(
    r"(?i)generat(ed|ion time)|export(ed| time)|creat|print|issued|publi|updat|saved|download|sent"
    r"|prepared|extract|retriev|received|as (of|at)|gate|clos|deadline|\b(run|by|due)\b"
    r"|modif|revis|submit|approv|snapshot|timestamp\b|version|report date|\bmade\b"
)
_NO_SUMMER_TIME = re.compile(
    r"(?i)\b(no|without|not adjusted for) (dst|daylight.saving|summer.time)"
)
_MOST_NAMES = 5
_MOST_WORDS = 12
_WORDS_TO_A_PLACE = 3


class _NamedZone(NamedTuple):
    rest: str
    """The header without the zone's name."""
    name: str


def split_time_zone(header: str) -> _NamedZone:
    """Split off the zone in a header such as `Start (GMT)`, `HourUTC` or `Paris time`."""
    found = _find_zone_name(header)
    if found is None:
        return _NamedZone(header, "")
    return _NamedZone(header[: found.start()] + header[found.end() :], found[0])


def _find_zone_name(text: str) -> re.Match[str] | None:
    found = next(filter(None, (pattern.search(text) for pattern in _ZONE_IN_HEADER)), None)
    return found or next((x for x in _PLACE_TIME.finditer(text) if _zone_of_place(x[1])), None)


def header_zone(header: str) -> str:
    """Return the zone that a header names, or else any part of it that may be one, or ""."""
    if name := split_time_zone(header).name:
        return name
    found = _TRAILING_BRACKETS.search(header)
    if found and not _NO_ZONE.fullmatch(found[1]):
        return found[1]
    return header if _MAY_BE_ZONE.search(header) else next(_places_in(header), "")


def _places_in(text: str) -> Iterator[str]:
    return filter(
        _zone_of_place, re.findall(r"[A-Z]?[a-z]{2,}|[A-Z]{2,}", text[:200])[:_MOST_WORDS]
    )


class ZoneMention(NamedTuple):
    """A time zone that a remark names."""

    remark: Remark
    name: str
    is_sure: bool
    """Whether it is surely the zone of the table's times."""


def find_zone_mentions(remark: Remark) -> Iterator[ZoneMention]:
    """Yield the zones in a remark. "All times UTC" has one, but "Saved at 09:30 UTC" has none."""
    for sentence in _SENTENCE.split(remark.text):
        rest, has_name = sentence.strip(), False
        for _ in range(_MOST_NAMES):
            if (found := _find_zone_name(rest)) is None:
                break
            before, after, has_name = rest[: found.start()], rest[found.end() :], True
            if (is_sure := _states_zone(before[-80:], found[0], after[:80])) is not None:
                # A sheet called EST may hold estimates.
                is_bare = remark.column is None and re.fullmatch("[A-Z]+ST", remark.text)
                yield ZoneMention(remark, found[0], is_sure and not is_bare)
            rest = f"{before} {after}"
        if _NO_SUMMER_TIME.search(sentence):
            yield ZoneMention(remark, "standard time", is_sure=True)
        labelled = None if has_name else _LABELLED.search(sentence)
        name = labelled["name"] if labelled else ""
        is_zone = (
            _zone_of_place(name)
            or name.lower() in _AMERICAN_CLOCKS
            or _ABBREVIATION.fullmatch(name)
        )
        is_local = name.isalpha() and _NO_ZONE.fullmatch(name)
        if labelled and (labelled["zone"] or is_zone) and not is_local:
            yield ZoneMention(remark, name, is_sure=True)
        # Windows gives a zone's winter offset and then its cities, which may be on summer time.
        elif (label := _BEFORE_A_PLACE.search(rest)) and (not has_name or "(UTC" in sentence):
            near = rest[label.end() :].split()[: None if has_name else _WORDS_TO_A_PLACE]
            yield from (ZoneMention(remark, x, is_sure=True) for x in _places_in(" ".join(near)))


def _states_zone(before: str, name: str, after: str) -> bool | None:
    """Return True if the name surely gives the table's zone, False if it may, or else None."""
    if re.search(r"(?i)\b(not|from)( in)? $", before):
        return None
    if re.search(r"(?i)(\d:|(?<![-/.:\w]))\d\d ?([ap]m|h)? ?\(?$", before):  # The zone of one time.
        return None if _OF_THE_FILE.search(before) or after.startswith(" run") else False
    is_of_times = _OF_TIMES.search(before + after) is not None
    if not (is_of_times or _is_well_formed_zone(name)):
        return None  # It is no zone, but a region such as Asia/Pacific or a telephone's +4420.
    if not name[0].isalpha():
        return is_of_times or before.endswith("(")
    if not name.isalpha():
        return True
    if name.upper() in ("UTC", "GMT"):  # It may start a name, as in GMT Energy.
        return is_of_times or not COMPANY_SUFFIX.match(after) or None
    if name.upper() in ("WEST", "Z") or not name.isupper():
        is_labelled = re.search(r"(?i)(times?|zone)( are| in|\W)*$", before)
        return True if is_labelled else False if name.upper() in ("CET", "CEST", "BST") else None
    if re.match(r" ?(?!(?i:time|hour))[A-Z0-9]", after):  # A name, such as PST Holdings.
        return False if is_of_times else None
    stands_alone = re.search(r"(^|[(\[,]|\bin) ?$", before) and re.match(r" ?($|[)\],])", after)
    return bool(is_of_times or stands_alone)


def _is_well_formed_zone(name: str) -> bool:
    try:
        ZoneResolver(None, None, ()).look_up(name)
    except CellError:
        return False
    return True


class ColumnZone(NamedTuple):
    zone: dt.tzinfo | None
    notice: str = ""


@dataclass(frozen=True)
class ZoneResolver:
    """Chooses the time zone of a column, from its header, the remarks and the options."""

    option: dt.tzinfo | None
    """The zone that the user gave, which settles any ambiguity."""
    market: dt.tzinfo | None
    dates: Collection[dt.date]
    """The days on which two zones must agree to count as one, if those are known."""

    @property
    def default(self) -> dt.tzinfo | None:
        return self.option or self.market

    def zone_of_column(self, in_header: str, remarked: Sequence[ZoneMention]) -> ColumnZone:
        """Return the zone that the file names, or else the option's, or else the market's.

        Raises `CellError` if the file names an unknown zone, or two, or is ambiguous.
        """
        whole = [each for each in remarked if each.is_sure and not each.remark.is_partial]
        sources = {each.name: str(each.remark) for each in whole}
        sources |= {in_header: f"the header says {quoted(in_header)}"} if in_header else {}
        zones = {name: self._require_zone(name, source) for name, source in sources.items()}
        name, zone = next(iter(zones.items()), ("", self.default))
        if others := [other for other in zones if not self._agree(zones[other], zone)]:
            if not any(self._agree(each, self.option) for each in zones.values()):
                raise CellError(
                    f"{sources[name]}, but {sources[others[0]]}, which is another zone; "
                    "set the option time_zone to the one that holds"
                )
            name, zone = "", self.option
        for each in remarked:
            must_agree = each.is_sure if each.remark.is_partial else not (zones or self.option)
            if must_agree and not self._allows(zone, each):
                raise CellError(_zone_doubt_message(each, zone))
        has_summer = any(noon.dst() for noon in self._noons(zone))
        if name.upper() in _WITH_SUMMER_TIME and has_summer and not self._agree(zone, self.option):
            fixed = f"Etc/GMT{-_UTC_OFFSETS_H[name.upper()]:+}"
            return ColumnZone(
                zone,
                f"{name} was read with summer time, as in {zone}; if the times keep to winter "
                f"time all year, set the option time_zone to {fixed}",
            )
        return ColumnZone(zone)

    def _require_zone(self, name: str, source: str) -> dt.tzinfo:
        if zone := self.look_up(name):
            return zone
        is_abbreviation = _ABBREVIATION.fullmatch(name)
        # The database has no abbreviation for many zones, so any may be theirs.
        if self.option and not (
            is_abbreviation and all(map(str.isalpha, _offsets_by_abbreviation(self.option)))
        ):
            return self.option
        raise CellError(
            f"{source}, and {name} is unknown or stands for several zones; set the option "
            "time_zone to the zone of the times, or write their offset, such as UTC+5:30"
        )

    def look_up(self, name: str) -> dt.tzinfo | None:
        """Return the zone of this name, if it is known. Raises `CellError` if malformed."""
        words = re.findall("[a-z]+", name.lower().removesuffix("time"))
        local = _offsets_by_abbreviation(self.default)
        code = name.upper()
        if len(words) > 1 and re.fullmatch(_REGIONS, words[0]) and "/" not in name:
            code = "".join(x[0] for x in (*words, "time") if not x.startswith("saving")).upper()
        elif words in (["standard"], ["winter"]):
            return min(local.values(), key=lambda zone: zone.utcoffset(None), default=None)
        elif (
            words
            and words[-1] in _AMERICAN_CLOCKS
            and str(self.default).startswith(("America/", "US/"))
        ):
            code = _AMERICAN_CLOCKS[words[-1]]
        option_offsets = set(_offsets_by_abbreviation(self.option).values())
        if code in _WITH_SUMMER_TIME and option_offsets == {_fixed_zone(code)}:
            return self.option  # The user says that this CET keeps to winter time.
        if code in _ZONE_OF_CLOCK:
            return load_time_zone(_ZONE_OF_CLOCK[code])
        if re.match(f"({_AREAS})/", name):
            try:
                return load_time_zone(name)
            except ValueError:
                raise CellError(
                    f"{quoted(name)} is not a time zone such as Europe/London"
                ) from None
        if code in _UTC_OFFSETS_H or re.fullmatch(rf"(UTC|GMT)? ?{_OFFSET}", code):
            return _fixed_zone(code)
        return local.get(code) or _zone_of_place(
            " ".join(word for word in words if word != "local")
        )

    def _allows(self, zone: dt.tzinfo | None, mention: ZoneMention) -> bool:
        """Whether a mention suits the zone. One row's EDT suits New York in any season."""
        own_names = _offsets_by_abbreviation(zone) if mention.remark.is_partial else {}
        is_own = mention.name.upper() in own_names
        return is_own or self._agree(self.look_up(mention.name), zone)

    def _agree(self, one: dt.tzinfo | None, other: dt.tzinfo | None) -> bool:
        return bool(one and other) and self._noons(one) == self._noons(other)

    def _noons(self, zone: dt.tzinfo | None) -> list[dt.datetime]:
        days = self.dates or _winter_and_summer_days()
        return [dt.datetime.combine(day, dt.time(12), zone) for day in days]


def _zone_doubt_message(mention: ZoneMention, zone: dt.tzinfo | None) -> str:
    if mention.remark.is_partial:
        return (
            f"{mention.remark}, which may hold for some rows only; write the offset in each time, "
            "or read one zone's rows with the options where and time_zone"
        )
    other = f", and not {zone}" if zone else ""
    return f"{mention.remark}, which may be the times' zone{other}; set the option time_zone"


def _zone_of_place(name: str) -> dt.tzinfo | None:
    """Return the zone of a country, or of a city in the time zone database."""
    if zone := _ZONE_OF_PLACE.get(name.lower().replace(" ", "_")):
        return load_time_zone(zone)
    # The database also has Australia/North and the like.
    for area in () if name.lower() in ("north", "south", "west") else _CITY_AREAS:
        with suppress(ValueError):
            return load_time_zone(f"{area}/{name.title().replace(' ', '_')}")
    return None


def _fixed_zone(name: str) -> dt.timezone:
    """Parse an abbreviation, or an offset such as `+01:00` or `GMT+1`, which are both east."""
    offset = re.search(r"(\D) ?(\d\d??):?(\d\d)?$", name)
    if offset is None:
        return dt.timezone(dt.timedelta(hours=_UTC_OFFSETS_H[name.upper()]))
    minutes = int(offset[3] or 0)
    hours, is_east = int(offset[2]) + minutes / 60, offset[1] == "+"
    if minutes > 59 or hours > _LARGEST_OFFSET_H or not (is_east or hours in _WESTERN_OFFSETS_H):
        raise CellError(
            f"{quoted(name)} is no offset from UTC; in a range, put spaces round the dash"
        )
    return dt.timezone(dt.timedelta(hours=hours if is_east else -hours))


def _winter_and_summer_days() -> list[dt.date]:
    year = dt.datetime.now(dt.UTC).year
    return [dt.date(year, month, 1) for month in (1, 7)]


def _offsets_by_abbreviation(zone: dt.tzinfo | None) -> dict[str, dt.timezone]:
    """Return the zone's winter and summer offsets, by its own names for them."""
    moments = (
        dt.datetime.combine(day, dt.time(), zone) for day in _winter_and_summer_days() if zone
    )
    return {x.tzname() or "": dt.timezone(x.utcoffset() or dt.timedelta()) for x in moments}


# Dates and times

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), start=1)
    for length in (3, 4, 9)
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_TIME = re.compile(
    r"(?P<date>.+?)(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    rf" ?(?P<half>am|pm)? ?[(\[]?(?:(?P<zone>{_ZONE_IN_CELL})|(?P<mark>dst))?[)\]]?",
    re.ASCII,
)
# A bare dash or slash splits a range only before a date: -01:00 is an offset, and 05/07 a date.
_TIME_RANGE = re.compile(
    r"(?P<start>[^:]+:\d\d.*?)"
    r"(?: (?:-|to|bis|/) | ?(?:\N{EN DASH}|\N{EM DASH}|\.\.|~) ?|[-/](?=\d{1,4}[-/.]\d))"
    r"(?P<end>[^:]+:\d\d.*)"
)
_TIME_ALONE = re.compile(r"\d\d?:\d\d")
_DAY_COUNT = re.compile(r"\d{5}([.,]\d+)?")
_DATE_FIRST = re.compile(r"(.+?)(?:t|,? )(?:he ?)?\d\d?[ab]?(?::|$)")
_LONGEST_TIME = 120
# Whatever its zone, a date's times lie between these, counted from its midnight in UTC.
_DAY_ANYWHERE = dt.timedelta(hours=-14), dt.timedelta(hours=36)


class Interval(NamedTuple):
    """The time in one cell, on its zone's clock: a start, an end, or both for a range."""

    start: dt.datetime | None
    end: dt.datetime | None
    is_marked_dst: bool = False
    """Whether the time is followed by `DST`."""
    problem: str | None = None
    """Why only the date could be read. The start and the end then bound the true time."""


def _split_range(cell: Cell) -> list[str]:
    """Split a cell into one time, or the two of a range, in lower case."""
    text = " ".join(as_text(cell)[:_LONGEST_TIME].casefold().split())
    halves = _TIME_RANGE.fullmatch(text)
    return list(halves.groups()) if halves else [text]


def _split_date_and_time(text: str) -> tuple[str, re.Match[str] | None]:
    """Split a time into its date, and its time of day if it has one."""
    clock = _TIME.fullmatch(text)
    return _WEEKDAY.sub("", clock["date"] if clock else text), clock


def _date_readings(text: str, *, year_first: bool = False) -> dict[str, dt.date]:
    """Return the date under each order of day, month and year that fits. "" is the only order."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        return {}
    if len(parts[0]) == 4 and parts[0].isdigit():
        orders = {"": "ymd"}
    elif parts[0] in _MONTH_NUMBERS:
        orders = {"": "mdy"}
    elif year_first:
        orders = {"ymd": "ymd"}
    elif parts[1] in _MONTH_NUMBERS:
        orders = {"": "dmy"}
    else:
        orders = {"dmy": "dmy", "mdy": "mdy"}
    dates = {}
    for name, order in orders.items():
        with suppress(ValueError, OverflowError):
            dates[name] = _make_date(*(parts[order.index(letter)] for letter in "ymd"))
    return dates


def _make_date(year: str, month: str, day: str) -> dt.date:
    number = int(year) + (2000 if len(year) == 2 else 0)
    if not 1900 <= number <= 2999:
        raise ValueError
    return dt.date(number, int(_MONTH_NUMBERS.get(month, month)), int(day))


def infer_date_order(cells: Iterable[Cell], expected: Collection[dt.date] = ()) -> str | None:
    """Tell `dmy` from `mdy`, by a date such as 13/01/2027 or else by the expected dates."""
    texts = {_split_date_and_time(half)[0] for cell in set(cells) for half in _split_range(cell)}
    doubtful = [dates for dates in map(_date_readings, texts) if dates and "" not in dates]
    orders = {order for dates in doubtful if len(dates) == 1 for order in dates} or {
        order
        for order in ("dmy", "mdy")
        if _fits_expected_dates({dates[order] for dates in doubtful}, expected)
    }
    return orders.pop() if len(orders) == 1 else None


def _fits_expected_dates(days: set[dt.date], expected: Collection[dt.date]) -> bool:
    """Whether the days are all expected, or are an unbroken run that has an expected one."""
    if days.issubset(expected):
        return True
    return not days.isdisjoint(expected) and (max(days) - min(days)).days + 1 == len(days)


@dataclass(frozen=True)
class TimeReader:
    """Reads the cells of one column as dates or times."""

    order: str | None = None
    zone: dt.tzinfo | None = None

    def date(self, cell: Cell) -> dt.date:
        day, since_midnight = self.wall_clock(cell)
        if since_midnight:
            raise CellError(f"{quoted(as_text(cell))} has a time of day, where a date is expected")
        return day

    def wall_clock(self, cell: Cell) -> tuple[dt.date, dt.timedelta]:
        """Return the date and time of day as written, in any zone. A range gives its start."""
        text, clock = _split_date_and_time(_split_range(cell)[0])
        dates = _date_readings(text, year_first=self.order == "ymd")
        if self.order and "" not in dates:
            dates = {order: day for order, day in dates.items() if order == self.order}
        days = sorted(set(dates.values()))
        if not days:
            # A count of days starts in 1900 or in 1904, and the number does not say which.
            hint = "; format the cell as a date" if _DAY_COUNT.fullmatch(text) else ""
            raise CellError(f"{quoted(as_text(cell))} is not a date such as 2027-01-31 23:00{hint}")
        if len(days) > 1:
            raise CellError(
                f"{quoted(cell)} is ambiguous: it could be {days[0]} or {days[1]}; "
                "set the option date_order to dmy or mdy"
            )
        return days[0], _since_midnight(clock) if clock else dt.timedelta()

    def interval(self, cell: Cell, *, is_end: bool) -> Interval:
        """Read a time or a range. `is_end` says which edge a single time is.

        A bad time of day gives an interval with a `problem`, and raises nothing, so that the row
        can be skipped if it is on another day than the market.
        """
        try:
            return self._interval(cell, is_end=is_end)
        except CellError as error:
            if (
                self.zone
                and (found := _DATE_FIRST.match(_split_range(cell)[0]))
                and not _split_range(cell)[1:]
            ):
                with suppress(CellError):
                    midnight = dt.datetime.combine(self.date(found[1]), dt.time(), dt.UTC)
                    first, last = (midnight + each for each in _DAY_ANYWHERE)
                    return Interval(first, last, problem=str(error))
            raise

    def _interval(self, cell: Cell, *, is_end: bool) -> Interval:
        first, *second = _split_range(cell)
        is_marked_dst = any(
            clock and clock["mark"] for _, clock in map(_split_date_and_time, (first, *second))
        )
        if not second:
            time = self._local(as_text(cell), self.zone)
            return (
                Interval(None, time, is_marked_dst)
                if is_end
                else Interval(time, None, is_marked_dst)
            )
        (last,) = second
        is_same_day = _TIME_ALONE.match(last) is not None
        if is_same_day:
            last = f"{_split_date_and_time(first)[0]} {last}"
        # A zone that is written once is that of both times.
        zone = _stated_zone(first) or _stated_zone(last) or self.zone
        start, end = self._local(first, zone), self._local(last, zone)
        if is_same_day and end < start:
            end += dt.timedelta(days=1)
        return Interval(start, end, is_marked_dst)

    def _local(self, text: str, zone: dt.tzinfo | None) -> dt.datetime:
        day, since_midnight = self.wall_clock(text)
        zone = _stated_zone(_split_range(text)[0]) or zone
        if zone is None:
            advice = "add one or set the option time_zone"
            raise CellError(f"{quoted(text)} has no time zone; {advice}")
        return dt.datetime.combine(day, dt.time(), zone) + since_midnight


def _since_midnight(clock: re.Match[str]) -> dt.timedelta:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    latest = (12, 59, 59) if clock["half"] else (24, 0, 0)
    if (hour, minute, second) > latest or max(minute, second) > 59:
        raise CellError(f"{quoted(clock[0])} has no such time of day")
    if int(clock["fraction"] or 0):
        raise CellError(f"{quoted(clock[0])} is not on a whole second")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    return dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _stated_zone(text: str) -> dt.tzinfo | None:
    clock = _split_date_and_time(text)[1]
    return _fixed_zone(clock["zone"]) if clock and clock["zone"] else None


def has_time_zone(cell: Cell) -> bool:
    return any(
        clock and clock["zone"] for _, clock in map(_split_date_and_time, _split_range(cell))
    )
