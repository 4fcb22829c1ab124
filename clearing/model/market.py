"""The whole model of one book."""

from functools import cached_property

import numpy as np

from clearing.arrays import NONE, Floats, Mask
from clearing.book import Book
from clearing.fleet import Dispatch
from clearing.model.limits import Limits
from clearing.model.nadir import Nadir
from clearing.model.plant import Balance, Plant
from clearing.model.program import Program, compile_program
from clearing.model.services import Services
from clearing.model.units import Units

# Less than this is the solver's noise, in the model's units.
NOISE = 1e-8


class Model:
    """A `tight` model is for the search. Without `integer`, units may be partly on."""

    def __init__(self, book: Book, *, tight: bool = True, integer: bool = True) -> None:
        self.book = book
        self.units = units = Units.of(book)
        self.services = Services(book, units, tight=tight)
        self.plant = Plant(book, units, integer=integer) if len(book.fleet) else None
        self.limits = Limits(book, units, self.services, self.plant)
        self.balance = None
        if len(book.energy_periods):
            self.balance = Balance(book, units, self.plant.output if self.plant else None)

        parts = [part for part in (self.services, self.plant, self.limits, self.balance) if part]
        self.program: Program = compile_program(
            sum(part.cost for part in parts),
            [constraint for part in parts for constraint in part.constraints],
            system=self.limits.variables + (self.balance.variables if self.balance else []),
        )
        self.nadir = Nadir(self.limits, book.faults.period, self.program)

    @cached_property
    def is_imposed(self) -> Mask:
        """The columns whose cost a must-run offer imposes, whatever the clearing chooses."""
        imposed = np.zeros(len(self.program.cost), dtype=bool)
        if self.plant:
            must_run, commitment = self.book.fleet.must_run, self.plant.commitment
            starts = commitment.start_at[must_run & (commitment.start_at != NONE)]
            imposed[self.program.columns(self.plant.on)[must_run]] = True
            imposed[self.program.columns(commitment.start)[starts]] = True
        return imposed

    def volumes(self, x: Floats) -> tuple[Floats, Mask]:
        """Each lot's volume under `x`, in MW or MW.s, and whether its binaries let it win."""
        if not len(self.book.lots):
            return np.zeros(0), np.zeros(0, dtype=bool)
        self.program.load(x)
        return self.services.volume.value * self.units.mw, self.services.is_on()

    def dispatch(self, x: Floats) -> Dispatch:
        if self.plant is None:
            return Dispatch.idle(0)
        self.program.load(x)
        return self.plant.dispatch()

    def imbalance_mw(self, x: Floats) -> Floats:
        """Each period's unserved demand under `x`, or its surplus as a negative figure."""
        imbalance = np.zeros(len(self.book.periods))
        if self.balance:
            unserved, surplus = map(self.program.columns, self.balance.variables[1:])
            imbalance[self.book.energy_periods] = x[unserved] - x[surplus]
        return np.where(abs(imbalance) > NOISE, imbalance * self.units.mw, 0.0)

    def is_short(self, x: Floats) -> Mask:
        """The periods in which `x` leaves some of the loss unsecured."""
        return x[self.program.columns(self.limits.shortfall)] > NOISE

    def raising_losses(self, program: Program, fraction: Floats | float) -> Program:
        """The program with every loss larger by a fraction: one for all, or one per period."""
        limits, columns = self.limits, program.columns(self.limits.loss)
        period = self.book.faults.period[limits.loss_fault]
        fractions = np.broadcast_to(fraction, len(self.book.periods))[period]
        return program.fixing(columns, program.lower[columns] + fractions * limits.loss_size)
