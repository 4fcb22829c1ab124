"""Which offers the operator entered, and whose response of each shape won in each result."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    for table in ("offers", "standing_offers"):
        op.add_column(
            table, sa.Column("by_operator", sa.Boolean(), nullable=False, server_default=sa.false())
        )
        # Only the operator can enter offers under a name that is not registered.
        op.execute(
            f"UPDATE {table} SET by_operator = TRUE "
            "WHERE provider NOT IN (SELECT name FROM providers)"
        )
    shapes = op.create_table(
        "result_shapes",
        sa.Column("clearing", sa.Text(), nullable=False),
        sa.Column("provider", NAME, nullable=False),
        sa.Column("delay_s", sa.Double(), nullable=False),
        sa.Column("delivery_time_s", sa.Double(), nullable=False),
        sa.Column("won", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint(
            "clearing", "provider", "delay_s", "delivery_time_s", name=op.f("pk_result_shapes")
        ),
        sa.ForeignKeyConstraint(
            ["clearing"],
            ["clearings.id"],
            name=op.f("fk_result_shapes_clearing"),
            ondelete="CASCADE",
        ),
    )
    connection = op.get_bind()
    awards = sa.text(
        "SELECT document FROM result_rows "
        "WHERE clearing = :id AND part = 'awards' AND kind = 'response'"
    ).execution_options(yield_per=5_000)
    for id in connection.scalars(sa.text("SELECT id FROM clearings WHERE state = 'done'")).all():
        won: dict[tuple[str, float, float], bool] = {}
        for award in map(json.loads, connection.scalars(awards, {"id": id})):
            if not award.get("product"):
                key = award["provider"], award["delay_s"], award["delivery_time_s"]
                won[key] = won.get(key, False) or award["volume"] != 0
        names = shapes.c.keys()
        op.bulk_insert(shapes, [dict(zip(names, (id, *key, won[key]), strict=True)) for key in won])
