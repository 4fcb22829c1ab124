"""Safeguards against offers that would turn least-cost clearing against the buyer.

Winners get the clearing price, so nobody pays a negative price that it bids, and a vast one could
outweigh any penalty. A lumpy offer can leave a remainder that is cheaper to go without than to
fill, or that only its owner's tiny, dear offer fits. Four rules answer these, and each costs time
only where it might apply:

1. Negative prices leave no more unmet than would be left with those prices at 0.
2. One provider's lumpy offers leave nothing unmet that would be met without that provider.
3. Negative prices do not buy awards whose bill is over `price_guard` times that of the awards with
   those prices at 0. Such a bid could make room for its owner's dear offer, which is made whole.
4. The price guard: if the bill is over `price_guard` times that of the same awards under `relaxed`
   prices, which see no lumps, then the relaxed prices apply.

`SafeguardedSearch` applies the first three, and `settle_with_price_guard` the last.
"""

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
from clearing.model.subproblem import Model
from clearing.settlement.awards import ClearedSubproblem, SettledSubproblem, settle_subproblem
from clearing.settlement.make_whole import compute_make_whole
from clearing.solve.incumbent import Deadlines, Incumbent, OptimalityGap
from clearing.solve.pricing import Relaxation
from clearing.solve.search import Search
from clearing.solve.symmetry import solver_for
from clearing.solve.trust_region import find_cautious_start, restore_solution

# Limits and comparisons are looser by this fraction, so that the solver's own solution keeps them.
_TOLERANCE = 1e-6
# The penalty is this many times higher for a shortfall that only the volume step causes.
_STEP_SHORTFALL_FACTOR = 1e4

# The last digits of the prices move a bill by this fraction of the payments.
_BILL_TOLERANCE = 1e-8
# Bills this close are equal, in the program's units. It is half a cent on a large grid.
_NEGLIGIBLE_MONEY = 0.005
# In a market with up to this many rows of awards, relaxed prices take next to no time.
_SMALL_MARKET_ROWS = 2000
# The search's own relaxation is tighter, and its prices need not be the lowest. So it excuses a
# large market from the price guard only if the bill uses at most this share of the allowed markup.
_SAFE_MARKUP_SHARE = 0.5


class Selection(NamedTuple):
    """A choice of the integers."""

    fixed: Program  # with the integers fixed, and any limit on what may go unmet
    gap: OptimalityGap
    x: Floats
    relaxed: Floats  # the optimum of the relaxation
    revenue: Floats  # what one unit of each column earns at the relaxation's prices

    def unspent_bids(self, model: Model) -> float:
        """Sum what negative prices bid for volumes that the relaxation takes and this does not.

        They can move the relaxation's payments by as much, at no cost to those who bid them.
        """
        return float(model.negative_bid_costs.clip(min=0) @ (self.relaxed - self.x).clip(min=0))


class SafeguardedSearch:
    """Searches a model for its least-cost integers, and again wherever they break rules 1 to 3.

    Attributes:
        lp: The solver that every search shares, with its basis and cuts.
        refused_shortfall: Whether a rule refused a cheaper solution that left more unmet.
        ignored_bids: Whether rule 3 chose the winners with negative prices at 0.
    """

    def __init__(
        self,
        model: Model,
        deadlines: Deadlines,
        cores: int,
        on_gap: Callable[[float], None] = lambda _: None,
        reserve: Callable[[bool], float] = lambda _: np.inf,
    ) -> None:
        """`reserve` is `TimeBudget.reserve`."""
        self._model, self._program, self._reserve = model, model.program, reserve
        self._deadlines, self._cores, self._on_gap = deadlines, cores, on_gap
        self.lp = solver_for(model.subproblem.sales, model.program, model.cut_generators)
        self.solvers_used: set[str] = set()
        self.refused_shortfall = self.ignored_bids = False

    def run(self) -> Selection:
        model = self._model
        found = self._search(self._program, self._deadlines, self._on_gap)
        if penalised := self._penalise_step_shortfall(found.fixed):
            self._program, found = penalised, self.rerun(penalised)
        if (self._unmet(found.x) > model.unmet_tolerance).any():
            has_bids = model.negative_bid_costs.any()
            unbid = self._rerun_without_bids(self._program) if has_bids else found
            found = self._refuse_shortfall_from_bids(found, unbid)
            found = self._refuse_shortfall_from_lumps(found, unbid.relaxed)
        found = self._refuse_make_whole_from_bids(found)
        restore_solution(model, self.lp, found.x)
        return found

    def run_with_margin(self, fraction: Floats) -> Selection:
        """Choose the integers for constraints that are larger by this fraction in each period."""
        model, as_stated = self._model, self._program
        for block in model.constraint_blocks:
            self._program = block.loosen_maximums(
                block.add_margin(self._program, fraction), fraction
            )
        self._deadlines = self.remaining_time()
        found = self.run()
        is_constraint = as_stated.structure.is_system & ~model.is_unmet
        return found._replace(fixed=found.fixed.with_freed(is_constraint, as_stated))

    def rerun(self, program: Program, start: Floats | None = None) -> Selection:
        """Search a variant of the program, with no safeguards, in the time that is left."""
        return self._search(program, self.remaining_time(), start=start)

    def fix_integers(self, program: Program, deadlines: Deadlines) -> tuple[Program, bool]:
        """Search a variant in the time that was reserved, once the awards are made.

        Returns:
            The program with its best integers fixed, and whether those are proven.
        """
        self._deadlines, self._reserve = deadlines, lambda _: np.inf
        found = self._search(program, deadlines)
        return found.fixed, found.gap.proven

    def remaining_time(self) -> Deadlines:
        """Return deadlines from now, which always leave time for a first solution."""
        return Deadlines.within(self._deadlines.search - monotonic())

    def _search(
        self,
        program: Program,
        deadlines: Deadlines,
        on_gap: Callable[[float], None] = lambda _: None,
        start: Floats | None = None,
    ) -> Selection:
        """Search, and retry from a cautious start if a simulated limit's cuts got in the way."""

        def cautious_start(x: Floats | None) -> Floats | None:
            return find_cautious_start(self._model, self.lp, program, x, solve)

        def solve(cautious: Program) -> Floats:
            return self._search_once(cautious, self.remaining_time()).x

        try:
            found = self._search_once(program, deadlines, on_gap, start)
        except ClearingError:
            if (start := cautious_start(None)) is None:
                raise
        else:
            if (start := cautious_start(found.x)) is None:
                return found
        return self._search_once(program, self.remaining_time(), on_gap, start)

    def _search_once(
        self,
        program: Program,
        deadlines: Deadlines,
        on_gap: Callable[[float], None] = lambda _: None,
        start: Floats | None = None,
    ) -> Selection:
        incumbent = Incumbent(self._model, program, self.lp, deadlines, on_gap, self._reserve)
        try:
            if start is not None:
                restore_solution(self._model, self.lp, start)
                incumbent.try_integers(start)
            fixed, gap = Search(incumbent, self._cores).run()
        finally:
            self.solvers_used |= incumbent.solvers_used
        assert incumbent.best
        restore_solution(self._model, self.lp, incumbent.best.x)
        return Selection(fixed, gap, incumbent.best.x, incumbent.relaxed, incumbent.revenue)

    def _rerun_without_bids(self, program: Program, start: Floats | None = None) -> Selection:
        """Search with every negative price at 0."""
        cost = program.cost + self._model.negative_bid_costs
        return self.rerun(replace(program, cost=cost), start)

    def _penalise_step_shortfall(self, fixed: Program) -> Program | None:
        """Return a program with a far higher penalty on a shortfall that only the step causes.

        A sliver of shortfall can cost less than one more whole step. None if there is no such case.
        """
        model = self._model
        if not model.is_volume_step.any():
            return None
        shortfalls = (block.shortfall for block in model.constraint_blocks if block.shortfall)
        is_shortfall = fixed.column_mask(shortfalls)
        is_short = is_shortfall & (self.lp.solve(fixed).x > SOLVER_NOISE)
        if not is_short.any():
            return None
        without_steps = self.lp.solve(model.without_volume_steps(fixed)).x
        is_avoidable = is_shortfall & (without_steps <= SOLVER_NOISE)
        if not (is_short & is_avoidable).any():
            return None
        factor = np.where(is_avoidable, _STEP_SHORTFALL_FACTOR, 1)
        return replace(self._program, cost=self._program.cost * factor)

    def _refuse_shortfall_from_bids(self, found: Selection, unbid: Selection) -> Selection:
        """Apply rule 1. `unbid` is the selection with negative prices at 0."""
        max_unmet = self._unmet(unbid.x)
        if (self._unmet(found.x) <= max_unmet * (1 + _TOLERANCE)).all():
            return found
        self.refused_shortfall = True
        return self.rerun(self._with_max_unmet(max_unmet), unbid.x)

    def _refuse_shortfall_from_lumps(self, found: Selection, relaxed: Floats) -> Selection:
        """Apply rule 2, to whatever is unmet here but met in the relaxation."""
        unmet = self._unmet(found.x)
        is_from_lumps = (unmet > self._model.unmet_tolerance) & (self._unmet(relaxed) == 0)
        if not is_from_lumps.any():
            return found
        try:
            met = self.rerun(replace(self._with_max_unmet(unmet * ~is_from_lumps), is_strict=True))
        except ClearingError:  # No choice of the lumpy offers meets the constraints.
            return found
        for provider in self._winning_providers(found):
            # When time runs out, security comes before the proof of who is the cause.
            is_late = monotonic() > self._deadlines.first_solution
            if is_late or not self._unmet_without(provider)[is_from_lumps].any():
                self.refused_shortfall = True
                return met
        return found

    def _refuse_make_whole_from_bids(self, found: Selection) -> Selection:
        """Apply rule 3."""
        model, guard = self._model, self._model.subproblem.horizon.terms.rules.price_guard
        if guard is None or not model.negative_bid_costs @ found.x > 0:
            return found
        payments, make_whole = self._estimate_bill(found.x, found.revenue)
        unspent = found.unspent_bids(model)
        if make_whole + unspent <= (guard - 1) * abs(payments - unspent):
            return found
        limited = self._with_max_unmet(self._unmet(found.x))
        unbid = self._rerun_without_bids(limited, found.x)
        fixed = replace(unbid.fixed, cost=limited.cost)
        x = self.lp.solve(fixed).x
        bill, unbid_bill = (sum(self._estimate_bill(each, unbid.revenue)) for each in (found.x, x))
        if bill - unbid_bill <= (guard - 1) * abs(unbid_bill) + _TOLERANCE * abs(bill):
            return found
        self.ignored_bids = True
        unlimited = self.lp.solve(fixed.with_freed(model.is_unmet, self._program)).x
        self.refused_shortfall = bool(
            (unlimited > fixed.upper + SOLVER_NOISE)[model.is_unmet].any()
        )
        return unbid._replace(fixed=fixed, x=x)

    def _estimate_bill(self, x: Floats, revenue: Floats) -> tuple[float, float]:
        """Return the payments at a relaxation's prices, and the losing families' make-whole."""
        program = self._model.program
        is_chosen = ~(program.structure.is_system | self._model.is_imposed)
        losses = np.bincount(
            program.structure.families[0], (program.cost - revenue) * x * is_chosen
        )
        return float(revenue @ x), float(losses.clip(min=0).sum())

    def _unmet(self, x: Floats) -> Floats:
        unmet = x[self._model.is_unmet]
        return np.where(unmet > SOLVER_NOISE, unmet, 0.0)

    def _with_max_unmet(self, unmet: Floats) -> Program:
        upper, is_unmet = self._program.upper.copy(), self._model.is_unmet
        upper[is_unmet] = np.minimum(upper[is_unmet], (unmet + (unmet > 0)) * _TOLERANCE + unmet)
        return replace(self._program, upper=upper)

    def _winning_providers(self, found: Selection) -> list[str]:
        """List the providers that win anything, from that of the largest award down."""
        sales = self._model.subproblem.sales
        volume = Awards.concatenate(self._model.awards(found.x)).volume
        by_size = np.argsort(-abs(volume), kind="stable")[: np.count_nonzero(volume)]
        return list(dict.fromkeys(sales.offers.provider[sales.offer[by_size]]))

    def _unmet_without(self, provider: str) -> Floats:
        model = Model(self._model.subproblem.without_providers([provider]))
        rivals = SafeguardedSearch(model, self.remaining_time(), self._cores, reserve=self._reserve)
        try:
            return rivals._unmet(rivals._rerun_without_bids(model.program).x)
        except ClearingError:
            return np.ones(self._model.is_unmet.sum())


def settle_with_price_guard(
    cleared: ClearedSubproblem, shapes: Sequence[ResponseTimes]
) -> SettledSubproblem:
    """Settle at the rules' prices, or at relaxed prices where rule 4 demands that.

    The search leaves time for this. It has no deadline, or a slow book could escape the guard.
    """
    horizon, rules = cleared.subproblem.horizon, cleared.subproblem.horizon.terms.rules
    settled = settle_subproblem(cleared, shapes)
    if rules.price_guard is None or rules.pricing == "relaxed" or cleared.relaxed_payments is None:
        return settled
    bill, markup = _total_bill(settled), rules.price_guard - 1
    market_rows = len(cleared.subproblem.sales) / len(horizon) * len(horizon.terms.periods)
    is_suspect = _exceeds(bill, cleared.relaxed_payments, _SAFE_MARKUP_SHARE * markup)
    if market_rows > _SMALL_MARKET_ROWS and not is_suspect:
        return settled

    chosen = settled
    for relaxed in _settle_at_relaxed_prices(cleared, shapes):
        payments = fsum(abs(account.paid) for account in relaxed.accounts)
        noise = _BILL_TOLERANCE * payments + _NEGLIGIBLE_MONEY * horizon.unit_money
        if _exceeds(_total_bill(chosen) - noise, _total_bill(relaxed), markup):
            chosen = relaxed
    if chosen is not settled:
        for row in chosen.prices:
            row.guarded = True
        chosen.warnings.append(
            f"The price_guard gave {horizon.name} the relaxed prices, at which the bill is "
            f"{_total_bill(chosen):,.2f}. At {rules.pricing} prices it would have been {bill:,.2f}."
        )
    return chosen


def _settle_at_relaxed_prices(
    cleared: ClearedSubproblem, shapes: Sequence[ResponseTimes]
) -> Iterator[SettledSubproblem]:
    """Settle with the offers as they were made, and then with losing lumps' negative prices at 0.

    A vast lump that cannot win risks nothing by its bid, and could raise the first bill at will.
    """
    subproblem = cleared.subproblem.with_relaxed_pricing()
    is_off = Awards.concatenate(cleared.awards).on == 0
    has_losing_bids = (is_off & (subproblem.sales.price < 0)).any()
    for unbid in [None, is_off] if has_losing_bids else [None]:
        relaxation = Relaxation(subproblem, np.inf, unbid, cleared.most_unmet)
        prices = relaxation.prices(cleared.awards, cleared.most_unmet, np.inf)
        yield settle_subproblem(replace(cleared, subproblem=subproblem, prices=prices), shapes)


def _total_bill(settled: SettledSubproblem) -> float:
    make_whole = (row.amount for row in compute_make_whole(settled.accounts))
    return fsum((*(account.paid for account in settled.accounts), *make_whole))


def _exceeds(bill: float, reference: float, markup: float) -> bool:
    """Test `bill > (1 + markup) x reference`, in a form that also holds for a reference under 0."""
    return bill - reference > markup * abs(reference)
