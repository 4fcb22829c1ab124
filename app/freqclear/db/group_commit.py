"""Group commit: small writes that wait for SQLite's one writer share its next transaction.

A commit waits for the disk, and each statement costs more to send than to run. A group pays for
both once. No thread is answered before the commit that holds its write has returned.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

import sqlalchemy as sa

from freqclear.db.database import Database

Write = TypeVar("Write")
Answer = TypeVar("Answer")


class _RolledBackError(Exception):
    """One write of a group failed, so none was stored."""


class GroupCommit(Generic[Write, Answer]):
    """Stores writes of one kind, together where several are waiting.

    `store` takes a transaction and some writes, and returns the answer to each, or raises.
    """

    def __init__(
        self,
        database: Database,
        store: Callable[[sa.Connection, Sequence[Write]], Sequence[Answer]],
    ) -> None:
        self._database, self._store = database, store
        self._changed = threading.Condition()
        self._waiting: dict[Future[Answer], Write] = {}
        self._has_leader = False

    def commit_alone(self, write: Write) -> Answer:
        """Store a write in a transaction of its own."""
        with self._database.writing() as connection:
            return self._store(connection, [write])[0]

    def commit(self, write: Write) -> Answer:
        """Store a small write, with any others that wait. It fails only as it would alone."""
        if not self._database.is_sqlite:  # A group would wait for the locks of all its members.
            return self.commit_alone(write)
        answer: Future[Answer] = Future()
        if self._wait_to_lead(write, answer):
            try:
                with self._database.short_turn():  # Whatever is being checked can still join.
                    self._commit_group(self._take_waiting())
            finally:
                with self._changed:
                    self._has_leader = False
                    self._changed.notify_all()
        try:
            return answer.result()
        except _RolledBackError:
            pass
        return self.commit_alone(write)

    def _wait_to_lead(self, write: Write, answer: Future[Answer]) -> bool:
        """Return True when this thread must commit the next group, or False once another has."""
        with self._changed:
            self._waiting[answer] = write
            self._changed.wait_for(lambda: answer.done() or not self._has_leader)
            if answer.done():
                return False
            self._has_leader = True
            return True

    def _take_waiting(self) -> dict[Future[Answer], Write]:
        with self._changed:
            group, self._waiting = self._waiting, {}
            return group

    def _commit_group(self, group: dict[Future[Answer], Write]) -> None:
        # An error in beginning or committing is every member's. A failed commit may even have
        # stored the writes, so only those that were surely rolled back are tried again.
        try:
            with self._database.writing() as connection:
                try:
                    answers = self._store(connection, list(group.values()))
                except Exception as error:
                    if len(group) > 1:
                        raise _RolledBackError from error
                    raise
        except BaseException as error:
            for future in group:
                future.set_exception(error)
        else:
            for future, answer in zip(group, answers, strict=True):
                future.set_result(answer)
