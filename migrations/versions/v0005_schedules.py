"""Schedules, their standing offers, and auctions that clear at their gate."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
TIME = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "schedules",
        sa.Column("number", SERIAL, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("is_ended", sa.Boolean(), nullable=False),
        sa.Column("next_date", sa.Date(), nullable=False),
        sa.Column("opens_at", TIME),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_schedules")),
        sa.UniqueConstraint("id", name=op.f("uq_schedules_id")),
    )
    op.create_table(
        "standing_offers",
        sa.Column("schedule", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("id", NAME, nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("schedule", "provider", "id", name=op.f("pk_standing_offers")),
        sa.ForeignKeyConstraint(
            ["schedule"], ["schedules.id"], name=op.f("fk_standing_offers_schedule")
        ),
    )
    op.create_table(
        "refusals",
        sa.Column("auction", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("auction", "provider", name=op.f("pk_refusals")),
        sa.ForeignKeyConstraint(["auction"], ["auctions.id"], name=op.f("fk_refusals_auction")),
    )
    op.add_column(
        "auctions",
        sa.Column("clear_at_gate", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    op.add_column("auctions", sa.Column("schedule", sa.Text()))
    op.add_column("auctions", sa.Column("date", sa.Date()))
    op.create_index("one_auction_a_day", "auctions", ["schedule", "date"], unique=True)
    op.create_index(op.f("ix_auctions_state"), "auctions", ["state"])
    op.create_index(op.f("ix_auctions_gate_closure"), "auctions", ["gate_closure"])
