"""Prometheus metrics. They are public, so they do not tell routes, auctions or providers apart."""

from collections.abc import Callable
from contextlib import suppress

import sqlalchemy as sa
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from freqclear.store.database import Database, now
from freqclear.store.outages import OUTAGES
from freqclear.store.schema import clearings

_STATES = "queued", "running", "done", "failed"


class Metrics:
    def __init__(
        self, database: Database, alerts: Callable[[sa.Connection], dict[str, int]]
    ) -> None:
        self._count_alerts = alerts
        self._database, self._registry = database, CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._requests = Counter(
            "freqclear_requests", "Requests answered", ["status"], registry=self._registry
        )
        self._seconds = Histogram(
            "freqclear_request_seconds", "Time to answer", registry=self._registry
        )
        self._database_up = self._gauge("database_up", "1 if the database answers")
        self._clearings = self._gauge("clearings", "Clearings and what-ifs, by state", "state")
        self._oldest = self._gauge("oldest_clearing_seconds", "Age of the oldest unfinished one")
        self._alerts = self._gauge("alerts", "Failed and late auctions, by kind", "kind")

    def count(self, status: int, seconds: float) -> None:
        self._requests.labels(f"{status // 100}xx").inc()
        self._seconds.observe(seconds)

    def exposition(self) -> bytes:
        rows = None
        state = clearings.c.state
        query = sa.select(state, sa.func.count(), sa.func.min(clearings.c.created_at))
        with suppress(*OUTAGES), self._database.reading() as connection:
            for kind, count in self._count_alerts(connection).items():
                self._alerts.labels(kind).set(count)
            rows = connection.execute(query.group_by(state)).all()
        self._database_up.set(rows is not None)
        if rows is not None:
            counts = {name: count for name, count, _ in rows}
            for name in _STATES:
                self._clearings.labels(name).set(counts.get(name, 0))
            ages = [now() - since for name, _, since in rows if name in ("queued", "running")]
            self._oldest.set(max(ages).total_seconds() if ages else 0)
        return generate_latest(self._registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"freqclear_{name}", meaning, labels, registry=self._registry)
