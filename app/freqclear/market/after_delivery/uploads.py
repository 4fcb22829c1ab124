"""Which readings an auction takes, and from whom. It stores them with any correction they make."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
import sqlalchemy as sa

from clearing.delivery.readings import MeterReadings
from clearing.delivery.scoring import is_assessed
from clearing.documents.periods import Period
from clearing.documents.result import Award
from clearing.model.arrays import Floats
from freqclear.access.callers import Caller
from freqclear.db import schema
from freqclear.errors import RequestError
from freqclear.files.errors import abbreviate_list
from freqclear.market.after_delivery import readings
from freqclear.market.after_delivery.assessments import Assessor, PayVersion, require_assessed
from freqclear.market.after_delivery.corrections import note_change, require_changeable
from freqclear.market.after_delivery.readings import (
    GRID,
    DeliveryEvidence,
    PackedReadings,
    Recording,
)
from freqclear.market.after_delivery.scores import NewScores, group_by_meter, store_scores
from freqclear.market.auctions import list_with_top_ups
from freqclear.market.results import ResultView

MAX_UPLOADS = 1_000
"""Of one provider's readings, in one auction."""
MAX_STORED_BYTES = 2**29
"""Of one provider's readings, in one auction."""


@dataclass(frozen=True)
class Destination:
    """What an upload of readings is for, as its sender states it."""

    auction_id: str
    owner: str
    """The provider, or `GRID` for the frequency."""
    offers: list[str] | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Admission:
    """A destination that its sender may upload to. Make it again in each transaction."""

    caller: Caller
    destination: Destination
    result: ResultView
    awards: list[Award]
    """The awards that the readings would judge. It is empty for the frequency."""

    @classmethod
    def check(cls, connection: sa.Connection, caller: Caller, destination: Destination) -> Self:
        """Refuse what can be refused before the file is read."""
        owner = destination.owner
        if owner == GRID:
            caller.require_operator()
        result = ResultView.published(connection, caller, destination.auction_id)
        terms = require_assessed(result.auction).terms
        require_changeable(connection, caller, result.auction.id, destination.reason)
        if owner == GRID:
            return cls(caller, destination, result, [])
        won = _read_won_response(result, caller.choose_provider(owner))
        named = set(destination.offers or (each.offer for each in won))
        if unknown := sorted(named - {each.offer for each in won}):
            message = f"{owner!r} won no response with {abbreviate_list(list(map(repr, unknown)))}"
            raise RequestError.at("offer", message)
        awards = [each for each in won if each.offer in named and is_assessed(terms, each)]
        if not awards:
            who = "these offers" if destination.offers else repr(owner)
            message = f"{who} won no droop or relay, and only those are assessed"
            raise RequestError("conflict", message)
        return cls(caller, destination, result, awards)

    def score(self, upload: PackedReadings) -> NewScores:
        """Check the readings, and work out the scores that they would give. This stores nothing."""
        self._check_times(upload.summary)
        if isinstance(upload.readings, MeterReadings):
            self._check_is_unused(upload.summary.sha256)
            self._check_is_not_shared(upload.readings)
        owner, digest = self.destination.owner, upload.summary.sha256
        assessor = Assessor(self.result, owner or None)
        assessor.scorer.use_upload(upload)
        present, proposed = assessor.latest.evidence, dict[str, DeliveryEvidence]()
        for provider in assessor.winners(self.result):
            own = present[provider]
            meters = readings.with_meter(own.meters, self.destination.offers, digest)
            change = {"frequency": digest} if owner == GRID else {"meters": meters}
            proposed[provider] = own.model_copy(update=change)
        assessor.score(PayVersion(self.result, proposed))
        return assessor.scorer.new

    def store(self, upload: PackedReadings, scores: NewScores) -> None:
        """Put the readings into force, under the auction's lock. A repeat changes nothing."""
        connection, auction, to = self.result.connection, self.result.auction, self.destination
        earlier = readings.read_meters(connection, auction.id, to.owner)[to.owner]
        if readings.with_meter(earlier, to.offers, upload.summary.sha256) == earlier:
            return
        if to.owner == GRID:
            providers = list_response_providers(self.result)
            note_change(connection, self.caller, auction, providers, "frequency", to.reason)
        else:
            self._check_is_unused(upload.summary.sha256)
            note_change(connection, self.caller, auction, [to.owner], "metering", to.reason)
        readings.store_recording(
            connection,
            self.caller,
            auction.id,
            to.owner,
            upload.summary,
            upload.data,
            offers=to.offers,
            reason=to.reason,
        )
        if not self.caller.is_operator:
            self._check_allowance()
        store_scores(connection, auction.id, scores)

    def _check_times(self, recording: Recording) -> None:
        """Readings of another day, or in the wrong time zone, must not replace good ones."""
        periods, local = self.result.periods, self.result.auction.terms.local
        wanted = [periods[each] for each in {x.period for x in self.awards} or periods]
        if not any(each.start <= recording.end and recording.start < each.end for each in wanted):
            read = recording.start, recording.end
            due = min(each.start for each in wanted), max(each.end for each in wanted)
            spans = (" to ".join(local(x).isoformat() for x in span) for span in (read, due))
            raise RequestError(
                "invalid",
                "the readings run from {}, and so miss every period to assess, from {}; "
                "check their day and their time zone".format(*spans),
            )

    def _check_is_unused(self, digest: str) -> None:
        """Refuse readings that already vouch for other offers of this auction."""
        connection, auction, to = self.result.connection, self.result.auction, self.destination
        won = _read_won_response(self.result, to.owner)
        in_force = DeliveryEvidence(
            meters=readings.read_meters(connection, auction.id, to.owner)[to.owner]
        )
        others = {x.offer for x in won if in_force.meter_of(x.offer) == digest}
        if to.offers and (others := others - set(to.offers)):
            listed = abbreviate_list(list(map(repr, sorted(others))))
            message = f"these readings are already those of {listed}; "
            raise RequestError("conflict", message + "name every offer that is behind the meter")

    def _check_is_not_shared(self, new: MeterReadings) -> None:
        """Refuse response that the provider has claimed for the same time in a related auction.

        Two files may rightly be the same where they claim nothing, as when no relay has tripped.
        """
        terms, owner = self.result.auction.terms, self.destination.owner
        assert terms.rules.performance
        least_mw = terms.rules.performance.tolerance * min(each.volume for each in self.awards)
        own_periods = {each.period for each in self.awards}
        for assessor in self._assess_relatives():
            awards, _ = assessor.winners(assessor.result).get(owner, ([], []))
            for metered in group_by_meter(awards, assessor.latest.evidence[owner]):
                stands = {each.period for each in compress(metered.awards, metered.standing_mw)}
                shared = [self.result.periods[x] for x in stands & own_periods]
                old = assessor.scorer.records(metered)[1] if shared and metered.meter else None
                if old and any(_claim_alike(old, new, each, least_mw) for each in shared):
                    raise RequestError(
                        "conflict",
                        "these readings already vouch for the same time in auction "
                        f"{assessor.auction.id}; in each auction's file, add the other's "
                        "response to baseline_mw",
                    )

    def _assess_relatives(self) -> Iterator[Assessor]:
        """The first auction and its cleared top-ups, but for this one."""
        connection, auction = self.result.connection, self.result.auction
        for each in list_with_top_ups(connection, auction.first_id, "cleared"):
            if each != auction.id:
                result = ResultView.published(connection, self.caller, each)
                yield Assessor(result, self.destination.owner)

    def _check_allowance(self) -> None:
        connection = self.result.connection
        key = {"auction": self.result.auction.id, "provider": self.destination.owner}
        uploads = sa.select(sa.func.count()).select_from(schema.events)
        count = connection.scalar(uploads.filter_by(**key, action="metering_uploaded"))
        if (count or 0) > MAX_UPLOADS:
            message = f"a provider may upload readings {MAX_UPLOADS:,} times in one auction"
            raise RequestError("over-limit", f"{message}; the operator can upload more")
        size = sa.select(sa.func.sum(sa.func.length(schema.recordings.c.data))).filter_by(**key)
        if (connection.scalar(size) or 0) > MAX_STORED_BYTES:
            message = f"a provider may store {MAX_STORED_BYTES:,} bytes of readings in one auction"
            raise RequestError("over-limit", f"{message}; send fewer rows or fewer decimals")


def _claim_alike(one: MeterReadings, other: MeterReadings, period: Period, least_mw: float) -> bool:
    """Whether two meters claim the very same response in a period, of over `least_mw`."""

    def columns_mw(readings: MeterReadings) -> Floats:
        inside = slice(*np.searchsorted(readings.time_us, period.span_us))
        return np.array([readings.power_mw[inside], readings.baseline_mw[inside]])

    power_mw, baseline_mw = own_mw = columns_mw(one)
    claims_response = bool((abs(power_mw - baseline_mw) > least_mw).any())
    return claims_response and np.array_equal(own_mw, columns_mw(other))


def _read_won_response(result: ResultView, provider: str) -> list[Award]:
    return result.parsed(Award, "awards", provider=provider, kind="response", won=True)


def list_response_providers(result: ResultView) -> list[str]:
    """Those who won response in this result, or in one that it replaced."""
    row = schema.result_rows.c
    query = sa.select(row.provider).filter_by(part="awards", kind="response", won=True)
    query = query.where(row.clearing.in_([each.clearing_id for each in result.versions]))
    return sorted(result.connection.scalars(query.distinct()))
