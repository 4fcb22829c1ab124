"""Prints the tables of docs/performance.md. Run it on an idle Linux machine."""

import argparse
import compileall
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from pkgutil import resolve_name

from benchmarks.measuring import OPTIONS, Target, print_header, print_row
from benchmarks.synthetic import BOOKS

# By name, so that each part's process holds only the modules that it needs.
PARTS = {
    "books": "books:compare",
    "speeds": "books:vary_speeds",
    "baskets": "baskets:compare",
    "commitment": "commitment:compare",
    "controllers": "controllers:compare",
    "memory": "memory:measure",
    "scaling": "scaling:compare",
    "offers": "service:post_single_offers",
    "service": "service:measure",
    "year": "year:measure",
    "delivery": "delivery:measure",
    "power": "market_power:measure",
    "study": "study:measure",
}


def run_part(name: str) -> list[Target]:
    return resolve_name(f"benchmarks.{PARTS[name]}")() or []


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "names",
    nargs="*",
    metavar="NAME",
    help=f"Parts ({', '.join(PARTS)}) or single books ({', '.join(BOOKS)}). All by default.",
)
parser.add_argument(
    "--books", type=Path, metavar="FOLDER", help="Read each book from NAME.json.gz there."
)
parser.add_argument(
    "--pglib-uc", type=Path, metavar="FOLDER", help="Commit the instances there, not our own."
)
parser.add_argument(
    "--secured-day",
    type=Path,
    metavar="FILE",
    help="Commit the market in this .json.gz file as the secured day, not our own.",
)
parser.add_argument(
    "--baseline-limit",
    type=float,
    default=OPTIONS.baseline_limit_s,
    metavar="SECONDS",
    help="Stop a baseline after this long, %(default)s by default. 0 skips them.",
)
parser.add_argument(
    "--seed",
    type=int,
    action="append",
    help="Make the day of baskets from this seed. It may be repeated, and is 1 to 5 by default.",
)
arguments = parser.parse_args()
if unknown := [name for name in arguments.names if name not in PARTS | BOOKS]:
    parser.error(f"there is no part or book {unknown[0]!r}")
for folder in (arguments.books, arguments.pglib_uc):
    if folder and not folder.is_dir():
        parser.error(f"there is no folder {folder}")
if arguments.secured_day and not arguments.secured_day.is_file():
    parser.error(f"there is no file {arguments.secured_day}")
OPTIONS.books = [name for name in arguments.names if name in BOOKS]
OPTIONS.folder, OPTIONS.pglib_uc = arguments.books, arguments.pglib_uc
OPTIONS.secured_day = arguments.secured_day
OPTIONS.baseline_limit_s = arguments.baseline_limit
OPTIONS.seeds = arguments.seed or OPTIONS.seeds

# As an installation does. Where Python may not write bytecode, every run would compile our code.
for package in ("app", "benchmarks", "clearing"):
    compileall.compile_dir(Path(__file__).parent.parent / package, quiet=2)
targets = []
for name in dict.fromkeys("books" if each in BOOKS else each for each in arguments.names or PARTS):
    # A child's peak memory starts at its parent's, so no part may inherit another's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as part:
        targets += part.submit(run_part, name).result()
if targets:
    print_header("case", "target", "measured: the ratio, ours, theirs", "met")
for *cells, is_met in targets:
    print_row([*cells, "yes" if is_met else "**no**"])
