"""The outages that are declared against an auction's awards."""

from datetime import datetime

import sqlalchemy as sa

from clearing.delivery.outages import Outage
from freqclear.db.schema import outages


class DeclaredOutage(Outage):
    """An outage as the service stores it."""

    id: str
    """The operator names it by this, to take it back."""
    declared_at: datetime
    """When it was declared."""


def read_outages(
    connection: sa.Connection, auction_id: str, provider: str | None = None
) -> list[DeclaredOutage]:
    """The outages in force, of one provider or of all, by provider and then oldest first."""
    query = sa.select(outages.c.document).filter_by(auction=auction_id)
    if provider is not None:
        query = query.filter_by(provider=provider)
    documents = connection.scalars(query.order_by(outages.c.provider, outages.c.position))
    return list(map(DeclaredOutage.model_validate_json, documents))
