"""The tables. Only the migrations create or change them.

A document is stored as the JSON text that the API gives out, so a page of them needs no parsing.
"""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa


class Time(sa.TypeDecorator[datetime]):
    """A time that is stored and read in UTC, as SQLite keeps no zone."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.replace(tzinfo=value.tzinfo or UTC).astimezone(UTC)


# Both databases must sort names alike, and as Python does.
_NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _required(name: str, *definition: Any, **more: Any) -> sa.Column[Any]:
    return sa.Column(name, *definition, nullable=False, **more)


def _indexed_link(name: str) -> tuple[sa.Column[Any], sa.Index]:
    """Define a column of `offers` with an index over the rows that set it."""
    is_set = sa.text(f"{name} IS NOT NULL")
    index = sa.Index(
        None, "auction", "provider", name, sqlite_where=is_set, postgresql_where=is_set
    )
    return sa.Column(name, sa.Text), index


def _unique_where(name: str, *columns: str, condition: str) -> sa.Index:
    where = sa.text(condition)
    return sa.Index(name, *columns, unique=True, sqlite_where=where, postgresql_where=where)


metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)

operator_keys = sa.Table(
    "operator_keys",
    metadata,
    _required("number", sa.Integer, primary_key=True, autoincrement=False),
    _required("key_hash", sa.Text),
)

providers = sa.Table(
    "providers",
    metadata,
    _required("name", _NAME, primary_key=True),
    sa.Column("key_hash", sa.Text, unique=True),
    _required("qualification", sa.Text),
)

# The operator's people have no provider. A revoked key keeps its row.
personal_keys = sa.Table(
    "personal_keys",
    metadata,
    _required("id", sa.Text, primary_key=True),
    _required("key_hash", sa.Text, unique=True),
    _required("name", _NAME),
    _required("role", sa.Text),
    sa.Column("provider", sa.ForeignKey("providers.name")),
    _required("created_at", Time),
    sa.Column("revoked_at", Time),
)

sessions = sa.Table(
    "sessions",
    metadata,
    _required("token_hash", sa.Text, primary_key=True),
    _required("key_hash", sa.Text),
    _required("expires_at", Time),
)

auctions = sa.Table(
    "auctions",
    metadata,
    _required("number", _SERIAL, primary_key=True),
    _required("id", sa.Text, unique=True),
    _required("state", sa.Text, index=True),
    sa.Column("gate_closure", Time, index=True),
    _required("created_at", Time),
    _required("terms", sa.Text),
    _required("clear_at_gate", sa.Boolean, server_default=sa.false()),
    sa.Column("schedule", sa.Text, index=True),
    sa.Column("date", sa.Date),
    _required("is_held", sa.Boolean, server_default=sa.false()),
    # For a copy, the id of the first auction that it comes from, through any other copies.
    sa.Column("original", sa.Text, index=True),
    # For a top-up, the id of the first auction, whose periods it buys more for.
    sa.Column("top_up_of", sa.Text, index=True),
    sa.Column("top_up_basis", sa.Text),
    _required("publish_book", sa.Boolean, server_default=sa.false()),
    # Its first period's start and its last one's end, in microseconds since 1970. Most auctions
    # are over, so the index on the end finds the few that overlap a new one.
    sa.Column("start_us", sa.BigInteger),
    sa.Column("end_us", sa.BigInteger, index=True),
    _unique_where("one_auction_a_day", "schedule", "date", condition="state <> 'cancelled'"),
)

schedules = sa.Table(
    "schedules",
    metadata,
    _required("number", _SERIAL, primary_key=True),
    _required("id", sa.Text, unique=True),
    _required("created_at", Time),
    _required("is_ended", sa.Boolean),
    # The first delivery day that has no auction yet, and when it opens, if it ever will.
    _required("next_date", sa.Date),
    sa.Column("opens_at", Time),
    _required("document", sa.Text),
    sa.Column("original", sa.Text),
)

standing_offers = sa.Table(
    "standing_offers",
    metadata,
    _required("schedule", sa.ForeignKey("schedules.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("id", _NAME, primary_key=True),
    _required("document", sa.Text),
    _required("by_operator", sa.Boolean, server_default=sa.false()),
)

# Why some of a provider's standing offers did not enter an auction.
refusals = sa.Table(
    "refusals",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("document", sa.Text),
)

offers = sa.Table(
    "offers",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("id", _NAME, primary_key=True),
    _required("kind", sa.Text),
    _required("document", sa.Text),
    # An offer that the operator entered needs no permission that a qualification leaves out.
    _required("by_operator", sa.Boolean, server_default=sa.false()),
    # The document's links again, so that an edit finds the offers that it touches by index.
    *_indexed_link("parent"),
    *_indexed_link("exclusive_group"),
    *_indexed_link("shared_capacity"),
    # The `name_key` of each of its names, so that an edit finds another spelling by index.
    # Offers whose gate had closed before migration 0010 have none, as nothing can join them.
    *_indexed_link("id_key"),
    *_indexed_link("exclusive_group_key"),
    *_indexed_link("shared_capacity_key"),
    *_indexed_link("together_key"),
)

# The offer "" stands for all of the provider's.
exclusions = sa.Table(
    "exclusions",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("offer", _NAME, primary_key=True),
    _required("reason", sa.Text),
    _required("created_at", Time),
)

# What each provider's offers use of an auction's capacity, so that a submission need not count.
usage = sa.Table(
    "usage",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("offers", sa.Integer),
    _required("offer_periods", sa.BigInteger),
    _required("speeds", sa.JSON),
    sa.Column("totals", sa.Text),
    _required("needs_recount", sa.Boolean, server_default=sa.true()),
)

clearings = sa.Table(
    "clearings",
    metadata,
    _required("number", _SERIAL, primary_key=True),
    _required("id", sa.Text, unique=True),
    _required("auction", sa.ForeignKey("auctions.id"), index=True),
    _required("indicative", sa.Boolean),
    _required("state", sa.Text, index=True),
    _required("created_at", Time),
    sa.Column("finished_at", Time),
    _required("time_limit_s", sa.Double),
    _required("input_sha256", sa.Text),
    _required("attempts", sa.Integer),
    sa.Column("claim", sa.Text),
    sa.Column("runner", sa.Text),
    sa.Column("lease_until", Time),
    sa.Column("progress", sa.JSON(none_as_null=True)),
    sa.Column("versions", sa.JSON(none_as_null=True)),
    sa.Column("summary", sa.Text),
    sa.Column("error", sa.Text),
    # A what-if has the first two, a correction the last four, and both have `changes`.
    sa.Column("name", sa.Text),
    sa.Column("baseline", sa.Text),
    sa.Column("changes", sa.JSON(none_as_null=True)),
    sa.Column("reason", sa.Text),
    sa.Column("replaces", sa.Text),
    sa.Column("excluded", sa.JSON(none_as_null=True)),
    sa.Column("reinstated", sa.JSON(none_as_null=True)),
    sa.Column("replaced_by", sa.Text),
    # These two make an auction's results one sequence, each replacing the one before it.
    _unique_where(
        "one_clearing_an_auction",
        "auction",
        condition="NOT indicative AND state <> 'failed' AND replaces IS NULL",
    ),
    _unique_where("one_correction_a_result", "replaces", condition="state <> 'failed'"),
)

# When each period of a cleared auction starts, in microseconds since 1970: truly, and as the
# auction's own clock shows it. A span of time finds its periods here, whatever else is stored.
cleared_periods = sa.Table(
    "cleared_periods",
    metadata,
    _required("auction", _NAME, sa.ForeignKey("auctions.id"), primary_key=True),
    _required("period", sa.Text, primary_key=True),
    _required("start_us", sa.BigInteger),
    _required("local_start_us", sa.BigInteger),
    _required("date", sa.Date),  # Its delivery day.
    sa.Index(None, "start_us", "auction"),
)

# A clearing's input is kept apart, as its row is rewritten whenever its lease is renewed.
inputs = sa.Table(
    "inputs",
    metadata,
    _required("clearing", sa.ForeignKey("clearings.id"), primary_key=True),
    _required("market_gzip", sa.LargeBinary),
)

# A row for each item of a result's lists. Public parts have the provider "".
result_rows = sa.Table(
    "result_rows",
    metadata,
    _required("clearing", sa.ForeignKey("clearings.id"), primary_key=True),
    _required("part", sa.Text, primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("position", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("offer", sa.Text),
    sa.Column("period", sa.Text),
    sa.Column("kind", sa.Text),
    sa.Column("won", sa.Boolean),
    _required("document", sa.Text),
)

# The shapes of each provider's response that names no product. They decide whose prices list them.
result_shapes = sa.Table(
    "result_shapes",
    metadata,
    _required("clearing", sa.ForeignKey("clearings.id", ondelete="CASCADE"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("delay_s", sa.Double, primary_key=True),
    _required("delivery_time_s", sa.Double, primary_key=True),
    _required("won", sa.Boolean),
)

# The outages in force. `position` is that of the declaration in its provider's chain of events.
outages = sa.Table(
    "outages",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("position", sa.BigInteger, primary_key=True, autoincrement=False),
    _required("id", sa.Text, unique=True),
    _required("document", sa.Text),
)

# Uploaded readings, by the hash of their `data`. The recorded frequency has the provider "".
recordings = sa.Table(
    "recordings",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("sha256", sa.Text, primary_key=True),
    _required("document", sa.Text),
    _required("data", sa.LargeBinary),
)

# The recording in force for each offer. The offer "" stands for all that have no row of their own.
meters = sa.Table(
    "meters",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("offer", _NAME, primary_key=True),
    _required("sha256", sa.Text),
)

# One meter's scores, by a hash of all that they were worked out from.
scores = sa.Table(
    "scores",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("provider", _NAME, primary_key=True),
    _required("inputs_sha256", sa.Text, primary_key=True),
    _required("document", sa.Text),
)

closed_assessments = sa.Table(
    "closed_assessments",
    metadata,
    _required("auction", sa.ForeignKey("auctions.id"), primary_key=True),
    _required("closed_at", Time),
)

# A change to a closed assessment has a row for each provider that it concerns.
assessment_corrections = sa.Table(
    "assessment_corrections",
    metadata,
    _required("number", _SERIAL, primary_key=True),
    _required("auction", sa.ForeignKey("auctions.id"), index=True),
    _required("provider", _NAME),
    _required("document", sa.Text),
)

# The history. Triggers refuse any change to a row.
events = sa.Table(
    "events",
    metadata,
    _required("number", _SERIAL, primary_key=True),
    _required("at", Time),
    _required("actor", sa.Text),
    sa.Column("person", sa.Text),
    _required("action", sa.Text),
    sa.Column("auction", sa.Text),
    sa.Column("provider", sa.Text),
    sa.Column("offer", sa.Text),
    sa.Column("document", sa.Text),
    _required("position", sa.BigInteger),
    _required("hash", sa.Text),
    sa.Index(None, "auction", "provider"),
)

# The last event of each chain. An absent auction or provider is "".
chains = sa.Table(
    "chains",
    metadata,
    _required("auction", sa.Text, primary_key=True),
    _required("provider", sa.Text, primary_key=True),
    _required("position", sa.BigInteger),
    _required("hash", sa.Text),
    _required("late_attempts", sa.Integer, server_default="0"),
    sa.Column("receipt", sa.Text),
)

# A private key is here only while the settings give none.
signing_keys = sa.Table(
    "signing_keys",
    metadata,
    _required("id", sa.Text, primary_key=True),
    _required("public_key", sa.Text),
    sa.Column("private_key", sa.Text),
    _required("created_at", Time),
)

# Each running API process, with its last answer to the gate-closure barrier.
api_processes = sa.Table(
    "api_processes",
    metadata,
    _required("id", sa.Text, primary_key=True),
    _required("name", sa.Text),
    _required("is_asked", sa.Boolean),
    sa.Column("answered_at", Time),
    sa.Column("waiting", sa.JSON),
)

# One row, which `RestoreDetector` compares with evidence from outside the database.
continuity = sa.Table(
    "continuity",
    metadata,
    _required("number", sa.Integer, primary_key=True, autoincrement=False),
    _required("epoch", sa.Text),
    _required("progress", sa.BigInteger),
    # SQLite's marker file and its ctime, or PostgreSQL's object ids and its server's start.
    sa.Column("place", sa.Text),
    sa.Column("stamp", sa.Text),
    sa.Column("restored_at", Time),
)

# The replies to idempotent requests.
# A form of the console has the caller "form". Its headers are in its body, which is encrypted.
replies = sa.Table(
    "replies",
    metadata,
    _required("caller", sa.Text, primary_key=True),
    _required("idempotency_key", sa.Text, primary_key=True),
    _required("request_sha256", sa.Text),
    _required("created_at", Time, index=True),
    sa.Column("status", sa.Integer),
    sa.Column("headers", sa.JSON(none_as_null=True)),
    sa.Column("body_gzip", sa.LargeBinary),
)
