"""Each cleared period's delivery date, and copies that take the place of a cancelled day."""

import json
from datetime import date, datetime, time, timedelta
from importlib.resources import files
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    add_delivery_dates()
    op.add_column("auctions", sa.Column("original", sa.Text()))
    op.create_index(op.f("ix_auctions_original"), "auctions", ["original"])
    op.drop_index("one_auction_a_day", "auctions")
    is_live = sa.text("state <> 'cancelled'")
    op.create_index(
        "one_auction_a_day",
        "auctions",
        ["schedule", "date"],
        unique=True,
        sqlite_where=is_live,
        postgresql_where=is_live,
    )
    op.create_index(op.f("ix_auctions_schedule"), "auctions", ["schedule"])


def add_delivery_dates() -> None:
    op.add_column("cleared_periods", sa.Column("date", sa.Date()))
    connection = op.get_bind()
    update = sa.text(
        "UPDATE cleared_periods SET date = :date WHERE auction = :auction AND period = :period"
    ).bindparams(sa.bindparam("date", type_=sa.Date()))
    cleared = sa.text(
        "SELECT id, terms FROM auctions WHERE id IN (SELECT auction FROM cleared_periods)"
    )
    for auction in connection.execute(cleared).all():
        dates = delivery_dates(json.loads(auction.terms))
        rows = [{"auction": auction.id, "period": id, "date": day} for id, day in dates.items()]
        connection.execute(update, rows)
    with op.batch_alter_table("cleared_periods") as table:
        table.alter_column("date", nullable=False)


def zone_named(name: str) -> ZoneInfo:
    """From the tzdata package, as the service reads it. Only `localtime` needs the system."""
    packaged = files("tzdata") / "zoneinfo" / name.removeprefix("right/").removeprefix("posix/")
    if not packaged.is_file():
        return ZoneInfo(name)
    with packaged.open("rb") as file:
        return ZoneInfo.from_file(file)


def delivery_dates(terms: dict[str, Any]) -> dict[str, date]:
    def on_the_clock(moment: datetime) -> datetime:
        return (moment.astimezone(zone) if zone else moment).replace(tzinfo=None)

    zone = terms.get("time_zone") and zone_named(terms["time_zone"])
    starts = {each["id"]: datetime.fromisoformat(each["start"]) for each in terms["periods"]}
    start = min(starts.values())
    end = max(datetime.fromisoformat(each["end"]) for each in terms["periods"])
    is_one_day = timedelta(hours=23) <= end - start <= timedelta(hours=25)
    first = on_the_clock(start)
    shift = timedelta()
    if is_one_day or first.time() == on_the_clock(end).time():
        shift = datetime.combine(first.date() + timedelta(days=first.hour >= 12), time()) - first
    return {
        id: ((first if is_one_day else on_the_clock(each)) + shift).date()
        for id, each in starts.items()
    }
