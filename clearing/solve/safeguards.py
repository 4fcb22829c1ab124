"""Safeguards against offers that would turn least-cost clearing against the buyer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import fsum
from time import monotonic
from typing import NamedTuple

import numpy as np

from clearing.documents.products import ResponseTimes
from clearing.documents.result import ClearingError
from clearing.model.arrays import Floats
from clearing.model.program import SOLVER_NOISE, Program
from clearing.model.sales import Awards
from clearing.model.subproblem import Model, Subproblem
from clearing.settlement.make_whole import compute_make_whole
from clearing.settlement.payments import ClearedSubproblem, SettledSubproblem, settle_subproblem
from clearing.solve.diagnostics import penalise_rounding_shortfall
from clearing.solve.incumbent import Deadlines, Incumbent, OptimalityGap
from clearing.solve.lp import LinearSolver
from clearing.solve.pricing import Pricing
from clearing.solve.search import Search
from clearing.solve.trust_region import find_cautious_start, restore_solution

# MERGED: The choice of a book's binaries: the cheapest, unless an offer would turn that against the buyer.
# MERGED:
# MERGED: Nobody pays a negative price that it bids, as winners get the clearing price. So a vast one could
# MERGED: outweigh any penalty or cost. And a lumpy offer can leave a remainder that is cheaper to go without
# MERGED: than to fill. Three rules answer these, and each costs time only where it might apply:
# MERGED:
# MERGED: 1. Negative prices leave no more unmet than would be left with those prices at 0.
# MERGED: 2. One provider's lumps leave no need unmet that would be met without that provider.
# MERGED: 3. Negative prices do not buy awards whose bill is past `price_guard` times that of the awards with
# MERGED:    those prices at 0. Such a bid could make room for its owner's dear offer, which is made whole.


# A limit on what goes unmet is looser by this fraction, so that the solver's own answer keeps it.
_UNMET_TOLERANCE = 1e-6


class Selection(NamedTuple):
    fixed: Program  # with the binaries fixed, and any limit on what may go unmet
    proof: OptimalityGap
    x: Floats
    relaxed: Floats  # the optimum of the relaxation
    income: Floats  # what one unit of each column earns at the relaxation's prices

    def unspent_bids(self, model: Model) -> float:
        """What negative prices offer for volumes that the relaxation takes and this does not.

        They can move the relaxation's payments by as much, at no cost to those who bid them.
        """
        return float(model.negative_bid_costs.clip(min=0) @ (self.relaxed - self.x).clip(min=0))


class SafeguardedSearch:
    def __init__(
        self,
        model: Model,
        deadlines: Deadlines,
        cores: int,
        on_gap: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._model, self._rules = model, model.subproblem.horizon.terms.rules
        self._deadlines, self._cores, self._on_gap = deadlines, cores, on_gap
        self._program = model.program
        self.linear = LinearSolver(model.program, model.cut_generators)
        self.solvers_used: set[str] = set()
        self.refused_shortfall = False
        """Whether rule 1 or 2 changed the answer."""
        self.ignored_bids = False
        """Whether rule 3 did."""

    def best(self) -> Selection:
        found = self._search(self._program, self._deadlines, self._on_gap)
        if insisting := penalise_rounding_shortfall(
            self._model, self.linear, self._program, found.fixed
        ):
            self._program, found = insisting, self.search_again(insisting)
        if (self._unmet(found.x) > self._model.unmet_tolerance).any():
            unbid = (
                self._without_bids(self._program) if self._model.negative_bid_costs.any() else found
            )
            found = self._without_bought_shortfall(found, unbid)
            found = self._without_lumpy_shortfall(found, unbid.relaxed)
        found = self._without_bought_make_whole(found)
        restore_solution(self.linear, self._model.local_cut_generators, found.x)
        return found

    def with_margin(self, fraction: Floats) -> Selection:
        """The best for needs that are larger by this fraction in each period."""
        model, as_stated = self._model, self._program
        for constraint in model.constraint_blocks:
            self._program = constraint.loosen_maximums(
                constraint.add_margin(self._program, fraction), fraction
            )
        self._deadlines = self.time_left()
        found = self.best()
        is_need = as_stated.structure.is_system & ~model.is_unmet
        return found._replace(fixed=found.fixed.with_freed(is_need, as_stated))

    def search_again(self, program: Program, start: Floats | None = None) -> Selection:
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
    ) -> Selection:
        """Under simulated limits, a shortfall or a failure is tried again from a cautious start."""

        def solve(cautious: Program) -> Floats:
            return self._search_once(cautious, self.time_left()).x

        try:
            found = self._search_once(program, deadlines, on_gap, start)
        except ClearingError:
            if (
                start := find_cautious_start(self._model, self.linear, program, None, solve)
            ) is None:
                raise
        else:
            if (
                start := find_cautious_start(self._model, self.linear, program, found.x, solve)
            ) is None:
                return found
        return self._search_once(program, self.time_left(), on_gap, start)

    def _search_once(
        self,
        program: Program,
        deadlines: Deadlines,
        on_gap: Callable[[float], None] = lambda _: None,
        start: Floats | None = None,
    ) -> Selection:
        incumbent = Incumbent(self._model, program, self.linear, deadlines, on_gap)
        try:
            if start is not None:
                restore_solution(self.linear, self._model.local_cut_generators, start)
                incumbent.consider(start)
            fixed, proof = Search(incumbent, self._cores).run()
        finally:
            self.solvers_used |= incumbent.solvers_used
        assert incumbent.best
        restore_solution(self.linear, self._model.local_cut_generators, incumbent.best.x)
        return Selection(fixed, proof, incumbent.best.x, incumbent.relaxed, incumbent.income)

    def _without_bids(self, program: Program, start: Floats | None = None) -> Selection:
        """The answer with every negative price at 0."""
        return self.search_again(
            replace(program, cost=program.cost + self._model.negative_bid_costs), start
        )

    def _without_bought_shortfall(self, found: Selection, unbid: Selection) -> Selection:
        most = self._unmet(unbid.x)
        if (self._unmet(found.x) <= most * (1 + _UNMET_TOLERANCE)).all():
            return found
        self.refused_shortfall = True
        return self.search_again(self._leaving_at_most(most), unbid.x)

    def _without_lumpy_shortfall(self, found: Selection, relaxed: Floats) -> Selection:
        is_lumpy = (self._unmet(found.x) > self._model.unmet_tolerance) & (
            self._unmet(relaxed) == 0
        )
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

    def _without_bought_make_whole(self, found: Selection) -> Selection:
        model, guard = self._model, self._rules.price_guard
        if guard is None or not model.negative_bid_costs @ found.x > 0:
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
        if bill - other_bill <= (guard - 1) * abs(other_bill) + _UNMET_TOLERANCE * abs(bill):
            return found
        self.ignored_bids = True
        unlimited = self.linear.solve(fixed.with_freed(model.is_unmet, self._program))
        self.refused_shortfall = bool(
            (unlimited.x > fixed.upper + SOLVER_NOISE)[model.is_unmet].any()
        )
        return other._replace(fixed=fixed, x=x)

    def _bill(self, x: Floats, income: Floats) -> tuple[float, float]:
        """The payments at the relaxation's prices, and the make-whole of the families that lose."""
        model, family = self._model, self._model.program.structure.families[0]
        is_chosen = ~(model.program.structure.is_system | model.is_imposed)
        losses = np.bincount(family, (model.program.cost - income) * x * is_chosen)
        return float(income @ x), float(losses.clip(min=0).sum())

    def _unmet(self, x: Floats) -> Floats:
        unmet = x[self._model.is_unmet]
        return np.where(unmet > SOLVER_NOISE, unmet, 0.0)

    def _leaving_at_most(self, unmet: Floats) -> Program:
        upper, is_unmet = self._program.upper.copy(), self._model.is_unmet
        upper[is_unmet] = np.minimum(
            upper[is_unmet], (unmet + (unmet > 0)) * _UNMET_TOLERANCE + unmet
        )
        return replace(self._program, upper=upper)

    def _winners(self, found: Selection) -> list[str]:
        """Their providers, from that of the largest award down."""
        sales, volume = (
            self._model.subproblem.sales,
            Awards.concatenate(self._model.awards(found.x)).volume,
        )
        by_size = np.argsort(-abs(volume), kind="stable")[: np.count_nonzero(volume)]
        return list(dict.fromkeys(sales.offers[at].provider for at in sales.offer[by_size]))

    def _unmet_without(self, provider: str) -> Floats:
        model = Model(self._model.subproblem.without_provider(provider))
        others = SafeguardedSearch(model, self.time_left(), self._cores)
        try:
            return others._unmet(others._without_bids(model.program).x)
        except ClearingError:
            return np.ones(self._model.is_unmet.sum())


# MERGED: The price guard: a book whose bill is far above that under `relaxed` prices takes those prices.
# MERGED:
# MERGED: A large all-or-nothing offer can leave a remainder that no rival's minimum fits. Its owner's tiny,
# MERGED: dear offer then fills that, and would set everyone's price. Relaxed prices see no lumps.


# The prices' last digits alone move a bill by this fraction of the sums at stake.
_SAME_BILL = 1e-8
# A difference under this is no money, in the solvers' units: half a cent on a large grid.
_NO_MONEY = 0.005
# Up to this many rows of awards in a market, the relaxed prices take next to no time.
_SMALL_MARKET = 2000
# The search's own relaxation is tighter, and its prices need not be the lowest. So it rules a
# book out only if the bill uses no more than this part of the room that the guard allows.
_SURELY_WITHIN = 0.5


def settle_with_price_guard(
    cleared: ClearedSubproblem, shapes: Sequence[ResponseTimes]
) -> SettledSubproblem:
    subproblem, rules = cleared.subproblem, cleared.subproblem.horizon.terms.rules
    settled = settle_subproblem(cleared, shapes)
    if rules.price_guard is None or rules.pricing == "relaxed" or cleared.relaxed_payments is None:
        return settled
    bill, room = _total_bill(settled), rules.price_guard - 1
    if _is_large(subproblem) and not _exceeds_guard(
        bill, cleared.relaxed_payments, _SURELY_WITHIN * room
    ):
        return settled

    chosen = settled
    for relaxed in _settle_at_relaxed_prices(cleared, shapes):
        at_stake = fsum(abs(account.paid) for account in relaxed.accounts)
        noise = _SAME_BILL * at_stake + _NO_MONEY * subproblem.horizon.unit_money
        if _exceeds_guard(_total_bill(chosen) - noise, _total_bill(relaxed), room):
            chosen = relaxed
    if chosen is not settled:
        for row in chosen.prices:
            row.guarded = True
        chosen.warnings.append(
            f"The price_guard gave {subproblem.horizon.name} the relaxed prices, at which the bill is "
            f"{_total_bill(chosen):,.2f}. At {rules.pricing} prices it would have been {bill:,.2f}."
        )
    return chosen


def _settle_at_relaxed_prices(
    cleared: ClearedSubproblem, shapes: Sequence[ResponseTimes]
) -> Iterator[SettledSubproblem]:
    """With the offers as they were made, and then with the losing lumps' negative prices at 0.

    A vast lump that cannot win risks nothing by its bid, and could raise the first bill at will.
    """
    subproblem = cleared.subproblem.with_relaxed_pricing()
    pricing, is_off = (
        Pricing(subproblem, cleared.awards),
        Awards.concatenate(cleared.awards).on == 0,
    )
    for unbid in [None, is_off] if (is_off & (subproblem.sales.price < 0)).any() else [None]:
        prices = pricing.relaxed(cleared.most_unmet, unbid)
        yield settle_subproblem(replace(cleared, subproblem=subproblem, prices=prices), shapes)


def _total_bill(settled: SettledSubproblem) -> float:
    owed = (row.amount for row in compute_make_whole(settled.accounts))
    return fsum((*(account.paid for account in settled.accounts), *owed))


def _exceeds_guard(bill: float, relaxed_bill: float, room: float) -> bool:
    """`bill > price_guard x relaxed_bill`, in a form that also holds for a bill under 0."""
    return bill - relaxed_bill > room * abs(relaxed_bill)


def _is_large(subproblem: Subproblem) -> bool:
    return (
        len(subproblem.sales) / len(subproblem.horizon) * len(subproblem.horizon.terms.periods)
        > _SMALL_MARKET
    )
