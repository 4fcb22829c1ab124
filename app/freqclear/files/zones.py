"""Time zones, as headers and cells name them."""

import datetime as dt
import re
from collections.abc import Collection
from typing import NamedTuple

from clearing.documents.clocks import zone_named
from freqclear.files.cells import CellError
from freqclear.files.errors import quoted

# IST and CST are left out, as each stands for several zones.
_HOURS = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "ZULU": 0, "BST": 1, "WET": 0, "WEST": 1, "EET": 2, "EEST": 3},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "SAST": 2, "SGT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
# Over a whole column, European markets write CET for the clock that keeps summer time.
_WITH_SUMMER_TIME = {"WET": "Europe/Lisbon", "CET": "Europe/Brussels", "EET": "Europe/Athens"}
_WITH_SUMMER_TIME["MEZ"] = _WITH_SUMMER_TIME["CET"]
_CLOCKS = {
    **_WITH_SUMMER_TIME,
    **{"WET/WEST": "Europe/Lisbon", "EET/EEST": "Europe/Athens", "GMT/BST": "Europe/London"},
    **dict.fromkeys(("CET/CEST", "CEST/CET", "MEZ/MESZ", "CE(S)T"), "Europe/Brussels"),
    **dict.fromkeys(("EST/EDT", "EPT"), "America/New_York"),
    **dict.fromkeys(("CST/CDT", "CPT"), "America/Chicago"),
    **dict.fromkeys(("MST/MDT", "MPT"), "America/Denver"),
    **dict.fromkeys(("PST/PDT", "PPT"), "America/Los_Angeles"),
    **{"BST/GMT": "Europe/London", "AEST/AEDT": "Australia/Sydney"},
}
# No zone west of Greenwich has another offset. Any other is the end of a range, or a slip.
_WESTERN_OFFSETS_H = {*range(13), 2.5, 3.5, 9.5}
_LARGEST_OFFSET_H = 14


def _any_of(names: set[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=lambda name: (-len(name), name))))


_OFFSET = r"[-+\N{MINUS SIGN}] ?\d\d?(?::?\d\d)?"
IN_CELL = rf"(?:(?:utc|gmt) ?)?{_OFFSET}|{_any_of(set(_HOURS)).lower()}"
"""A pattern for the zone after a time of day, in lower case."""

# These count only at the end of a header.
_ALSO_WORDS = {"EST", "WEST", "WET", "Z"}
_NAMES = _any_of({*_HOURS, *_CLOCKS} - _ALSO_WORDS)
_WORD_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))"
_AREAS = "Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US"
# From the most exact to the least, as in `Start CET (UTC+1)`.
_IN_HEADER = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"\b(?:{_AREAS})/[\w/+-]+",
        rf"(?i:utc|gmt) ?{_OFFSET}(?!\d)|(?<=[(\[ ])[-+]\d\d:?\d\d(?=[)\]]|$)",
        rf"{_WORD_START}(?i:{_NAMES})(?![a-z]|[A-Z](?![a-z]))|(?i:utc|gmt)(?![A-Za-z])",
        rf"{_WORD_START}(?i:{_any_of(_ALSO_WORDS)})(?=[)\]]?$)",
    )
]
# What is in brackets at the end may be a zone that is not known here, or a date's pattern.
_REMARK = re.compile(r"(?:[(\[]|[ _](?=[CI]ST$))([^()\[\]]+)[)\]]?$")
_TIME_PATTERN = re.compile(r"iso.*|(?=.*[-/.:])[-/.: dmyhst]+", re.IGNORECASE)
_ABBREVIATION = re.compile(r"[A-Z]{2,3}T|MSK")


class NamedZone(NamedTuple):
    rest: str
    """The header without it."""
    name: str


def split_zone(header: str) -> NamedZone:
    """`Start (GMT)`, `start_cet` and `HourUTC` all name a zone. The name is empty if none does."""
    for pattern in _IN_HEADER:
        if found := pattern.search(header):
            return NamedZone(header[: found.start()] + header[found.end() :], found[0])
    return NamedZone(header, "")


def says_zone(header: str) -> bool:
    """Whether it names a zone, or has a remark in brackets that may be one."""
    return bool(split_zone(header).name or _remark(header))


class HeaderZone(NamedTuple):
    zone: dt.tzinfo | None
    caveat: str = ""
    """What the user should check. Where there is no zone, how to give one."""


def header_zone(header: str, option: dt.tzinfo | None, dates: Collection[dt.date]) -> HeaderZone:
    """The zone of a column's times. `dates` are those that matter, if that is known."""
    name, remark = split_zone(header).name, _remark(header)
    if name:
        zone = _column_zone(name)
        noons = [dt.datetime.combine(day, dt.time(12), zone) for day in dates]
        if name.upper() in _WITH_SUMMER_TIME and (not noons or any(n.dst() for n in noons)):
            return HeaderZone(
                zone,
                f"{name} was read with summer time, as in {zone}; if the times keep to winter "
                "time all year, name their offset in the header, such as UTC+1",
            )
        return HeaderZone(zone)
    if _ABBREVIATION.fullmatch(remark) and not (option and remark in _abbreviations(option)):
        return HeaderZone(
            None,
            f"the header's {remark} is unknown or stands for several zones, so write its offset "
            "there, such as UTC+5:30, or set the option time_zone to that zone",
        )
    if option is None:
        return HeaderZone(None, "add one or set the option time_zone")
    if not remark or _ABBREVIATION.fullmatch(remark) or remark.casefold().startswith("local"):
        return HeaderZone(option)
    return HeaderZone(option, f"{quoted(remark)} is no known zone, so the times are in {option}")


def _remark(header: str) -> str:
    found = _REMARK.search(header)
    return found[1] if found and not _TIME_PATTERN.fullmatch(found[1]) else ""


def _column_zone(name: str) -> dt.tzinfo:
    if name.upper() in _CLOCKS:
        return zone_named(_CLOCKS[name.upper()])
    if "/" not in name:
        return fixed_zone(name)
    try:
        return zone_named(name)
    except ValueError:
        raise CellError(f"{quoted(name)} is not a time zone such as Europe/London") from None


def fixed_zone(name: str) -> dt.timezone:
    """An abbreviation, or an offset such as `+01:00` or `GMT+1`, which are both east."""
    offset = re.search(r"(\D) ?(\d\d??):?(\d\d)?$", name)
    if offset is None:
        return dt.timezone(dt.timedelta(hours=_HOURS[name.upper()]))
    minutes = int(offset[3] or 0)
    hours, is_east = int(offset[2]) + minutes / 60, offset[1] == "+"
    if minutes > 59 or hours > _LARGEST_OFFSET_H or not (is_east or hours in _WESTERN_OFFSETS_H):
        raise CellError(
            f"{quoted(name)} is no offset from UTC; in a range, put spaces round the dash"
        )
    return dt.timezone(dt.timedelta(hours=hours if is_east else -hours))


def _abbreviations(zone: dt.tzinfo) -> set[str | None]:
    """What the zone calls its time in winter and in summer."""
    year = dt.datetime.now(dt.UTC).year
    return {dt.datetime(year, month, 1, tzinfo=zone).tzname() for month in (1, 7)}
