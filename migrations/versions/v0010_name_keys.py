"""The keys of each offer's names, by which an edit finds another spelling of them."""

import json
import re
import unicodedata

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

FIELDS = "id", "exclusive_group", "shared_capacity", "together"
UNSEEN = re.compile(
    r"[\s\u2800\xad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e"
    r"\u2060-\u206f\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufff8\U0001bca0-\U0001bca3"
    r"\U0001d173-\U0001d17a\U000e0000-\U000e0fff]"
)


def upgrade() -> None:
    for field in FIELDS:
        op.add_column("offers", sa.Column(f"{field}_key", sa.Text()))
    connection = op.get_bind()
    book = sa.text("SELECT auction, provider, id, document FROM offers WHERE auction = :auction")
    update = sa.text(
        f"UPDATE offers SET {', '.join(f'{x}_key = :{x}_key' for x in FIELDS)} "
        "WHERE auction = :auction AND provider = :provider AND id = :id"
    )
    # No offer can join any other auction, so years of cleared books need not be rewritten.
    for id in connection.scalars(sa.text("SELECT id FROM auctions WHERE state = 'open'")).all():
        rows = connection.execute(book, {"auction": id}).mappings()
        if keyed := [{**row, **keys_of(json.loads(row["document"]))} for row in rows]:
            connection.execute(update, keyed)
    for field in FIELDS:
        is_set = sa.text(f"{field}_key IS NOT NULL")
        op.create_index(
            op.f(f"ix_offers_auction_provider_{field}_key"),
            "offers",
            ["auction", "provider", f"{field}_key"],
            sqlite_where=is_set,
            postgresql_where=is_set,
        )


def keys_of(offer: dict[str, str]) -> dict[str, str | None]:
    return {f"{field}_key": key_of(offer[field]) if offer.get(field) else None for field in FIELDS}


def key_of(name: str) -> str:
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).casefold())
    return unicodedata.normalize("NFC", UNSEEN.sub("", folded))
