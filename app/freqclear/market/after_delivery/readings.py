"""The readings that are stored for an auction: the operator's frequency, and providers' meters.

A recording is named by the hash of its bytes, and the history has that hash. Each offer points to
one recording, so it is behind one meter only, and the offers that point to one share that meter.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from typing import Any, Self

import sqlalchemy as sa
from pydantic import Field

from clearing.delivery.readings import FrequencyRecord, MeterReadings
from clearing.documents.fields import Document
from freqclear.access.callers import Caller
from freqclear.db.database import insert_if_new, insert_many, now
from freqclear.db.schema import closed_assessments, meters, recordings
from freqclear.errors import RequestError
from freqclear.market.auctions import Auction
from freqclear.market.before_delivery.outages import DeclaredOutage, read_outages
from freqclear.market.history import record_event

GRID = ""
"""In place of a provider's name, it owns the recorded frequency."""
OTHER_OFFERS = ""
"""In place of an offer's id, it stands for all of a provider's that have no meter of their own."""

Meters = Mapping[str, str]
"""The hash of the recording in force for each of one provider's offers."""


class Recording(Document):
    """One file of readings, as it is stored."""

    sha256: str
    """Of the stored readings. The history records it."""
    rows: int
    """How many readings it has."""
    start: datetime
    """The time of the first."""
    end: datetime
    """The time of the last."""
    uploaded_at: datetime
    """When it was first stored."""


class Meter(Recording):
    """One meter's readings, with the offers that they vouch for."""

    provider: str
    """Whose meter it is."""
    offers: list[str] | None
    """The offers behind it. `null` is all the provider's response that is behind no other."""


class StoredReadings(Document):
    """What an auction's delivery is assessed from."""

    closed_at: datetime | None
    """When the operator closed the assessment. `null` while it is provisional."""
    frequency: Recording | None
    """The operator's record. A top-up with none of its own has that of its first auction."""
    meters: list[Meter]
    """A provider sees only its own."""


class DeliveryEvidence(Document):
    """All that decides what one provider's awards earn."""

    frequency: str | None = None
    """The hash of the operator's record."""
    meters: dict[str, str] = Field(default={})
    outages: list[DeclaredOutage] = Field(default=[])

    def meter_of(self, offer: str) -> str | None:
        return self.meters.get(offer) or self.meters.get(OTHER_OFFERS)


@dataclass(frozen=True)
class PackedReadings:
    """Readings that are ready to store. Packing a day takes a second, so do it under no lock."""

    readings: FrequencyRecord | MeterReadings
    data: bytes
    summary: Recording

    @classmethod
    def of(cls, readings: FrequencyRecord | MeterReadings) -> Self:
        data = readings.to_bytes()
        summary = Recording(
            sha256=sha256(data).hexdigest(),
            rows=len(readings),
            start=readings.start,
            end=readings.end,
            uploaded_at=now(),
        )
        return cls(readings, data, summary)


# Reading


def read_closing_time(connection: sa.Connection, auction_id: str) -> datetime | None:
    """When the auction's assessment was closed, or None while it is provisional."""
    query = sa.select(closed_assessments.c.closed_at).filter_by(auction=auction_id)
    closed_at: datetime | None = connection.scalar(query)
    return closed_at


def read_meters(
    connection: sa.Connection, auction_id: str, provider: str | None
) -> defaultdict[str, dict[str, str]]:
    """The `Meters` of one provider or of all, by provider."""
    owner = meters.c.provider
    query = meters.select().filter_by(auction=auction_id).order_by(owner, meters.c.offer)
    found: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for row in connection.execute(
        query.where(owner != GRID if provider is None else owner == provider)
    ):
        found[row.provider][row.offer] = row.sha256
    return found


def find_frequency(connection: sa.Connection, auction: Auction) -> str | None:
    """The hash of the record in force. Until a top-up is closed, it may use its first auction's."""
    own = read_meters(connection, auction.id, GRID)[GRID]
    if not own and auction.top_up_of and not read_closing_time(connection, auction.id):
        own = read_meters(connection, auction.top_up_of, GRID)[GRID]
    return own.get(OTHER_OFFERS)


def read_evidence(
    connection: sa.Connection, auction: Auction, provider: str | None
) -> defaultdict[str, DeliveryEvidence]:
    """The present evidence of one provider or of all, by provider."""
    is_assessed = auction.terms.rules.performance is not None
    frequency = find_frequency(connection, auction) if is_assessed else None
    evidence: defaultdict[str, DeliveryEvidence] = defaultdict(
        lambda: DeliveryEvidence(frequency=frequency)
    )
    for name, own in read_meters(connection, auction.id, provider).items() if is_assessed else ():
        evidence[name].meters = own
    for outage in read_outages(connection, auction.id, provider):
        evidence[outage.provider].outages.append(outage)
    return evidence


def read_data(connection: sa.Connection, auction: Auction, owner: str, digest: str) -> bytes:
    """The bytes of a recording."""
    return bytes(_read_column(connection, recordings.c.data, auction, owner, digest))


def read_summary(connection: sa.Connection, auction: Auction, owner: str, digest: str) -> Recording:
    document = _read_column(connection, recordings.c.document, auction, owner, digest)
    return Recording.model_validate_json(document)


def _read_column(
    connection: sa.Connection, column: sa.Column[Any], auction: Auction, owner: str, digest: str
) -> Any:
    for auction_id in filter(None, (auction.id, auction.top_up_of)):
        query = sa.select(column).filter_by(auction=auction_id, provider=owner, sha256=digest)
        if (found := connection.scalar(query)) is not None:
            return found
    raise RequestError("unavailable", "the readings were replaced while they were read; try again")


def list_readings(connection: sa.Connection, caller: Caller, auction: Auction) -> StoredReadings:
    listed = []
    for provider, own in read_meters(connection, auction.id, caller.require_key().provider).items():
        for digest in dict.fromkeys(own.values()):
            offers = [offer for offer, its in own.items() if its == digest]
            summary = dict(read_summary(connection, auction, provider, digest))
            named = None if OTHER_OFFERS in offers else offers
            listed.append(Meter(provider=provider, offers=named, **summary))
    frequency = find_frequency(connection, auction)
    return StoredReadings(
        closed_at=read_closing_time(connection, auction.id),
        frequency=read_summary(connection, auction, GRID, frequency) if frequency else None,
        meters=listed,
    )


# Storing


def with_meter(earlier: Meters, offers: Collection[str] | None, digest: str) -> dict[str, str]:
    """Put these offers behind a recording. With none named, it replaces every earlier one."""
    return {**earlier, **dict.fromkeys(offers, digest)} if offers else {OTHER_OFFERS: digest}


def store_recording(
    connection: sa.Connection,
    caller: Caller,
    auction_id: str,
    owner: str,
    summary: Recording,
    data: bytes,
    *,
    offers: list[str] | None = None,
    reason: str | None = None,
) -> None:
    """Put a recording into force, under the auction's lock.

    One that it replaces is deleted, unless the assessment is closed: a correction's earlier figures
    must still have their evidence.
    """
    key = {"auction": auction_id, "provider": owner}
    own = with_meter(read_meters(connection, auction_id, owner)[owner], offers, summary.sha256)
    connection.execute(meters.delete().filter_by(**key))
    insert_many(connection, meters, (key | {"offer": x, "sha256": own[x]} for x in own))
    stored = {"sha256": summary.sha256, "document": summary.model_dump_json(), "data": data}
    insert_if_new(connection, recordings, **key, **stored)
    if not read_closing_time(connection, auction_id):
        is_replaced = recordings.c.sha256.not_in(sa.select(meters.c.sha256).filter_by(**key))
        connection.execute(recordings.delete().filter_by(**key).where(is_replaced))
    record_event(
        connection,
        caller,
        "frequency_uploaded" if owner == GRID else "metering_uploaded",
        {"recording": summary.model_dump(mode="json"), "offers": offers, "reason": reason},
        auction=auction_id,
        provider=owner or None,
    )
