"""Runs a clearing in a child process.

SCIP holds the GIL, is slow to stop and may print from C. From outside, the bar keeps moving,
Ctrl-C kills the solver at once, and nothing that it prints can reach standard output.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import TypeVar, cast

from freqclear.cli.io import CommandError
from freqclear.processes import (
    OUT_OF_MEMORY,
    OomKillCounter,
    become_solver,
    is_out_of_memory,
    reraise_scip_memory_errors,
    tune_for_large_books,
)

T = TypeVar("T")
Report = Callable[[str, float, float | None], None]
"""Takes a stage, the fraction done and the gap."""


def run_in_child(work: Callable[[Report], T], report: Report) -> T:
    """What `work` returns or raises. Let it import and load what it needs, to copy little."""
    # A fork costs a few milliseconds, but is only safe on Linux.
    context = (
        multiprocessing.get_context("fork")
        if sys.platform == "linux"
        else multiprocessing.get_context("spawn")
    )
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(work, sender, os.getpid()))
    kernel_kills = OomKillCounter()
    child.start()
    try:
        sender.close()
        while (message := receiver.recv())[0] == "progress":
            report(*message[1])
    except EOFError:
        child.join()
        cause = f"the clearing stopped with exit code {child.exitcode} and no result"
        if kernel_kills.explain(child.exitcode):
            cause = OUT_OF_MEMORY
        raise CommandError(cause, exit_code=1) from None
    finally:
        child.kill()
        child.join()
    if message[0] == "failure":
        raise CommandError(*message[1])
    return cast(T, message[1])


def _serve(work: Callable[[Report], object], sender: Connection, parent_id: int) -> None:
    become_solver(parent_id)
    reraise_scip_memory_errors()
    tune_for_large_books()
    try:
        sender.send(("result", work(lambda *progress: sender.send(("progress", progress)))))
    except Exception as error:
        if is_out_of_memory(error):
            failure = OUT_OF_MEMORY, 1
        elif isinstance(error, CommandError):
            failure = str(error), error.exit_code
        else:
            raise
    else:
        return
    sender.send(("failure", failure))  # Here, where the error no longer holds the work's memory.
