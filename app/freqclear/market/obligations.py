"""What a provider has won in an auction, or could still win there, as its caps count it."""

from collections import defaultdict
from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from functools import lru_cache

import sqlalchemy as sa

from clearing.delivery.outages import standing_volumes
from clearing.documents.base_offer import CapacityUnit
from clearing.documents.result import Award
from freqclear.db.schema import auctions, chains, clearings, exclusions, outages, result_rows, usage
from freqclear.market import size_limits
from freqclear.market.auctions import Auction
from freqclear.market.before_delivery.outages import read_outages
from freqclear.market.exclusions import read_admitted_offers
from freqclear.market.history import read_head
from freqclear.market.order_book import OfferIndex, parse_offers
from freqclear.market.overlaps import IS_OVERLAPPING, overlap_parameters
from freqclear.market.qualification import Volumes, counts_baskets, most_volumes, sum_cap_totals


@dataclass(frozen=True)
class Obligation:
    """One provider's part in one auction."""

    auction: Auction
    volumes: Volumes
    """What it won, which outages do not lower. Until there is a result, the most it could win."""
    withdrawn: Set[tuple[CapacityUnit, str]] = frozenset()
    """Each unit and period in which an outage has lowered what it won."""


_HAS_OFFERS = sa.and_(
    usage.c.auction == auctions.c.id,
    usage.c.provider == sa.bindparam("name", type_=sa.Text),
    usage.c.offers > 0,
)
_HAS_OUTAGE = sa.exists().where(
    outages.c.auction == usage.c.auction, outages.c.provider == usage.c.provider
)
_IS_CLEARED_OR_CLEARING = sa.exists().where(
    clearings.c.auction == auctions.c.id, ~clearings.c.indicative, clearings.c.state != "failed"
)
# Submissions run this, so it is built once.
_SELECT_OVERLAPPING = (
    sa.select(auctions, chains.c.hash)
    .join(usage, _HAS_OFFERS)
    .join(chains, (chains.c.auction == usage.c.auction) & (chains.c.provider == usage.c.provider))
    .where(IS_OVERLAPPING)
    .where(sa.bindparam("with_open", type_=sa.Boolean) | _IS_CLEARED_OR_CLEARING)
)
IS_IN_OTHER_AUCTIONS = sa.exists().where(IS_OVERLAPPING, _HAS_OFFERS).correlate(None)
"""Whether the provider `name` has offers in another auction, given `overlap_parameters`."""
_SELECT_WITH_OUTAGES = _SELECT_OVERLAPPING.where(_HAS_OUTAGE)


def list_other_obligations(
    connection: sa.Connection,
    auction: Auction,
    provider: str,
    *,
    only_with_outages: bool,
    only_sealed: bool,
) -> list[Obligation]:
    """The provider's obligations in the other auctions that may overlap this one, oldest first.

    `only_sealed` keeps to the auctions that have cleared or are clearing.
    """
    query = _SELECT_WITH_OUTAGES if only_with_outages else _SELECT_OVERLAPPING
    parameters = overlap_parameters(auction) | {"name": provider, "with_open": not only_sealed}
    rows = sorted(connection.execute(query, parameters), key=lambda row: row.number)
    return [_read_once(_Inputs(Auction.of(x), provider, x.hash, connection)) for x in rows]


def list_providers_in_others(connection: sa.Connection, auction: Auction) -> list[str]:
    """Those of the auction's providers that also have offers in one that may overlap it."""
    own = usage.alias("own")
    query = (
        sa.select(usage.c.provider)
        .join(auctions, usage.c.auction == auctions.c.id)
        .join(own, (own.c.auction == auction.id) & (own.c.provider == usage.c.provider))
        .where(IS_OVERLAPPING, usage.c.offers > 0, own.c.offers > 0)
    )
    return sorted(connection.scalars(query.distinct(), overlap_parameters(auction)))


def read_obligation(connection: sa.Connection, auction: Auction, provider: str) -> Obligation:
    chain_hash = read_head(connection, auction.id, provider).hash
    return _read_once(_Inputs(auction, provider, chain_hash, connection))


@dataclass(frozen=True)
class _Inputs:
    """All that an obligation depends on.

    Each change to a provider's offers, exclusions or outages, and each correction, is an event in
    its chain. So a submission need not read a large book in another auction again.
    """

    auction: Auction
    provider: str
    chain_hash: str
    connection: sa.Connection = field(compare=False)


@lru_cache(maxsize=256)
def _read_once(inputs: _Inputs) -> Obligation:
    connection, auction, provider = inputs.connection, inputs.auction, inputs.provider
    if auction.state == "cleared":
        return _read_won(connection, auction, provider)
    key = {"auction": auction.id, "provider": provider}
    row = connection.execute(usage.select().filter_by(**key)).first()
    stored = size_limits.parse_usage(row) if row else None
    totals = stored.totals if stored else None
    has_exclusions = connection.scalar(sa.select(exclusions.select().filter_by(**key).exists()))
    if totals is None or has_exclusions or not counts_baskets(totals):
        totals = sum_cap_totals(auction.terms, read_admitted_offers(connection, **key))
    return Obligation(auction, most_volumes(auction.terms, totals))


def _read_won(connection: sa.Connection, auction: Auction, provider: str) -> Obligation:
    """An award with an outage stays an obligation, even if a correction then takes it away."""
    published = sa.select(clearings.c.id, clearings.c.finished_at).order_by(clearings.c.number)
    results = connection.execute(
        published.filter_by(auction=auction.id, indicative=False, state="done")
    ).all()
    declared = read_outages(connection, auction.id, provider)
    won: dict[tuple[str, ...], Award] = {}
    withdrawn: set[tuple[CapacityUnit, str]] = set()
    for result, correction in zip(results, [*results[1:], None], strict=True):
        known = [x for x in declared if not correction or x.declared_at <= correction.finished_at]
        if correction and not known:
            continue
        query = sa.select(result_rows.c.document).filter_by(
            clearing=result.id, part="awards", provider=provider, won=True
        )
        awards = list(map(Award.model_validate_json, connection.scalars(query)))
        for award, standing in zip(awards, standing_volumes(awards, known), strict=True):
            if standing != award.volume:
                withdrawn.add((_unit_of(award), award.period))
            elif correction:
                continue
            good = award.offer, award.period, award.kind, _response_of(award)
            won[good] = max(award, won.get(good, award), key=lambda each: abs(each.volume))
    return Obligation(auction, sum_awards(connection, auction, provider, won.values()), withdrawn)


def sum_awards(
    connection: sa.Connection, auction: Auction, provider: str, awards: Iterable[Award]
) -> Volumes:
    """Add up one provider's awards. Plant's energy and responses never count for more than it."""
    by_offer: dict[tuple[str, CapacityUnit, str], list[float]] = defaultdict(list)
    for award in awards:
        by_offer[award.offer, _unit_of(award), award.period].append(abs(award.volume))
    plant_ids = {offer_id for (offer_id, _, _), won in by_offer.items() if len(won) > 1}
    documents = OfferIndex(connection, auction.id, provider).find("id", plant_ids)
    plant = {offer.id: offer for offer in parse_offers(documents.values())}
    volumes: Volumes = defaultdict(float)
    for (offer_id, unit, period), won in by_offer.items():
        most = plant[offer_id].capacity(period)[unit] if offer_id in plant else won[0]
        volumes[unit, period] += min(sum(won), most)
    return dict(volumes)


def _unit_of(award: Award) -> CapacityUnit:
    return "MW.s" if award.kind == "inertia" else "MW"


def _response_of(award: Award) -> str:
    """What tells apart the responses of one plant."""
    return award.product or f"{award.delay_s}+{award.delivery_time_s}"
