"""What one API process holds for as long as it runs."""

import threading

from app.access.fairness import RateLimit, Turnstile
from app.access.keys import Keys
from app.clearings.dispatch import Dispatcher
from app.settings import Settings
from app.store.database import Database


class Service:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings, self.database = settings, database
        self.keys = Keys(database, settings)
        self.dispatcher = Dispatcher(database, settings)
        self.rate_limit = RateLimit(settings.requests_per_minute)
        # Two queues, so that nobody's download can delay an offer before the gate.
        self.uploads, self.computations = Turnstile(), Turnstile()
        self.stopping = threading.Event()
