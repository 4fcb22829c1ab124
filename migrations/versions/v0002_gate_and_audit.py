"""Exclusions, indexed links, signing keys, the roll of API processes, and a chained history.

A released migration must do the same for ever, so this one imports nothing from freqclear. It has
its own copy of the two hashes that docs/audit.md publishes.
"""

import json
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
TIME = sa.DateTime(timezone=True)
LINKS = "parent", "exclusive_group", "shared_capacity"
BATCH_ROWS = 5_000

EVENTS = sa.table(
    "events",
    sa.column("at", TIME),
    *map(sa.column, ("number", "actor", "action", "auction", "provider", "offer", "document")),
    *map(sa.column, ("position", "hash")),
)


def upgrade() -> None:
    create_tables()
    index_links()
    op.add_column("usage", sa.Column("totals", sa.Text()))
    # Plant now counts for more, so each book is counted again at its next change.
    op.add_column(
        "usage", sa.Column("needs_recount", sa.Boolean(), nullable=False, server_default=sa.true())
    )
    allow_changes_to_events()
    op.add_column("events", sa.Column("position", sa.BigInteger()))
    op.add_column("events", sa.Column("hash", sa.Text()))
    record_clearings(op.get_bind())
    chain_events(op.get_bind())
    with op.batch_alter_table("events") as events:
        events.alter_column("position", nullable=False)
        events.alter_column("hash", nullable=False)
    make_events_append_only()


def create_tables() -> None:
    op.create_table(
        "chains",
        sa.Column("auction", sa.Text(), nullable=False),
        sa.Column("provider", sa.Text(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("late_attempts", sa.Integer(), nullable=False, server_default="0"),
        sa.Column("receipt", sa.Text()),
        sa.PrimaryKeyConstraint("auction", "provider", name=op.f("pk_chains")),
    )
    op.create_table(
        "exclusions",
        sa.Column("auction", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("offer", NAME, nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.ForeignKeyConstraint(["auction"], ["auctions.id"], name=op.f("fk_exclusions_auction")),
        sa.PrimaryKeyConstraint("auction", "provider", "offer", name=op.f("pk_exclusions")),
    )
    op.create_table(
        "signing_keys",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("public_key", sa.Text(), nullable=False),
        sa.Column("private_key", sa.Text()),
        sa.Column("created_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_signing_keys")),
    )
    op.create_table(
        "api_processes",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("is_asked", sa.Boolean(), nullable=False),
        sa.Column("answered_at", TIME),
        sa.Column("waiting", sa.JSON()),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_api_processes")),
    )


def index_links() -> None:
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    for link in LINKS:
        op.add_column("offers", sa.Column(link, sa.Text()))
        value = f"json_extract(document, '$.{link}')" if is_sqlite else f"document::json->>'{link}'"
        op.execute(f"UPDATE offers SET {link} = {value} WHERE document LIKE '%\"{link}\"%'")
        is_set = sa.text(f"{link} IS NOT NULL")
        op.create_index(
            f"ix_offers_auction_provider_{link}",
            "offers",
            ["auction", "provider", link],
            sqlite_where=is_set,
            postgresql_where=is_set,
        )


def allow_changes_to_events() -> None:
    if op.get_bind().dialect.name == "sqlite":
        op.execute("DROP TRIGGER events_no_update")
        op.execute("DROP TRIGGER events_no_delete")
    else:
        op.execute("DROP FUNCTION refuse_change CASCADE")


def make_events_append_only() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for change in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER events_no_{change} BEFORE {change} ON events "
                "BEGIN SELECT RAISE(ABORT, 'events are append-only'); END"
            )
        return
    op.execute(
        "CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE EXCEPTION 'events are append-only'; END $$"
    )
    op.execute(
        "CREATE TRIGGER events_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON events "
        "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
    )


def record_clearings(connection: sa.Connection) -> None:
    """Release 0.1.0 recorded no result's hash, no what-if's input and no gate that it closed."""
    auctions = sa.text("SELECT id, gate_closure FROM auctions ORDER BY number")
    clearings = sa.text(
        "SELECT id, state, input_sha256, summary, versions FROM clearings WHERE auction = :id"
    ).columns(versions=sa.JSON)
    for auction in connection.execute(auctions.columns(gate_closure=TIME)).all():
        hashes = {
            row.id: {
                "input_sha256": row.input_sha256,
                "result_sha256": result_sha256(connection, row) if row.state == "done" else None,
            }
            for row in connection.execute(clearings, {"id": auction.id}).all()
        }
        if hashes:
            closure = auction.gate_closure and in_utc(auction.gate_closure).isoformat()
            event = EVENTS.insert().values(
                at=datetime.now(UTC),
                actor="service",
                action="history_chained",
                auction=auction.id,
                document=json.dumps({"gate_closure": closure, "clearings": hashes}),
            )
            connection.execute(event)


def chain_events(connection: sa.Connection) -> None:
    heads: dict[tuple[str, str], dict[str, Any]] = {}
    later = EVENTS.select().where(EVENTS.c.number > sa.bindparam("last"))
    later = later.order_by(EVENTS.c.number).limit(BATCH_ROWS)
    update = EVENTS.update().where(EVENTS.c.number == sa.bindparam("of_number"))
    last = 0
    while rows := connection.execute(later, {"last": last}).mappings().all():
        links = []
        for row in rows:
            chain = row["auction"] or "", row["provider"] or ""
            head = heads.setdefault(chain, {"position": 0, "hash": ""})
            head["position"] += 1
            head["hash"] = event_sha256(row, head["position"], head["hash"])
            links.append(head | {"of_number": row["number"]})
        connection.execute(update, links)
        last = rows[-1]["number"]
    chains = sa.table("chains", *map(sa.column, ("auction", "provider", "position", "hash")))
    op.bulk_insert(chains, [{"auction": a, "provider": p} | head for (a, p), head in heads.items()])


def event_sha256(event: sa.RowMapping, position: int, previous_hash: str) -> str:
    at = in_utc(event["at"]).isoformat(timespec="microseconds")
    names = [event[name] for name in ("actor", "action", "auction", "provider", "offer")]
    heading = json.dumps([previous_hash, position, at, *names])
    return sha256(f"{heading}\n{event['document'] or ''}".encode()).hexdigest()


def result_sha256(connection: sa.Connection, clearing: sa.Row[Any]) -> str:
    heading = json.dumps([clearing.summary, clearing.versions], sort_keys=True)
    digest = sha256(f"{heading}\n".encode())
    query = sa.text(
        "SELECT part, provider, position, offer, period, kind, won, document FROM result_rows "
        "WHERE clearing = :id ORDER BY part, provider, position"
    ).columns(won=sa.Boolean)
    batched = query.execution_options(yield_per=BATCH_ROWS)
    with connection.execute(batched, {"id": clearing.id}) as rows:
        for row in rows:
            digest.update(f"{json.dumps(list(row))}\n".encode())
    return digest.hexdigest()


def in_utc(time: datetime) -> datetime:
    """SQLite keeps no zone, and PostgreSQL answers in the session's."""
    return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
