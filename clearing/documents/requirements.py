"""Volumes that the operator requires, beside the frequency limits or in place of them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import islice
from math import fsum, inf
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from clearing.documents.fields import Document, Megawatts, MegawattSeconds, Name, Number
from clearing.documents.names import KnownNames
from clearing.scipy_highs import solve_on_one_thread

# A shortfall under this fraction of the largest minimum is within the LP solver's tolerance.
_SHORTFALL_TOLERANCE = 1e-6
_DUAL_TOLERANCE = 1e-9
# A wider range of weights would make the solvers' matrices ill-conditioned.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-3, 1e3

Names = Annotated[list[Name], Field(min_length=1)]
_Figure = Annotated[Number, Field(ge=-1e9, le=1e9)]
_Weights = Annotated[dict[Name, Number], Field(min_length=1)]


def _dict_or(by_name: Any, plain: Any) -> BeforeValidator:
    """Choose the form first, so that an error speaks only of the one that was meant."""
    named, other = (TypeAdapter(form, config={"defer_build": True}) for form in (by_name, plain))
    return BeforeValidator(lambda x: (named if isinstance(x, dict) else other).validate_python(x))


Bound = Annotated[
    _Figure | dict[Name, _Figure] | None, _dict_or(dict[Name, _Figure], _Figure | None)
]
ProductWeights = Annotated[Names | _Weights | None, _dict_or(_Weights, Names | None)]


class Step(Document):
    """One step of the operator's demand curve, for volume past a requirement's minimum."""

    max_mw: Megawatts | None = None
    """The size of this step alone, for response."""
    max_mws: MegawattSeconds | None = None
    """The size of this step alone, for inertia."""
    price: _Figure
    """The most that it is worth, per unit and hour."""

    @property
    def size(self) -> float:
        """Its volume, in MW or MW.s."""
        return self.max_mw or self.max_mws or 0.0


class VolumeLimits(NamedTuple):
    """The bounds on a requirement's volume in one period. `most` is also where its steps end."""

    least: float
    most: float


class Requirement(Document):
    """A minimum, a maximum or a demand curve for a weighted sum of awards.

    It holds in each of its periods separately, beside the frequency limits.
    """

    id: Name
    """Unique in the market."""
    kind: Literal["response", "inertia"] = "response"
    """What it counts. Inertia is what is bought, without the periods' forecasts."""
    products: ProductWeights = None
    """For response, the names that count, or a weight for each name. A weight may be negative."""
    zones: Names | None = None
    """The zones whose offers count. All offers by default, with or without a zone."""
    periods: Names | None = None
    """Ids of the periods in which it holds. All of them by default."""
    min_mw: Bound = None
    """The least to buy: one number, or one for each of its periods, by id."""
    max_mw: Bound = None
    """The most to buy, in the same forms. It is never passed, even to secure a period."""
    min_mws: Bound = None
    """The least inertia to buy."""
    max_mws: Bound = None
    """The most inertia to buy."""
    steps: Annotated[list[Step], Field(max_length=1000)] = Field(default=[])
    """More, past the minimum, that is worth buying. Nothing is bought past the last step."""
    shortfall_price: Annotated[Number, Field(gt=0, le=1e9)] | None = None
    """The cost of each unit under the minimum, per hour. That of the rules by default."""

    @property
    def unit(self) -> str:
        """`MW` for response, and `MW.s` for inertia."""
        return "MW" if self.kind == "response" else "MW.s"

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each product that counts, by name."""
        products = self.products or {}
        return products if isinstance(products, dict) else dict.fromkeys(products, 1.0)

    def holds_in(self, period_id: str) -> bool:
        """Return whether it applies in this period."""
        return self.periods is None or period_id in self.periods

    def weight(self, product: str, zone: str) -> float:
        """Return the weight of an award. The product of inertia is "", and so is a missing zone."""
        if self.zones is not None and zone not in self.zones:
            return 0.0
        return self.weights.get(product, 0.0) if self.kind == "response" else float(not product)

    def held_volume(self, held_mw: Mapping[str, float]) -> float:
        """Return what it counts of a period's `held_mw`, which is in no zone."""
        return fsum(self.weight(product, "") * mw for product, mw in held_mw.items())

    def limits(self, period_id: str) -> VolumeLimits:
        """Return its bounds in a period, infinite if unstated. Steps with no minimum start at 0."""
        least = _bound_in_period(self._minimum, period_id, 0.0 if self.steps else -inf)
        last_step = fsum([least, *(step.size for step in self.steps)]) if self.steps else inf
        return VolumeLimits(least, min(_bound_in_period(self._maximum, period_id, inf), last_step))

    @property
    def has_minimum(self) -> bool:
        """Whether it states a minimum."""
        return self._minimum is not None

    def problems(
        self, products: Collection[str], zones: Collection[str], periods: Collection[str]
    ) -> Iterator[str]:
        """Yield what is wrong with it in a market that has these products, zones and period ids."""
        named = [
            ("product", list(self.weights), products),
            ("zone", self.zones or [], zones),
            ("period", self.periods or [], periods),
        ]
        for what, own, known in named:
            if unknown := [name for name in own if name not in known]:
                yield f"the market has no {what} {KnownNames(known).missing(min(unknown))}"
        own_periods = self.periods or periods
        for field, bound in zip(self._bound_fields, (self._minimum, self._maximum), strict=True):
            if isinstance(bound, dict):
                if others := bound.keys() - own_periods:
                    yield f"{field} has a figure for {min(others)!r}, which is none of its periods"
                elif missing := [name for name in own_periods if name not in bound]:
                    yield f"{field} has no figure for period {missing[0]!r}"
        least_field, most_field = self._bound_fields
        varies = isinstance(self._minimum, dict) or isinstance(self._maximum, dict)
        for name in own_periods if varies else islice(own_periods, 1):
            least, most = self.limits(name)
            if least > most:
                yield f"{least_field} ({least:g}) is above {most_field} ({most:g}) in {name!r}"
            elif most < 0:
                yield "its maximum is under 0. Turn the weights' signs, and state it as a minimum"

    @property
    def _minimum(self) -> Bound:
        return self.min_mw if self.kind == "response" else self.min_mws

    @property
    def _maximum(self) -> Bound:
        return self.max_mw if self.kind == "response" else self.max_mws

    @property
    def _bound_fields(self) -> tuple[str, str]:
        return ("min_mw", "max_mw") if self.kind == "response" else ("min_mws", "max_mws")

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if problem := next(self._own_problems(), None):
            raise ValueError(f"requirement {self.id!r}: {problem}")
        return self

    def _own_problems(self) -> Iterator[str]:
        least_field, most_field = self._bound_fields
        is_response = self.kind == "response"
        of_other_kind = (self.min_mws, self.max_mws) if is_response else (self.min_mw, self.max_mw)
        if of_other_kind != (None, None):
            yield f"{self.kind} takes {least_field} and {most_field}"
        sizes = [(step.max_mw is not None, step.max_mws is not None) for step in self.steps]
        if any(given != (is_response, not is_response) for given in sizes):
            yield f"each step of {self.kind} takes {most_field} and price"
        if is_response != bool(self.products):
            yield "products is required" if is_response else "inertia has no products"
        if len(self.weights) < len(self.products or ()):
            yield "a product is listed twice"
        if any(w and not _LEAST_WEIGHT <= abs(w) <= _MOST_WEIGHT for w in self.weights.values()):
            yield f"the size of a weight must be 0, or from {_LEAST_WEIGHT:g} to {_MOST_WEIGHT:g}"
        if self._minimum is None and self._maximum is None and not self.steps:
            yield f"give {least_field}, {most_field} or steps"


def _bound_in_period(bound: Bound, period_id: str, otherwise: float) -> float:
    if isinstance(bound, dict):
        return bound.get(period_id, otherwise)
    return otherwise if bound is None else bound


_EVERY: Sequence[str | None] = [None]
_ByPeriod = dict[str | None, list[int]]  # Places in a list of requirements. None is every period.


class RequirementIndex:
    """Finds the requirements of a period or of a service, without looking through all the others.

    They come in the order of the list. The product of inertia is "", and so is a missing zone.
    """

    def __init__(self, requirements: Sequence[Requirement]) -> None:
        self._requirements = requirements
        self.kinds = {each.kind for each in requirements}
        self._by_period = self._group_by_period(range(len(requirements)))
        # By product and then by zone, the weight at each place. None is every zone.
        self._weights: dict[str, dict[str | None, dict[int, float]]] = {}
        for place, each in enumerate(requirements):
            for product, weight in (each.weights or {"": 1.0}).items():
                by_zone = self._weights.setdefault(product, {})
                for zone in each.zones or _EVERY:
                    by_zone.setdefault(zone, {})[place] = weight
        self._counting = cache(self._find_counting)

    @property
    def products(self) -> Collection[str]:
        """The products that some requirement names."""
        return self._weights.keys()

    def zones_of(self, product: str) -> Collection[str | None]:
        """Return the zones that are named with a product, and None if it also counts anywhere."""
        return self._weights.get(product, {}).keys()

    def in_period(self, period_id: str) -> list[Requirement]:
        return [self._requirements[place] for place in _places_in(self._by_period, period_id)]

    def weights(
        self, product: str, zone: str | None, period_id: str | None = None
    ) -> list[tuple[Requirement, float]]:
        """Return the requirements that count a service, each with its weight, which is not 0.

        A zone of None stands for any zone, and a period of None for any period.
        """
        weights, by_period = self._counting(product, zone)
        places = sorted(weights) if period_id is None else _places_in(by_period, period_id)
        return [(self._requirements[place], weights[place]) for place in places]

    def _find_counting(self, product: str, zone: str | None) -> tuple[dict[int, float], _ByPeriod]:
        by_zone = self._weights.get(product, {})
        own = (by_zone.get(each, {}) for each in (by_zone if zone is None else (None, zone)))
        weights = {place: weight for each in own for place, weight in each.items() if weight}
        return weights, self._group_by_period(weights)

    def _group_by_period(self, places: Iterable[int]) -> _ByPeriod:
        by_period: _ByPeriod = defaultdict(list)
        for place in places:
            for period_id in set(self._requirements[place].periods or _EVERY):
                by_period[period_id].append(place)
        return by_period


def _places_in(by_period: _ByPeriod, period_id: str) -> list[int]:
    return sorted(by_period.get(None, []) + by_period.get(period_id, []))


_Entries = tuple[tuple[int, int, float], ...]  # of a sparse matrix: row, column and weight


def find_contradiction(requirements: Sequence[Requirement], periods: Iterable[str]) -> str | None:
    """Describe the first requirements that no awards could meet together, or return None."""
    index = RequirementIndex(requirements)
    earlier: list[Requirement] = []
    weights: _Entries = ()
    for period in periods:
        if (own := index.in_period(period)) != earlier:
            earlier, weights = own, _weight_matrix(own)
        limits = tuple(each.limits(period) for each in own)
        minimums, maximums = _find_conflicting_bounds(weights, limits)
        if minimums:
            names = [" and ".join(repr(own[at].id) for at in each) for each in (minimums, maximums)]
            within = f" within the maximum or the steps of {names[1]}" if maximums else ""
            return f"in period {period!r}, no awards could meet the minimum of {names[0]}{within}"
    return None


def _weight_matrix(requirements: Sequence[Requirement]) -> _Entries:
    """Return a row for each requirement, and a column for each good that they tell apart."""
    index, row_of = RequirementIndex(requirements), {x.id: at for at, x in enumerate(requirements)}
    goods = sorted((name, zone or "") for name in index.products for zone in index.zones_of(name))
    return tuple(
        (row_of[requirement.id], column, weight)
        for column, good in enumerate(goods)
        for requirement, weight in index.weights(*good)
    )


@lru_cache(maxsize=1024)  # The server validates the same terms again and again.
def _find_conflicting_bounds(
    weights: _Entries, limits: tuple[VolumeLimits, ...]
) -> tuple[list[int], list[int]]:
    """Return the indexes of the minimums that conflict, and of the maximums in their way.

    With weights W and unlimited volumes x >= 0, solve for shortfalls s >= 0:

        minimise sum(s)  subject to  W x + s >= least,  W x <= most

    If any shortfall remains, the rows with a nonzero dual are the cause.
    """
    floors = [at for at, each in enumerate(limits) if each.least > -inf]
    caps = [at for at, each in enumerate(limits) if each.most < inf]
    largest = max((each.least for each in limits), default=0.0)
    only_adds = all(weight > 0 for *_, weight in weights)
    counts_something = len({row for row, *_ in weights}) == len(limits)
    if largest <= 0 or (not caps and only_adds and counts_something):
        return [], []
    import numpy as np  # These are slow to import, and most markets never get here.
    from scipy import sparse
    from scipy.optimize import linprog

    # The columns are the volume of each good, and then the shortfall of each minimum.
    row, column, weight = zip((0, 0, 0.0), *weights, strict=True)
    matrix = sparse.csr_array((weight, (row, column)), (len(limits), max(column) + 1))
    shortfalls = sparse.eye_array(len(floors + caps), len(floors))
    rows = sparse.hstack([sparse.vstack([-matrix[floors], matrix[caps]]), -shortfalls])
    bounds = [-limits[at].least for at in floors] + [limits[at].most for at in caps]
    found = solve_on_one_thread(linprog, [0] * matrix.shape[1] + [1] * len(floors), rows, bounds)
    if not found.success or found.fun <= _SHORTFALL_TOLERANCE * largest:
        return [], []
    binds = abs(found.ineqlin.marginals) > _DUAL_TOLERANCE
    return (
        np.compress(binds[: len(floors)], floors).tolist(),
        np.compress(binds[len(floors) :], caps).tolist(),
    )
