"""Vectors of linear expressions, so that a constraint is written as its equation::

    builder.add_constraints(output + response <= max_mw * on)

They need no solver or modelling library, so `verify` can import offers and constraints without one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from clearing.model.arrays import NONE, Floats, Indices, Mask, Matrix, matching_pairs, sum_by


class Linear:
    """A vector of linear expressions. Term i adds `weight[i] * x[column[i]]` to `entry[i]`."""

    __array_ufunc__ = None  # Makes numpy hand `array * linear` to `__rmul__`.

    def __init__(self, size: int, entry: Indices, column: Indices, weight: Floats) -> None:
        self.size, self.entry, self.column, self.weight = size, entry, column, weight

    @staticmethod
    def concatenate(parts: Sequence["Linear"]) -> "Linear":
        starts = np.cumsum([0, *(part.size for part in parts)])
        none = np.zeros(0, dtype=np.intp)
        return Linear(
            int(starts[-1]),
            np.concatenate([none, *(p.entry + at for p, at in zip(parts, starts, strict=False))]),
            np.concatenate([none, *(part.column for part in parts)]),
            np.concatenate([[], *(part.weight for part in parts)]),
        )

    def __add__(self, other: "Linear") -> "Linear":
        assert self.size == other.size
        entry, column = np.append(self.entry, other.entry), np.append(self.column, other.column)
        return Linear(self.size, entry, column, np.append(self.weight, other.weight))

    def __sub__(self, other: "Linear") -> "Linear":
        return self + -1 * other

    def __rmul__(self, factor: ArrayLike) -> "Linear":
        return Linear(self.size, self.entry, self.column, self.weight * self._per_term(factor))

    def __truediv__(self, divisor: ArrayLike) -> "Linear":
        return Linear(self.size, self.entry, self.column, self.weight / self._per_term(divisor))

    def __getitem__(self, index: Indices) -> "Linear":
        """Take these entries, with 0 where the index is `NONE`."""
        order = np.argsort(self.entry, kind="stable")
        entry, place = matching_pairs(index, self.entry[order])
        return Linear(len(index), entry, self.column[order[place]], self.weight[order[place]])

    def sum_by(self, group: Indices, groups: int) -> "Linear":
        """Sum the entries of each group. Entries whose group is `NONE` are left out."""
        kept = group[self.entry] != NONE
        return Linear(groups, group[self.entry[kept]], self.column[kept], self.weight[kept])

    def weighted(self, weights: Matrix) -> "Linear":
        """Return `weights @ self`."""
        terms = weights.tocoo()
        weighted: Linear = terms.data * self[terms.col]
        return weighted.sum_by(terms.row, weights.shape[0])

    def value(self, x: Floats) -> Floats:
        """Evaluate each entry at the solution `x`."""
        return sum_by(self.entry, self.weight * x[self.column], self.size)

    def matrix(self, width: int) -> Matrix:
        """Return the coefficients, with a row for each entry and `width` columns."""
        matrix = sparse.csr_array((self.weight, (self.entry, self.column)), (self.size, width))
        matrix.eliminate_zeros()
        return matrix

    def __le__(self, other: "Linear | ArrayLike") -> "Rows":
        return Rows(self - other, 0.0) if isinstance(other, Linear) else Rows(self, other)

    def __ge__(self, other: "Linear | ArrayLike") -> "Rows":
        if isinstance(other, Linear):
            return Rows(other - self, 0.0)
        return Rows(-1 * self, np.negative(other))

    def equals(self, other: "Linear") -> "Rows":
        return Rows(self - other, 0.0, is_equality=True)

    def _per_term(self, figures: ArrayLike) -> Floats:
        array = np.asarray(figures, dtype=float)
        return np.asarray(array[self.entry] if array.ndim else array)


class Variables(Linear):
    """A vector whose entries are each one column, or else 0. `weight` is that column's unit."""

    def index(self) -> Indices:
        """Return each entry's column, or `NONE`."""
        index = np.full(self.size, NONE)
        index[self.entry] = self.column
        return index

    def subset(self, chosen: Mask) -> "Variables":
        """Keep the chosen entries, and make the others 0. The size stays the same."""
        kept = chosen[self.entry]
        return Variables(self.size, self.entry[kept], self.column[kept], self.weight[kept])

    def to_solver_units(self, figures: ArrayLike) -> Floats:
        """Scale a figure for each entry to one for each column, in solver units."""
        return np.asarray(self._per_term(figures) / self.weight)


@dataclass(frozen=True)
class Rows:
    """The rows `left <= limit`, or `left == limit`, entry by entry."""

    left: Linear
    limit: ArrayLike
    is_equality: bool = False
