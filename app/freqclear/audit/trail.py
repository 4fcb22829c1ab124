"""The audit itself: each chain's hashes, then the rows that its events account for."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from clearing.documents.fields import Document
from freqclear.audit import auctions, books, people, schedules
from freqclear.history.chains import Head, hash_of, read_head
from freqclear.store import schema
from freqclear.store.database import Database, DatabaseError


class Checkpoint(Document):
    """Where every chain ended at one audit. Kept elsewhere, it shows a history rewritten since."""

    heads: list[Head]


@dataclass(frozen=True)
class Witness:
    """A head that a chain once had, known from outside the database."""

    source: str
    head: Head


@dataclass
class Report:
    findings: list[str] = field(default_factory=list)
    heads: list[Head] = field(default_factory=list)


def require_chained(database: Database) -> None:
    """An audit writes nothing, so it does not migrate."""
    with database.reading() as connection:
        tables = sa.inspect(connection).get_table_names()
    if schema.events.name not in tables:
        raise DatabaseError("it holds no freqclear data")
    if schema.chains.name not in tables:
        raise DatabaseError("its history is not chained yet; run freqclear migrate")
    if schema.metadata.tables.keys() - tables:
        raise DatabaseError("it is from an earlier release; run freqclear migrate")


def audit(database: Database, witnesses: Iterable[Witness] = ()) -> Report:
    """It reads one snapshot, so the service may keep running."""
    with database.reading() as connection:
        _begin_snapshot(connection)
        return check(connection, witnesses)


def check(connection: sa.Connection, witnesses: Iterable[Witness] = ()) -> Report:
    by_chain: dict[tuple[str, str], list[Witness]] = defaultdict(list)
    for witness in witnesses:
        by_chain[witness.head.auction, witness.head.provider].append(witness)
    report = Report()
    for auction, provider in sorted(_chains_in(connection) | by_chain.keys()):
        head = read_head(connection, auction, provider)
        report.heads.append(head)
        findings = _findings(connection, head, by_chain[auction, provider])
        report.findings += [f"{_subject(head)}: {finding}" for finding in findings]
    report.findings += _stray_rows(connection)
    return report


def _begin_snapshot(connection: sa.Connection) -> None:
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN")
    else:
        connection.rollback()
        connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)


def _chains_in(connection: sa.Connection) -> set[tuple[str, str]]:
    """Every chain that there is, and every one that some row implies."""
    tables = schema.chains, schema.events, schema.offers, schema.exclusions
    queries = [sa.select(table.c.auction, table.c.provider).distinct() for table in tables]
    queries.append(sa.select(schema.auctions.c.id, sa.null()))
    queries.append(sa.select(schema.clearings.c.auction, sa.null()).distinct())
    queries.append(sa.select(sa.null(), schema.providers.c.name))
    queries.append(sa.select(sa.null(), schema.personal_keys.c.provider).distinct())
    queries.append(sa.select(sa.null(), schema.standing_offers.c.provider).distinct())
    queries.append(sa.select(schema.refusals.c.auction, schema.refusals.c.provider))
    queries.append(sa.select(sa.null(), sa.null()).select_from(schema.schedules).limit(1))
    rows = (row for query in queries for row in connection.execute(query))
    return {(auction or "", provider or "") for auction, provider in rows}


def _stray_rows(connection: sa.Connection) -> Iterator[str]:
    """Rows that the check of no chain would come to."""
    for table in (schema.events, schema.offers, schema.exclusions):
        is_unnamed = (table.c.auction == "") | (table.c.provider == "")
        if connection.execute(sa.select(table.c.auction).where(is_unnamed).limit(1)).first():
            yield f"the table {table.name} has a row whose auction or provider is empty"
    owner, clearings = schema.result_rows.c.clearing, schema.clearings.c
    done = sa.select(clearings.id).where(clearings.state == "done")
    for id in connection.scalars(sa.select(owner).where(owner.not_in(done)).distinct()):
        yield f"clearing {id!r} is not done, and yet has result rows"


def _findings(connection: sa.Connection, head: Head, witnesses: list[Witness]) -> Iterator[str]:
    query = schema.events.select().order_by(schema.events.c.number)
    query = query.filter_by(auction=head.auction or None, provider=head.provider or None)
    try:
        events = list(connection.execute(query))
        yield from _check_links(events, head)
        hashes = {0: ""} | {event.position: event.hash for event in events}
        for witness in witnesses:
            if hashes.get(position := witness.head.position) != witness.head.hash:
                fault = "differs" if position in hashes else "is missing"
                yield f"{witness.source} vouches for event {position}, which {fault}"
        if head.auction and head.provider:
            yield from books.check_book(connection, head.auction, head.provider, events)
            yield from schedules.check_refusal(connection, head.auction, head.provider, events)
        elif head.auction:
            yield from auctions.check_auction(connection, head.auction, events)
        else:
            yield from books.check_provider(connection, head.provider, events)
            yield from people.check_keys(connection, head.provider, events)
            yield from schedules.check_standing_offers(connection, head.provider, events)
            if not head.provider:
                yield from schedules.check_schedules(connection, events)
    except (ValueError, LookupError, TypeError, AttributeError):
        # A row that has been tampered with may hold anything.
        yield "its rows or its events cannot be read"


def _check_links(events: list[Any], head: Head) -> Iterator[str]:
    position, previous_hash = 0, ""
    for event in events:
        if event.position > position + 1:
            yield _missing(position + 1, event.position - 1)
        elif event.position <= position:
            yield f"event {event.position} is repeated or out of order"
        elif hash_of(previous_hash, event._mapping) != event.hash:
            yield f"event {event.position} has been changed or added"
        position, previous_hash = event.position, event.hash
    if position < head.position:
        yield _missing(position + 1, head.position)
    elif (position, previous_hash) != (head.position, head.hash):
        yield f"its history should end at event {head.position}, and does not"


def _missing(first: int, last: int) -> str:
    return f"event {first} is missing" if first == last else f"events {first} to {last} are missing"


def _subject(head: Head) -> str:
    auction = [f"auction {head.auction}"] if head.auction else []
    provider = [f"provider {head.provider!r}"] if head.provider else []
    return ", ".join(auction + provider) or "the service"
