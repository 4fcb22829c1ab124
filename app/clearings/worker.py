"""Clearings on Celery. A message holds only an id, and is only a hint to look at the database."""

import threading
from collections.abc import Callable

from celery import Celery, signals

from app.clearings.runner import run_clearing
from app.logs import log
from app.settings import Settings
from app.store.database import OUTAGES, Database, new_id

_TASK = "freqclear.run_clearing"


def sender(settings: Settings) -> Callable[[str], object]:
    celery = _celery(settings)
    return lambda clearing_id: celery.send_task(_TASK, [clearing_id], retry=False)


def work(database: Database, settings: Settings) -> None:
    """Until SIGTERM or Ctrl-C, which put running clearings back in the queue."""
    celery, stopping = _celery(settings), threading.Event()

    def run(clearing_id: str) -> None:
        try:
            if not stopping.is_set():
                run_clearing(database, settings, clearing_id, stopping)
        except OUTAGES:
            log.exception("attempt interrupted", clearing=clearing_id)

    celery.task(run, name=_TASK)
    signals.setup_logging.connect(lambda **_: None, weak=False)  # Keeps our format.
    signals.worker_ready.connect(lambda **_: log.info("worker ready"), weak=False)
    signals.worker_shutting_down.connect(lambda **_: stopping.set(), weak=False)
    # Threads are enough, as each only watches a solver process.
    celery.Worker(
        hostname=f"{new_id()}@freqclear",
        pool_cls="threads",
        concurrency=settings.clearings_at_once,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()


def _celery(settings: Settings) -> Celery:
    assert settings.broker_url
    celery = Celery("freqclear", broker=settings.broker_url.get_secret_value())
    celery.conf.update(
        task_default_queue="freqclear",
        task_ignore_result=True,
        task_acks_late=True,
        task_reject_on_worker_lost=True,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_redirect_stdouts=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={"socket_connect_timeout": 3, "socket_timeout": 10},
    )
    return celery
