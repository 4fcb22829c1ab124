"""API processes whose clock a test can put forward. The product has no such switch.

Run as a script, this is `freqclear` with its clock ahead by the seconds in a file.
"""

import runpy
import sys
from datetime import UTC, datetime, timedelta
from importlib import import_module
from pathlib import Path


class Clock:
    """It keeps running between moves, and is shared by every process that is started with it."""

    def __init__(self, file):
        self.file = Path(file)

    def now(self):
        return datetime.now(UTC) + timedelta(seconds=float(self.file.read_text()))

    def set(self, time):
        time = datetime.fromisoformat(time) if isinstance(time, str) else time
        draft = self.file.with_suffix(".new")
        draft.write_text(str((time - datetime.now(UTC)).total_seconds()))
        draft.replace(self.file)
        return self

    @property
    def wrapper(self):
        """For `Api`."""
        return sys.executable, "-P", __file__, str(self.file)


if __name__ == "__main__":
    from freqclear.db import database
    from freqclear.market.clearings import queue

    # A leap of the clock must not pass for the death of a running solver. A real one is still seen.
    queue.LEASE = timedelta(days=365)
    sys.path.append(str(Path(__file__).parents[2]))  # A solver finds `Clock` by its name.
    database.clock = import_module("tests.harness.clock").Clock(sys.argv[1]).now
    runpy.run_path(str(Path(__file__).with_name("forking.py")))["serve"](sys.argv[2:])
