"""What the requests of one API process share, for as long as it runs."""

import threading

from freqclear.access.arrivals import Arrivals
from freqclear.access.fairness import Queues, RateLimit, SingleFlight, Turnstile
from freqclear.access.keys import Keys
from freqclear.access.signing import Signer
from freqclear.settings import Settings
from freqclear.store.database import Database


class Service:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings, self.database = settings, database
        self.keys = Keys(database, settings)
        self.signer = Signer(database, settings)
        self.rate_limit = RateLimit(settings.requests_per_minute)
        # Two queues, so that nobody's download can delay an offer before the gate.
        self.uploads, self.computations = Turnstile(), Turnstile()
        # A third, so that a large simulation does not delay a download.
        self.simulations = Turnstile()
        # Callers with no key take none of those turns.
        self.visitors = Turnstile()
        self.visitor_time = RateLimit(3 * settings.visitor_seconds, "seconds of work with no key")
        self.probes = SingleFlight()
        self.stopping = threading.Event()
        self.arrivals, self.submissions = Arrivals(), Queues()
