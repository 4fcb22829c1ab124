"""The interface of a system constraint, which consumes goods and prices them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from clearing.documents.products import Good
from clearing.documents.result import RequirementOutcome, ShortfallCause
from clearing.model.arrays import Floats, Indices, Mask, Matrix
from clearing.model.cuts import CutGenerator
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon
from clearing.model.program import SOLVER_NOISE, Program, ProgramBuilder, Solution
from clearing.model.published import PublishedPeriods
from clearing.model.sales import Awards, Sales

# Where several prices support the awards, the lowest are those of a need smaller by this fraction.
PERTURBATION = 1e-6


class SupplyTotals(NamedTuple):
    """What the offers bring to a program."""

    total: Variables  # for each of `Sales.totals`
    lost: Linear  # for each sale, in its outage


class PeriodWarning(NamedTuple):
    """Grounds for a warning. A subject gets one warning, about its most severe period."""

    subject: str
    period: str
    severity: float
    text: str


class ShortfallDiagnosis(NamedTuple):
    """Of a shortfall."""

    code: ShortfallCause
    limits: dict[str, str]
    """Other needs' limits that keep out offers which would lessen it, as in `limits_passed`."""


@dataclass
class Verdict:
    """What rounded awards do for a need."""

    is_met: Mask  # by period
    security_fields: list[dict[str, Any]]  # by period, for its row of `security`
    warnings: list[PeriodWarning] = field(default_factory=list)


class Valuation(ABC):
    """What goods are worth to one need, per unit and hour. A price is the sum over all needs."""

    @abstractmethod
    def price(self, period: int, good: Good) -> float: ...

    def trip_price(self, sale: int, good: Good) -> float:
        """The part of a sale's price that is due to its own trip.

        For energy it is what securing one more MW of a unit's output would cost. That is negative
        for a store whose charging is the loss.
        """
        return 0.0

    def price_fields(self, period: int) -> dict[str, Any]:
        """Its duals, for the period's row of `prices`. The check values goods from these."""
        return {}

    def tolerance(self, period: int, good: Good) -> float:
        """How far `price` may be off, if it was worked out from rounded figures."""
        return 0.0


class ConstraintBlock(ABC):
    """A need's part of a program."""

    cut_generators: Sequence[CutGenerator] = ()
    """Limits that are not linear, whose rows are added as a solution breaks them."""
    shortfall: Variables | None = None
    """If falling short is unsafe. Such awards are repaired, or must be proven."""
    slacks: Sequence[Variables] = ()
    """What it goes without, or buys at prices of its own. Uniform prices take these as given."""
    unmet_tolerance = SOLVER_NOISE
    """No safeguard changes the winners for less than this unmet, in the program's units."""

    @property
    def unmet(self) -> Sequence[Variables]:
        """All that is above 0 where the need is not met."""
        return [self.shortfall] if self.shortfall else []

    @abstractmethod
    def verdict(self, awards: Awards, x: Floats) -> Verdict: ...

    @abstractmethod
    def perturb(self, program: Program, awards: Awards) -> Program:
        """The program with this need smaller by a `HAIR`."""

    @abstractmethod
    def valuation(self, duals: Solution) -> Valuation: ...

    def add_margin(self, program: Program, fraction: Floats) -> Program:
        """The program with this need larger by a fraction in each period, to allow for rounding."""
        return program

    def loosen_maximums(self, program: Program, fraction: Floats) -> Program:
        """The program with this need's upper limits out of the way of others that are `raised`."""
        return program

    def minimise_use(self, program: Program) -> Program:
        """The program with a reason to ask no more of given awards than this need must."""
        return program

    def repricing_program(
        self, program: Program, duals: Solution, awards: Awards
    ) -> Program | None:
        """Another program to take the prices from, if this one's duals will not do."""
        return None

    def add_shortfall_causes(
        self, verdict: Verdict, cause_in: Callable[[int], ShortfallDiagnosis]
    ) -> None:
        """Add to the verdict why it is not met, if the result has a field for that."""

    def lift_hard_limits(self, program: Program) -> Program | None:
        """The program in which its hard limits may be passed, if it has any."""
        return None

    def violated_limits(self, x: Floats) -> Iterable[tuple[str, str]]:
        """Those that a solution of that program passes: each one's id, and what it does."""
        return ()

    def is_short(self, x: Floats) -> Mask:
        """By period."""
        return (
            np.asarray(False) if self.shortfall is None else x[self.shortfall.column] > SOLVER_NOISE
        )


class Multipliers(NamedTuple):
    """What a need could set its prices with: multipliers that are 0 or more."""

    coefficients: Matrix  # what each adds to each sale's price
    period: Indices
    is_positive: Mask
    slack: Floats  # of its row under the awards, or NaN if that is not known


@dataclass
class ConstraintCheck:
    is_met: Mask  # by period
    valuation: Valuation
    problems: Iterable[str]
    multipliers: Callable[[], Multipliers] | None = None


class Constraint(ABC):
    is_security = False
    """Whether a period is `secure` only if this is met."""

    is_enforced = True
    """Whether a result is a shortfall where this is not met."""

    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        return True

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        self.horizon, self.sales = horizon, sales

    @abstractmethod
    def max_useful_volume(self) -> Floats:
        """For each of `Sales.totals`, a volume beyond which more cannot help this need."""

    @abstractmethod
    def formulate(self, builder: ProgramBuilder, supplied: SupplyTotals) -> ConstraintBlock:
        """Add its rows over the totals, and the cost of falling short."""

    def outcomes(self, awards: Awards, valuation: Valuation) -> Iterable[RequirementOutcome]:
        return ()

    @abstractmethod
    def check(self, awards: Awards, published: PublishedPeriods) -> ConstraintCheck:
        """With no solver, whether the published figures and prices are true of these awards."""
