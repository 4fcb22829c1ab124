"""What follows the award: outages, top-ups and the assessment of delivery."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    add_outages_and_top_ups()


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
