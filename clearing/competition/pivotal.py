"""Pivotal providers: those without whose offers a period is short, whatever the others are paid.

Such a provider can name its price, up to the shortfall price. The test is the clearing's own
program with every offer free, and only what goes unmet to pay for:

    minimise  unsecured loss + shortfall of the requirements + imbalance of energy

A provider is pivotal where that minimum is larger without it. So inertia, speed, links, zones and
plant count exactly as they do in a clearing.

A market that can spare a whole group of providers can spare each of them. So the providers are
tested by halves, and a competitive book takes three solves however many there are.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np

from clearing.constraints.requirements import Requirements
from clearing.documents.result import ClearingError
from clearing.model.arrays import NONE, Floats, Indices, Mask, sum_by, take_or
from clearing.model.program import Program
from clearing.model.subproblem import Model, Subproblem
from clearing.solve.incumbent import Deadlines
from clearing.solve.lp import OutOfTimeError
from clearing.solve.safeguards import SafeguardedSearch

MIP_GAP = 1e-4
"""For the rules of the market that is tested. Here it is absolute, in the solver's units."""
# Shortfalls this close are equal, in the solver's units. It is 1 kW where the loss is 1,000 MW.
_SAME_SHORTFALL = 10 * MIP_GAP


@dataclass(frozen=True)
class Finding:
    """The periods of one subproblem in which something holds, and those that are undecided."""

    holds: Mask
    is_undecided: Mask


def find_pivotal(subproblem: Subproblem, deadline: float) -> tuple[Finding, dict[str, Finding]]:
    """Find where every offer together is short, and where each provider is pivotal.

    `deadline` is on the monotonic clock. What is not proven by then is undecided.
    """
    sales, nowhere = subproblem.sales, np.zeros(len(subproblem.horizon), dtype=bool)
    providers = sorted(set(sales.offers.provider))
    unknown, spared = Finding(nowhere, ~nowhere), Finding(nowhere, nowhere)
    findings = dict.fromkeys(providers, unknown)
    try:
        with_all = _LeastUnmet(subproblem, deadline)
        if not with_all.can_be_short:
            return spared, dict.fromkeys(providers, spared)
        baseline = with_all.integer(~nowhere)
    except ClearingError:
        return unknown, findings
    is_short = baseline > _SAME_SHORTFALL

    # Plant that must run can need a rival, to secure its trip or to take its output. A group with
    # both could be spared although the rival could not. And a short market can spare no group.
    alone = (
        providers if is_short.any() else set(sales.offers.provider[sales.offer[sales.forced > 0]])
    )
    groups = [*([x] for x in sorted(alone)), *_halves([x for x in providers if x not in alone])]
    while groups and monotonic() < deadline:
        group = groups.pop()
        found = _test_without(subproblem, group, baseline, deadline)
        if len(group) > 1 and (found.holds | found.is_undecided).any():
            groups += _halves(group)
        else:
            findings |= dict.fromkeys(group, found)
    return Finding(is_short, nowhere), findings


def _halves(providers: Sequence[str]) -> list[Sequence[str]]:
    return [half for half in (providers[::2], providers[1::2]) if half]


def _test_without(
    subproblem: Subproblem, providers: Collection[str], baseline: Floats, deadline: float
) -> Finding:
    """Find the periods in which more than the `baseline` goes unmet without these providers."""

    def where_worse(unmet: Floats, counted: Mask) -> Mask:
        # Among joined periods a shortfall may only have moved, so their sum must be larger too.
        more = (unmet - baseline) * counted
        return np.asarray((more > _SAME_SHORTFALL) & (more.sum() > _SAME_SHORTFALL))

    is_worse = np.zeros(len(baseline), dtype=bool)
    with suppress(ClearingError):
        least = _LeastUnmet(subproblem.without_providers(providers), deadline)
        if least.has_valid_relaxation:
            is_worse = where_worse(least.relaxed(), ~is_worse)
        if not (is_worse.all() or (is_worse.any() and len(providers) > 1)):
            is_worse |= where_worse(least.integer(~is_worse), ~is_worse)
        return Finding(is_worse, np.zeros_like(is_worse))
    return Finding(is_worse, ~is_worse)


class _LeastUnmet:
    """The least that a subproblem's offers leave unmet in each period, in the solver's units.

    Everything here raises `ClearingError` if it cannot prove its answer by the deadline.
    """

    def __init__(self, subproblem: Subproblem, deadline: float) -> None:
        if monotonic() >= deadline:
            raise OutOfTimeError
        self._model, self._deadlines = Model(subproblem), Deadlines(deadline, deadline)
        self._search = SafeguardedSearch(self._model, self._deadlines, cores=1)
        self._periods = len(subproblem.horizon)
        self._unmet_in = _periods_of_unmet(self._model)
        self.can_be_short = bool(self._model.is_unmet.any())
        self.has_valid_relaxation = not self._model.local_cut_generators
        """A simulated limit's cuts may exclude secure awards, which only the search gets around."""

    def relaxed(self) -> Floats:
        """Return a lower bound, for which lumpy offers and units may be taken in part."""
        return self._solve(self._minimising(np.ones(self._periods, dtype=bool)))

    def integer(self, counted: Mask) -> Floats:
        """Search for the awards that leave the least unmet in the `counted` periods."""
        fixed, is_proven = self._search.fix_integers(self._minimising(counted), self._deadlines)
        if not is_proven:
            raise OutOfTimeError
        return self._solve(fixed)

    def _minimising(self, counted: Mask) -> Program:
        return replace(self._model.program, cost=take_or(counted.astype(float), self._unmet_in))

    def _solve(self, program: Program) -> Floats:
        with self._search.lp.until(self._deadlines.search):
            return sum_by(self._unmet_in, self._search.lp.solve(program).x, self._periods)


def _periods_of_unmet(model: Model) -> Indices:
    """For each column, the period whose unmet volume it is, or NONE."""
    period = np.full(len(model.program.cost), NONE)
    for constraint, block in zip(
        model.subproblem.constraints, model.constraint_blocks, strict=True
    ):
        for unmet in block.unmet:
            period[unmet.column] = unmet.entry
            if isinstance(constraint, Requirements):  # Its entries are demand curves.
                period[unmet.column] = constraint.period[unmet.entry]
    return period
