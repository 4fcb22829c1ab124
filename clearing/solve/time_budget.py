"""How the time limit is shared between the searches and the steps that follow them."""

from time import monotonic

from clearing.documents.terms import Rules
from clearing.solve.incumbent import Deadlines

# Pricing from a relaxation takes about this many times as long as building and solving one.
_RELAXATIONS_TO_PRICE = 2
# Prices and causes may each take up to this share of the time that is left away from a search.
_MAX_RESERVED_SHARE = 0.25


class TimeBudget:
    """The deadlines of subproblems that are solved in turn, on the monotonic clock.

    The price guard comes after all their searches, so the time for it adds up.
    """

    def __init__(self, rules: Rules, limit: Deadlines) -> None:
        self._limit, self._share, self._begun = limit, 1.0, monotonic()
        self._may_price_relaxation = rules.price_guard is not None or rules.pricing == "relaxed"
        self._for_prices_s = 0.0
        self._relaxed_at: float | None = None

    def begin_subproblem(self, *, is_last: bool) -> None:
        """A hard subproblem may take half of the time that is left, and the last may take all."""
        self._share, self._begun, self._relaxed_at = 1.0 if is_last else 0.5, monotonic(), None

    def for_search(self) -> Deadlines:
        return Deadlines.within(self._limit.search - monotonic(), self._share)

    def reserve(self, is_short: bool) -> float:
        """Return when a search that has a secure answer must stop, to leave time for what follows.

        Each search calls this when its relaxation is solved, and says whether that is short.
        """
        if self._relaxed_at is None:
            self._relaxed_at = monotonic()
            if self._may_price_relaxation:
                self._for_prices_s += _RELAXATIONS_TO_PRICE * (self._relaxed_at - self._begun)
        return self._end_of_causes - is_short * self._max_reserved_s

    def for_causes(self) -> float:
        """Return when the causes of this subproblem's shortfalls must be known."""
        now = monotonic()
        return now + self._share * (self._end_of_causes - now)

    def for_relaxed_prices(self) -> float:
        """Return the time limit, or later: prices get the same least time as a first solution."""
        return self.for_search().first_solution

    @property
    def _end_of_causes(self) -> float:
        return self._limit.first_solution - min(self._for_prices_s, self._max_reserved_s)

    @property
    def _max_reserved_s(self) -> float:
        left_s = self._limit.first_solution - (self._relaxed_at or self._begun)
        return _MAX_RESERVED_SHARE * max(left_s, 0.0)
