"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
TIME = sa.DateTime(timezone=True)
COUNTS = sa.text("NOT indicative AND state <> 'failed'")


def upgrade() -> None:
    op.create_table(
        "auctions",
        sa.Column("number", SERIAL, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("gate_closure", TIME),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("terms", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_auctions")),
        sa.UniqueConstraint("id", name=op.f("uq_auctions_id")),
    )
    op.create_table(
        "events",
        sa.Column("number", SERIAL, nullable=False),
        sa.Column("at", TIME, nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("auction", sa.Text()),
        sa.Column("provider", sa.Text()),
        sa.Column("offer", sa.Text()),
        sa.Column("document", sa.Text()),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_events")),
    )
    with op.batch_alter_table("events") as batch_op:
        batch_op.create_index(batch_op.f("ix_events_auction_provider"), ["auction", "provider"])

    op.create_table(
        "operator_keys",
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("key_hash", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_operator_keys")),
    )
    op.create_table(
        "providers",
        sa.Column("name", NAME, nullable=False),
        sa.Column("key_hash", sa.Text()),
        sa.Column("qualification", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_providers")),
        sa.UniqueConstraint("key_hash", name=op.f("uq_providers_key_hash")),
    )
    op.create_table(
        "replies",
        sa.Column("caller", sa.Text(), nullable=False),
        sa.Column("idempotency_key", sa.Text(), nullable=False),
        sa.Column("request_sha256", sa.Text(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("status", sa.Integer()),
        sa.Column("headers", sa.JSON(none_as_null=True)),
        sa.Column("body_gzip", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("caller", "idempotency_key", name=op.f("pk_replies")),
    )
    with op.batch_alter_table("replies") as batch_op:
        batch_op.create_index(batch_op.f("ix_replies_created_at"), ["created_at"])

    op.create_table(
        "sessions",
        sa.Column("token_hash", sa.Text(), nullable=False),
        sa.Column("key_hash", sa.Text(), nullable=False),
        sa.Column("expires_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("token_hash", name=op.f("pk_sessions")),
    )
    op.create_table(
        "clearings",
        sa.Column("number", SERIAL, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("auction", sa.Text(), nullable=False),
        sa.Column("indicative", sa.Boolean(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("finished_at", TIME),
        sa.Column("time_limit_s", sa.Double(), nullable=False),
        sa.Column("input_sha256", sa.Text(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("claim", sa.Text()),
        sa.Column("runner", sa.Text()),
        sa.Column("lease_until", TIME),
        sa.Column("progress", sa.JSON(none_as_null=True)),
        sa.Column("versions", sa.JSON(none_as_null=True)),
        sa.Column("summary", sa.Text()),
        sa.Column("error", sa.Text()),
        sa.ForeignKeyConstraint(["auction"], ["auctions.id"], name=op.f("fk_clearings_auction")),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_clearings")),
        sa.UniqueConstraint("id", name=op.f("uq_clearings_id")),
    )
    with op.batch_alter_table("clearings") as batch_op:
        batch_op.create_index(batch_op.f("ix_clearings_auction"), ["auction"])
        batch_op.create_index(batch_op.f("ix_clearings_state"), ["state"])
        batch_op.create_index(
            "one_clearing_an_auction",
            ["auction"],
            unique=True,
            sqlite_where=COUNTS,
            postgresql_where=COUNTS,
        )

    op.create_table(
        "offers",
        sa.Column("auction", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("id", NAME, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["auction"], ["auctions.id"], name=op.f("fk_offers_auction")),
        sa.PrimaryKeyConstraint("auction", "provider", "id", name=op.f("pk_offers")),
    )
    op.create_table(
        "usage",
        sa.Column("auction", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("offers", sa.Integer(), nullable=False),
        sa.Column("offer_periods", sa.BigInteger(), nullable=False),
        sa.Column("speeds", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["auction"], ["auctions.id"], name=op.f("fk_usage_auction")),
        sa.PrimaryKeyConstraint("auction", "provider", name=op.f("pk_usage")),
    )
    op.create_table(
        "inputs",
        sa.Column("clearing", sa.Text(), nullable=False),
        sa.Column("market_gzip", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["clearing"], ["clearings.id"], name=op.f("fk_inputs_clearing")),
        sa.PrimaryKeyConstraint("clearing", name=op.f("pk_inputs")),
    )
    op.create_table(
        "result_rows",
        sa.Column("clearing", sa.Text(), nullable=False),
        sa.Column("part", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("position", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("offer", sa.Text()),
        sa.Column("period", sa.Text()),
        sa.Column("kind", sa.Text()),
        sa.Column("won", sa.Boolean()),
        sa.Column("document", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["clearing"], ["clearings.id"], name=op.f("fk_result_rows_clearing")
        ),
        sa.PrimaryKeyConstraint(
            "clearing", "part", "provider", "position", name=op.f("pk_result_rows")
        ),
    )
    make_events_append_only()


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
