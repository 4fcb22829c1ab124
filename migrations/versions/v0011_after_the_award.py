"""What follows the award: outages, top-ups and the assessment of delivery."""

import json
from datetime import datetime

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    add_outages_and_top_ups()
    add_delivery_spans()


def add_outages_and_top_ups() -> None:
    op.create_table(
        "outages",
        sa.Column("auction", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False, autoincrement=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("auction", "provider", "position", name=op.f("pk_outages")),
        sa.ForeignKeyConstraint(["auction"], ["auctions.id"], name=op.f("fk_outages_auction")),
        sa.UniqueConstraint("id", name=op.f("uq_outages_id")),
    )
    op.add_column("auctions", sa.Column("top_up_of", sa.Text()))
    op.create_index(op.f("ix_auctions_top_up_of"), "auctions", ["top_up_of"])


def add_delivery_spans() -> None:
    op.add_column("auctions", sa.Column("start_us", sa.BigInteger()))
    op.add_column("auctions", sa.Column("end_us", sa.BigInteger()))
    connection = op.get_bind()
    update = sa.text("UPDATE auctions SET start_us = :start_us, end_us = :end_us WHERE id = :id")
    for id, terms in connection.execute(sa.text("SELECT id, terms FROM auctions")).all():
        edges_us = [
            round(datetime.fromisoformat(period[edge]).timestamp() * 1e6)
            for period in json.loads(terms)["periods"]
            for edge in ("start", "end")
        ]
        connection.execute(update, {"id": id, "start_us": min(edges_us), "end_us": max(edges_us)})
    op.create_index(op.f("ix_auctions_end_us"), "auctions", ["end_us"])
