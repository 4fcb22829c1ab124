"""Array types, and group-by operations on arrays.

A `group` array gives each entry's group number, counted from 0. In groups and in indices, `NONE`
marks an entry that has none.
"""

from collections.abc import Collection, Hashable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Objects = NDArray[np.object_]
Matrix: TypeAlias = sparse.csr_array

NONE = -1


def as_objects(items: Collection[object]) -> Objects:
    """Return an array of the items themselves, even if they are text or tuples."""
    return np.fromiter(items, object, len(items))


def factorize(keys: Iterable[Hashable | None]) -> Indices:
    """Number equal keys alike, in order of first appearance. `None` becomes `NONE`."""
    keys = keys.tolist() if isinstance(keys, np.ndarray) else list(keys)
    distinct = (key for key in dict.fromkeys(keys) if key is not None)
    number_of = {None: NONE} | {key: number for number, key in enumerate(distinct)}
    return np.fromiter(map(number_of.__getitem__, keys), np.intp, len(keys))


def renumber(group: Indices) -> Indices:
    """Number the groups from 0, in order of first appearance."""
    members = np.flatnonzero(group != NONE)
    _, first, place = np.unique(group[members], return_index=True, return_inverse=True)
    renumbered = np.full(len(group), NONE)
    renumbered[members] = np.argsort(np.argsort(first))[place]
    return renumbered


def group_ids(*keys: np.ndarray, where: Mask | None = None) -> Indices:
    """Group the entries that agree in every key, in sorted order. Outside `where` is `NONE`."""
    chosen = np.arange(len(keys[0])) if where is None else np.flatnonzero(where)
    chosen = chosen[np.lexsort([key[chosen] for key in reversed(keys)])]
    is_new, group = np.zeros(len(chosen), dtype=bool), np.full(len(keys[0]), NONE)
    for key in keys:
        in_order = key[chosen]
        is_new[1:] |= in_order[1:] != in_order[:-1]
    group[chosen] = is_new.cumsum()
    return group


def count_groups(group: Indices) -> int:
    return int(group.max(initial=NONE)) + 1


def first_indices(group: Indices) -> Indices:
    """Return the index of the first entry of each group."""
    first = np.full(count_groups(group) + 1, len(group))
    np.minimum.at(first, group, np.arange(len(group)))
    return first[:-1][first[:-1] < len(group)]  # The last place gathered the entries with no group.


def mask_of(size: int, index: ArrayLike) -> Mask:
    """Return `size` flags, of which these are set. An index of `NONE` sets none."""
    mask = np.zeros(size + 1, dtype=bool)
    mask[np.asarray(index, dtype=np.intp)] = True
    return mask[:-1]


def take_or(values: ArrayLike, index: Indices, otherwise: float = 0) -> np.ndarray:
    """Return `values[index]`, with `otherwise` where the index is `NONE`."""
    return np.asarray(np.concatenate([values, [otherwise]])[index])


def sum_by(group: Indices, values: ArrayLike, groups: int = 0) -> Floats:
    """Return the sum of each group, padded with zeros to at least `groups` entries."""
    return np.bincount(group + 1, values, groups + 1)[1:].astype(float, copy=False)


def group_sum(group: Indices, values: ArrayLike) -> Floats:
    """Return for each entry the sum of its group, or 0 if it has none."""
    return take_or(sum_by(group, values), group)


def max_by(group: Indices, values: ArrayLike, groups: int = 0, lowest: float = 0.0) -> Floats:
    """Return the largest value of each group, or `lowest` if that is larger."""
    largest = np.full(max(count_groups(group), groups) + 1, lowest, dtype=float)
    np.maximum.at(largest, group, np.asarray(values, float))  # Other types are 20 times slower.
    return largest[:-1]  # The last place gathered the entries with no group.


def membership_matrix(group: Indices) -> Matrix:
    """Return a row for each group, with 1 for each of its entries."""
    entries = np.flatnonzero(group != NONE)
    places = group[entries], entries
    return sparse.csr_array((np.ones(len(entries)), places), (count_groups(group), len(group)))


def matching_pairs(wanted: Indices, ordered: Indices) -> tuple[Indices, Indices]:
    """Return every pair of indices at which `wanted` and the sorted array `ordered` are equal."""
    first = ordered.searchsorted(wanted)
    counts = ordered.searchsorted(wanted, side="right") - first
    in_wanted = np.arange(len(wanted)).repeat(counts)
    return in_wanted, np.arange(len(in_wanted)) + (first + counts - counts.cumsum())[in_wanted]


def label_components(size: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of a graph of `size` nodes, with edges `first[i], second[i]`.

    Labels are in the order of their first nodes. `scipy.sparse.csgraph` is not used, because it
    imports all of SciPy's linear algebra.
    """
    root = np.arange(size)
    while (root[first] != root[second]).any():
        ends = root[first], root[second]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while (root != root[root]).any():
            root = root[root]
    return np.asarray(np.cumsum(root == np.arange(size))[root] - 1)
