"""Names for processes, by which others on the same machine can see at once that one has died."""

import os
import socket
from pathlib import Path

import psutil


def own_name() -> str:
    return f"{_machine()} {_process(os.getpid())}"


def has_died(name: str) -> bool:
    """False for a process on another machine, as there is no telling."""
    machine, _, process = name.rpartition(" ")
    return machine == _machine() and _process(int(process.partition("@")[0])) != process


def _machine() -> str:
    """Containers can share a host name and yet not see each other's processes."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()}/{namespace.stat().st_ino if namespace.exists() else ''}"


def _process(process_id: int) -> str | None:
    """Its id and its start, as ids are used again. None if it is not running."""
    try:
        process = psutil.Process(process_id)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        # On Linux the start is counted from a boot time that moves when the clock is set.
        since_s = psutil.boot_time() if psutil.LINUX else 0
        return f"{process_id}@{process.create_time() - since_s:.2f}"
    except psutil.Error:
        return None
