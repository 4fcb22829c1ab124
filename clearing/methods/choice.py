"""The choice of a book's binaries: the cheapest, unless an offer would turn that against the buyer.

Nobody pays a negative price that it bids, as winners get the clearing price. So a vast one could
outweigh any penalty or cost. And a lumpy offer can leave a remainder that is cheaper to go without
than to fill. Three rules answer these, and each costs time only where it might apply:

1. Negative prices leave no more unmet than would be left with those prices at 0.
2. One provider's lumps leave no need unmet that would be met without that provider.
3. Negative prices do not buy awards whose bill is past `price_guard` times that of the awards with
   those prices at 0. Such a bid could make room for its owner's dear offer, which is made whole.
"""

from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.methods.formulations import whole_search
from clearing.model.arrays import Floats
from clearing.model.program import NOISE, Program
from clearing.model.sales import Awards
from clearing.model.whole import Model
from clearing.solve.incumbent import Incumbent, Proof
from clearing.solve.linear import LinearSolver
from clearing.solve.polish import cautious_start, restore
from clearing.solve.search import Search
from clearing.solve.shortfall import short_by_rounding
from clearing.solve.stop import Deadlines

# A limit on what goes unmet is looser by this fraction, so that the solver's own answer keeps it.
_LEEWAY = 1e-6


class Answer(NamedTuple):
    fixed: Program  # with the binaries fixed, and any limit on what may go unmet
    proof: Proof
    x: Floats
    relaxed: Floats  # the optimum of the relaxation
    income: Floats  # what one unit of each column earns at the relaxation's prices

    def unspent_bids(self, model: Model) -> float:
        """What negative prices offer for volumes that the relaxation takes and this does not.

        They can move the relaxation's payments by as much, at no cost to those who bid them.
        """
        return float(model.bids.clip(min=0) @ (self.relaxed - self.x).clip(min=0))


class Choice:
    def __init__(
        self,
        model: Model,
        deadlines: Deadlines,
        cores: int,
        on_gap: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._model, self._rules = model, model.book.horizon.terms.rules
        self._deadlines, self._cores, self._on_gap = deadlines, cores, on_gap
        self._program = model.program
        self.linear = LinearSolver(model.program, model.curves)
        self.solvers_used: set[str] = set()
        self.refused_shortfall = False
        """Whether rule 1 or 2 changed the answer."""
        self.ignored_bids = False
        """Whether rule 3 did."""

    def best(self) -> Answer:
        found = self._search(self._program, self._deadlines, self._on_gap)
        if insisting := short_by_rounding(self._model, self.linear, self._program, found.fixed):
            self._program, found = insisting, self.search_again(insisting)
        if (self._unmet(found.x) > self._model.speck).any():
            unbid = self._without_bids(self._program) if self._model.bids.any() else found
            found = self._without_bought_shortfall(found, unbid)
            found = self._without_lumpy_shortfall(found, unbid.relaxed)
        found = self._without_bought_make_whole(found)
        restore(self.linear, self._model.local_curves, found.x)
        return found

    def with_margin(self, fraction: Floats) -> Answer:
        """The best for needs that are larger by this fraction in each period."""
        model, as_stated = self._model, self._program
        for need in model.consumptions:
            self._program = need.loosened(need.raised(self._program, fraction), fraction)
        self._deadlines = self.time_left()
        found = self.best()
        is_need = as_stated.structure.is_system & ~model.is_unmet
        return found._replace(fixed=found.fixed.freeing(is_need, as_stated))

    def search_again(self, program: Program, start: Floats | None = None) -> Answer:
        """In the time that is left, or at least that which a first answer gets."""
        return self._search(program, self.time_left(), start=start)

    def time_left(self) -> Deadlines:
        return Deadlines.within(self._deadlines.search - monotonic())

    def _search(
        self,
        program: Program,
        deadlines: Deadlines,
        on_gap: Callable[[float], None] = lambda _: None,
        start: Floats | None = None,
    ) -> Answer:
        """Under simulated limits, a shortfall or a failure is tried again from a cautious start."""

        def solve(cautious: Program) -> Floats:
            return self._search_once(cautious, self.time_left()).x

        try:
            found = self._search_once(program, deadlines, on_gap, start)
        except ClearingError:
            if (start := cautious_start(self._model, self.linear, program, None, solve)) is None:
                raise
        else:
            if (start := cautious_start(self._model, self.linear, program, found.x, solve)) is None:
                return found
        return self._search_once(program, self.time_left(), on_gap, start)

    def _search_once(
        self,
        program: Program,
        deadlines: Deadlines,
        on_gap: Callable[[float], None] = lambda _: None,
        start: Floats | None = None,
    ) -> Answer:
        incumbent = Incumbent(self._model, program, self.linear, deadlines, on_gap)
        try:
            if start is not None:
                restore(self.linear, self._model.local_curves, start)
                incumbent.consider(start)
            fixed, proof = Search(incumbent, self._cores).run(whole_search(self._rules))
        finally:
            self.solvers_used |= incumbent.solvers_used
        assert incumbent.best
        restore(self.linear, self._model.local_curves, incumbent.best.x)
        return Answer(fixed, proof, incumbent.best.x, incumbent.relaxed, incumbent.income)

    def _without_bids(self, program: Program, start: Floats | None = None) -> Answer:
        """The answer with every negative price at 0."""
        return self.search_again(replace(program, cost=program.cost + self._model.bids), start)

    def _without_bought_shortfall(self, found: Answer, unbid: Answer) -> Answer:
        most = self._unmet(unbid.x)
        if (self._unmet(found.x) <= most * (1 + _LEEWAY)).all():
            return found
        self.refused_shortfall = True
        return self.search_again(self._leaving_at_most(most), unbid.x)

    def _without_lumpy_shortfall(self, found: Answer, relaxed: Floats) -> Answer:
        is_lumpy = (self._unmet(found.x) > self._model.speck) & (self._unmet(relaxed) == 0)
        if not is_lumpy.any():
            return found
        limited = self._leaving_at_most(self._unmet(found.x) * ~is_lumpy)
        try:
            met = self.search_again(replace(limited, is_strict=True))
        except ClearingError:  # No choice of these lumps meets the needs.
            return found
        for provider in self._winners(found):
            # When time runs out, security comes before the proof of who is the cause.
            is_late = monotonic() > self._deadlines.first_answer
            if is_late or not self._unmet_without(provider)[is_lumpy].any():
                self.refused_shortfall = True
                return met
        return found

    def _without_bought_make_whole(self, found: Answer) -> Answer:
        model, guard = self._model, self._rules.price_guard
        if guard is None or not model.bids @ found.x > 0:
            return found
        paid, owed = self._bill(found.x, found.income)
        unspent = found.unspent_bids(model)
        if owed + unspent <= (guard - 1) * abs(paid - unspent):
            return found
        limited = self._leaving_at_most(self._unmet(found.x))
        other = self._without_bids(limited, found.x)
        fixed = replace(other.fixed, cost=limited.cost)
        x = self.linear.solve(fixed).x
        bill, other_bill = (sum(self._bill(each, other.income)) for each in (found.x, x))
        if bill - other_bill <= (guard - 1) * abs(other_bill) + _LEEWAY * abs(bill):
            return found
        self.ignored_bids = True
        unlimited = self.linear.solve(fixed.freeing(model.is_unmet, self._program))
        self.refused_shortfall = bool((unlimited.x > fixed.upper + NOISE)[model.is_unmet].any())
        return other._replace(fixed=fixed, x=x)

    def _bill(self, x: Floats, income: Floats) -> tuple[float, float]:
        """The payments at the relaxation's prices, and the make-whole of the families that lose."""
        model, family = self._model, self._model.program.structure.families[0]
        is_chosen = ~(model.program.structure.is_system | model.is_imposed)
        losses = np.bincount(family, (model.program.cost - income) * x * is_chosen)
        return float(income @ x), float(losses.clip(min=0).sum())

    def _unmet(self, x: Floats) -> Floats:
        unmet = x[self._model.is_unmet]
        return np.where(unmet > NOISE, unmet, 0.0)

    def _leaving_at_most(self, unmet: Floats) -> Program:
        upper, is_unmet = self._program.upper.copy(), self._model.is_unmet
        upper[is_unmet] = np.minimum(upper[is_unmet], (unmet + (unmet > 0)) * _LEEWAY + unmet)
        return replace(self._program, upper=upper)

    def _winners(self, found: Answer) -> list[str]:
        """Their providers, from that of the largest award down."""
        sales, volume = self._model.book.sales, Awards.joined(self._model.awards(found.x)).volume
        by_size = np.argsort(-abs(volume), kind="stable")[: np.count_nonzero(volume)]
        return list(dict.fromkeys(sales.offers[at].provider for at in sales.offer[by_size]))

    def _unmet_without(self, provider: str) -> Floats:
        model = Model(self._model.book.without(provider))
        others = Choice(model, self.time_left(), self._cores)
        try:
            return others._unmet(others._without_bids(model.program).x)
        except ClearingError:
            return np.ones(self._model.is_unmet.sum())
