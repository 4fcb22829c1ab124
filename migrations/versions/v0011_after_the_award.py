"""What follows the award: outages, top-ups and the assessment of delivery."""

import json
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    add_outages_and_top_ups()
    add_assessments()
    add_delivery_spans()
    add_open_books()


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
    op.add_column("auctions", sa.Column("top_up_basis", sa.Text()))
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


def add_assessments() -> None:
    def create(name: str, key: list[str], *columns: tuple[str, sa.types.TypeEngine[Any]]) -> None:
        op.create_table(
            name,
            sa.Column("auction", sa.Text(), nullable=False),
            *(sa.Column(*column, nullable=False) for column in columns),
            sa.PrimaryKeyConstraint(*key, name=op.f(f"pk_{name}")),
            sa.ForeignKeyConstraint(["auction"], ["auctions.id"], name=op.f(f"fk_{name}_auction")),
        )

    provider, sha256, document = ("provider", NAME), ("sha256", sa.Text()), ("document", sa.Text())
    data, inputs = ("data", sa.LargeBinary()), ("inputs_sha256", sa.Text())
    number = "number", sa.BigInteger().with_variant(sa.Integer(), "sqlite")
    create("recordings", ["auction", "provider", "sha256"], provider, sha256, document, data)
    create("meters", ["auction", "provider", "offer"], provider, ("offer", NAME), sha256)
    create("scores", ["auction", "provider", "inputs_sha256"], provider, inputs, document)
    create("closed_assessments", ["auction"], ("closed_at", sa.DateTime(timezone=True)))
    create("assessment_corrections", ["number"], number, provider, document)
    op.create_index(
        op.f("ix_assessment_corrections_auction"), "assessment_corrections", ["auction"]
    )


def add_open_books() -> None:
    op.add_column(
        "auctions",
        sa.Column("publish_book", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
