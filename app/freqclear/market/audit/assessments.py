"""The audit of readings, scores and closed assessments, against one chain's events."""

import json
from collections.abc import Iterator, Sequence
from hashlib import sha256
from typing import Any

import sqlalchemy as sa

from freqclear.db import schema
from freqclear.market.after_delivery.readings import (
    GRID,
    Recording,
    read_closing_time,
    read_meters,
    with_meter,
)
from freqclear.market.after_delivery.scores import hash_scores
from freqclear.market.audit.replay import documents_of

AUDITED_TABLES = schema.recordings, schema.meters, schema.scores, schema.assessment_corrections
"""Their rows belong to the chain of their auction and their provider."""


def check_assessment(
    connection: sa.Connection, auction_id: str, owner: str, events: Sequence[Any]
) -> Iterator[str]:
    """Yield what differs from the history. `owner` is a provider, or `GRID` for the auction."""
    yield from _check_recordings(connection, auction_id, owner, events)
    key = {"auction": auction_id, "provider": owner}

    scored = {
        inputs: digest
        for each in documents_of(events, "delivery_scored")
        for inputs, digest in each["scores"].items()
    }
    rows = connection.execute(schema.scores.select().filter_by(**key))
    if scored != {row.inputs_sha256: hash_scores(row.document) for row in rows}:
        yield "its scores have been changed, added or removed"

    table = schema.assessment_corrections
    stored = connection.scalars(
        sa.select(table.c.document).filter_by(**key).order_by(table.c.number)
    )
    if list(map(json.loads, stored)) != documents_of(events, "assessment_corrected"):
        yield "a correction of its assessment has been changed, added or removed"

    closed_at = next((each.at for each in events if each.action == "assessment_closed"), None)
    if owner == GRID and closed_at != read_closing_time(connection, auction_id):
        yield "the closing of its assessment has been changed, added or removed"


def _check_recordings(
    connection: sa.Connection, auction_id: str, owner: str, events: Sequence[Any]
) -> Iterator[str]:
    what = "its recorded frequency" if owner == GRID else "its meters' readings"
    in_force: dict[str, str] = {}
    kept: dict[str, Recording] = {}
    is_closed = False
    for event in events:
        is_closed |= event.action in ("assessment_closed", "assessment_corrected")
        if event.action in ("frequency_uploaded", "metering_uploaded"):
            upload = json.loads(event.document)
            recording = Recording(**upload["recording"])
            in_force = with_meter(in_force, upload["offers"], recording.sha256)
            kept.setdefault(recording.sha256, recording)
            if not is_closed:
                kept = {digest: kept[digest] for digest in in_force.values()}
    if in_force != read_meters(connection, auction_id, owner)[owner]:
        yield f"{what}: those in force are not the ones that were uploaded"

    query = schema.recordings.select().filter_by(auction=auction_id, provider=owner)
    with connection.execute(query.execution_options(yield_per=1)) as rows:
        for row in rows:
            is_whole = sha256(row.data).hexdigest() == row.sha256
            if kept.pop(row.sha256, None) != Recording.model_validate_json(row.document):
                yield f"{what}: recording {row.sha256} is not as the history has it"
            elif not is_whole:
                yield f"{what}: recording {row.sha256} has been changed"
    for digest in kept:
        yield f"{what}: recording {digest} is missing"
