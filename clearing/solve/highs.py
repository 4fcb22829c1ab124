"""A thin layer over HiGHS: build an LP from arrays, and solve it on one thread by a deadline."""

from time import monotonic

import highspy
import numpy as np
from numpy.typing import ArrayLike

from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats, Indices, Matrix

# HiGHS drops coefficients under this, which by default is 1e-9.
SMALL_MATRIX_VALUE = 1e-12


class OutOfTimeError(ClearingError):
    """An LP was not solved by its deadline."""


def build_lp(
    cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, row_lower: Floats, row_upper: Floats
) -> highspy.Highs:
    """Load `min cost @ x`, with `lower <= x <= upper`, `row_lower <= matrix @ x <= row_upper`."""
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", SMALL_MATRIX_VALUE)
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
    add_rows(highs, matrix, row_lower, row_upper)
    return highs


def add_rows(highs: highspy.Highs, rows: Matrix, lower: ArrayLike, upper: ArrayLike) -> None:
    bounds = (np.full(rows.shape[0], each) for each in (lower, upper))
    highs.addRows(rows.shape[0], *bounds, *_compressed(rows.tocsr()))


def add_columns(
    highs: highspy.Highs, columns: Matrix, cost: Floats, lower: ArrayLike, upper: ArrayLike
) -> None:
    bounds = (np.full(len(cost), each) for each in (lower, upper))
    highs.addCols(len(cost), cost, *bounds, *_compressed(columns.tocsc()))


def solve_lp(highs: highspy.Highs, deadline: float) -> bool:
    """Solve by a deadline on the monotonic clock, and return whether the optimum was found."""
    status = highspy.HighsModelStatus.kTimeLimit
    if (seconds := deadline - monotonic()) > 0:
        # HiGHS counts its limit from the start of an instance's first run.
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        run_on_one_thread(highs)
        status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kMemoryLimit:
        raise MemoryError("HiGHS ran out of memory")
    if status == highspy.HighsModelStatus.kTimeLimit:
        raise OutOfTimeError("the time limit passed in a linear step")
    return bool(status == highspy.HighsModelStatus.kOptimal)


def run_on_one_thread(highs: highspy.Highs) -> None:
    """Run HiGHS. Every run goes through this, as its search depends on the number of threads.

    HiGHS sizes the calling thread's scheduler at its first run, and refuses any other size until
    a reset. The caller's own program may use HiGHS too, before or after this.
    """
    highs.setOptionValue("threads", 1)
    highspy.Highs.resetGlobalScheduler(True)
    try:
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _compressed(matrix: Matrix) -> tuple[int, Indices, Indices, Floats]:
    """Return a CSR or CSC matrix as the arguments that HiGHS takes."""
    return matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
