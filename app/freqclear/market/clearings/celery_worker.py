"""Clearings on Celery workers."""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from celery import Celery, bootsteps, signals
from kombu.exceptions import ChannelError

from freqclear.db.database import Database, new_id, require_ready
from freqclear.db.outages import OUTAGES
from freqclear.logs import log
from freqclear.market.clearings import queue
from freqclear.market.clearings.runner import SolverSlots
from freqclear.settings import Settings

# MERGED: Clearings on Celery. A message only wakes a worker, which then asks the database what is due.
# MERGED:
# MERGED: So their order does not matter, one is as good as many, and a lost one costs half a second.

_TASK = "freqclear.run_clearing"
_QUEUE = "freqclear"
_HEALTH_EVERY_S = 2.0


class CeleryWorkers:
    """The API's end of the broker."""

    def __init__(self, settings: Settings) -> None:
        self._celery = _celery_app(settings)

    def offer(self, due: Sequence[Any]) -> None:
        if due and not _messages_waiting(self._celery):
            self._celery.send_task(_TASK, retry=False)

    def join(self) -> None:
        """The workers carry on."""


def run_worker(database: Database, settings: Settings, health_file: Path | None = None) -> None:
    """Until SIGTERM or Ctrl-C, which put running clearings back in the queue."""
    celery, stopping = _celery_app(settings), threading.Event()
    slots = SolverSlots(database, settings, stopping)

    def wake(_clearing_id: str | None = None) -> None:
        """Messages from release 0.1.0 name a clearing."""
        with suppress(*OUTAGES), database.reading() as connection:
            if not stopping.is_set():
                slots.offer(queue.due_clearings(connection))

    celery.task(wake, name=_TASK)
    if health_file:
        celery.steps["consumer"].add(
            _periodic_step(lambda: _touch_if_healthy(database, celery, health_file))
        )
    signals.setup_logging.connect(lambda **_: None, weak=False)  # Keeps our format.
    signals.worker_ready.connect(lambda **_: log.info("worker ready"), weak=False)
    signals.worker_shutting_down.connect(lambda **_: stopping.set(), weak=False)
    try:
        # The task returns at once, so it needs no pool.
        celery.Worker(
            hostname=f"{new_id()}@freqclear",
            pool_cls="solo",
            quiet=True,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        ).start()
    finally:
        stopping.set()
        slots.join()


def _touch_if_healthy(database: Database, celery: Celery, file: Path) -> None:
    try:
        require_ready(database)
        _messages_waiting(celery)
        file.touch()
    except Exception:  # Each broker has errors of its own.
        log.exception("worker unwell")


def _periodic_step(job: Callable[[], None]) -> type:
    """A step that runs the job in the loop that takes messages, so only while that loop runs."""

    class Repeating(bootsteps.StartStopStep):  # type: ignore[misc]
        requires = ("celery.worker.consumer.tasks:Tasks",)
        timer: Any = None

        def start(self, consumer: Any) -> None:
            self.timer = consumer.timer.call_repeatedly(_HEALTH_EVERY_S, job)

        def stop(self, _consumer: Any) -> None:
            if self.timer:
                self.timer.cancel()

    return Repeating


def _messages_waiting(celery: Celery) -> int:
    with celery.connection_for_write() as broker:
        broker.ensure_connection(max_retries=0)
        try:
            return int(broker.default_channel.queue_declare(_QUEUE, passive=True).message_count)
        except ChannelError:  # Redis keeps no empty queue.
            return 0


def _celery_app(settings: Settings) -> Celery:
    assert settings.broker_url
    # Celery prefers its own variables to what it is given, and reads them at each use. They may be
    # meant for another application. Only the service's own processes come here.
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]
    celery = Celery("freqclear", broker=settings.broker_url.get_secret_value())
    celery.conf.update(
        task_default_queue=_QUEUE,
        task_ignore_result=True,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_redirect_stdouts=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={"socket_connect_timeout": 3, "socket_timeout": 10},
    )
    return celery
