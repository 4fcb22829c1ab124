"""The units that the solvers see."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from clearing.arrays import NONE, Floats, Indices, Mask, picking
from clearing.book import Book

TYPICAL_LOSS = 1000.0


@dataclass(frozen=True)
class Units:
    """Solvers' tolerances are absolute, so every grid is scaled to lose some thousand units."""

    mw: float
    price: float
    hours: float

    @classmethod
    def of(cls, book: Book) -> "Units":
        return cls(
            mw=10.0**book.magnitude / TYPICAL_LOSS,
            price=min(1.0, book.terms.rules.shortfall_price / 1e4),
            hours=float(book.hours.max()),
        )

    @property
    def money(self) -> float:
        return self.mw * self.price * self.hours

    def cost_weights(self, book: Book) -> Floats:
        """Per period, what turns a price into the cost of one unit of volume."""
        return book.probability * book.hours / (self.hours * self.price)


def between(lower: ArrayLike, upper: ArrayLike, *, integer: bool = False) -> cp.Variable:
    """A vector of variables with these bounds."""
    bounds = [np.array(bound, dtype=float) for bound in np.broadcast_arrays(lower, upper)]
    return cp.Variable(len(bounds[0]), bounds=bounds, integer=integer)


def given(values: ArrayLike) -> cp.Variable:
    """Input data as fixed variables: each one's reduced cost is then its price."""
    return between(values, values)


def times(factors: Floats, values: cp.Expression) -> cp.Expression:
    """Entry by entry."""
    return cp.multiply(factors, values)


class Some:
    """Variables for the chosen entries of a vector. `spread` is that vector, with 0 elsewhere."""

    def __init__(
        self, chosen: Mask, lower: ArrayLike, upper: ArrayLike, *, integer: bool = False
    ) -> None:
        self.entries: Indices = np.flatnonzero(chosen)
        bounds = (np.broadcast_to(bound, len(chosen))[chosen] for bound in (lower, upper))
        self.variable = between(*bounds, integer=integer)
        place = np.where(chosen, np.cumsum(chosen) - 1, NONE)
        self.spread = picking(place, self.variable.size) @ self.variable
