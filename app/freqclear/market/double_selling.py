"""Keeping a provider from selling the same capacity in two auctions that overlap in time.

At every moment, its obligations in all auctions must add up to no more than its cap. With no cap,
nothing shows that it has capacity to spare, so it cannot sell for the time of one of its outages.

An offer that breaks either rule is refused. A later outage, correction or qualification can still
put a stored offer in breach, so sealing a book excludes such offers. Last, a result that would
break a cap is not published.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from clearing.caching import cached_property
from clearing.documents.base_offer import CapacityUnit
from clearing.documents.offers import Offer, OfferProblem
from clearing.documents.periods import in_time_order
from clearing.documents.result import Award
from clearing.documents.terms import Terms
from freqclear.access.callers import SERVICE
from freqclear.files.errors import abbreviate_list, quoted
from freqclear.market import exclusions, obligations
from freqclear.market.auctions import Auction, lock_provider_caps, parse_terms
from freqclear.market.exclusions import Excluded
from freqclear.market.obligations import Obligation
from freqclear.market.order_book import OfferLinks
from freqclear.market.overlaps import are_twins, find_twins
from freqclear.market.qualification import (
    CAP_FIELDS,
    CapTotals,
    Qualification,
    Volumes,
    is_registered,
    is_within_cap,
    list_counted,
    most_volumes,
    offer_to_blame,
    read_qualification,
    sum_cap_totals,
)


@dataclass(frozen=True)
class Breach:
    """A period in which a provider would sell again what other auctions hold."""

    unit: CapacityUnit
    period: str
    volume: float
    """In the auction that is being checked."""
    cap: float | None
    """None if the breach is of the rule on outages."""
    others: list[tuple[Auction, float]]
    """The other auctions, each with the provider's volume there at the worst moment."""

    @property
    def cause(self) -> str:
        """The end of a sentence that has given the provider's own volume."""
        if self.cap is None:
            return (
                f"it has an outage for that time in {_name(self.others[0][0])}, and withdrawn "
                f"{self.unit} cannot be sold again; if it has more, the operator can state its "
                f"{CAP_FIELDS[self.unit]}"
            )
        elsewhere = [
            f"{'has won' if other.state == 'cleared' else 'could win'} {volume:,.10g} {self.unit} "
            f"in {_name(other)}"
            for other, volume in self.others
        ]
        return (
            f"for the same time it {abbreviate_list(elsewhere)}, and it is qualified for "
            f"{self.cap:,.10g} {self.unit} in all"
        )

    @property
    def amount(self) -> str:
        return f"{self.volume:,.10g} {self.unit} in period {self.period!r}"

    @property
    def message(self) -> str:
        return f"the provider's offers could win {self.amount}, but {self.cause}"


def _name(auction: Auction) -> str:
    return f"auction {auction.id}" + (f" ({quoted(name)})" if (name := auction.terms.name) else "")


class OtherAuctions:
    """One provider's obligations beside one auction, which its volumes there are checked against.

    Its own twins do not count. With `only_sealed`, nor do the auctions that have yet to clear, as
    each is checked in its own turn.
    """

    def __init__(
        self,
        connection: sa.Connection,
        auction: Auction,
        provider: str,
        qualification: Qualification,
        *,
        only_sealed: bool = False,
    ) -> None:
        self._connection, self._auction, self._qualification = connection, auction, qualification
        found = obligations.list_other_obligations(
            connection,
            auction,
            provider,
            only_with_outages=not qualification.has_caps,
            only_sealed=only_sealed,
        )
        if found and not qualification.has_caps and not is_registered(connection, provider):
            # Only the operator enters offers under such a name, as when it replays one day twice.
            found = [each for each in found if each.auction.first_id == auction.first_id]
        # A correction can make twins of two auctions that have both cleared.
        is_cleared = auction.state == "cleared"
        self._others = [x for x in found if is_cleared or not are_twins(auction, x.auction)]

    def __bool__(self) -> bool:
        return bool(self._others)

    def problems(
        self, offers: Sequence[Offer], totals: CapTotals | None = None
    ) -> Iterator[OfferProblem]:
        """Check the provider's offers. If they are only some of them, give the totals of all."""
        if not (self._others and offers):
            return
        terms = self._auction.terms
        totals = sum_cap_totals(terms, offers) if totals is None else totals
        breaches = list(self.find_breaches(most_volumes(terms, totals)))
        for index, breach in sorted(_blame_offers(offers, breaches).items()):
            yield OfferProblem(index, offers[index].id, CAP_FIELDS[breach.unit], breach.message)

    def find_breaches(self, volumes: Volumes, before: Volumes | None = None) -> Iterator[Breach]:
        """The breaches of these volumes. One that is no larger than it was `before` may stand."""
        for (unit, period), volume in volumes.items():
            if before is not None and is_within_cap(volume, before.get((unit, period), 0.0)):
                continue
            if (cap := self._qualification.cap_in(unit)) is None:
                others = self._withdrawn_in(unit, period)
            else:
                others = self._committed_at_worst(unit, period, volume, cap)
            if others:
                yield Breach(unit, period, volume, cap, others)

    def _moments_s(self, period: str) -> list[float]:
        """The period's start, and each later start of another auction's period within it."""
        start_s, end_s = _timeline_of(self._auction.terms_json).spans_s[period]
        starts_s = self._other_starts_s
        return [start_s, *starts_s[bisect_right(starts_s, start_s) : bisect_left(starts_s, end_s)]]

    def _withdrawn_in(self, unit: CapacityUnit, period: str) -> list[tuple[Auction, float]]:
        return [
            (each.auction, _volume_at(each, unit, at_s))
            for at_s in self._moments_s(period)
            for each in self._others
            if (unit, _timeline_of(each.auction.terms_json).period_at(at_s)) in each.withdrawn
        ]

    def _committed_at_worst(
        self, unit: CapacityUnit, period: str, volume: float, cap: float
    ) -> list[tuple[Auction, float]]:
        """The other auctions' volumes at their joint peak. Empty if `volume` fits beside them."""
        if is_within_cap(volume + self._sum_of_peaks[unit], cap):
            return []
        moments_s = self._moments_s(period)
        worst = max((self._committed_at(unit, at_s) for at_s in moments_s), key=_total)
        return [] if is_within_cap(volume + _total(worst), cap) else worst

    def _committed_at(self, unit: CapacityUnit, at_s: float) -> list[tuple[Auction, float]]:
        largest = (
            max(((x.auction, _volume_at(x, unit, at_s)) for x in twins), key=lambda pair: pair[1])
            for twins in self._twin_groups
        )
        return [(auction, volume) for auction, volume in largest if volume]

    @cached_property
    def _twin_groups(self) -> list[list[Obligation]]:
        """The obligations that can still bind, in groups of which at most one can."""
        groups: list[list[Obligation]] = []
        for each in self._others:
            twins = {twin.id: twin.state for twin in find_twins(self._connection, each.auction)}
            if each.auction.state == "cleared":
                groups.append([each])
            elif "cleared" not in twins.values():
                own = next((g for g in groups if all(x.auction.id in twins for x in g)), None)
                if own is None:
                    groups.append(own := [])
                own.append(each)
        return groups

    @cached_property
    def _sum_of_peaks(self) -> dict[CapacityUnit, float]:
        """A quick bound on the others' joint peak, which settles most checks."""
        return {
            unit: sum(
                max((x for (own, _), x in each.volumes.items() if own == unit), default=0.0)
                for each in self._others
            )
            for unit in CAP_FIELDS
        }

    @cached_property
    def _other_starts_s(self) -> list[float]:
        timelines = (_timeline_of(each.auction.terms_json) for each in self._others)
        return sorted({start_s for each in timelines for start_s in each.starts_s})


def _blame_offers(offers: Sequence[Offer], breaches: list[Breach]) -> dict[int, Breach]:
    """By index, every offer for the time of an outage, and one offer for each cap."""
    blamed: dict[int, Breach] = {}
    blamed_units: set[CapacityUnit] = set()
    for breach in breaches:
        if breach.cap is None:
            for each in list_counted(offers, breach.unit, breach.period):
                blamed.setdefault(each, breach)
            continue
        # The qualification itself reports a book that is over the cap on its own.
        if breach.unit in blamed_units or not is_within_cap(breach.volume, breach.cap):
            continue
        if (index := offer_to_blame(offers, breach.unit, breach.period)) is not None:
            blamed.setdefault(index, breach)
            blamed_units.add(breach.unit)
    return blamed


def _total(volumes: Iterable[tuple[Auction, float]]) -> float:
    return sum(volume for _, volume in volumes)


class _Timeline:
    """An auction's periods by time, in seconds since 1970."""

    def __init__(self, terms_json: str) -> None:
        periods = in_time_order(parse_terms(terms_json).periods)
        self.spans_s = {x.id: (x.start.timestamp(), x.end.timestamp()) for x in periods}
        self.starts_s = [start_s for start_s, _ in self.spans_s.values()]
        self._ids = list(self.spans_s)

    def period_at(self, at_s: float) -> str:
        """The id of the period that holds this moment, or "" if none does."""
        started = bisect_right(self.starts_s, at_s)
        latest = self._ids[started - 1]
        return latest if started and at_s < self.spans_s[latest][1] else ""


_timeline_of = lru_cache(maxsize=64)(_Timeline)


def _volume_at(obligation: Obligation, unit: CapacityUnit, at_s: float) -> float:
    period = _timeline_of(obligation.auction.terms_json).period_at(at_s)
    return obligation.volumes.get((unit, period), 0.0)


# Sealing a book, and publishing its result


def exclude_double_sales(connection: sa.Connection, auction: Auction) -> None:
    """As a book is sealed, exclude offers that would sell again what a sealed auction holds.

    Failing the clearing instead would let one provider's outage hold up everyone's auction. Hold
    the auction's lock.
    """
    for provider, reasons in _find_double_sales(connection, auction):
        exclusions.add_exclusions(connection, SERVICE, auction.id, provider, reasons)


def foresee_market_json(
    connection: sa.Connection, auction: Auction, terms: Terms, excluded: Excluded | None = None
) -> bytes:
    """`market_json`, less the offers that sealing the book now would exclude."""
    excluded = exclusions.read_excluded(connection, auction.id) if excluded is None else excluded
    if auction.state in ("open", "closed"):
        found = _find_double_sales(connection, auction)
        excluded = excluded | {(provider, id) for provider, ids in found for id in ids}
    return exclusions.market_json(connection, auction.id, terms, excluded)


def _find_double_sales(
    connection: sa.Connection, auction: Auction
) -> Iterator[tuple[str, dict[str, str]]]:
    """Each provider that is in breach, with the reason to exclude each of some of its offers."""
    for provider in obligations.list_providers_in_others(connection, auction):
        qualification = read_qualification(connection, provider)
        if others := OtherAuctions(connection, auction, provider, qualification, only_sealed=True):
            volumes = obligations.read_obligation(connection, auction, provider).volumes
            if breaches := list(others.find_breaches(volumes)):
                offers = exclusions.read_admitted_offers(connection, auction.id, provider)
                yield provider, _pick_offers_to_exclude(auction, offers, breaches)


def _pick_offers_to_exclude(
    auction: Auction, offers: list[Offer], breaches: list[Breach]
) -> dict[str, str]:
    """Drop the dearest offers in each breach until the rest fit. Return the reason for each id."""
    links, reasons = exclusions.link_offers(offers), dict[str, str]()
    for breach in breaches:
        offered = [x for x in offers if x.periods is None or breach.period in x.periods]
        ids = _list_dearest_excess(auction, offered, links, breach)
        reasons |= dict.fromkeys(ids, breach.message)
        dropped = links.with_dependants(ids)
        offers = [each for each in offers if each.id not in dropped]
    return reasons


def _list_dearest_excess(
    auction: Auction, offers: list[Offer], links: OfferLinks, breach: Breach
) -> list[str]:
    counted = (offers[index] for index in list_counted(offers, breach.unit, breach.period))
    ids = [each.id for each in sorted(counted, key=lambda each: -each.price)]
    if (cap := breach.cap) is None:
        return ids
    own_period = [each for each in auction.terms.periods if each.id == breach.period]
    terms = auction.terms.model_copy(update={"periods": own_period})

    def fits_without_first(count: int) -> bool:
        dropped = links.with_dependants(ids[:count])
        totals = sum_cap_totals(terms, [each for each in offers if each.id not in dropped])
        volume = most_volumes(terms, totals).get((breach.unit, breach.period), 0.0)
        return is_within_cap(volume + _total(breach.others), cap)

    return ids[: bisect_left(range(len(ids)), True, key=fits_without_first)]


def explain_growth_in_breach(
    connection: sa.Connection, auction: Auction, provider: str, before: Volumes
) -> str | None:
    """How the provider's admitted offers are in breach, where they have grown since `before`."""
    lock_provider_caps(connection, provider)
    others = OtherAuctions(connection, auction, provider, read_qualification(connection, provider))
    volumes = obligations.read_obligation(connection, auction, provider).volumes
    return next((breach.message for breach in others.find_breaches(volumes, before)), None)


def explain_double_sale(
    connection: sa.Connection, auction: Auction, result_rows: Iterable[Mapping[str, Any]]
) -> str | None:
    """Why a result with these rows must not be published, or None.

    A correction may keep what the result that it replaces had awarded. An outage that is declared
    during a first clearing counts as one after it, so that no provider can make a clearing fail.
    """
    names = set(obligations.list_providers_in_others(connection, auction))
    won = defaultdict(list)
    for row in result_rows if names else ():
        if row["won"] and row["provider"] in names:
            won[row["provider"]].append(row["document"])
    is_correction = auction.state == "cleared"
    for provider, documents in sorted(won.items()):
        qualification = read_qualification(connection, provider)
        if qualification.has_caps:
            lock_provider_caps(connection, provider)
        others = OtherAuctions(connection, auction, provider, qualification, only_sealed=True)
        if not others:
            continue
        awards = map(Award.model_validate_json, documents)
        volumes = obligations.sum_awards(connection, auction, provider, awards)
        earlier = is_correction and obligations.read_obligation(connection, auction, provider)
        for breach in others.find_breaches(volumes, earlier.volumes if earlier else None):
            if is_correction or breach.cap is not None:
                return (
                    f"the result is withheld: it gives provider {provider!r} {breach.amount}, but "
                    f"{breach.cause}. Exclude its offers, or change its qualification"
                )
    return None
