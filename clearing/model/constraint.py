"""The interface of a system constraint, which consumes goods and prices them.

A constraint sees the total of each good in each period, and never a kind of offer. It takes part
in a clearing in three steps:

1. `Constraint.formulate` adds its rows to the program, and returns a `ConstraintBlock`.
2. The block judges the rounded awards (`Verdict`), and values each good from the program's duals
   (`Valuation`). The price of a good is the sum of its values to all constraints.
3. `Constraint.check` repeats both from the published result, with no solver.
"""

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
from clearing.model.published_result import PublishedPeriods
from clearing.model.sales import Awards, Sales

# Prices come from a program whose constraints are relaxed by this fraction, so that a degenerate
# LP returns the lowest of the prices that support the awards.
PERTURBATION = 1e-6


class Constraint(ABC):
    """One need of the system in one subproblem, such as the energy balance or a frequency limit."""

    is_security = False
    """Whether a period is `secure` only if this constraint is met."""
    is_enforced = True
    """Whether the result has a shortfall where this constraint is not met."""

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        self.horizon, self.sales = horizon, sales

    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        """Whether a subproblem with this horizon has the constraint at all."""
        return True

    @abstractmethod
    def max_useful_volume(self) -> Floats:
        """For each of `Sales.totals`, a volume beyond which more cannot help this constraint."""

    @abstractmethod
    def formulate(self, builder: ProgramBuilder, supplied: "SupplyTotals") -> "ConstraintBlock":
        """Add rows over the totals of goods, and the cost of a shortfall."""

    @abstractmethod
    def check(self, awards: Awards, published: PublishedPeriods) -> "ConstraintCheck":
        """Check with no solver that the published figures and prices are true of these awards."""

    def outcomes(self, awards: Awards, valuation: "Valuation") -> Iterable[RequirementOutcome]:
        """Return this constraint's rows of the result's `requirements`."""
        return ()


class SupplyTotals(NamedTuple):
    """What the offers supply at their counted shares, with what is held."""

    total: Variables  # for each of `Sales.totals`
    lost: Linear  # for each sale, the part that is lost when its own unit trips


class ConstraintBlock(ABC):
    """The variables and rows that one constraint has added to a program.

    The methods that take a `Program` return a variant of it, and leave it unchanged.
    """

    cut_generators: Sequence[CutGenerator] = ()
    """The nonlinear limits, whose rows are added as solutions violate them."""
    shortfall: Variables | None = None
    """The shortfall in each period, if one is unsafe. It must be repaired or proven unavoidable."""
    slacks: Sequence[Variables] = ()
    """What the constraint goes without, or buys at its own prices. Uniform pricing fixes these."""
    unmet_tolerance = SOLVER_NOISE
    """No safeguard changes the winners for an unmet volume under this, in solver units."""

    @property
    def unmet(self) -> Sequence[Variables]:
        """The variables that are above 0 only where the constraint is not met."""
        return [self.shortfall] if self.shortfall else []

    def is_short(self, x: Floats) -> Mask:
        """Return whether the solution `x` has a shortfall in each period."""
        if self.shortfall is None:
            return np.asarray(False)
        return x[self.shortfall.column] > SOLVER_NOISE

    # Judging the awards

    @abstractmethod
    def verdict(self, awards: Awards, x: Floats) -> "Verdict":
        """Judge the awards that were rounded from the solution `x`."""

    def add_margin(self, program: Program, fraction: Floats) -> Program:
        """Tighten the constraint by a fraction in each period, to leave room for rounding."""
        return program

    def loosen_maximums(self, program: Program, fraction: Floats) -> Program:
        """Raise upper limits, so that they do not block the margins that other blocks add."""
        return program

    # Pricing

    @abstractmethod
    def perturb(self, program: Program, awards: Awards) -> Program:
        """Relax the constraint by `PERTURBATION`."""

    @abstractmethod
    def valuation(self, duals: Solution) -> "Valuation":
        """Read the value of each good from the duals of a solved program."""

    def repricing_program(
        self, program: Program, duals: Solution, awards: Awards
    ) -> Program | None:
        """Return another program to take the prices from, if these duals are not usable."""
        return None

    def minimise_use(self, program: Program) -> Program:
        """Add costs that make the constraint use no more of fixed awards than it must."""
        return program

    # Explaining a shortfall

    def add_shortfall_causes(  # noqa: B027
        self, verdict: "Verdict", causes_in: "Diagnoser"
    ) -> None:
        """Record in the verdict why each period is short, if the result has a field for that."""

    def lift_hard_limits(self, program: Program) -> Program | None:
        """Allow the constraint's hard limits to be violated. Return None if it has none."""
        return None

    def violated_limits(self, x: Floats) -> Iterable[tuple[str, str]]:
        """Return the id and the description of each lifted limit that `x` violates."""
        return ()


class ShortfallDiagnosis(NamedTuple):
    """Why a constraint is short in one period."""

    code: ShortfallCause
    limits: dict[str, str]
    """The `violated_limits` of other constraints that keep out offers which would help."""


Diagnoser = Callable[[Indices], Sequence[ShortfallDiagnosis]]
"""Returns the cause in each of some periods."""


class PeriodWarning(NamedTuple):
    """A candidate warning. The result keeps only the most severe period of each subject."""

    subject: str
    period: str
    severity: float
    text: str


@dataclass
class Verdict:
    """How well the rounded awards meet one constraint."""

    is_met: Mask  # by period
    security_fields: list[dict[str, Any]]  # by period, for the result's rows of `security`
    warnings: list[PeriodWarning] = field(default_factory=list)


class Valuation(ABC):
    """What goods are worth to one constraint, in money per unit and hour."""

    @abstractmethod
    def price(self, period: int, good: Good) -> float:
        """Return this constraint's part of a good's price."""

    def trip_price(self, sale: int, good: Good) -> float:
        """Return the part of a sale's price that is due to the trip of its own unit.

        For energy, that is the cost of securing one more MW of the unit's output. It is negative
        for a store whose charging is the loss.
        """
        return 0.0

    def price_fields(self, period: int) -> dict[str, Any]:
        """Return the duals to publish in `prices`, from which `check` values the goods again."""
        return {}

    def tolerance(self, period: int, good: Good) -> float:
        """Return how far `price` may be off, if it was computed from rounded figures."""
        return 0.0


class Multipliers(NamedTuple):
    """The Lagrange multipliers, each 0 or more, with which a constraint can set uniform prices."""

    coefficients: Matrix  # what one unit of each multiplier adds to the price of each sale
    period: Indices
    is_positive: Mask  # at the published prices
    slack: Floats  # of each multiplier's row under the awards, or NaN if that is not known


@dataclass
class ConstraintCheck:
    """What `Constraint.check` finds."""

    is_met: Mask  # by period
    valuation: Valuation
    problems: Iterable[str]
    multipliers: Callable[[], Multipliers] | None = None  # called only under uniform pricing
