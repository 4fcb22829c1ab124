"""The scheduler: opens each schedule's days, and clears auctions at their gates."""

import threading
import time
from collections.abc import Callable

import sqlalchemy as sa

from freqclear.access.callers import SERVICE
from freqclear.actions import clearings
from freqclear.db.database import now
from freqclear.db.outages import OUTAGES
from freqclear.logs import log
from freqclear.market import auctions, schedule_changes, schedules
from freqclear.market.clearings.dispatch import Dispatcher
from freqclear.market.clearings.gate_barrier import GateBarrier
from freqclear.web.calls import Service

# MERGED: What happens by the clock: schedules open their days, and auctions clear at their gates.
# MERGED:
# MERGED: Every API process does this. It keeps no timer for any of them, but looks in the database for what
# MERGED: is due, so a restart forgets nothing and an outage is caught up. Each step checks under a lock that
# MERGED: it has not been taken, so it is taken once.

Due = Callable[[sa.Connection], list[str]]

_POLL_S = 0.5
_RETRY_AFTER_FAILURE_S = 5.0
_STOP_TIMEOUT_S = 2.0


class Scheduler:
    def __init__(self, service: Service, roll_call: GateBarrier, dispatcher: Dispatcher) -> None:
        self._database, self._settings = service.database, service.settings
        self._roll_call, self._dispatcher = roll_call, dispatcher
        self._stopping = threading.Event()
        # A thread for each, so that a large book of standing offers delays no gate.
        chores = {
            "open a day": (
                lambda connection: schedules.list_due_schedules(connection, now()),
                self._open_day,
            ),
            "clear at the gate": (auctions.list_due_to_clear, self._clear),
        }
        self._threads = [
            threading.Thread(target=self._keep, args=chore, name=name, daemon=True)
            for name, chore in chores.items()
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """It does not wait long. The database rolls back a step that is cut short."""
        self._stopping.set()
        deadline = time.monotonic() + _STOP_TIMEOUT_S
        for thread in self._threads:
            thread.join(deadline - time.monotonic())

    def _open_day(self, schedule_id: str) -> bool:
        return schedule_changes.open_next_day(self._database, self._settings, schedule_id)

    def _clear(self, auction_id: str) -> bool:
        with self._database.reading() as connection:
            auction = auctions.find_auction(connection, auction_id)
        closure = auction.gate_closure
        if closure is None or closure > now():  # The operator moved it at the last moment.
            return False
        self._roll_call.wait_for_requests(auction_id, closure)
        may_be_published = self._dispatcher.restores.may_be_published(auction)
        with self._database.writing() as connection:
            auction = auctions.lock_auction(connection, auction_id)
            is_due = auction.clear_at_gate and auction.gate_closure == closure
            # A clearing that has failed is left to the operator, as it would only fail again.
            if (
                not is_due
                or auction.state != "closed"
                or auctions.is_sealed(connection, auction_id)
            ):
                return False
            if may_be_published:
                log.warning("held back after a restore", auction=auction_id)
                auctions.update_auction(connection, auction, is_held=True)
                return True
            clearings.seal_book(connection, SERVICE, auction_id, None)
        self._dispatcher.wake()
        return True

    def _keep(self, due: Due, step: Callable[[str], bool]) -> None:
        """One that fails rests for a while, and holds up none of the others."""
        resting: dict[str, float] = {}
        while not self._stopping.is_set():
            resting = {id: until for id, until in resting.items() if until > time.monotonic()}
            has_acted = False
            for id in self._look(due):
                if id in resting or self._stopping.is_set():
                    continue
                try:
                    has_acted |= step(id)
                except Exception:
                    log.exception(f"cannot {threading.current_thread().name}", id=id)
                    resting[id] = time.monotonic() + _RETRY_AFTER_FAILURE_S
            if not has_acted:
                self._stopping.wait(_POLL_S)

    def _look(self, due: Due) -> list[str]:
        try:
            with self._database.reading() as connection:
                return due(connection)
        except OUTAGES:
            pass  # Requests and the dispatcher report it.
        except Exception:
            log.exception("cannot see what is due")
        return []
