"""Detects that the database may be an older copy, so that no published day clears again unasked.

Nothing inside a back-up tells a restore from an outage, so the evidence is kept outside it:

- Beside a SQLite file is an empty marker file, which is replaced whenever a clearing starts or
  ends. The database records its name and its ctime, which no copy keeps.
- A PostgreSQL database records its object ids, which pg_restore changes. A copy of the server's
  files keeps them, so each API process also notes on its own disk how far the clearings have got.

An auction may have been cleared ahead of the gate that a back-up gives it. So each API process also
notes on its own disk which of the auctions that clear by themselves have started to clear.
"""

import os
import threading
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from freqclear.access.callers import SERVICE
from freqclear.db.database import Database, insert_if_new, new_id, now
from freqclear.db.schema import auctions, clearings, continuity
from freqclear.files.saving import save
from freqclear.logs import log
from freqclear.market.auctions import Auction
from freqclear.market.clearings.records import Failure
from freqclear.market.history import record_event

_FAILED_BY_RESTORE = (
    f"{Failure.RESTORED}, moved or upgraded while this was unfinished; "
    "start it again only if its result has not been published already"
)
_NOTE_ERRORS = OSError, ValueError, RuntimeError  # The last is for a user with no home folder.
# Far more clearings than can start between two checks.
_RECENT_CLEARINGS = 100
_IS_NOT_WHAT_IF = ~clearings.c.indicative
# The number of starts and ends of clearings. Only a restore can make it fall.
_PROGRESS = sa.select(sa.func.count() + sa.func.count(clearings.c.finished_at)).where(
    _IS_NOT_WHAT_IF
)
_POSTGRESQL_IDENTITY = sa.text(
    "SELECT oid || '/' || 'continuity'::regclass::oid AS place,"
    " extract(epoch FROM pg_postmaster_start_time())::text AS stamp"
    " FROM pg_database WHERE datname = current_database()"
)


class RestoreDetector:
    """Compares the database's `continuity` row with the evidence outside it."""

    def __init__(self, database: Database) -> None:
        self._database, self._lock = database, threading.Lock()
        self._evidence = (
            _SqliteMarker(database) if database.is_sqlite else _PostgresqlProgressNotes()
        )
        self._starts = _StartNotes(database)

    def may_be_published(self, auction: Auction) -> bool:
        """Whether a restore may have lost the auction's result, so it must not clear unasked."""
        restored_at = self.check()
        times = filter(None, (auction.gate_closure, self._starts.time_of(auction)))
        return restored_at is not None and any(time <= restored_at for time in times)

    def check(self) -> datetime | None:
        """Look for a restore, and return when one was last detected.

        On detecting one, this fails the clearings and corrections that the copy holds unfinished.
        """
        with self._lock:
            with self._database.reading() as connection:
                row = connection.execute(continuity.select()).first()
                is_current = row and self._is_current(connection, row)
            if not (row and is_current):
                row = self._renew()
            self._evidence.keep(row)
            self._starts.keep(row)
        restored_at: datetime | None = row.restored_at
        return restored_at

    def _is_current(self, connection: sa.Connection, row: Any) -> bool:
        return self._evidence.is_current(connection, row) and bool(
            row.progress == connection.scalar(_PROGRESS)
        )

    def _renew(self) -> Any:
        """Bring the row and the evidence up to date. A restore starts a new epoch."""
        with self._database.writing() as connection:
            is_new = insert_if_new(connection, continuity, number=1, epoch=new_id(), progress=0)
            old = connection.execute(continuity.select().with_for_update()).one()
            values: dict[str, Any] = {}
            if is_restored := not (is_new or self._evidence.rules_out_restore(connection, old)):
                _fail_unfinished(connection)
                values |= {"epoch": new_id(), "restored_at": now()}
            values |= self._evidence.renewed(connection)
            update = continuity.update().values(progress=_PROGRESS.scalar_subquery(), **values)
            new = connection.execute(update.returning(continuity)).one()
        self._evidence.discard(old)
        if is_restored:
            log.warning("the database was restored, moved or upgraded; overdue auctions are held")
        return new


def _fail_unfinished(connection: sa.Connection) -> None:
    unfinished = clearings.update().where(
        _IS_NOT_WHAT_IF, clearings.c.state.in_(["queued", "running"])
    )
    failing = unfinished.values(
        state="failed", error=_FAILED_BY_RESTORE, finished_at=now(), progress=None
    )
    for id, auction in connection.execute(failing.returning(*clearings.c["id", "auction"])).all():
        document = {"clearing": id, "error": _FAILED_BY_RESTORE}
        record_event(connection, SERVICE, "clearing_failed", document, auction=auction)


class _SqliteMarker:
    """The marker file beside a SQLite database.

    A new one is made before the commit and the old one deleted after it, so a crash is harmless.
    """

    def __init__(self, database: Database) -> None:
        self._database_file = Path(str(database.url.database)).resolve()

    def rules_out_restore(self, _connection: sa.Connection, row: Any) -> bool:
        with suppress(FileNotFoundError):
            return bool(row.stamp == str(self._file(row.place).stat().st_ctime_ns))
        return False

    is_current = rules_out_restore

    def renewed(self, _connection: sa.Connection) -> dict[str, Any]:
        (marker := self._file(place := new_id())).touch()
        return {"place": place, "stamp": str(marker.stat().st_ctime_ns)}

    def discard(self, row: Any) -> None:
        self._file(row.place).unlink(missing_ok=True)

    def keep(self, row: Any) -> None:
        """The marker is on disk already."""

    def _file(self, place: str | None) -> Path:
        return self._database_file.with_name(f"{self._database_file.name}-marker-{place}")


class _PostgresqlProgressNotes:
    """Notes of the highest progress seen, one for each epoch, as a restore resets the count."""

    def __init__(self) -> None:
        self._seen: dict[str, int] = {}

    def rules_out_restore(self, connection: sa.Connection, row: Any) -> bool:
        server, seen = connection.execute(_POSTGRESQL_IDENTITY).one(), self._highest_seen(row)
        if seen is None:  # Its files cannot have been replaced while the server kept running.
            return (row.place, row.stamp) == tuple(server)
        return bool(row.place == server.place and seen <= row.progress)

    def is_current(self, connection: sa.Connection, row: Any) -> bool:
        is_same_server = (row.place, row.stamp) == tuple(
            connection.execute(_POSTGRESQL_IDENTITY).one()
        )
        return is_same_server and (self._highest_seen(row) or 0) <= row.progress

    def renewed(self, connection: sa.Connection) -> dict[str, Any]:
        return connection.execute(_POSTGRESQL_IDENTITY).one()._asdict()

    def discard(self, row: Any) -> None:
        """Keep an earlier epoch's note, as a back-up from that epoch may yet be restored."""

    def keep(self, row: Any) -> None:
        if self._seen.get(row.epoch) != row.progress:
            self._seen[row.epoch] = row.progress
            _write_notes({row.epoch: str(row.progress)})

    def _highest_seen(self, row: Any) -> int | None:
        with suppress(*_NOTE_ERRORS):
            return self._seen.get(row.epoch) or int(_note_path(row.epoch).read_text())
        return self._seen.get(row.epoch)


class _StartNotes:
    """Notes of when each auction first started to clear."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._noted: tuple[str, int] | None = None

    def keep(self, row: Any) -> None:
        if self._noted == (row.epoch, row.progress):
            return
        query = (
            sa.select(*auctions.c["id", "schedule", "date"], clearings.c.created_at)
            .join_from(clearings, auctions, clearings.c.auction == auctions.c.id)
            .where(_IS_NOT_WHAT_IF, auctions.c.clear_at_gate | auctions.c.schedule.is_not(None))
            .order_by(clearings.c.number.desc())
            .limit(_RECENT_CLEARINGS)
        )
        with self._database.reading() as connection:
            starts = connection.execute(query).all()
        notes = {self._name(x.id, x.schedule, x.date): x.created_at.isoformat() for x in starts}
        _write_notes(notes, keeps_old=True)
        self._noted = row.epoch, row.progress

    def time_of(self, auction: Auction) -> datetime | None:
        name = self._name(auction.id, auction.schedule, auction.delivery_date)
        with suppress(*_NOTE_ERRORS):
            return datetime.fromisoformat(_note_path(name).read_text())
        return None

    @staticmethod
    def _name(auction_id: str, schedule_id: str | None, day: date | None) -> str:
        """Name a schedule's auction by its day, as it gets another id if it opens again."""
        return f"cleared-{schedule_id}-{day}" if schedule_id else f"cleared-{auction_id}"


def _note_path(name: str) -> Path:
    folder = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
    return Path(folder, "freqclear", name).expanduser()


def _write_notes(notes: dict[str, str], *, keeps_old: bool = False) -> None:
    """Write notes if the disk allows it. A failure must not stop a clearing."""
    try:
        for name, text in notes.items():
            if not (keeps_old and _note_path(name).exists()):
                _note_path(name).parent.mkdir(parents=True, exist_ok=True)
                save(text.encode(), _note_path(name))
    except _NOTE_ERRORS as error:
        log.warning("cannot write to XDG_STATE_HOME", cause=str(error))
