"""Prints the tables of docs/performance.md. Run it on an idle Linux machine."""

import argparse
import multiprocessing
from pathlib import Path

from benchmarks import books, service


def measure_study(_books: Path) -> None:
    from benchmarks import study  # Only this part should hold the solvers in memory.

    study.measure()


PARTS = {
    "books": books.compare,
    "speeds": lambda _books: books.vary_speeds(),
    "service": service.measure,
    "study": measure_study,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help="books, speeds, service or study. All by default.")
parser.add_argument("--books", type=Path, default=Path("../shared/cases/large"), metavar="FOLDER")
arguments = parser.parse_args()

for name in arguments.parts or PARTS:
    if name not in PARTS:
        parser.error(f"there is no part {name!r}")
    if name in ("books", "service") and not arguments.books.is_dir():
        print(f"Skipped {name}: the large books are not in {arguments.books}; see --books.")
        continue
    # A child's peak memory starts at its parent's, so no part may inherit another's.
    part = multiprocessing.get_context("fork").Process(target=PARTS[name], args=[arguments.books])
    part.start()
    part.join()
    if part.exitcode:
        parser.exit(1, f"The part {name} failed.\n")
