"""Read the markets and results that earlier releases stored.

Stored rows are hashed into the audit trail, so they cannot be rewritten. They are upgraded as
they are read, and only here: the rest of the library sees documents in their present form.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, TypeAdapter, ValidationInfo
from pydantic_core import from_json

if TYPE_CHECKING:  # These modules import this one.
    from clearing.documents.market import Market
    from clearing.documents.offers import Offer
    from clearing.documents.periods import Period
    from clearing.documents.result import Award, Result

# Markets

StoredPart = Literal["time_zone", "grid", "products", "offers", "names"]
"""A part of a market whose checks have become stricter since a release that may have stored it."""


def stored_context(*parts: StoredPart) -> dict[str, object]:
    """Return a pydantic validation context that accepts these parts as they were stored."""
    return dict.fromkeys(parts, True)


STORED = stored_context("time_zone")
"""The least context in which to validate any stored terms. Join it to others with `|`."""


def is_stored(part: object, info: ValidationInfo) -> bool:
    """Return whether a validator's context accepts this part as it was stored."""
    return part in (info.context or ())


def upgrade_time_zone(name: str, iana_names: Container[str]) -> str:
    """Return the IANA name that a stored time zone stood for, or else `UTC`.

    Release 0.2.0 accepted the name of any of the system's zone files, such as `localtime`.
    """
    if name == "localtime":
        name = str(Path("/etc/localtime").resolve()).rpartition("zoneinfo/")[2]
    name = re.sub("^(right|posix)/", "", name).replace("posixrules", "America/New_York")
    return name if name in iana_names else "UTC"


_ENERGY_OFFER = re.compile('"kind":"(?:generator|renewable|storage)"')


def upgrade_offer_json(document: str) -> str:
    """Return the JSON that this release would store for a stored offer.

    The service compares and tags offers as text, so equal offers must have equal JSON. Only offers
    of energy have gained fields that are not null by default, so no others need to be parsed.
    """
    if not _ENERGY_OFFER.search(document):
        return document
    return _offer_adapter().validate_json(document).model_dump_json(exclude_none=True)


@cache
def _offer_adapter() -> "TypeAdapter[Offer]":
    from clearing.documents.offers import Offer

    return TypeAdapter(Offer)


# Results

PLACEHOLDER_TIMES = (
    "Release 0.1.0 saved this result without its periods' times. "
    "They are shown as one hour each from the start of 1970."
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PARTS_WITH_TIMES = "awards", "prices", "security", "commitment"


def period_time() -> Any:
    """Declare the `start` or `end` of a result's row, which release 0.1.0 did not write."""
    return Field(default_factory=lambda: _EPOCH)


def add_placeholder_times(result: "Result") -> None:
    """Give a result with no times consecutive hours, and a warning that says so.

    A result is often loaded without its market, which alone has the true times.
    """
    if not result.security or "start" in result.security[0].model_fields_set:
        return
    hour = timedelta(hours=1)
    starts = {row.period: _EPOCH + index * hour for index, row in enumerate(result.security)}
    for part in _PARTS_WITH_TIMES:
        for row in getattr(result, part):
            row.start = starts.get(row.period, _EPOCH)
            row.end = row.start + hour
    result.warnings.append(PLACEHOLDER_TIMES)


def upgrade_row_json(
    rows: Sequence[tuple[str, str | None]], get_periods: Callable[[], Mapping[str, "Period"]]
) -> list[str]:
    """Return the JSON of one stored result's rows, with their periods' times if they lack them.

    Args:
        rows: The JSON and the period id of each row, all of one part of the result.
        get_periods: Gives the market's periods by id. It is called only if they are needed.
    """
    if not rows or rows[0][1] is None or "start" in from_json(rows[0][0]):
        return [document for document, _ in rows]
    times: dict[str | None, str] = {
        id: period.model_dump_json(include={"start", "end"}) for id, period in get_periods().items()
    }
    return [f"{document[:-1]},{times[period][1:]}" for document, period in rows]


def upgrade_result(market: "Market", result: "Result") -> "Result":
    """Return the result with what an earlier release left out and its market determines.

    That is the periods' times, the product that each offer names, and each store's level. Figures
    that the result does state are kept, so that `verify` checks them. The argument is not changed.
    """
    if not _is_from_earlier_release(result):
        return result
    result = result.model_copy(deep=True)
    periods = {period.id: period for period in market.periods}
    if PLACEHOLDER_TIMES in result.warnings:
        result.warnings.remove(PLACEHOLDER_TIMES)
        for part in _PARTS_WITH_TIMES:
            for row in getattr(result, part):
                if period := periods.get(row.period):
                    row.start, row.end = period.start, period.end
    for offer, awards in _awards_by_offer(market, result):
        if offer.kind == "response":
            for award in awards:
                award.product = award.product or offer.product
        elif offer.kind == "storage":
            energies_mwh = []
            for award in (x for x in awards if x.kind == "energy" and x.period in periods):
                energies_mwh.append(award.volume * periods[award.period].hours)
                if award.level_mwh is None:
                    award.level_mwh = offer.level_after(energies_mwh)
    return result


def unrecorded_security_fields(result: "Result") -> frozenset[str]:
    """Return the fields of `security` that may be null because the result's release lacked them."""
    if _is_from_earlier_release(result):
        return frozenset({"overshoot_hz", "late_deviation_hz"})
    return frozenset()


def _is_from_earlier_release(result: "Result") -> bool:
    """A result has no version, but releases up to 0.2.0 gave no award an `offered_price`."""
    return all(award.offered_price is None for award in result.awards)


def _awards_by_offer(market: "Market", result: "Result") -> Iterator[tuple["Offer", list["Award"]]]:
    """Yield each offer with its rows, in time order."""
    awards = defaultdict(list)
    for award in sorted(result.awards, key=lambda award: award.start.timestamp()):
        awards[award.provider, award.offer].append(award)
    return ((offer, awards[offer.provider, offer.id]) for offer in market.offers)
