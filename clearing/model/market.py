"""The whole model of one book."""

import cvxpy as cp
import numpy as np

from clearing.arrays import Floats
from clearing.book import Book
from clearing.model.intervals import interval_constraints
from clearing.model.limits import Limits
from clearing.model.nadir import Nadir
from clearing.model.program import Program, compile_program
from clearing.model.services import Services
from clearing.model.units import Units


class Model:
    def __init__(self, book: Book) -> None:
        self.book = book
        self.units = Units.of(book)
        self.services = Services(book, self.units)
        self.limits = Limits(book, self.units, self.services.volume)
        self.cost = self.services.cost + self.limits.cost
        self.constraints = [*self.services.constraints, *self.limits.constraints]
        self.program: Program = compile_program(
            self.cost, self.constraints, self.services.hints, system=self.limits.variables
        )
        self.nadir = Nadir(self.limits, self.program)

    def with_intervals(self) -> cp.Problem:
        """The paper's mixed-integer cone program."""
        nadir = interval_constraints(
            self.limits,
            most_response=self.limits.response_of_lots @ self.services.useful,
            most_loss=self.book.largest_loss_mw / self.units.mw,
        )
        rows = [*self.constraints, *self.services.hints, *nadir]
        return cp.Problem(cp.Minimize(self.cost), [row for row in rows if row.size])

    def volumes(self, x: Floats) -> tuple[Floats, np.ndarray]:
        """Each lot's volume under `x`, in MW or MW.s, and whether its binaries let it win."""
        if not len(self.book.lots):
            return np.zeros(0), np.zeros(0, dtype=bool)
        self.program.load(x)
        return self.services.volume.value * self.units.mw, self.services.is_on()

    def shortfall_mw(self, x: Floats) -> Floats:
        return x[self.program.columns(self.limits.shortfall)] * self.units.mw

    def scaling_losses(self, program: Program, factor: Floats | float) -> Program:
        """The program with every loss times a factor: one for all, or one per period."""
        columns = program.columns(self.limits.loss)
        period = [self.book.losses[index].period for index in self.limits.losses]
        factors = np.broadcast_to(factor, len(self.book.periods))[period]
        return program.fixing(columns, program.lower[columns] * factors)
