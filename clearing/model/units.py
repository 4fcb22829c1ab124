"""The units that the solvers see."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from clearing.arrays import Floats
from clearing.book import Book


@dataclass(frozen=True)
class Units:
    """Solvers' tolerances are absolute, so every grid is scaled to lose some thousand units."""

    mw: float
    price: float
    hours: float

    @classmethod
    def of(cls, book: Book) -> "Units":
        return cls(
            mw=10.0 ** (book.magnitude - 3),
            price=min(1.0, book.terms.rules.shortfall_price / 1e4),
            hours=float(book.hours.max()),
        )

    @property
    def money(self) -> float:
        return self.mw * self.price * self.hours

    def cost_weights(self, book: Book) -> Floats:
        """Per period, what turns a price into the cost of one unit of volume."""
        return book.hours / (self.hours * self.price)


def between(lower: ArrayLike, upper: ArrayLike, *, integer: bool = False) -> cp.Variable:
    """A vector of variables with these bounds."""
    bounds = [np.array(bound, dtype=float) for bound in np.broadcast_arrays(lower, upper)]
    return cp.Variable(len(bounds[0]), bounds=bounds, integer=integer)


def given(values: ArrayLike) -> cp.Variable:
    """Input data as fixed variables: each one's reduced cost is then its price."""
    return between(values, values)
