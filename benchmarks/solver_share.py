"""Prints the share of a whole process's CPU time that HiGHS and SCIP take, on one core."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from time import process_time
from typing import Any

from freqclear.processes import tune_for_large_books


def main(path: str) -> None:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # No worker is then forked.
    tune_for_large_books()  # It must come before the imports that load numpy.
    import highspy
    import pyscipopt.scip

    from freqclear.market.clearings.verified import clear_and_verify

    in_solvers_s: list[float] = []

    def timed(solver: type, method: str) -> type:
        solve: Callable[[Any], Any] = getattr(solver, method)

        def timed_solve(self: Any) -> Any:
            started = process_time()
            outcome = solve(self)
            in_solvers_s.append(process_time() - started)
            return outcome

        return type(solver.__name__, (solver,), {method: timed_solve})

    highspy.Highs = timed(highspy.Highs, "run")
    pyscipopt.scip.Model = timed(pyscipopt.scip.Model, "optimize")  # type: ignore[assignment,misc]
    clear_and_verify(Path(path).read_bytes(), lambda _: None).model_dump_json()
    print(sum(in_solvers_s) / process_time())


if __name__ == "__main__":
    main(sys.argv[1])
