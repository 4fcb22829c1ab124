"""A provider's record of delivery: what it held and how it scored, in closed assessments."""

from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from clearing.delivery.pay import award_hours
from freqclear.access.callers import OPERATOR
from freqclear.db.schema import closed_assessments
from freqclear.market.after_delivery.assessments import Assessor
from freqclear.market.results import ResultView
from freqclear.market.time_spans import has_period_after


class AssessedAward(NamedTuple):
    """One award of a product that is assessed."""

    auction: str
    period: str
    start: datetime
    offer: str
    product: str | None
    awarded_mwh: float
    """Its MW as cleared, times its hours."""
    standing_mwh: float
    """The same, after outages."""
    factor: float
    """It is 1 where nothing stood."""


def delivery_record(
    connection: sa.Connection, provider: str, *, since: datetime | None = None
) -> list[AssessedAward]:
    """The provider's awards in closed assessments, in time order, from the time `since`.

    Those that could not be judged, for lack of the operator's record, are left out.
    """
    query = sa.select(closed_assessments.c.auction)
    if since is not None:
        query = query.where(
            has_period_after(closed_assessments.c.auction, since - timedelta.resolution)
        )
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
    return [each for each in record if since is None or each.start >= since]
