"""Array types, and the few array idioms that the package repeats."""

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix: TypeAlias = sparse.csr_array

NONE = -1


def numbered(keys: Iterable[Hashable | None]) -> Indices:
    """Number equal keys alike, in order of first appearance. `None` becomes `NONE`."""
    seen: dict[Hashable, int] = {}
    numbers = [NONE if key is None else seen.setdefault(key, len(seen)) for key in keys]
    return np.array(numbers, dtype=np.intp)


def count(numbers: Indices) -> int:
    """How many groups these numbers name."""
    return int(numbers.max(initial=NONE)) + 1


def summing(group: Indices, groups: int, weight: ArrayLike = 1.0) -> Matrix:
    """The matrix that sums a vector by group, leaving out the entries whose group is `NONE`."""
    return picking(group, groups, weight).T.tocsr()


def picking(index: Indices, size: int, weight: ArrayLike = 1.0) -> Matrix:
    """The matrix that gives `weight * vector[index]`, and 0 where the index is `NONE`."""
    present = index != NONE
    weights = np.broadcast_to(np.asarray(weight, dtype=float), index.shape)[present]
    starts = np.append(0, np.cumsum(present))
    return sparse.csr_array((weights, index[present], starts), shape=(len(index), size))


def components(size: int, first: Indices, second: Indices) -> Indices:
    """Number the connected groups of `size` things, where `first[i]` is joined to `second[i]`."""
    edges = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return np.asarray(connected_components(edges, directed=False)[1], dtype=np.intp)


def largest_by(group: Indices, values: ArrayLike, lowest: float = 0.0) -> Floats:
    """The largest value in each group, and at least `lowest`."""
    largest = np.full(count(group) + 1, lowest, dtype=float)
    np.maximum.at(largest, group, values)
    return largest[:-1]  # NONE gathered in the last place
