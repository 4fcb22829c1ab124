"""Clearings on Celery workers.

A message only wakes a worker, which then asks the database what is due. So the order of messages
does not matter, one is as good as many, and a lost one costs half a second.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from celery import Celery, bootsteps, signals
from kombu.exceptions import ChannelError

from freqclear.db.database import Database, new_id, require_ready
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.logs import log
from freqclear.market.clearings.job_dispatch import SolverSlots
from freqclear.market.clearings.queue import due_clearings
from freqclear.settings import Settings

_TASK = "freqclear.run_clearing"
_QUEUE = "freqclear"
_HEALTH_EVERY_S = 2.0


class CeleryWorkers:
    """The API's end of the broker."""

    def __init__(self, settings: Settings) -> None:
        self._celery = _celery_app(settings)

    def start_due(self, due: Sequence[Any]) -> None:
        if due and not _count_waiting_messages(self._celery):
            self._celery.send_task(_TASK, retry=False)

    def stop(self) -> None:
        """Do nothing, as the workers outlive an API process."""


def run_worker(database: Database, settings: Settings, health_file: Path | None = None) -> None:
    """Run clearings until SIGTERM or Ctrl-C, which put the running ones back in the queue.

    `health_file` is touched every 2 s while the database and the broker both answer.
    """
    celery, slots = _celery_app(settings), SolverSlots(database, settings)

    def wake() -> None:
        with suppress(*DATABASE_FAILURES), database.reading() as connection:
            slots.start_due(due_clearings(connection))

    celery.task(wake, name=_TASK)
    if health_file:
        celery.steps["consumer"].add(
            _periodic_step(lambda: _touch_if_healthy(database, celery, health_file))
        )
    signals.setup_logging.connect(lambda **_: None, weak=False)  # Keeps our log format.
    signals.worker_ready.connect(lambda **_: log.info("worker ready"), weak=False)
    signals.worker_shutting_down.connect(lambda **_: slots.stopping.set(), weak=False)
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
        slots.stop()


def _touch_if_healthy(database: Database, celery: Celery, file: Path) -> None:
    try:
        require_ready(database)
        _count_waiting_messages(celery)
        file.touch()
    except Exception:  # Each broker has errors of its own.
        log.exception("worker unwell")


def _periodic_step(job: Callable[[], None]) -> type:
    """Make a Celery step that repeats a job in the consumer's loop, and so stops if that does."""

    class PeriodicStep(bootsteps.StartStopStep):  # type: ignore[misc]
        requires = ("celery.worker.consumer.tasks:Tasks",)
        timer: Any = None

        def start(self, consumer: Any) -> None:
            self.timer = consumer.timer.call_repeatedly(_HEALTH_EVERY_S, job)

        def stop(self, _consumer: Any) -> None:
            if self.timer:
                self.timer.cancel()

    return PeriodicStep


def _count_waiting_messages(celery: Celery) -> int:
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
