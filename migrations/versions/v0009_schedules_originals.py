"""The auction that each schedule was made from."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.add_column("schedules", sa.Column("original", sa.Text()))
