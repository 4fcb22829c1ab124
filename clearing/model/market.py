"""The whole model of one book."""

import cvxpy as cp
import numpy as np

from clearing.arrays import Floats, Mask
from clearing.book import Book
from clearing.model.intervals import interval_constraints
from clearing.model.limits import Limits
from clearing.model.nadir import Nadir
from clearing.model.program import Program, compile_program
from clearing.model.services import Services
from clearing.model.units import Units


class Model:
    def __init__(self, book: Book, *, tight: bool = True) -> None:
        self.book = book
        self.units = Units.of(book)
        self.services = Services(book, self.units, tight=tight)
        self.limits = Limits(book, self.units, self.services.effect)
        self.cost = self.services.cost + self.limits.cost
        self.constraints = [*self.services.constraints, *self.limits.constraints]
        self.program: Program = compile_program(
            self.cost, self.constraints, system=self.limits.variables
        )
        self.nadir = Nadir(self.limits, self.program)

    def with_intervals(self) -> cp.Problem:
        """The paper's mixed-integer cone program."""
        nadir = interval_constraints(
            self.limits,
            most_response=self.limits.response_of_lots @ self.services.most_effect,
            most_loss=self.book.largest_loss_mw / self.units.mw,
        )
        rows = [*self.constraints, *nadir]
        return cp.Problem(cp.Minimize(self.cost), [row for row in rows if row.size])

    def volumes(self, x: Floats) -> tuple[Floats, Mask]:
        """Each lot's volume under `x`, in MW or MW.s, and whether its binaries let it win."""
        if not len(self.book.lots):
            return np.zeros(0), np.zeros(0, dtype=bool)
        self.program.load(x)
        return self.services.volume.value * self.units.mw, self.services.is_on()

    def is_short(self, x: Floats) -> Mask:
        """The periods in which `x` leaves more of the loss unsecured than solver noise."""
        return x[self.program.columns(self.limits.shortfall)] > 1e-8

    def scaling_losses(self, program: Program, factor: Floats | float) -> Program:
        """The program with every loss times a factor: one for all, or one per period."""
        columns = program.columns(self.limits.loss)
        period = [self.book.losses[index].period for index in self.limits.losses]
        factors = np.broadcast_to(factor, len(self.book.periods))[period]
        return program.fixing(columns, program.lower[columns] * factors)
