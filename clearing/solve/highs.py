"""Linear programs in HiGHS, from arrays."""

from time import monotonic

import highspy
import numpy as np
from numpy.typing import ArrayLike

from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats, Indices, Matrix
from clearing.model.program import Program


class OutOfTimeError(ClearingError):
    """A linear step did not end by its deadline."""


def build_lp(
    cost: Floats, lower: Floats, upper: Floats, matrix: Matrix, least: Floats, limit: Floats
) -> highspy.Highs:
    """Minimise `cost @ x`, with `x` between its bounds and `least <= matrix @ x <= limit`."""
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
    add_rows(highs, matrix, least, limit)
    return highs


def build_sub_lp(program: Program, columns: Indices, rows: Indices) -> highspy.Highs:
    structure = program.structure
    return build_lp(
        program.cost[columns],
        program.lower[columns],
        program.upper[columns],
        structure.matrix[rows][:, columns],
        structure.row_lower[rows],
        structure.row_upper[rows],
    )


def add_rows(highs: highspy.Highs, rows: Matrix, least: ArrayLike, limit: ArrayLike) -> None:
    bounds = (np.full(rows.shape[0], each) for each in (least, limit))
    highs.addRows(rows.shape[0], *bounds, *_entries(rows.tocsr()))


def add_columns(
    highs: highspy.Highs, columns: Matrix, cost: Floats, lower: ArrayLike, upper: ArrayLike
) -> None:
    bounds = (np.full(len(cost), each) for each in (lower, upper))
    highs.addCols(len(cost), cost, *bounds, *_entries(columns.tocsc()))


def solve_lp(highs: highspy.Highs, deadline: float) -> bool:
    """Whether it found the optimum."""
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
    """Use this for every run, as HiGHS's search depends on its number of threads.

    HiGHS sizes the calling thread's scheduler at its first run, and refuses any other size until
    a reset. The caller's own program may use HiGHS too, before or after this.
    """
    highs.setOptionValue("threads", 1)
    highspy.Highs.resetGlobalScheduler(True)
    try:
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _entries(lines: Matrix) -> tuple[int, Indices, Indices, Floats]:
    return lines.nnz, lines.indptr[:-1], lines.indices, lines.data
