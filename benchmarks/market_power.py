"""How long `freqclear power` takes on large books, and how much it leaves undecided."""

import json
from functools import partial

from benchmarks import synthetic
from benchmarks.books import written_book
from benchmarks.measuring import FREQCLEAR, print_header, print_row, run
from benchmarks.synthetic import Document


def _short_day(offers: int, periods: int) -> Document:
    """With losses a hundred times as large, every provider must be tested alone in every period."""
    market = synthetic.market(offers, periods)
    for period in market["periods"]:
        period["losses_mw"] = {name: 100 * mw for name, mw in period["losses_mw"].items()}
    return market


BOOKS = {
    "80,000 offers": partial(synthetic.market, 80_000, 48),
    "20,000 linked offers": partial(synthetic.market, 20_000, 48, linked=True),
    "20,000 offers, short in every period": partial(_short_day, 20_000, 48),
}


def measure() -> None:
    print_header(
        "book of 48 periods", "providers", "pivotal", "undecided periods", "time", "memory"
    )
    for name, make in BOOKS.items():
        with written_book(make) as path:
            done = run([FREQCLEAR, "power", path, "--json"])
        assert done.output, f"the command failed on {name}"
        report = json.loads(done.output)
        pivotal = [each for each in report["providers"] if each["pivotal"]]
        counts = (str(len(x)) for x in (report["providers"], pivotal, report["undecided_periods"]))
        print_row([name, *counts, f"{done.seconds:.1f} s", f"{done.peak_mb:.0f} MB"])
