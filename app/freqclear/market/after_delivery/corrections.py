"""Changes to a closed assessment. Each needs the operator and a reason, and keeps what it replaced.

A correction stores the evidence as it was before, for each provider that it concerns. So every
earlier statement can be drawn up again, and no provider learns of a rival's correction.
"""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Literal

import sqlalchemy as sa

from clearing.documents.fields import Document
from freqclear.access.callers import Caller
from freqclear.db.database import now
from freqclear.db.schema import assessment_corrections, clearings
from freqclear.errors import RequestError
from freqclear.market.after_delivery.readings import (
    DeliveryEvidence,
    read_closing_time,
    read_evidence,
)
from freqclear.market.auctions import PUBLISHED, Auction
from freqclear.market.history import record_event

Subject = Literal["frequency", "metering", "outage"]


class CorrectionCause(Document):
    """What the rows of one correction have in common."""

    id: str
    subject: Subject
    reason: str
    corrected_at: datetime
    clearing: str
    """The result that was in force."""


class _Row(Document):
    cause: CorrectionCause
    before: DeliveryEvidence


@dataclass(frozen=True)
class AssessmentCorrection:
    cause: CorrectionCause
    before: dict[str, DeliveryEvidence]
    """By provider."""


def require_changeable(
    connection: sa.Connection, caller: Caller, auction_id: str, reason: str | None
) -> bool:
    """Refuse a change that a closed assessment does not take. Return whether it is closed."""
    if read_closing_time(connection, auction_id) is None:
        return False
    if not caller.is_operator:
        message = "the assessment of delivery is closed; only the operator can correct it"
        raise RequestError("conflict", message)
    if not (reason and reason.strip()):
        message = "is required, as the assessment is closed and this would be a correction"
        raise RequestError.at("reason", message)
    return True


def note_change(
    connection: sa.Connection,
    caller: Caller,
    auction: Auction,
    providers: Iterable[str],
    subject: Subject,
    reason: str | None,
) -> None:
    """Call this under the auction's lock, before any change to these providers' `DeliveryEvidence`.

    While the assessment is provisional it does nothing. After that it records a correction.
    """
    if not require_changeable(connection, caller, auction.id, reason):
        return
    published = sa.select(clearings.c.id).filter_by(auction=auction.id, **PUBLISHED)
    cause = CorrectionCause(
        id=secrets.token_hex(8),
        subject=subject,
        reason=reason,
        corrected_at=now(),
        clearing=connection.scalar(published),
    )
    evidence = read_evidence(connection, auction, None)
    for provider in sorted(providers):
        row = _Row(cause=cause, before=evidence[provider])
        key = {"auction": auction.id, "provider": provider}
        connection.execute(
            assessment_corrections.insert(), key | {"document": row.model_dump_json()}
        )
        record_event(
            connection,
            caller,
            "assessment_corrected",
            row.model_dump(mode="json"),
            auction=auction.id,
            provider=provider,
        )


def read_corrections(
    connection: sa.Connection, auction_id: str, provider: str | None
) -> list[AssessmentCorrection]:
    """The corrections that concern one provider, or any, oldest first."""
    query = assessment_corrections.select().filter_by(auction=auction_id)
    if provider is not None:
        query = query.filter_by(provider=provider)
    rows = [
        (each.provider, _Row.model_validate_json(each.document))
        for each in connection.execute(query.order_by(assessment_corrections.c.number))
    ]
    return [
        AssessmentCorrection(cause, {name: row.before for name, row in own})
        for cause, own in groupby(rows, key=lambda pair: pair[1].cause)
    ]
