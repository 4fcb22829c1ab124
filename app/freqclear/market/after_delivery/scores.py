"""Each meter's scores, worked out once and then stored.

Scoring a day takes seconds, and a month's statement needs every day's scores. So they are stored
under a hash of all that they come from. An outage or a correction gives another hash, and so can
never leave a stale score in use: one that is not stored yet is worked out as it is read.
"""

import json
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

import sqlalchemy as sa
from pydantic import TypeAdapter

from clearing.caching import cached_property
from clearing.delivery.outages import standing_volumes
from clearing.delivery.readings import FrequencyRecord, MeterReadings
from clearing.delivery.scoring import Score, score_meter
from clearing.documents.result import Award
from freqclear.access.callers import SERVICE
from freqclear.access.throttling import checkpoint
from freqclear.db.database import insert_if_new
from freqclear.db.schema import scores
from freqclear.market.after_delivery.readings import (
    GRID,
    DeliveryEvidence,
    PackedReadings,
    read_data,
)
from freqclear.market.auctions import Auction
from freqclear.market.history import record_event

_SCORES = TypeAdapter(list[Score], config={"defer_build": True})

# Scoring a day takes hundreds of MB, so a process scores one meter at a time. Requests that waited
# for the same scores then find them among the recent ones, though they are not stored yet.
_SCORING = threading.Lock()
_recent: dict[tuple[str, str, str], str] = {}
_MOST_RECENT = 64

NewScores = dict[str, dict[str, str]]
"""The JSON of scores that are not stored yet, by provider and then by the hash of their inputs."""


class MeteredAwards(NamedTuple):
    """One provider's response behind one meter, or behind none."""

    provider: str
    frequency: str | None
    meter: str | None
    awards: list[Award]
    standing_mw: list[float]

    @property
    def inputs_sha256(self) -> str:
        """The terms are left out, as no correction changes products, rules or periods' times."""
        standing = sorted(
            json.dumps([x.offer, x.period, x.product, x.delay_s, x.delivery_time_s, mw])
            for x, mw in zip(self.awards, self.standing_mw, strict=True)
        )
        return sha256(json.dumps([self.frequency, self.meter, standing]).encode()).hexdigest()


def group_by_meter(awards: Sequence[Award], evidence: DeliveryEvidence) -> Iterator[MeteredAwards]:
    """Group one provider's winning response by the meter that it is behind."""
    groups = defaultdict(list)
    for award, mw in zip(awards, standing_volumes(awards, evidence.outages), strict=True):
        if award.kind == "response":
            groups[award.provider, evidence.meter_of(award.offer)].append((award, mw))
    for (provider, meter), pairs in groups.items():
        own, standing_mw = [award for award, _ in pairs], [mw for _, mw in pairs]
        yield MeteredAwards(provider, evidence.frequency, meter, own, standing_mw)


class Scorer:
    """Gives the scores of one auction's meters: those of one provider, or of all."""

    def __init__(self, connection: sa.Connection, auction: Auction, provider: str | None) -> None:
        self._connection, self._auction, self._provider = connection, auction, provider
        self._frequencies: dict[str, FrequencyRecord] = {}
        self._uploaded: dict[str, MeterReadings] = {}
        self.new: NewScores = defaultdict(dict)

    def use_upload(self, upload: PackedReadings) -> None:
        """Make an upload's readings available for scoring, before they are stored."""
        if isinstance(upload.readings, FrequencyRecord):
            self._frequencies[upload.summary.sha256] = upload.readings
        else:
            self._uploaded[upload.summary.sha256] = upload.readings

    def scores(self, metered: MeteredAwards) -> list[Score]:
        terms, provider, key = self._auction.terms, metered.provider, metered.inputs_sha256
        if metered.frequency is None:  # There is nothing to read, so this is quick.
            return score_meter(terms, metered.awards, metered.standing_mw, None, None)
        if known := self._stored.get((provider, key)) or self.new[provider].get(key):
            return _SCORES.validate_json(known)
        with _SCORING:
            checkpoint()
            if (recent_key := (self._auction.id, provider, key)) not in _recent:
                records = self.records(metered)
                found = score_meter(terms, metered.awards, metered.standing_mw, *records)
                _recent[recent_key] = _SCORES.dump_json(found).decode()
            self.new[provider][key] = _recent[recent_key]
            if len(_recent) > _MOST_RECENT:
                del _recent[next(iter(_recent))]
        return _SCORES.validate_json(self.new[provider][key])

    def records(
        self, metered: MeteredAwards
    ) -> tuple[FrequencyRecord | None, MeterReadings | None]:
        """Load the records that judge these awards. Only the frequency is kept, as all share it."""
        frequency, meter = metered.frequency, metered.meter
        if frequency and frequency not in self._frequencies:
            data = read_data(self._connection, self._auction, GRID, frequency)
            self._frequencies[frequency] = FrequencyRecord.from_bytes(data)
        readings = self._uploaded.get(meter or "")
        if meter and readings is None:
            data = read_data(self._connection, self._auction, metered.provider, meter)
            readings = MeterReadings.from_bytes(data)
        return self._frequencies.get(frequency or ""), readings

    @cached_property
    def _stored(self) -> dict[tuple[str, str], str]:
        query = scores.select().filter_by(auction=self._auction.id)
        if self._provider is not None:
            query = query.filter_by(provider=self._provider)
        return {(x.provider, x.inputs_sha256): x.document for x in self._connection.execute(query)}


def hash_scores(document: str) -> str:
    return sha256(document.encode()).hexdigest()


def store_scores(connection: sa.Connection, auction_id: str, new: NewScores) -> None:
    """Store scores under the auction's lock, with their hashes in their providers' history."""
    for provider, documents in sorted(new.items()):
        key = {"auction": auction_id, "provider": provider}
        stored = {
            inputs: hash_scores(document)
            for inputs, document in documents.items()
            if insert_if_new(connection, scores, **key, inputs_sha256=inputs, document=document)
        }
        if stored:
            record_event(
                connection,
                SERVICE,
                "delivery_scored",
                {"scores": stored},
                auction=auction_id,
                provider=provider,
            )
