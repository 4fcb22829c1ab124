"""One requirement, put together from the rows of a table that give it period by period.

A requirement has the same steps in all of its periods, and a bound in all of them or in none.
Where the rows differ in those, it is stored in parts, each called `ID@FIRST_PERIOD`.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from math import inf
from typing import Any

from clearing.documents.requirements import Requirement, Step
from freqclear.files.records import Record

BOUNDS = "min_mw", "max_mw", "min_mws", "max_mws"
DEFINITION = "kind", "products", "zones", "shortfall_price"

Json = dict[str, Any]


class RowError(ValueError):
    """A row that cannot be used. The caller knows which it is."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def whole_id(requirement: Requirement) -> str:
    """The id that a table's rows gave it, if it is one part of them."""
    endings = (f"@{period}" for period in requirement.periods or ())
    return requirement.id.removesuffix(next(filter(requirement.id.endswith, endings), ""))


def bounds_in(requirement: Requirement, period: str) -> dict[str, float]:
    given = {name: bound for name, bound in requirement if name in BOUNDS and bound is not None}
    return {name: x[period] if isinstance(x, dict) else x for name, x in given.items()}


class Draft:
    """What the rows leave out stays as the market's `earlier` parts of it have it."""

    def __init__(
        self, id: str, first: Record, earlier: Sequence[Requirement], periods: Sequence[str]
    ) -> None:
        self.id, self.first, self._every_period = id, first, periods
        self.earlier = {x: each for each in earlier for x in each.periods or periods}
        self._definition: Json = {}
        self._bounds: dict[str, dict[str, float]] = defaultdict(dict)
        self._steps: dict[str, list[Step]] = defaultdict(list)
        self._row_of: dict[tuple[str, str], int] = {}
        self._first_priced: dict[tuple[str, float], tuple[int, Hashable, Step]] = {}
        self.equal_rows: set[int] = set()
        """Those that give the same step as an earlier row, and so add to it."""
        self.step_rows: list[tuple[int, Step]] = []

    @property
    def covered(self) -> set[str]:
        """The periods for which the rows give a figure."""
        return {*self._bounds, *self._steps}

    def add(
        self, row: int, values: Json, step: Step | None, periods: Iterable[str], when: Hashable
    ) -> None:
        """`when` is how the row gives its periods. Raises RowError if it clashes with another."""
        for field in filter(values.__contains__, DEFINITION):
            self._set(self._definition, field, values[field], row, "")
        if step:
            self.step_rows.append((row, step))
        for period in periods:
            for field in filter(values.__contains__, BOUNDS):
                self._set(self._bounds[period], field, values[field], row, period)
            if step:
                self._add_step(row, step, period, when)

    def _add_step(self, row: int, step: Step, period: str, when: Hashable) -> None:
        """A step for p1-p6 beside one for all periods, at its price, is meant to replace it."""
        first_row, first_when, first = self._first_priced.setdefault(
            (period, step.price), (row, when, step)
        )
        if first_when != when:
            message = (
                f"row {first_row} gives requirement {self.id!r} a step at this price in period "
                f"{period!r} too, so the two would add up; give each period one such row"
            )
            raise RowError("step_price", message)
        if first_row != row and first == step:
            self.equal_rows.add(row)
        self._steps[period].append(step)

    def row_of(self, location: Sequence[int | str]) -> int:
        """The row that gave a field, or a bound in a period. Failing that, its first row."""
        rows = {
            period: row
            for (field, period), row in self._row_of.items()
            if location and field == location[0]
        }
        named = (rows[part] for part in location[1:] if isinstance(part, str) and part in rows)
        return next(named, min(rows.values(), default=self.first.row))

    def crossed_bounds(self, *, is_complete: bool) -> Iterator[tuple[int, str]]:
        """Each row that puts a minimum above a maximum, with its message.

        Unless the draft `is_complete`, a faulty row may be meant to replace an earlier bound.
        """
        blamed = set()
        for period, given in self._bounds.items():
            same = self.earlier.get(period) if is_complete else None
            own = (bounds_in(same, period) if same else {}) | given
            for least, most in BOUNDS[:2], BOUNDS[2:]:
                if own.get(least, -inf) > own.get(most, inf):
                    row = max(self._row_of.get((x, period), 0) for x in (least, most))
                    if row not in blamed:
                        blamed.add(row)
                        crossing = f"{least} ({own[least]:g}) is above {most} ({own[most]:g})"
                        yield row, f"requirement {self.id!r}: {crossing} in {period!r}"

    def documents(self) -> Iterator[Json]:
        """One, unless its periods differ in more than the size of its bounds."""
        periods = self.covered | self.earlier.keys()
        alike: dict[str, list[Json]] = defaultdict(list)
        for period in filter(periods.__contains__, self._every_period):
            own = self._in(period)
            pattern = {name: name in BOUNDS or value for name, value in sorted(own.items())}
            alike[repr(pattern)].append(own | {"periods": period})
        if not alike:  # Validation says what it lacks.
            yield self._definition | {"id": self.id}
        for part in alike.values():
            id = f"{self.id}@{part[0]['periods']}" if len(alike) > 1 else self.id
            yield self._joined(part) | {"id": id}

    def _set(self, given: Json, field: str, value: object, row: int, period: str) -> None:
        first_row = self._row_of.setdefault((field, period), row)
        if given.setdefault(field, value) != value:
            when = f" in period {period!r}" if period else ""
            message = f"row {first_row} gives requirement {self.id!r} another value{when}"
            raise RowError(field, message)

    def _in(self, period: str) -> Json:
        kept: Json = {}
        if like := self.earlier.get(period) or next(iter(self.earlier.values()), None):
            kept = {name: value for name, value in like if name in DEFINITION}
        if same := self.earlier.get(period):
            kept |= bounds_in(same, period) | {"steps": same.steps}
        own: Json = kept | self._definition | self._bounds.get(period, {})
        own["steps"] = self._steps.get(period) or own.get("steps", [])
        has_mws = own.keys() & {"min_mws", "max_mws"} or any(x.max_mws for x in own["steps"])
        return {"kind": "inertia" if has_mws and not own.get("products") else "response"} | own

    def _joined(self, part: list[Json]) -> Json:
        periods = [each["periods"] for each in part]
        document = part[0] | {"periods": periods if periods != self._every_period else None}
        for field in document.keys() & BOUNDS:
            if len({each[field] for each in part}) > 1:
                document[field] = {each["periods"]: each[field] for each in part}
        return document
