"""Reading stored clearings, and their inputs."""

import gzip

import sqlalchemy as sa

from clearing.documents.clocks import STORED
from clearing.documents.terms import Terms
from freqclear.auctions.gate import PUBLISHED
from freqclear.clearings.documents import ClearingSummary
from freqclear.offers.exclusions import terms_json_in
from freqclear.problems import Problem
from freqclear.store.paging import Page, Slice, page_by_key
from freqclear.store.schema import clearings, inputs


def find(connection: sa.Connection, clearing_id: str) -> ClearingSummary:
    row = connection.execute(clearings.select().where(clearings.c.id == clearing_id)).first()
    if row is None:
        raise Problem("not-found", f"there is no clearing {clearing_id!r}")
    return ClearingSummary.of(row)


def latest(connection: sa.Connection, auction_id: str) -> ClearingSummary | None:
    """The last that is not a what-if."""
    return next(iter(listing(connection, auction_id, Slice(1), indicative=False).items), None)


def published(connection: sa.Connection, auction_id: str) -> ClearingSummary | None:
    row = connection.execute(clearings.select().filter_by(auction=auction_id, **PUBLISHED)).first()
    return None if row is None else ClearingSummary.of(row)


def listing(
    connection: sa.Connection, auction_id: str, wanted: Slice, indicative: bool | None = None
) -> Page[ClearingSummary]:
    """Newest first."""
    query = clearings.select().where(clearings.c.auction == auction_id)
    if indicative is not None:
        query = query.where(clearings.c.indicative == indicative)
    page = page_by_key(connection, query, [-clearings.c.number], wanted)
    return Page(list(map(ClearingSummary.of, page.items)), page.next_cursor)


def input_of(connection: sa.Connection, clearing_id: str) -> bytes:
    query = sa.select(inputs.c.market_gzip).where(inputs.c.clearing == clearing_id)
    return gzip.decompress(connection.execute(query).scalar_one())


def terms_of(connection: sa.Connection, clearing_id: str) -> Terms:
    """Those that it was cleared with, which the auction may not have had, or have now."""
    terms_json = terms_json_in(input_of(connection, clearing_id))
    return Terms.model_validate_json(terms_json, context=STORED)
