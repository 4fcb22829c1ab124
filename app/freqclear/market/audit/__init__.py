"""The audit: checks a database against its own history. It only reads, and trusts no row.

For each chain of events it first checks the hashes. Then `auctions`, `providers` and `assessments`
replay the events, and compare the outcome with the stored rows. Each check yields sentences.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from clearing.documents.fields import Document
from freqclear.db import schema
from freqclear.db.database import Database, DatabaseError
from freqclear.market.audit.assessments import AUDITED_TABLES, check_assessment
from freqclear.market.audit.auctions import check_auction, check_schedules
from freqclear.market.audit.providers import (
    check_exclusions,
    check_offers,
    check_outages,
    check_personal_keys,
    check_qualification,
    check_refusal,
)
from freqclear.market.history import ChainHead, hash_event, read_head


class Checkpoint(Document):
    """Where every chain ended at one audit. Kept elsewhere, it exposes a rewritten history."""

    heads: list[ChainHead]


@dataclass(frozen=True)
class Witness:
    """A head that a chain once had, known from outside the database."""

    source: str
    head: ChainHead


@dataclass
class AuditReport:
    findings: list[str] = field(default_factory=list)
    heads: list[ChainHead] = field(default_factory=list)


def require_chained(database: Database) -> None:
    """Refuse a database that must be migrated first, as an audit writes nothing."""
    with database.reading() as connection:
        tables = sa.inspect(connection).get_table_names()
    if schema.events.name not in tables:
        raise DatabaseError("it holds no freqclear data")
    if schema.chains.name not in tables:
        raise DatabaseError("its history is not chained yet; run freqclear migrate")
    if schema.metadata.tables.keys() - tables:
        raise DatabaseError("it is from an earlier release; run freqclear migrate")


def audit_database(database: Database, witnesses: Iterable[Witness] = ()) -> AuditReport:
    """Audit one snapshot of the database, so the service may keep running meanwhile."""
    with database.reading() as connection:
        _begin_snapshot(connection)
        return audit_connection(connection, witnesses)


def audit_connection(connection: sa.Connection, witnesses: Iterable[Witness] = ()) -> AuditReport:
    by_chain: dict[tuple[str, str], list[Witness]] = defaultdict(list)
    for witness in witnesses:
        by_chain[witness.head.auction, witness.head.provider].append(witness)
    report = AuditReport()
    for auction, provider in sorted(_list_chains(connection) | by_chain.keys()):
        head = read_head(connection, auction, provider)
        report.heads.append(head)
        findings = _check_chain(connection, head, by_chain[auction, provider])
        report.findings += [f"{_describe_chain(head)}: {finding}" for finding in findings]
    report.findings += _check_stray_rows(connection)
    return report


def _begin_snapshot(connection: sa.Connection) -> None:
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN")
    else:
        connection.rollback()
        connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)


def _list_chains(connection: sa.Connection) -> set[tuple[str, str]]:
    """The auction and provider of every stored chain, and of every chain that a row implies."""
    tables = schema.chains, schema.events, schema.offers, schema.exclusions, schema.outages
    queries = [sa.select(x.c.auction, x.c.provider).distinct() for x in (*tables, *AUDITED_TABLES)]
    queries.append(sa.select(schema.auctions.c.id, sa.null()))
    queries.append(sa.select(schema.clearings.c.auction, sa.null()).distinct())
    queries.append(sa.select(sa.null(), schema.providers.c.name))
    queries.append(sa.select(sa.null(), schema.personal_keys.c.provider).distinct())
    queries.append(sa.select(sa.null(), schema.standing_offers.c.provider).distinct())
    queries.append(sa.select(schema.refusals.c.auction, schema.refusals.c.provider))
    queries.append(sa.select(sa.null(), sa.null()).select_from(schema.schedules).limit(1))
    rows = (row for query in queries for row in connection.execute(query))
    return {(auction or "", provider or "") for auction, provider in rows}


def _check_stray_rows(connection: sa.Connection) -> Iterator[str]:
    """Find the rows that belong to no chain, and so would escape the other checks."""
    for table in (schema.events, schema.offers, schema.exclusions, schema.outages):
        is_unnamed = (table.c.auction == "") | (table.c.provider == "")
        if connection.execute(sa.select(table.c.auction).where(is_unnamed).limit(1)).first():
            yield f"the table {table.name} has a row whose auction or provider is empty"
    for table in (*AUDITED_TABLES, schema.closed_assessments):
        is_orphan = table.c.auction.not_in(sa.select(schema.auctions.c.id))
        if connection.execute(sa.select(table.c.auction).where(is_orphan).limit(1)).first():
            yield f"the table {table.name} has a row of no auction"
    owner, clearings = schema.result_rows.c.clearing, schema.clearings.c
    done = sa.select(clearings.id).where(clearings.state == "done")
    for id in connection.scalars(sa.select(owner).where(owner.not_in(done)).distinct()):
        yield f"clearing {id!r} is not done, and yet has result rows"


def _check_chain(
    connection: sa.Connection, head: ChainHead, witnesses: list[Witness]
) -> Iterator[str]:
    query = schema.events.select().order_by(schema.events.c.number)
    query = query.filter_by(auction=head.auction or None, provider=head.provider or None)
    try:
        events = list(connection.execute(query))
        yield from _check_hashes(events, head)
        hashes = {0: ""} | {event.position: event.hash for event in events}
        for witness in witnesses:
            if hashes.get(position := witness.head.position) != witness.head.hash:
                fault = "differs" if position in hashes else "is missing"
                yield f"{witness.source} vouches for event {position}, which {fault}"
        if head.auction:
            yield from check_assessment(connection, head.auction, head.provider, events)
        if head.auction and head.provider:
            yield from check_offers(connection, head, events)
            yield from check_exclusions(connection, head, events)
            yield from check_outages(connection, head, events)
            yield from check_refusal(connection, head.auction, head.provider, events)
        elif head.auction:
            yield from check_auction(connection, head.auction, events)
        else:
            yield from check_qualification(connection, head.provider, events)
            yield from check_personal_keys(connection, head.provider, events)
            yield from check_offers(connection, head, events)
            if not head.provider:
                yield from check_schedules(connection, events)
    except (ValueError, LookupError, TypeError, AttributeError):
        # A row that has been tampered with may hold anything.
        yield "its rows or its events cannot be read"


def _check_hashes(events: list[Any], head: ChainHead) -> Iterator[str]:
    position, previous_hash = 0, ""
    for event in events:
        if event.position > position + 1:
            yield _describe_missing(position + 1, event.position - 1)
        elif event.position <= position:
            yield f"event {event.position} is repeated or out of order"
        elif hash_event(previous_hash, event._mapping) != event.hash:
            yield f"event {event.position} has been changed or added"
        position, previous_hash = event.position, event.hash
    if position < head.position:
        yield _describe_missing(position + 1, head.position)
    elif (position, previous_hash) != (head.position, head.hash):
        yield f"its history should end at event {head.position}, and does not"


def _describe_missing(first: int, last: int) -> str:
    return f"event {first} is missing" if first == last else f"events {first} to {last} are missing"


def _describe_chain(head: ChainHead) -> str:
    auction = [f"auction {head.auction}"] if head.auction else []
    provider = [f"provider {head.provider!r}"] if head.provider else []
    return ", ".join(auction + provider) or "the service"
