"""Run as a script, this is `freqclear` with each solver forked from a server that has its imports.

A solver spends two seconds on imports and a tenth on a test's market, and the tests start hundreds.
Only `multiprocessing`'s start method differs from the product, and a test can hold the solvers.
"""

import multiprocessing.util
import runpy
import sys
import time
from functools import partial
from pathlib import Path

from freqclear import processes


def when_released(work, clock, report):
    from freqclear.db import database

    database.clock = clock  # A test may have put the service's clock forward.
    while Path("solvers-held").exists():
        time.sleep(0.02)
    return work(report)


def serve(command):
    sys.path.append(str(Path(__file__).parents[2]))  # A solver finds `when_released` by its name.
    with processes.fast_imports():
        from freqclear.db import database
        from freqclear.market.clearings import solver
        from tests.harness import forking

    processes.START_METHOD = "forkserver"
    modules = "freqclear.cli.main", solver.__name__, *solver.LIBRARIES, "clearing.solve.milp"
    multiprocessing.set_forkserver_preload(list(modules))
    multiprocessing.util.get_temp_dir = lambda: "."  # A killed service would leave its folder.
    solver.SolverProcess = lambda work, **options: processes.SolverProcess(
        partial(forking.when_released, work, database.clock), **options
    )
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")


if __name__ == "__main__":
    serve(sys.argv[1:])
