"""The evidence that a database has not been restored, and the auctions held back if it has."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    continuity = op.create_table(
        "continuity",
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("epoch", sa.Text(), nullable=False),
        sa.Column("progress", sa.BigInteger(), nullable=False),
        sa.Column("place", sa.Text()),
        sa.Column("stamp", sa.Text()),
        sa.Column("restored_at", sa.DateTime(timezone=True)),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_continuity")),
    )
    op.add_column(
        "auctions", sa.Column("is_held", sa.Boolean(), nullable=False, server_default=sa.false())
    )
    # An earlier release's database may be a back-up. A row with no evidence has it treated as one.
    if op.get_bind().scalar(sa.text("SELECT count(*) FROM events")):
        op.bulk_insert(continuity, [{"number": 1, "epoch": secrets.token_hex(8), "progress": 0}])
