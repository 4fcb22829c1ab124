"""The scheduler: opens each schedule's days, and clears auctions at their gates.

Every API process runs one. It keeps no timers, but polls the database for what is due, so a restart
forgets nothing and an outage is caught up. Each step checks under a lock that it has not been taken
already, so it is taken once.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import sqlalchemy as sa

from freqclear.access.callers import SERVICE
from freqclear.db.database import Database, now
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.errors import RequestError
from freqclear.files.errors import FileError
from freqclear.logs import log
from freqclear.market import alerts, auctions, gate
from freqclear.market.clearings.gate_barrier import GateBarrier
from freqclear.market.clearings.job_dispatch import Dispatcher
from freqclear.market.history import ConcurrentChangeError, record_event
from freqclear.market.schedule_changes import draft_day
from freqclear.market.schedule_documents import DAY
from freqclear.market.schedules import Schedule, find_schedule, list_due_schedules, update_schedule
from freqclear.market.standing_offers import check_entry, read_standing_offers
from freqclear.market.terms import store_auction
from freqclear.settings import Settings

_ListDue = Callable[[sa.Connection], list[str]]

_POLL_S = 0.5
_RETRY_AFTER_FAILURE_S = 5.0
_STOP_TIMEOUT_S = 2.0


class Scheduler:
    """Two threads, so that opening a day with many standing offers delays no gate."""

    def __init__(
        self, database: Database, settings: Settings, barrier: GateBarrier, dispatcher: Dispatcher
    ) -> None:
        self._database, self._settings = database, settings
        self._barrier, self._dispatcher = barrier, dispatcher
        self._stopping = threading.Event()
        jobs = {
            "open a day": (lambda each: list_due_schedules(each, now()), self._open_day),
            "clear at the gate": (auctions.list_due_to_clear, self._clear_at_gate),
        }
        self._threads = [
            threading.Thread(target=self._poll, args=job, name=name, daemon=True)
            for name, job in jobs.items()
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Wait only briefly for the threads. The database rolls back a step that is cut short."""
        self._stopping.set()
        deadline = time.monotonic() + _STOP_TIMEOUT_S
        for thread in self._threads:
            thread.join(deadline - time.monotonic())

    def _poll(self, list_due: _ListDue, step: Callable[[str], bool]) -> None:
        """Take the step for each id that is due. One that fails holds up none of the others."""
        retry_at: dict[str, float] = {}
        while not self._stopping.is_set():
            retry_at = {id: at for id, at in retry_at.items() if at > time.monotonic()}
            has_acted = False
            for id in self._read_due(list_due):
                if id in retry_at or self._stopping.is_set():
                    continue
                try:
                    has_acted |= step(id)
                except Exception:
                    log.exception(f"cannot {threading.current_thread().name}", id=id)
                    retry_at[id] = time.monotonic() + _RETRY_AFTER_FAILURE_S
            if not has_acted:
                self._stopping.wait(_POLL_S)

    def _read_due(self, list_due: _ListDue) -> list[str]:
        try:
            with self._database.reading() as connection:
                return list_due(connection)
        except DATABASE_FAILURES:
            pass  # Requests and the dispatcher report it.
        except Exception:
            log.exception("cannot see what is due")
        return []

    def _open_day(self, schedule_id: str) -> bool:
        return _open_next_day(self._database, self._settings, schedule_id)

    def _clear_at_gate(self, auction_id: str) -> bool:
        with self._database.reading() as connection:
            auction = auctions.find_auction(connection, auction_id)
        closure = auction.gate_closure
        if closure is None or closure > now():  # The operator moved the gate at the last moment.
            return False
        self._barrier.wait_for_requests(auction_id, closure)
        may_be_published = self._dispatcher.restores.may_be_published(auction)
        with self._database.writing() as connection:
            auction = auctions.lock_auction(connection, auction_id)
            is_due = auction.clear_at_gate and auction.gate_closure == closure
            # A clearing that has failed is left to the operator, as it would only fail again.
            if not is_due or auction.state != "closed" or gate.is_sealed(connection, auction_id):
                return False
            if may_be_published:
                log.warning("held back after a restore", auction=auction_id)
                auctions.update_auction(connection, auction, is_held=True)
                return True
            gate.seal_book(connection, SERVICE, auction_id)
        self._dispatcher.wake()
        return True


def open_due_days(database: Database, settings: Settings, schedule_id: str) -> None:
    """Open a schedule's due days at once, so that whoever changed it finds the auctions there."""
    try:
        while _open_next_day(database, settings, schedule_id):
            pass
    except Exception:  # The change itself is stored, so its sender must not be told otherwise.
        log.exception("left a schedule's days to open later", schedule=schedule_id)


def _open_next_day(database: Database, settings: Settings, schedule_id: str) -> bool:
    """Open the next day if it is due. True if the schedule moved on, here or in another process.

    Whatever keeps the day from opening is put in the history for the operator, and then raised.
    """
    with database.writing() as connection:
        # Once a day is due under the lock, no standing offer changes until that day is open.
        schedule = find_schedule(connection, schedule_id, lock=True)
        if not schedule.is_due:
            return False
    try:
        return _store_day(database, settings, schedule)
    except DATABASE_FAILURES:
        raise
    except Exception as error:
        _record_failure(database, schedule, error)
        raise


def _store_day(database: Database, settings: Settings, schedule: Schedule) -> bool:
    """Store the auction, its standing offers and the schedule's next date in one transaction.

    That happens only if the schedule is still as it was read, so many processes may try at once.
    """
    shift = schedule.move_to(schedule.next_date)
    auction = draft_day(schedule, schedule.next_date, shift, settings)
    with database.reading() as connection:
        standing = read_standing_offers(connection, schedule.id, shift.source_periods)
        entries = [check_entry(connection, settings, auction, each) for each in standing]
    with suppress(ConcurrentChangeError), database.writing() as connection:
        if find_schedule(connection, schedule.id, lock=True) != schedule:
            return True
        if copy := auctions.find_schedule_day(connection, schedule.id, schedule.next_date):
            auction = copy  # The operator has opened this day early.
        else:
            store_auction(connection, SERVICE, auction)
            for entry in entries:
                entry.store(connection)
        opened = {"schedule": schedule.id, "date": str(schedule.next_date), "auction": auction.id}
        record_event(connection, SERVICE, "day_opened", opened)
        update_schedule(connection, replace(schedule, next_date=schedule.next_date + DAY))
        return True
    return False  # A qualification changed meanwhile. The scheduler tries again after a pause.


def _record_failure(database: Database, schedule: Schedule, error: Exception) -> None:
    """Record each cause once, though every process tries again every few seconds."""
    cause = f"the service met an unexpected {type(error).__name__}; its log has the details"
    if isinstance(error, FileError | RequestError):
        cause = f"the schedule's template is refused: {error}"
    with database.writing() as connection:
        is_unchanged = find_schedule(connection, schedule.id, lock=True) == schedule
        if is_unchanged and alerts.find_opening_failure(connection, schedule) != cause:
            failure = {"schedule": schedule.id, "date": str(schedule.next_date), "error": cause}
            record_event(connection, SERVICE, "day_not_opened", failure)
