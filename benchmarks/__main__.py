"""Prints the tables of docs/performance.md. Run it on an idle Linux machine."""

import argparse
import multiprocessing
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import books, controllers, memory, service


def measure_study() -> None:
    from benchmarks import study  # Only this part should hold the solvers in memory.

    study.measure()


def measure_year() -> None:
    from benchmarks import year  # Only this part should hold the service's modules in memory.

    year.measure()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "parts",
    nargs="*",
    help="books, speeds, controllers, memory, service, year or study. All by default.",
)
parser.add_argument("--books", type=Path, default=Path("../shared/cases/large"), metavar="FOLDER")
arguments = parser.parse_args()

parts: dict[str, Callable[[], None]] = {
    "books": partial(books.compare, arguments.books),
    "speeds": books.vary_speeds,
    "controllers": controllers.compare,
    "memory": memory.measure,
    "service": partial(service.measure, arguments.books),
    "year": measure_year,
    "study": measure_study,
}
for name in arguments.parts or parts:
    if name not in parts:
        parser.error(f"there is no part {name!r}")
    if name in ("books", "service") and not arguments.books.is_dir():
        print(f"Skipped {name}: the large books are not in {arguments.books}; see --books.")
        continue
    # A child's peak memory starts at its parent's, so no part may inherit another's.
    part = multiprocessing.get_context("fork").Process(target=parts[name])
    part.start()
    part.join()
    if part.exitcode:
        parser.exit(1, f"The part {name} failed.\n")
