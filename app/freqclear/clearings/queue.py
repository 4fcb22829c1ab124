"""Puts a clearing, a what-if or a correction in the queue, with its input and its event."""

import gzip
from hashlib import sha256
from typing import Literal

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.auctions.gate import Auction
from freqclear.clearings.documents import ClearingSummary, Details
from freqclear.history.events import record
from freqclear.store.database import new_id, now
from freqclear.store.schema import clearings, inputs


def queue(
    connection: sa.Connection,
    caller: Caller,
    action: Literal["clearing_started", "what_if_started", "correction_started"],
    auction: Auction,
    terms: Terms,
    market: bytes,
    details: Details,
    **to_record: object,
) -> ClearingSummary:
    """`market` is the input, and `terms` are those in it."""
    stated = details.model_dump(mode="json") | {"input_sha256": sha256(market).hexdigest()}
    insert = clearings.insert().values(
        id=new_id(),
        auction=auction.id,
        indicative=action == "what_if_started",
        state="queued",
        created_at=now(),
        time_limit_s=terms.rules.time_limit_s,
        attempts=0,
        **stated,
    )
    row = connection.execute(insert.returning(clearings)).one()
    packed = gzip.compress(market, compresslevel=1)
    connection.execute(inputs.insert().values(clearing=row.id, market_gzip=packed))
    record(
        connection, caller, action, {"clearing": row.id} | stated | to_record, auction=auction.id
    )
    return ClearingSummary.of(row)
