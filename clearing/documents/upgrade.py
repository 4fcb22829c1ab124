"""Read the markets and results that earlier releases stored.

Stored rows are hashed into the audit trail, so they cannot be rewritten. They are upgraded as
they are read, and only here: the rest of the library sees documents in their present form.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import TypeAdapter, ValidationError, ValidationInfo
from pydantic_core import from_json

if TYPE_CHECKING:  # These modules import this one.
    from clearing.documents.market import Market
    from clearing.documents.offers import Offer
    from clearing.documents.periods import Period
    from clearing.documents.result import Result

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
    try:
        return _offer_adapter().validate_json(document).model_dump_json(exclude_none=True)
    except ValidationError:  # It breaks a newer rule. It must still be listed, to be excluded.
        return document


@cache
def _offer_adapter() -> "TypeAdapter[Offer]":
    from clearing.documents.offers import Offer

    return TypeAdapter(Offer)


# Results


def period_hours(result: "Result", other: "Result") -> dict[str, float]:
    """Return the length of each of a result's periods, by id.

    Release 0.1.0 saved no times, so they are then those of `other`. If that has none either, the
    periods count alike.
    """
    known = {
        row.period: (row.end.timestamp() - row.start.timestamp()) / 3600
        for row in (*other.security, *result.security)
        if row.start and row.end
    }
    return {row.period: known.get(row.period, 1.0) for row in result.security}


def upgrade_row_json(
    rows: Sequence[tuple[str, str | None]], get_periods: Callable[[], Mapping[str, "Period"]]
) -> list[str]:
    """Return the JSON of a stored result's rows, with their periods' times if they lack them.

    `rows` has the JSON and the period id of each row of one part of the result.
    """
    if not rows or rows[0][1] is None or "start" in from_json(rows[0][0]):
        return [document for document, _ in rows]
    times: dict[str | None, str] = {
        id: period.model_dump_json(include={"start", "end"}) for id, period in get_periods().items()
    }
    return [f"{document[:-1]},{times[period][1:]}" for document, period in rows]


def upgrade_result(market: "Market", result: "Result") -> "Result":
    """Return the result with what release 0.1.0 left out and its market determines.

    That is the periods' times, the product that each offer names, and each store's level. Figures
    that the result does state are kept, so that `verify` checks them. The argument is not changed.
    """
    if not _is_from_0_1(result):
        return result
    result = result.model_copy(deep=True)
    periods = {period.id: period for period in market.periods}
    for part in (result.awards, result.prices, result.security, result.commitment):
        for row in part:
            if period := periods.get(row.period):
                row.start, row.end = row.start or period.start, row.end or period.end
    awards_of = defaultdict(list)
    for award in result.awards:  # Each offer's rows are in time order.
        awards_of[award.provider, award.offer].append(award)
    for offer in market.offers:
        awards = awards_of[offer.provider, offer.id]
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
    if _is_from_0_2_or_earlier(result):
        return frozenset({"overshoot_hz", "late_deviation_hz"})
    return frozenset()


def may_lack_charges(result: "Result") -> bool:
    """Return whether a result could be from a release that had no `charges`."""
    from clearing.documents.result import AwardList, UnrecordedCharges

    if not isinstance(result.charges, UnrecordedCharges):
        return False
    shares = set(AwardList.of(result.awards).columns["counted_share"])
    return shares <= {1.0} and not any(row.rise for row in result.prices)


# A result states no version. So it counts as a release's only if it has nothing that came later.


def _is_from_0_1(result: "Result") -> bool:
    return not result.solver.used and _is_from_0_2_or_earlier(result)


def _is_from_0_2_or_earlier(result: "Result") -> bool:
    sides = (side for row in result.security for side in (row, row.rise) if side)
    from clearing.documents.result import AwardList

    awards = AwardList.of(result.awards).columns
    return (
        all(x is None for name in ("offered_price", "trip_price", "advice") for x in awards[name])
        and all(x.overshoot_hz is x.late_deviation_hz is None for x in sides)
        and not any(x.guarded or x.refused_shortfall for x in result.prices)
    )
