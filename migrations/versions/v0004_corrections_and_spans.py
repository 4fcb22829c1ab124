"""Corrections, named what-ifs, and an index of cleared periods by time."""

import json
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)


def upgrade() -> None:
    for name in ("name", "baseline", "reason", "replaces", "replaced_by"):
        op.add_column("clearings", sa.Column(name, sa.Text()))
    for name in ("changes", "excluded", "reinstated"):
        op.add_column("clearings", sa.Column(name, sa.JSON(none_as_null=True)))
    op.drop_index("one_clearing_an_auction", "clearings")
    is_first = "NOT indicative AND state <> 'failed' AND replaces IS NULL"
    create_unique_index("one_clearing_an_auction", "auction", is_first)
    create_unique_index("one_correction_a_result", "replaces", "state <> 'failed'")
    index_cleared_periods()


def create_unique_index(name: str, column: str, condition: str) -> None:
    where = sa.text(condition)
    op.create_index(
        name, "clearings", [column], unique=True, sqlite_where=where, postgresql_where=where
    )


def index_cleared_periods() -> None:
    table = op.create_table(
        "cleared_periods",
        sa.Column("auction", NAME, nullable=False),
        sa.Column("period", sa.Text(), nullable=False),
        sa.Column("start_us", sa.BigInteger(), nullable=False),
        sa.Column("local_start_us", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(
            ["auction"], ["auctions.id"], name=op.f("fk_cleared_periods_auction")
        ),
        sa.PrimaryKeyConstraint("auction", "period", name=op.f("pk_cleared_periods")),
    )
    op.create_index(
        "ix_cleared_periods_start_us_auction", "cleared_periods", ["start_us", "auction"]
    )
    cleared = sa.text("SELECT id, terms FROM auctions WHERE state = 'cleared'")
    for auction in op.get_bind().execute(cleared).all():
        rows = [
            {
                "auction": auction.id,
                "period": period["id"],
                "start_us": (start - EPOCH) // MICROSECOND,
                "local_start_us": (start.replace(tzinfo=UTC) - EPOCH) // MICROSECOND,
            }
            for period in json.loads(auction.terms)["periods"]
            for start in [datetime.fromisoformat(period["start"])]
        ]
        op.bulk_insert(table, rows)
