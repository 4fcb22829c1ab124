"""The needs' rows alone, with the awards as their inputs. Uniform prices start from these."""

from dataclasses import replace

import numpy as np

from clearing.model.arrays import sum_by
from clearing.model.book import Book
from clearing.model.need import Supplied
from clearing.model.program import Builder
from clearing.model.sales import Awards


class AtAwards:
    def __init__(self, book: Book, awards: Awards) -> None:
        sales, builder = book.sales, Builder(book.horizon)
        self.total = builder.given(sum_by(sales.total, awards.volume))
        self.lost = builder.given(awards.volume / np.maximum(awards.on, 1), sales.can_trip)
        supplied = Supplied(self.total, self.lost)
        self.consumptions = [need.formulate(builder, supplied) for need in book.needs]
        self.curves = [curve for each in self.consumptions for curve in each.curves]

        self.program = program = builder.program(first_system_column=0)
        self.takes_up = program.columns(v for each in self.consumptions for v in each.takes_up)
        # They take up the awards' rounding too, so they have no limit, and no reward.
        upper = np.where(self.takes_up, np.inf, program.upper)
        program = replace(program, upper=upper, cost=np.maximum(abs(program.cost), self.takes_up))
        for each in self.consumptions:
            program = each.at_its_least(program)
        self.at_rest = program
        """Its solution is where each need stands under the awards."""
