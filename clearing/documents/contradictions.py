"""Requirements that no offers at all could meet together."""

from collections.abc import Sequence
from functools import lru_cache
from math import inf

from clearing.documents.requirements import Limits, Requirement
from clearing.documents.scipy_highs import on_one_thread

# The linear solver's own tolerance, with room to spare, as a fraction of the largest minimum.
_NO_SHORTFALL = 1e-6
# A dual under this is 0.
_NO_DUAL = 1e-9

_Weights = tuple[tuple[float, ...], ...]


def contradiction(
    requirements: Sequence[Requirement], zones: Sequence[str], periods: Sequence[str]
) -> str | None:
    """A sentence that names the first such requirements, if there are any."""
    products = sorted({"", *(name for each in requirements for name in each.weights)})
    goods = [(product, zone) for product in products for zone in ("", *zones)]
    weights = {each.id: tuple(each.weight(*good) for good in goods) for each in requirements}
    for period in periods:
        own = [each for each in requirements if each.holds_in(period)]
        minimums, maximums = _in_conflict(
            tuple(weights[each.id] for each in own), tuple(each.limits(period) for each in own)
        )
        if minimums:
            names = [" and ".join(repr(own[at].id) for at in each) for each in (minimums, maximums)]
            within = f" within the maximum or the steps of {names[1]}" if maximums else ""
            return f"in period {period!r}, no awards could meet the minimum of {names[0]}{within}"
    return None


@lru_cache(maxsize=1024)  # A service reads the same terms again and again.
def _in_conflict(weights: _Weights, limits: tuple[Limits, ...]) -> tuple[list[int], list[int]]:
    """With endless supply, the minimums that still fall short, and the maximums that cause it."""
    floors = [at for at, each in enumerate(limits) if each.least > -inf]
    caps = [at for at, each in enumerate(limits) if each.most < inf]
    largest = max((each.least for each in limits), default=0.0)
    if largest <= 0 or (not caps and all(min(row) >= 0 < max(row) for row in weights)):
        return [], []
    import numpy as np  # The documents alone do not need these.
    from scipy.optimize import linprog

    # The columns are the volume of each good, and then the shortfall of each minimum.
    matrix = np.array(weights)
    rows = np.hstack(
        [np.vstack([-matrix[floors], matrix[caps]]), -np.eye(len(floors + caps), len(floors))]
    )
    bounds = [-limits[at].least for at in floors] + [limits[at].most for at in caps]
    found = on_one_thread(linprog, [0] * matrix.shape[1] + [1] * len(floors), rows, bounds)
    if not found.success or found.fun <= _NO_SHORTFALL * largest:
        return [], []
    binds = abs(found.ineqlin.marginals) > _NO_DUAL
    return (
        np.compress(binds[: len(floors)], floors).tolist(),
        np.compress(binds[len(floors) :], caps).tolist(),
    )
