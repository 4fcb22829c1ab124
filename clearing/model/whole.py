"""The whole model of one book: what its offers supply, in total, is what its needs consume."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from clearing.model.arrays import Floats, Mask
from clearing.model.book import Book
from clearing.model.cuts import LocalCurve
from clearing.model.expressions import Linear
from clearing.model.need import Supplied
from clearing.model.program import Builder, Program
from clearing.model.sales import Awards

T = TypeVar("T")


class Model:
    """A `tight` model is for the search. Without `integer`, units may be partly on."""

    def __init__(self, book: Book, *, tight: bool = True, integer: bool = True) -> None:
        self.book, sales = book, book.sales
        builder = Builder(book.horizon, tight=tight, integer=integer)
        useful = np.max([need.useful() for need in book.needs], axis=0)[sales.total]
        useful = useful if tight else np.full(len(sales), np.inf)
        self.supplies = [supplier.formulate(builder, useful[at]) for supplier, at in book.parts()]

        first_system_column = builder.width
        self.volume = volume = Linear.joined([supply.volume for supply in self.supplies])
        lost = Linear.joined([supply.lost for supply in self.supplies])
        total = builder.total(volume.sum_by(sales.total, len(sales.totals)))
        supplied = Supplied(total, lost)
        self.consumptions = [need.formulate(builder, supplied) for need in book.needs]

        self.program = builder.program(first_system_column)
        self.curves = [curve for each in self.consumptions for curve in each.curves]
        self.local_curves = [each for each in self.curves if isinstance(each, LocalCurve)]
        self.is_spare = self.program.columns(v for each in self.supplies for v in each.spare)
        self.is_imposed = self.program.columns(v for each in self.supplies for v in each.imposed)
        self.is_kept = self.program.columns(v for each in self.supplies for v in each.kept)
        self.is_unmet = self.program.columns(v for each in self.consumptions for v in each.unmet)
        specks = (each.speck * self.program.columns(each.unmet) for each in self.consumptions)
        self.speck: Floats = np.sum(list(specks), axis=0)[self.is_unmet]
        """For each column of `is_unmet`, its need's `speck`."""
        self.bids = builder.bids()
        """What each column would cost more if no offer's price were under 0."""
        self.is_whole_volume: Mask = self.is_spare & self.program.structure.is_integer
        """Integers that count steps of a volume. They are no choice that prices leave out."""

    def part(self, kind: type[T]) -> T:
        """Its supply or its consumption of this class."""
        return next(each for each in (*self.supplies, *self.consumptions) if isinstance(each, kind))

    def awards(self, x: Floats) -> list[Awards]:
        """Of each supplier, as the solver has them."""
        return [supply.awards(x) for supply in self.supplies]

    def in_any_volume(self, fixed: Program) -> Program:
        """The program with these binaries, at its own costs, but with no volume step."""
        program = fixed.freeing(self.is_whole_volume, self.program)
        return replace(program, cost=self.program.cost, is_strict=False)

    def is_short(self, x: Floats) -> Mask:
        """The periods in which `x` leaves a need short."""
        is_short = np.zeros(len(self.book.horizon), dtype=bool)
        for each in self.consumptions:
            is_short |= each.is_short(x)
        return is_short
