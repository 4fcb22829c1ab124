"""A provider's record of delivery, and the `counted_share` that it suggests.

The share is the mean of its factors in closed assessments, weighted by the MWh that stood. So
many small awards cannot hide a large one that failed, and readings that were never sent count as no
delivery. The lower of that mean and the latest days' is taken, so a fall shows at once.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from math import floor
from typing import NamedTuple

import sqlalchemy as sa

from clearing.delivery.pay import award_hours
from clearing.documents.fields import Document
from clearing.documents.periods import from_microseconds
from clearing.report.labels import format_number
from freqclear.access.callers import OPERATOR, Caller
from freqclear.db.schema import auctions, clearings, closed_assessments, result_rows
from freqclear.market.after_delivery.assessments import Assessor
from freqclear.market.auctions import PUBLISHED
from freqclear.market.providers import Provider, find_provider
from freqclear.market.results import ResultView
from freqclear.market.time_spans import has_period_after

RECORD_DAYS, RECENT_DAYS = 90, 7
# A rise must rest on as many MWh as this many hours at the provider's whole cap.
_HOURS_AT_CAP_TO_RISE = 24


class AssessedAward(NamedTuple):
    """One award of a product that is assessed."""

    auction: str
    period: str
    start: dt.datetime
    offer: str
    product: str | None
    awarded_mwh: float
    """Its MW as cleared, times its hours."""
    standing_mwh: float
    """The same, after outages."""
    factor: float
    """It is 1 where nothing stood."""


class AssessedAuction(Document):
    """A provider's delivery in one auction whose assessment is closed."""

    auction: str
    """The auction's id."""
    start: dt.datetime
    """When the first of its assessed awards began."""
    held_mwh: float
    """The MW that stood after outages, times their hours."""
    withdrawn_mwh: float
    """What its outages took off its awards. That counts neither for nor against it."""
    factor: float | None
    """The mean of its factors, weighted by MWh. `null` if nothing stood."""


class ShareSuggestion(Document):
    """What a provider's record says of its `counted_share`. It changes nothing by itself."""

    provider: str
    counted_share: float
    """What its qualification has now."""
    suggested_share: float | None
    """Rounded down to 0.01. `null` if no closed assessment has judged its delivery."""
    explanation: str
    """How the suggestion follows from the record."""
    auctions: list[AssessedAuction]
    """The evidence, latest first: the 90 days that end with its last assessed award."""


def suggest_share(connection: sa.Connection, caller: Caller, name: str) -> ShareSuggestion:
    """A provider may ask only about itself."""
    provider = find_provider(connection, caller, name)
    return suggest_from_record(provider, _read_latest_record(connection, name))


def _read_latest_record(connection: sa.Connection, provider: str) -> list[AssessedAward]:
    """The days count back from its last award and not from today, so waiting clears no record."""
    won = result_rows.select().filter_by(
        part="awards", provider=provider, kind="response", won=True
    )
    ends = (
        clearings.select()
        .filter_by(**PUBLISHED)
        .where(won.where(result_rows.c.clearing == clearings.c.id).exists())
        .join(closed_assessments, closed_assessments.c.auction == clearings.c.auction)
        .join(auctions, auctions.c.id == clearings.c.auction)
    )
    end_us = connection.scalar(ends.with_only_columns(sa.func.max(auctions.c.end_us)))
    if end_us is None:
        return []
    since = from_microseconds(end_us) - dt.timedelta(days=RECORD_DAYS)
    return delivery_record(connection, provider, since=since)


def delivery_record(
    connection: sa.Connection, provider: str, *, since: dt.datetime
) -> list[AssessedAward]:
    """The provider's awards in closed assessments, in time order, from the time `since`.

    Those that could not be judged, for lack of the operator's record, are left out.
    """
    closed = closed_assessments.c.auction
    query = sa.select(closed).where(has_period_after(closed, since - dt.timedelta.resolution))
    record = []
    for auction_id in connection.scalars(query).all():
        result = ResultView.published(connection, OPERATOR, auction_id)
        for earnings in Assessor(result, provider).earnings():
            record += [
                AssessedAward(
                    auction=auction_id,
                    period=award.period,
                    start=result.periods[award.period].start,
                    offer=award.offer,
                    product=award.product,
                    awarded_mwh=award.volume * award_hours(award),
                    standing_mwh=standing * award_hours(award),
                    factor=factor,
                )
                for award, standing, factor, assessment in earnings.delivered
                if assessment != "not assessed"
            ]
    record.sort(key=lambda each: each.start.timestamp())
    return [each for each in record if each.start >= since]


def suggest_from_record(provider: Provider, record: Sequence[AssessedAward]) -> ShareSuggestion:
    """Make the suggestion from a provider's assessed awards, which are in time order."""
    by_auction = defaultdict(list)
    for award in record:
        by_auction[award.auction].append(award)
    share, explanation = _choose_share(provider, [each for each in record if each.standing_mwh])
    return ShareSuggestion(
        provider=provider.name,
        counted_share=provider.qualification.counted_share,
        suggested_share=share,
        explanation=explanation,
        auctions=[
            AssessedAuction(
                auction=auction_id,
                start=awards[0].start,
                held_mwh=_standing_mwh(awards),
                withdrawn_mwh=sum(each.awarded_mwh - each.standing_mwh for each in awards),
                factor=_mean_factor(awards) if _standing_mwh(awards) else None,
            )
            for auction_id, awards in reversed(by_auction.items())
        ],
    )


def _choose_share(provider: Provider, stood: list[AssessedAward]) -> tuple[float | None, str]:
    if not stood:
        return None, "No closed assessment has judged its delivery yet."
    days = sorted({each.start.date() for each in stood})
    overall, mwh = _mean_factor(stood), _standing_mwh(stood)
    recent = _mean_factor([each for each in stood if each.start.date() in days[-RECENT_DAYS:]])
    explanation = (
        f"It held {format_number(mwh)} MWh on {len(days)} day{'s' * (len(days) > 1)}, "
        f"with a mean factor of {overall:.3f}."
    )
    if recent < overall:
        explanation += f" On the latest {RECENT_DAYS} of them, that fell to {recent:.3f}."
    share = floor(round(min(overall, recent) * 100, 6)) / 100
    limits = provider.qualification
    needed_mwh = (limits.max_mw or 0) * _HOURS_AT_CAP_TO_RISE
    if share > limits.counted_share and (len(days) < RECENT_DAYS or mwh < needed_mwh):
        needs = f"{RECENT_DAYS} days" + (
            f" and {format_number(needed_mwh)} MWh" if needed_mwh else ""
        )
        return limits.counted_share, f"{explanation} A higher share needs a record of {needs}."
    return share, explanation


def _standing_mwh(awards: Sequence[AssessedAward]) -> float:
    return sum(each.standing_mwh for each in awards)


def _mean_factor(awards: Sequence[AssessedAward]) -> float:
    return sum(each.standing_mwh * each.factor for each in awards) / _standing_mwh(awards)
