"""What goods are worth under each pricing rule, once the awards are known."""

from dataclasses import replace

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.documents.result import UNIFORM_MAKE_WHOLE
from clearing.model.arrays import Floats, Mask
from clearing.model.book import Book
from clearing.model.program import Program
from clearing.model.sales import Awards
from clearing.model.whole import Model
from clearing.settle.book import Priced
from clearing.solve import uniform
from clearing.solve.linear import LinearSolver
from clearing.solve.polish import cautious_start, polished
from clearing.solve.pricing import other_valuations, valuations

_NO_CONE_DUALS = (
    "Clarabel did not reach the lowest prices in {}. "
    "The prices there are the duals of the tangent rows, as in the convex formulation."
)


class Pricing:
    def __init__(self, book: Book, awards: list[Awards]) -> None:
        self._book, self._awards, self._rules = book, awards, book.horizon.terms.rules

    def fixed_binary(self, model: Model, linear: LinearSolver, fixed: Program) -> Priced:
        return self._duals(model, linear, model.in_any_volume(fixed))

    def relaxed(self, most_unmet: Floats, unbid: Mask | None = None) -> Priced:
        """Of the offers as they were made, and not of the search's tighter model.

        The sales in `unbid` have their negative prices at 0.
        """
        model = Model(self._book, tight=False)
        upper = model.program.upper.copy()
        upper[model.is_unmet] = most_unmet
        program = replace(model.program, upper=upper)
        if unbid is not None:
            columns = model.volume.column[unbid[model.volume.entry]]
            is_unbid = np.isin(np.arange(len(upper)), columns)
            program = replace(program, cost=program.cost + model.bids * is_unbid)
        linear = LinearSolver(program, model.curves)
        try:
            x = polished(linear, model.local_curves, program).x
        except ClearingError:
            if not any(curve.has_doubtful_rows() for curve in model.local_curves):
                raise
            # The awards are secure already, and a relaxation may leave those rows out.
            for curve in model.local_curves:
                curve.follows_events = False
            linear = LinearSolver(program, model.curves)
            x = polished(linear, model.local_curves, program).x
        if cautious_start(model, linear, program, x, lambda each: linear.solve(each).x) is not None:
            polished(linear, model.local_curves, program)
        return self._duals(model, linear, program)

    def uniform(self) -> Priced:
        found, all_break_even = uniform.valuations(self._book, self._awards)
        return Priced(found, [] if all_break_even else [UNIFORM_MAKE_WHOLE], set())

    def _duals(self, model: Model, linear: LinearSolver, program: Program) -> Priced:
        awards = Awards.joined(self._awards)
        # A local curve's rows stay those that hold the awards, or its prices would not.
        linear.curves = [curve for curve in model.curves if curve not in model.local_curves]
        of_tangents = valuations(model, program, linear.solve, awards)
        try:
            others = other_valuations(model, program, linear.solve, awards)
        except ClearingError:  # Only advice needs them.
            others = None
        linear.curves = model.curves
        if self._rules.formulation != "conic" or self._rules.security == "report":
            return Priced(of_tangents, [], set(), others)
        from clearing.methods import conic

        if of_cones := conic.prices(model, program, awards, of_tangents):
            return Priced(of_cones, [], {"CLARABEL"}, others)
        warning = _NO_CONE_DUALS.format(self._book.horizon.name)
        return Priced(of_tangents, [warning], {"CLARABEL"}, others)
