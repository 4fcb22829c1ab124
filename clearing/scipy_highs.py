"""SciPy's own copy of HiGHS, held to one thread so that no answer depends on the cores.

The solvers, `verify` and the validation of requirements call it, so it lies below every package.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any


def solve_on_one_thread(
    solver: Callable[..., Any], *args: Any, options: Any = (), **kwargs: Any
) -> Any:
    """Call SciPy's `linprog` or `milp` with these arguments, and return its result.

    HiGHS keeps a scheduler for each calling thread, and refuses to change its size. SciPy has no
    way to reset it, so the call runs in a new thread and leaves the caller's scheduler alone.
    """
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as thread:
        # SciPy warns that it passes `threads` to HiGHS unchecked.
        warnings.filterwarnings("ignore", message="Unrecognized options detected: {'threads'")
        return thread.submit(solver, *args, options=dict(options, threads=1), **kwargs).result()
