"""Runs chunks on all cores or on a Dask cluster, and keeps each one's totals on disk."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from pydantic import ValidationError

from clearing.study.chunks import Chunk, Totals
from freqclear.files.saving import save


def run_chunks(
    chunks: Mapping[str, Chunk], folder: Path, executor: Executor, on_done: Callable[[int], None]
) -> dict[str, Totals]:
    """Totals by key. Those that an earlier run left in the folder are not run again."""
    folder = folder / version("freqclear")
    folder.mkdir(parents=True, exist_ok=True)
    totals = {}
    for key in chunks:
        with suppress(OSError, ValidationError):
            totals[key] = Totals.model_validate_json((folder / f"{key}.json").read_bytes())
    on_done(len(totals))

    pending = {executor.submit(chunks[key].run): key for key in chunks if key not in totals}
    try:
        for future in as_completed(pending):
            key = pending[future]
            totals[key] = future.result()
            save(totals[key].model_dump_json().encode(), folder / f"{key}.json")
            on_done(len(totals))
    finally:
        for future in pending:
            future.cancel()
    return totals


@contextmanager
def local_cores(workers: int | None) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=_end_with_parent) as executor:
        yield executor


@contextmanager
def dask_cluster(scheduler: str) -> Iterator[Executor]:
    from distributed import Client

    with Client(scheduler) as client, client.get_executor(pure=False) as executor:
        yield executor


def _end_with_parent() -> None:
    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
