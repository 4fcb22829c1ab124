"""What the service's solver process does with a market file: clear it, verify it, and write it out.

    python -m benchmarks.solver_process {json,rows} MARKET.json

`json` prints the result, and `rows` builds the rows that the database would store.
"""

import sys
from pathlib import Path

from freqclear.processes import tune_for_large_books


def main(output: str, path: str) -> None:
    tune_for_large_books()  # It must come before the imports that load numpy.
    from freqclear.market.clearings.verified import clear_and_verify

    if output == "json":
        print(clear_and_verify(Path(path).read_bytes(), lambda _: None).model_dump_json())
    else:
        from freqclear.market.results import build_result_rows

        build_result_rows("", clear_and_verify(Path(path).read_bytes(), lambda _: None))


if __name__ == "__main__":
    main(*sys.argv[1:])
