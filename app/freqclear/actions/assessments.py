"""Uploading readings and closing an assessment, for the API and the console.

A day's file takes seconds to read and to score. All of that is done before the transaction that
stores it, so it holds no lock, and a file that cannot be scored leaves nothing behind.
"""

from pydantic import Field

from clearing.documents.fields import Name
from freqclear.files.options import ReadOptions
from freqclear.files.readings import read_frequency, read_meter
from freqclear.market import auctions
from freqclear.market.after_delivery.assessments import refresh_scores
from freqclear.market.after_delivery.closing import Closing, close_assessment
from freqclear.market.after_delivery.readings import (
    GRID,
    PackedReadings,
    StoredReadings,
    list_readings,
)
from freqclear.market.after_delivery.uploads import Admission, Destination
from freqclear.market.exclusions import Reason
from freqclear.web.bodies import Upload
from freqclear.web.calls import Call


class FrequencyOptions(ReadOptions):
    reason: Reason | None = None
    """Once the assessment is closed, why it is corrected. Those whose pay it concerns see this."""


class MeteringOptions(FrequencyOptions):
    provider: Name | None = None
    """For the operator: whose meter it is."""
    offer: list[Name] = Field(default=[], max_length=1_000)
    """An offer behind this meter. Repeat it for each. By default, all the provider's response."""


def upload_frequency(
    call: Call, auction_id: str, upload: Upload, options: FrequencyOptions
) -> tuple[StoredReadings, list[str]]:
    """Store the operator's record. Return all that is stored, and any notices about the file."""
    return _upload(call, Destination(auction_id, GRID, None, options.reason), upload, options)


def upload_metering(
    call: Call, auction_id: str, upload: Upload, options: MeteringOptions
) -> tuple[StoredReadings, list[str]]:
    """Store one meter's readings. Return all that is stored, and any notices about the file."""
    provider, offers = call.caller.choose_provider(options.provider), sorted(set(options.offer))
    destination = Destination(auction_id, provider, offers or None, options.reason)
    return _upload(call, destination, upload, options)


def _upload(
    call: Call, destination: Destination, upload: Upload, options: ReadOptions
) -> tuple[StoredReadings, list[str]]:
    with call.reading() as connection:
        terms = Admission.check(connection, call.caller, destination).result.auction.terms
    notices: list[str] = []
    read = read_frequency if destination.owner == GRID else read_meter
    packed = PackedReadings.of(
        read(upload.data, terms, upload.with_charset(options), notify=notices.append)
    )
    with call.reading() as connection:
        scores = Admission.check(connection, call.caller, destination).score(packed)
    with call.writing() as connection:
        auction = auctions.lock_auction(connection, destination.auction_id)
        Admission.check(connection, call.caller, destination).store(packed, scores)
        stored = list_readings(connection, call.caller, auction)
    refresh_scores(call.service.database, auction.id, destination.owner or None)
    return stored, notices


def close(call: Call, auction_id: str, closing: Closing) -> StoredReadings:
    refresh_scores(call.service.database, auction_id)
    with call.writing() as connection:
        close_assessment(connection, call.caller, auction_id, closing)
        return list_readings(connection, call.caller, auctions.find_auction(connection, auction_id))
