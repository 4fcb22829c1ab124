"""What one API process holds for as long as it runs."""

import asyncio
import threading

from freqclear.access.arrivals import Arrivals
from freqclear.access.fairness import Queues, RateLimit, Turnstile
from freqclear.access.keys import Keys
from freqclear.clearings.dispatch import Dispatcher
from freqclear.clearings.roll_call import RollCall
from freqclear.history.signing import Signer
from freqclear.settings import Settings
from freqclear.store.database import Database


class Service:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings, self.database = settings, database
        self.keys = Keys(database, settings)
        self.signer = Signer(database, settings)
        self.dispatcher = Dispatcher(database, settings)
        self.rate_limit = RateLimit(settings.requests_per_minute)
        # Two queues, so that nobody's download can delay an offer before the gate.
        self.uploads, self.computations = Turnstile(), Turnstile()
        # A third, so that a large simulation does not delay a download.
        self.simulations = Turnstile()
        self.stopping = threading.Event()
        self.arrivals, self.submissions = Arrivals(), Queues()
        self.roll_call = RollCall(database, settings, self.arrivals, self.stopping)

    def start(self) -> None:
        """From the event loop, before the first request."""
        self.roll_call.join(asyncio.get_running_loop())
        self.dispatcher.start()

    def stop(self) -> None:
        """After the last request."""
        self.roll_call.leave()
        self.dispatcher.stop()
