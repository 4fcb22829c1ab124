"""Rows that say nothing new, which would slow every LP of a search.

Offers write their rows period by period, so a block repeats them. A solver's presolve finds some of
the repeats, but it is not run again once there is a basis to start from.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from clearing.model.arrays import NONE, Mask, count_groups, first_indices, group_ids, max_by
from clearing.model.program import Program

# A program with fewer rows, or with a smaller share to spare, is left as it was written.
_MIN_ROWS, _MIN_REDUNDANT_SHARE = 5000, 0.25
# Limits that differ by this fraction are the same but for rounding.
_ROUNDING = 1e-12


def without_redundant_rows(program: Program) -> Program:
    """Return a program with the same columns and solutions, and fewer rows if that pays."""
    if (rows := len(program.structure.row_upper)) < _MIN_ROWS:
        return program
    lean = _without_repeats(program.with_rows(~_is_implied_gate(program)))
    if len(lean.structure.row_upper) > (1 - _MIN_REDUNDANT_SHARE) * rows:
        return program
    return replace(lean, structure=replace(lean.structure, is_presolved=True))


def _is_implied_gate(program: Program) -> Mask:
    """Mark each row `x <= a wins` that a row `x + others <= a wins` implies.

    The second is a capacity that siblings share under their parent.
    """
    structure = program.structure
    matrix, length = structure.matrix, np.diff(structure.matrix.indptr)
    negative, positive = matrix.minimum(0).tocsr(), matrix.maximum(0).tocoo()
    is_gate = (np.diff(negative.indptr) == 1) & (structure.row_upper == 0) & ~structure.is_equality
    is_gate &= abs(matrix) @ (structure.is_system | (program.lower < 0)) == 0
    row, child, weight = (x[is_gate[positive.row]] for x in (*positive.coords, positive.data))
    parent, room = (x[negative.indptr[row]] for x in (negative.indices, -negative.data))
    pair, limit, is_shared = group_ids(child, parent), room / weight, length[row] > 2
    shared_limit = -max_by(np.where(is_shared, pair, NONE), -limit, count_groups(pair), -np.inf)
    is_implied = ~is_shared & (shared_limit[pair] <= limit * (1 + _ROUNDING))
    return np.isin(np.arange(len(length)), row[is_implied])


def _without_repeats(program: Program) -> Program:
    """Drop each row that repeats another.

    A total of the same offers as an earlier one is instead set equal to that one.
    """
    structure = program.structure
    matrix, upper, is_equality = structure.matrix, structure.row_upper, structure.is_equality
    # The offers' part of each row is hashed. Rows that collide only lose their chance of this.
    weights = np.random.default_rng(0).random(matrix.shape[1]) * ~structure.is_system
    key = matrix @ weights
    same, rows = group_ids(key, upper, is_equality), np.arange(len(upper))
    first = first_indices(same)[same]
    is_repeat = (first != rows) & (key != 0)
    is_copy = is_repeat & (np.diff((matrix - matrix[first]).indptr) == 0)
    is_total = is_repeat & is_equality
    matrix = sparse.csr_array(matrix - sparse.diags_array(is_total * 1.0) @ matrix[first])
    structure = replace(structure, matrix=matrix, row_upper=np.where(is_total, 0.0, upper))
    return replace(program, structure=structure).with_rows(~is_copy)
