"""Child processes that do not outlive their parent."""

import ctypes
import os
import signal
import sys
import threading
import time

_PR_SET_PDEATHSIG = 1


def become_solver(parent_id: int) -> None:
    """Die with the parent, leave Ctrl-C to it, and keep solvers' prints off standard output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent_id:
            os._exit(1)
    else:
        # Second best: this thread cannot run while SCIP holds the GIL.
        threading.Thread(target=_exit_after, args=(parent_id,), daemon=True).start()
    os.dup2(2, 1)
    sys.stdout = sys.stderr


def _exit_after(parent_id: int) -> None:
    import psutil

    while psutil.pid_exists(parent_id):
        time.sleep(0.5)
    os._exit(1)
